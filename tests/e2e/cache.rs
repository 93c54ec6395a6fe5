//! The bounded cache, and disks that fill or decay.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use crate::lab::{MIB, assert_holds, lab, noise, until, write_closed};

#[test]
fn a_volume_four_times_the_cache_is_written_and_read_within_the_limit() {
    lab(|lab| {
        const CACHE: usize = 256 * MIB;
        lab.configure(&[("cache.size", "256MiB")]);
        lab.mounted(3, Some((2, 3)));
        let (stop, stopped) = mpsc::channel::<()>();
        let peak = std::thread::scope(|scope| {
            let watcher = scope.spawn(move || {
                let mut peak = 0;
                while stopped.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                    peak = lab.sh("(du -sB1 owner 2>/dev/null || true) | cut -f1").parse::<usize>().unwrap().max(peak);
                }
                peak
            });
            let stop = stop;
            (0..16).for_each(|seed| lab.write(&format!("mnt/{seed}"), seed, CACHE / 4));
            lab.sh("umount mnt");
            lab.mount("owner", "mnt");
            (0..16).for_each(|seed| assert_holds(&lab.path(&format!("mnt/{seed}")), seed, CACHE / 4));
            drop(stop);
            watcher.join().unwrap()
        });
        println!("the state directory peaked at {} MiB", peak / MIB);
        assert!((CACHE / 2..=CACHE * 3 / 2 + 256 * MIB).contains(&peak));
    });
}

#[test]
fn writers_wait_for_a_slow_uplink_and_get_enospc_only_when_uploads_cannot_go_on() {
    lab(|lab| {
        lab.configure(&[("cache.size", "16MiB"), ("snapshots.keep", "none")]);
        let peers = lab.mounted(1, None);
        lab.on("owner", "config set upload.limit 8M");
        lab.write("mnt/slow", 1, 64 * MIB);
        assert!(lab.counter("owner", "sent_bytes") > 24 * MIB as u64);
        lab.on("owner", "sync v");
        // Nothing can be evicted once the holder is out of reach, so what is cached then would take up the room below.
        lab.on("owner", "evict mnt");

        lab.cut_off(&peers);
        let refused = write_closed(&lab.path("mnt/stuck"), &noise(2, 64 * MIB)).unwrap_err();
        assert_eq!(refused.raw_os_error(), Some(libc::ENOSPC));
        // Deleting must make room even now.
        lab.sh("rm mnt/stuck");
        lab.write("mnt/small", 3, 8 * MIB);

        lab.cut_off(&[]);
        lab.until_seen("owner", &peers, true);
        lab.write("mnt/after", 4, 32 * MIB);
        lab.on("owner", "sync v");
        lab.restore("owner", &peers[0]);
        for (name, seed, len) in [("slow", 1, 64), ("small", 3, 8), ("after", 4, 32)] {
            assert_holds(&lab.path(&format!("restored/{name}")), seed, len * MIB);
        }
    });
}

#[test]
fn a_disk_that_fills_gives_enospc_loses_nothing_and_works_again_without_a_restart() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        lab.sh("mkdir disk; mount -t tmpfs -o size=200M disk disk");
        lab.group("disk/owner", 0);
        lab.create("disk/owner", None);
        lab.write("mnt/earlier", 1, 20 * MIB);
        let is_enospc =
            |result: std::io::Result<()>| result.is_err_and(|error| error.raw_os_error() == Some(libc::ENOSPC));
        let works_again = |seed| {
            until("writing works again", || write_closed(&lab.path("mnt/later"), &noise(seed, 20 * MIB)).is_ok());
            lab.sh("cmp mnt/earlier <(dd if=mnt/earlier iflag=direct bs=1M status=none)");
        };

        // First by our own writes.
        assert!(is_enospc(write_closed(&lab.path("mnt/large"), &noise(2, 250 * MIB))));
        lab.sh("rm mnt/large");
        works_again(3);

        // Then by another program's, to the last byte, so that RocksDB's own writes fail.
        lab.try_sh("cat /dev/zero >disk/filler");
        assert!(is_enospc(write_closed(&lab.path("mnt/none"), b"x")));
        until("the database itself has failed", || {
            lab.try_sh("cat /dev/zero >>disk/filler || true; for i in {1..100}; do touch mnt/earlier; done");
            lab.log("disk/owner").contains("cannot write to")
        });
        lab.sh("dd if=mnt/earlier iflag=direct bs=1M of=/dev/null; rm disk/filler");
        works_again(4);

        lab.kill("disk/owner");
        lab.start("disk/owner");
        lab.mount("disk/owner", "mnt");
        assert_holds(&lab.path("mnt/earlier"), 1, 20 * MIB);
        assert_holds(&lab.path("mnt/later"), 4, 20 * MIB);
        lab.on("disk/owner", "check v --read-data");
    });
}

