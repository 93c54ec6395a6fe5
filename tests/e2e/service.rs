//! What the units rely on, without systemd. tests/vm tries them with it.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{SIGTERM, kill};
use nix::unistd::Pid;

use crate::lab::{MIB, assert_holds, lab, text, until};

#[test]
fn the_node_is_ready_without_its_peers_and_feeds_the_watchdog_only_while_it_takes_commands() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.kill("peer01");
        lab.stop("owner");
        let systemd = UnixDatagram::bind(lab.path("notify")).unwrap();
        systemd.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let next = || {
            let mut message = [0; 64];
            systemd.recv(&mut message).map(|len| text(&message[..len])).ok()
        };
        let mut node = Command::new(lab.path("bin/p2pfs"));
        node.args(["node", "--state"]).arg(lab.path("owner")).stderr(Stdio::null());
        let mut node = node.env("NOTIFY_SOCKET", lab.path("notify")).env("WATCHDOG_USEC", "200000").spawn().unwrap();
        assert_eq!(next().unwrap(), "READY=1");
        assert!(lab.node_behind(&lab.path("owner")).is_some());
        assert_eq!([next().unwrap(), next().unwrap()], ["WATCHDOG=1"; 2]);

        fs::rename(lab.path("owner/control.sock"), lab.path("away")).unwrap();
        systemd.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        let last_ones = std::iter::from_fn(next).take(100).count();
        fs::rename(lab.path("away"), lab.path("owner/control.sock")).unwrap();
        assert!(last_ones < 100, "the watchdog was fed for a node that nobody could reach");
        systemd.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        assert_eq!(next().unwrap(), "WATCHDOG=1");

        kill(Pid::from_raw(node.id() as i32), SIGTERM).unwrap();
        assert!(std::iter::from_fn(next).any(|message| message == "STOPPING=1"));
        assert!(node.wait().unwrap().success());
    });
}

#[test]
fn a_waiting_read_is_ended_before_sleep_and_works_again_on_waking() {
    lab(|lab| {
        lab.sh("mount -t tmpfs run /run; mount -t fusectl fusectl /sys/fs/fuse/connections || true");
        lab.configure(&[("read.timeout", "1h")]);
        lab.mounted(1, None);
        lab.write("mnt/file", 1, MIB);
        lab.sh("echo here >mnt/local; p2pfs --state owner sync v; p2pfs --state owner evict mnt/file");
        lab.kill("peer01");
        let read = || fs::read(lab.path("mnt/file")).map(drop).map_err(|error| error.raw_os_error());
        std::thread::scope(|scope| {
            let reader = scope.spawn(read);
            until("the read waits", || lab.log("owner").contains("a read waits"));
            assert!(!reader.is_finished());
            assert_eq!(lab.sh("mkdir /run/p2pfs-sleep; p2pfs hook before-sleep 2>/dev/null; cat mnt/local"), "here");
            assert_eq!(reader.join().unwrap(), Err(Some(libc::EIO)));
        });
        lab.start("peer01");
        assert_eq!(read(), Err(Some(libc::EIO)));
        // Readers wake before systemd has cleared up.
        lab.sh("touch -d '1 hour ago' /run/p2pfs-sleep");
        assert_holds(&lab.path("mnt/file"), 1, MIB);
    });
}

