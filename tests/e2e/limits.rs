//! Memory, threads, the log and reported numbers stay within bounds, and keys stay out of core dumps.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::{Mode, mkdirat};

use crate::faulty_disk::{CHANGES, Effect, FaultyDisk};
use crate::lab::{Lab, MIB, assert_holds, lab, noise, scale, until};

fn peak_mib(lab: &Lab) -> u64 {
    lab.sh(&format!("awk '/VmHWM/ {{ print $2 }}' /proc/{}/status", lab.pid("owner"))).parse::<u64>().unwrap() >> 10
}

/// Leaves the only copy on the peers, and starts the node afresh so that its peak of memory is low.
fn go_cold(lab: &Lab) {
    lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt; p2pfs --state owner restart");
}

#[test]
fn many_volumes_that_collect_together_still_upload() {
    lab(|lab| {
        lab.group("owner", 1);
        lab.sh("for n in $(seq 70); do p2pfs --state owner volume create v$n; done >/dev/null");
        // Every volume's first collection falls due at the same time after a start.
        lab.stop("owner");
        lab.start("owner");
        lab.sh("for n in $(seq 70); do p2pfs --state owner gc v$n & all+=($!); done; for job in ${all[@]}; do wait $job; done
                mkdir mnt; p2pfs --state owner mount v1 mnt; head -c 1M /dev/urandom >mnt/file
                for n in $(seq 70); do p2pfs --state owner sync v$n --timeout 100s; done");
        assert!(lab.counter("peer01", "hosted_bytes") > MIB as u64);
    });
}

#[test]
fn checking_an_unreadable_tree_that_is_very_deep_takes_bounded_memory() {
    lab(|lab| {
        let peers = lab.mounted(1, None);
        let mut dir: std::os::fd::OwnedFd = File::open(lab.path("mnt")).unwrap().into();
        let name = "d".repeat(40);
        for _ in 0..10_000 {
            let file = openat(&dir, "file", OFlag::O_CREAT | OFlag::O_WRONLY, Mode::S_IRWXU).unwrap();
            nix::unistd::write(&file, &noise(1, 5000)).unwrap();
            mkdirat(&dir, name.as_str(), Mode::S_IRWXU).unwrap();
            dir = openat(&dir, name.as_str(), OFlag::O_DIRECTORY, Mode::empty()).unwrap();
        }
        drop(dir);
        go_cold(lab);
        lab.kill(&peers[0]);
        lab.refused("p2pfs --state owner check v >/dev/null", "10000 files cannot be read");
        assert!(peak_mib(lab) < 512, "{} MiB", peak_mib(lab));
    });
}

/// P2PFS_TEST_COLD_MIB sets the size of each file.
#[test]
fn two_hundred_readers_of_cold_files_take_bounded_memory() {
    lab(|lab| {
        let len = scale("P2PFS_TEST_COLD_MIB", 4) as usize * MIB;
        lab.mounted(2, Some((2, 2)));
        (0..200).for_each(|seed| lab.write(&format!("mnt/{seed}"), seed, len));
        go_cold(lab);
        std::thread::scope(|scope| {
            (0..200)
                .for_each(|seed| _ = scope.spawn(move || assert_holds(&lab.path(&format!("mnt/{seed}")), seed, len)));
        });
        println!("the peak was {} MiB", peak_mib(lab));
        assert!(peak_mib(lab) < 512, "{} MiB", peak_mib(lab));
    });
}

#[test]
fn a_program_that_retries_a_failing_call_does_not_fill_the_log() {
    lab(|lab| {
        let disk = FaultyDisk::mount(lab, "disk");
        lab.group("disk/owner", 0);
        lab.create("disk/owner", None);
        disk.inject(Effect::Fail(libc::EIO), CHANGES, |_| true);
        (0..20_000).for_each(|_| drop(fs::create_dir(lab.path("mnt/dir")).unwrap_err()));
        until("the lines are counted", || lab.log("disk/owner").contains("lines like this one were left out"));
        assert!(lab.log("disk/owner").len() < 200_000, "{} bytes", lab.log("disk/owner").len());
    });
}

#[test]
fn a_node_cannot_dump_core_also_after_a_restart() {
    lab(|lab| {
        lab.sh("install -d -o 2000 -g 2000 home");
        let own = "setpriv --reuid 2000 --regid 2000 --clear-groups p2pfs --state home/node";
        lab.sh(&format!("{own} init --listen 127.0.0.1:0"));
        lab.spawn_sh("node", &format!("exec {own} node"));
        until("the node answers", || lab.try_sh(&format!("{own} status")).status.success());
        // The kernel gives root the files in /proc of a process that is not dumpable.
        let is_dumpable = || fs::metadata(format!("/proc/{}/mem", lab.pid("node"))).unwrap().uid() == 2000;
        assert!(!is_dumpable());
        lab.sh(&format!("{own} volume create v; mkdir mnt; mount -t p2pfs v mnt -o state=$PWD/home/node; {own} restart; touch mnt/file"));
        assert!(!is_dumpable());
    });
}

#[test]
fn the_count_of_files_fits_in_32_bits() {
    lab(|lab| {
        lab.mounted(0, None);
        let counts = || nix::sys::statvfs::statvfs(&lab.path("mnt")).map(|it| (it.files(), it.files_free())).unwrap();
        let before = counts();
        lab.sh("touch mnt/file");
        assert!(u32::try_from(before.0).is_ok() && counts() == (before.0, before.1 - 1), "{before:?}");
    });
}
