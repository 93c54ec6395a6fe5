//! Reading from peers that are off, slow, cut off or wrong.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::lab::{Lab, MIB, assert_holds, lab, until};

const SIZE: usize = 40 * MIB;

fn with_evicted_file(lab: &Lab) -> Vec<String> {
    let peers = lab.mounted(6, Some((4, 6)));
    lab.write("mnt/file", 1, SIZE);
    lab.sh("echo here >mnt/local; p2pfs --state owner sync v; p2pfs --state owner evict mnt/file");
    peers
}

/// The bound is the product's promise, and no measure of speed.
fn assert_fails_in_time(lab: &Lab) {
    lab.on("owner", "config set read.timeout 10s");
    let started = Instant::now();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| fs::read(lab.path("mnt/file")).map(drop));
        assert_eq!(lab.sh("echo more >>mnt/other; dd if=mnt/local iflag=direct bs=4k status=none"), "here");
        assert!(!reader.is_finished(), "other files were served only after the read had ended");
        assert_eq!(reader.join().unwrap().unwrap_err().raw_os_error(), Some(libc::EIO));
    });
    assert!(started.elapsed() < Duration::from_secs(10), "{:?}", started.elapsed());
}

#[test]
fn without_three_holders_a_read_fails_in_time_names_them_and_works_once_one_is_back() {
    lab(|lab| {
        with_evicted_file(lab);
        let gone = &lab.holders("owner", "mnt/file")[..3];
        gone.iter().for_each(|peer| lab.kill(peer));
        assert_fails_in_time(lab);
        let log = lab.log("owner");
        assert!(
            log.lines().any(|line| line.contains("needed") && gone.iter().all(|peer| line.contains(peer))),
            "{log}"
        );
        let check = lab.try_sh("p2pfs --state owner check v");
        assert!(check.status.code() == Some(1) && check.stdout.starts_with(b"/file: "), "{check:?}");

        lab.on("owner", "config set read.timeout 60s");
        std::thread::scope(|scope| {
            scope.spawn(|| lab.start(&gone[0]));
            until("the read works", || fs::read(lab.path("mnt/file")).is_ok());
        });
        assert_holds(&lab.path("mnt/file"), 1, SIZE);
    });
}

#[test]
fn when_the_network_is_lost_a_read_ends_in_eio_and_works_again_after() {
    lab(|lab| {
        let peers = with_evicted_file(lab);
        lab.cut_off(&["owner".into()]);
        assert_fails_in_time(lab);
        lab.cut_off(&[]);
        lab.until_seen("owner", &peers, true);
        until("the read works", || fs::read(lab.path("mnt/file")).is_ok());
        assert_holds(&lab.path("mnt/file"), 1, SIZE);
    });
}

#[test]
fn holders_that_hang_are_read_around() {
    lab(|lab| {
        lab.configure(&[("heartbeat", "1h")]);
        with_evicted_file(lab);
        lab.on("owner", "config set read.timeout 5s");
        lab.holders("owner", "mnt/file")[..2].iter().for_each(|peer| lab.signal(peer, Signal::SIGSTOP));
        assert_holds(&lab.path("mnt/file"), 1, SIZE);
    });
}

#[test]
fn a_holder_that_only_trickles_is_read_around_at_little_cost() {
    lab(|lab| {
        with_evicted_file(lab);
        // It is never silent, and its share of the file would take it longer than any test may run.
        let slow = &lab.holders("owner", "mnt/file")[0];
        lab.on(slow, "config set upload.limit 4K");
        lab.sh("timeout 120 cat mnt/file >copy");
        assert_holds(&lab.path("copy"), 1, SIZE);
        let received = lab.counter("owner", "received_bytes") as usize;
        assert!(received < 2 * SIZE, "{received}");
    });
}

#[test]
fn damaged_fragments_are_read_around_and_their_holders_named() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "1h")]);
        with_evicted_file(lab);
        // Four of six, which is too many unless each is used where it is still sound.
        let damaged = &lab.holders("owner", "mnt/file")[..4];
        for (place, peer) in damaged.iter().enumerate() {
            for path in lab.fragments(peer) {
                let file = File::options().write(true).open(path).unwrap();
                file.write_all_at(b"decay", file.metadata().unwrap().len() / 5 * (place as u64 + 1)).unwrap();
            }
        }
        assert_holds(&lab.path("mnt/file"), 1, SIZE);
        let log = lab.log("owner");
        assert!(damaged.iter().all(|peer| log.contains(&format!("{peer} has a damaged copy"))), "{log}");
        assert_eq!(lab.peer("owner", &damaged[0])["failed_a_check"], true);
    });
}

#[test]
fn reading_each_file_s_first_bytes_does_not_fetch_the_files() {
    lab(|lab| {
        lab.mounted(1, None);
        (0..8).for_each(|seed| lab.write(&format!("mnt/{seed}"), seed, 8 * MIB));
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt; head -c 32k mnt/* >/dev/null");
        assert!(lab.counter("owner", "received_bytes") < 8 * MIB as u64);
    });
}