#[test]
fn a_node_that_cannot_see_its_own_mounts_tells_them_apart() {
    lab(|lab| {
        lab.init("owner");
        lab.sh("p2pfs --state owner volume create v; p2pfs --state owner volume create w; mkdir a b
                unshare -m setsid -f p2pfs --state owner node >owner.log 2>&1");
        until("the node answers", || lab.node_behind(&lab.path("owner")).is_some());
        // The kernel gives each mount the device number of the one before.
        for volume in ["v", "w", "v", "w"] {
            lab.sh(&format!(
                "for dir in a a b; do p2pfs --state owner mount {volume} $dir; done
                 echo {volume} >>a/file; p2pfs --state owner pin b/file; umount b a"
            ));
        }
        assert_eq!(lab.sh("! findmnt -n $PWD/a && p2pfs --state owner mount w a && cat a/file"), "w\nw");
    });
}

#[test]
fn the_mounts_of_a_killed_node_stay_covered_and_come_back_with_their_options() {
    lab(|lab| {
        // The helper leaves its notes only where systemd runs.
        lab.sh("mount -t tmpfs run /run; mkdir -p /run/systemd/system; touch /run/systemd/private");
        lab.mounted(0, None);
        lab.group("other", 0);
        lab.sh(
            "p2pfs --state other volume create v; mkdir theirs 'caf\u{e9} 2'; p2pfs --state other mount v theirs
                echo kept >mnt/file; p2pfs --state owner mount v 'caf\u{e9} 2' -o noexec; mount -o remount,ro $PWD/mnt",
        );
        lab.kill("owner");
        lab.kill("other");
        lab.on("owner", "hook release-mounts");
        lab.refused("touch mnt/new", "not connected");
        lab.start("owner");
        lab.on("owner", "hook restore-mounts");
        assert_eq!(lab.sh("cat mnt/file 'caf\u{e9} 2/file'; findmnt -n $PWD/mnt | wc -l"), "kept\nkept\n1");
        assert!(lab.sh("findmnt -no OPTIONS \"$PWD/caf\u{e9} 2\"").contains("noexec"));
        lab.refused("touch mnt/new", "Read-only");
        lab.refused("touch theirs/new", "not connected");
    });
}

#[test]
fn the_helper_follows_mount_s_flags_and_exit_codes() {
    lab(|lab| {
        lab.mounted(0, None);
        lab.sh("umount mnt");
        let mount = |flags: &str| {
            let output = lab.try_sh(&format!("mount -t p2pfs {flags} -o state=$PWD/owner"));
            (output.status.code().unwrap(), lab.try_sh("umount mnt").status.success())
        };
        assert_eq!(mount("-n v mnt"), (0, true));
        assert_eq!(mount("-f v mnt"), (0, false));
        assert_eq!(mount("-o noatmie v mnt"), (1, false));
        assert_eq!(mount("-s -o noatmie v mnt"), (0, true));
        assert_eq!(mount("missing mnt"), (32, false));
        assert_eq!(mount("v missing"), (32, false));
        assert!(lab.sh("mount -fv -t p2pfs v mnt -o state=$PWD/owner 2>&1").contains("mounting \"v\""));
        let stranger =
            lab.try_sh("setpriv --reuid 65534 --regid 65534 --clear-groups mount.p2pfs v mnt -o state=owner");
        assert_eq!(stranger.status.code(), Some(1), "{stranger:?}");
    });
}

#[cfg(target_arch = "x86_64")]
#[test]
fn the_demo_s_steps_pass_on_a_cpu_without_avx() {
    lab(|lab| {
        lab.sh(r#"touch real; mount --bind bin/p2pfs real
                  printf '#!/bin/sh\nexec qemu-x86_64 -cpu Nehalem %s "$@"\n' $PWD/real >old; chmod +x old
                  mount --bind old bin/p2pfs"#);
        lab.configure(&[("heartbeat", "2s"), ("repair.interval", "1h")]);
        let peers = lab.group("owner", 4);
        lab.sh("p2pfs --state owner volume create v --data 2 --fragments 4 >phrase; mkdir mnt restored
                p2pfs --state owner mount v mnt");
        lab.write("mnt/file", 1, MIB);
        lab.on("owner", "sync v --timeout 10m");
        // Without the two fragments that are the pack itself, every byte has to be decoded.
        let holds_data = |peer: &&String| {
            let is_data =
                |path: &std::path::PathBuf| path.extension().is_some_and(|index| index == "0" || index == "1");
            lab.fragments(peer).iter().any(|path| is_data(path) && path.metadata().unwrap().len() > MIB as u64 / 2)
        };
        let (lost, left): (Vec<_>, Vec<_>) = peers.iter().partition(holds_data);
        assert_eq!(lost.len(), 2);
        lost.into_iter().map(String::as_str).chain(["owner"]).for_each(|node| lab.destroy(node));
        lab.add("heir", left[0]);
        lab.sh("p2pfs --state heir volume restore v <phrase; p2pfs --state heir mount v restored");
        assert_holds(&lab.path("restored/file"), 1, MIB);
    });
}