#[test]
fn deleting_files_gives_the_disk_its_space_back() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        lab.mounted(0, None);
        (0..100).for_each(|seed| lab.write(&format!("mnt/{seed}"), seed, 3 * MIB));
        lab.write("mnt/101", 101, 200 * MIB);
        lab.sh("rm mnt/*[1-9]");
        until("the space is back", || lab.sh("(du -sm owner || true) | cut -f1").parse::<u32>().unwrap() < 100);
        assert_holds(&lab.path("mnt/90"), 90, 3 * MIB);
    });
}

#[test]
fn a_damaged_cache_entry_is_fetched_again() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.write("mnt/file", 1, 20 * MIB);
        lab.on("owner", "sync v");
        // Opening the database again moves the log's contents to blob files.
        lab.stop("owner");
        lab.start("owner");
        lab.stop("owner");
        let files = ["*.blob", "*/segments/*"].map(|it| lab.sh(&format!("find $PWD/owner -path '{it}' -size +1M")));
        assert!(files.iter().all(|found| !found.is_empty()));
        for path in files.iter().flat_map(|found| found.lines()) {
            let (file, len) = (File::options().write(true).open(path).unwrap(), fs::metadata(path).unwrap().len());
            (1..8).for_each(|eighth| file.write_all_at(b"decay", len / 8 * eighth).unwrap());
        }
        lab.start("owner");
        lab.mount("owner", "mnt");
        assert_holds(&lab.path("mnt/file"), 1, 20 * MIB);
        assert!(lab.counter("owner", "received_bytes") > 0 && lab.log("owner").contains("dropping the cached copy"));
    });
}

#[test]
fn what_is_pinned_stays_through_pressure_and_is_read_with_every_peer_off() {
    lab(|lab| {
        lab.configure(&[("cache.size", "48MiB")]);
        let peers = lab.mounted(1, None);
        lab.sh("mkdir mnt/kept");
        lab.write("mnt/kept/before", 1, 8 * MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt; p2pfs --state owner pin mnt/kept");
        lab.write("mnt/kept/after", 2, 8 * MIB);
        lab.write("mnt/pressure", 3, 100 * MIB);
        lab.refused("p2pfs --state owner pin mnt/pressure", "cache.size");
        lab.on("owner", "sync v");
        assert_eq!(lab.json("owner", "evict mnt")["pinned_bytes"], 16 * MIB);
        lab.stop(&peers[0]);
        assert_holds(&lab.path("mnt/kept/before"), 1, 8 * MIB);
        assert_holds(&lab.path("mnt/kept/after"), 2, 8 * MIB);
        lab.on("owner", "unpin mnt/kept");
        assert_eq!(lab.json("owner", "evict mnt")["unsafe_bytes"], 16 * MIB, "no holder can confirm its fragments");
        lab.start(&peers[0]);
        lab.until_seen("owner", &peers, true);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
        assert_eq!(lab.counter("owner", "cache_bytes"), 0);
    });
}
