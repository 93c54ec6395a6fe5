//! Every wait is short or can be ended. P2PFS_TEST_ENDINGS sets how often a node is ended in the midst of waits.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::lab::{Lab, MIB, assert_holds, lab, lab_for, noise, scale, timed, until};

const SHOW_CONNECTIONS: &str =
    "mountpoint -q /sys/fs/fuse/connections || mount -t fusectl fusectl /sys/fs/fuse/connections";

/// The states and names of the threads in this lab's mount namespace, other than the test's own.
fn threads(lab: &Lab) -> Vec<(String, String)> {
    let namespace = lab.sh("readlink /proc/self/ns/mnt");
    let is_here = |task: &fs::DirEntry| fs::read_link(task.path().join("ns/mnt")).is_ok_and(|it| it == *namespace);
    let processes =
        fs::read_dir("/proc").unwrap().flatten().filter(|it| it.file_name() != *std::process::id().to_string());
    let tasks = processes.filter_map(|process| fs::read_dir(process.path().join("task")).ok()).flatten().flatten();
    let describe = |task: fs::DirEntry| {
        let stat = fs::read_to_string(task.path().join("stat")).ok()?;
        let (name, rest) = stat.split_once(" (")?.1.rsplit_once(") ")?;
        Some((rest[..1].into(), name.into()))
    };
    tasks.filter(is_here).filter_map(describe).collect()
}

fn has_open_requests(lab: &Lab, dir: &str) -> bool {
    let device = lab.sh(&format!("awk -v dir=$PWD/{dir} '$5 == dir {{ print $3 }}' /proc/self/mountinfo"));
    lab.sh(&format!("cat /sys/fs/fuse/connections/{}/waiting", device.trim_start_matches("0:"))) != "0"
}

fn has_stuck_guard(lab: &Lab) -> bool {
    threads(lab).contains(&("D".into(), "mount-guard".into()))
}

#[test]
fn a_node_that_is_ended_during_reads_evictions_and_updates_leaves_no_process_stuck() {
    let rounds = scale("P2PFS_TEST_ENDINGS", 8);
    lab_for(Duration::from_secs(600 + 30 * rounds), |lab| {
        lab.sh(SHOW_CONNECTIONS);
        lab.configure(&[("read.timeout", "10m"), ("snapshots.keep", "none"), ("placement.rebalance", "false")]);
        lab.mounted(1, Some((1, 1)));
        lab.write("mnt/file", 1, 4 * MIB);
        lab.on("owner", "sync v");
        // Updates reach the follower through this peer, while the only holder of the file hangs.
        lab.add("peer02", "owner");
        lab.configure(&[("offer", "0")]);
        lab.add("follower", "owner");
        lab.sh("p2pfs --state owner sync v; p2pfs --state follower volume follow v <phrase");
        lab.mount("follower", "followed");
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for round in 0..rounds {
            let (node, dir) = if round % 4 < 2 { ("owner", "mnt") } else { ("follower", "followed") };
            lab.on("owner", "sync v");
            until("the file is evicted", || lab.json(node, &format!("evict {dir}"))["unsafe_bytes"] == 0);
            lab.signal("peer01", Signal::SIGSTOP);
            lab.spawn_sh(
                "reader",
                &format!("for at in 0 1 2 3; do dd if={dir}/file of=/dev/null bs=1M skip=$at & done; wait"),
            );
            until("a read waits", || has_open_requests(lab, dir));
            let disturb = if node == "owner" {
                "p2pfs --state owner evict mnt"
            } else {
                "touch mnt/file; p2pfs --state owner sync v --timeout 1s"
            };
            lab.spawn_sh("disturber", &format!("until [[ -e stop ]]; do {disturb} || true; done"));
            until("an invalidation waits for the read", || has_stuck_guard(lab));
            std::thread::sleep(Duration::from_millis(rng.random_range(0..100)));

            lab.signal(node, if round % 2 == 0 { Signal::SIGTERM } else { Signal::SIGKILL });
            assert_eq!(lab.wait(node).success(), round % 2 == 0, "{}", lab.log(node));
            lab.signal("peer01", Signal::SIGCONT);
            lab.sh("touch stop");
            ["reader", "disturber"].iter().for_each(|program| _ = lab.wait(program));
            until("nothing is stuck", || {
                threads(lab).iter().all(|(state, name)| state != "D" && name != "mount-guard")
            });
            lab.sh("rm stop");
            lab.start(node);
            lab.mount(node, dir);
            assert_holds(&lab.path(&format!("{dir}/file")), 1, 4 * MIB);
        }
    });
}

#[test]
fn a_program_that_waits_for_room_or_for_peers_can_be_ended() {
    lab(|lab| {
        lab.sh(SHOW_CONNECTIONS);
        lab.configure(&[("cache.size", "8M"), ("read.timeout", "10m")]);
        lab.mounted(1, None);
        lab.write("mnt/cold", 1, MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt; p2pfs --state owner config set upload.limit 30K");
        fs::write(lab.path("large"), noise(2, 40 * MIB)).unwrap();
        let end = |signal| {
            lab.signal("program", signal);
            let (took, status) = timed(|| lab.wait("program"));
            assert!(took < Duration::from_secs(2) && !status.success(), "{signal}: {status} after {took:?}");
        };
        let is_waiting = || {
            let place = fs::read_to_string(format!("/proc/{}/wchan", lab.pid("program"))).unwrap();
            place.contains("request_wait_answer") && has_open_requests(lab, "mnt")
        };
        // `dd` handles SIGINT itself, so for it the kernel does not make the signal a fatal one.
        for (program, signal) in [("cp large mnt/a", Signal::SIGTERM), ("dd if=large of=mnt/b bs=1M", Signal::SIGINT)] {
            lab.spawn_sh("program", &format!("exec env --default-signal {program}"));
            until("it waits for room", || lab.counter("owner", "cache_bytes") >= 8_000_000 && is_waiting());
            end(signal);
        }
        lab.kill("peer01");
        lab.spawn_sh("program", "exec dd if=mnt/cold of=/dev/null bs=1M iflag=direct");
        until("it waits for peers", || lab.log("owner").contains("a read waits for peers"));
        end(Signal::SIGKILL);
    });
}

#[test]
fn once_a_read_has_timed_out_others_fail_at_once_until_a_holder_is_back() {
    lab(|lab| {
        lab.configure(&[("read.timeout", "8s")]);
        let peers = lab.mounted(2, None);
        for seed in 0..4 {
            lab.write(&format!("mnt/{seed}"), seed, MIB);
            lab.on("owner", "sync v");
        }
        lab.on("owner", "evict mnt");
        peers.iter().for_each(|peer| lab.kill(peer));
        lab.until_seen("owner", &peers, false);
        let fails_after = |seed| timed(|| fs::read(lab.path(&format!("mnt/{seed}"))).unwrap_err()).0;
        assert!(fails_after(0) >= Duration::from_secs(6));
        assert!((1..3).all(|seed| fails_after(seed) < Duration::from_secs(2)));

        lab.start(&peers[0]);
        lab.until_seen("owner", &peers[..1], true);
        assert_holds(&lab.path("mnt/1"), 1, MIB);
        lab.kill(&peers[0]);
        lab.until_seen("owner", &peers, false);
        assert!(fails_after(3) >= Duration::from_secs(6));
    });
}
