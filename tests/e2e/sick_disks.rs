//! Disks that fail or hang under a running node. It names the disk, does what it still can, and recovers by itself.

use std::time::Duration;

use serde_json::Value;

use crate::faulty_disk::{ALL_CALLS, CHANGES, Call, Effect, FaultyDisk};
use crate::lab::{Lab, MIB, assert_holds, lab, lab_for, timed, until};

const OWNER: &str = "disk/owner";
/// One lies in the database, and one mostly in a segment.
const CACHED: [(u64, usize); 2] = [(1, MIB), (2, 12 * MIB)];

type Kind = (&'static str, fn(&str) -> bool);

const LOG: Kind = ("the write-ahead log", |path| path.contains("/volumes/") && path.ends_with(".log"));
const TABLES: Kind =
    ("tables", |path| path.contains("/volumes/") && (path.ends_with(".sst") || path.ends_with(".blob")));
const MANIFEST: Kind = ("the manifest", |path| path.contains("/volumes/") && path.contains("MANIFEST"));
const JOURNAL: Kind = ("the journal", |path| path.contains("journal"));
const SEGMENTS: Kind = ("segments", |path| path.contains("/segments/"));
const LEDGERS: Kind = ("the ledgers", |path| path.contains("/ledgers/"));
const RECORDS: Kind = ("small files", |path| path.ends_with(".partial") && !path.contains("probe"));
const EVERYTHING: Kind = ("every file", |_| true);
/// A local filesystem keeps the way to a bound socket in memory, whereas FUSE may ask for it again.
const UNCACHED: Kind = ("every name", |path| !["", "owner", "owner/control.sock"].contains(&path));
const WRITTEN: [Kind; 8] = [LOG, TABLES, MANIFEST, JOURNAL, SEGMENTS, LEDGERS, RECORDS, EVERYTHING];

/// Work that reaches every kind of file. It goes on whatever fails.
const WORK: &str = "set +e; until [[ -e stop ]]; do
      dd if=/dev/urandom of=mnt/work/fsynced bs=4k count=40 oflag=sync
      head -c 7M /dev/urandom >mnt/work/small; head -c 11M /dev/urandom >mnt/work/large
      p2pfs --state disk/owner check v --read-data
      p2pfs --state disk/owner sync v --timeout 3s; p2pfs --state disk/owner evict mnt/work
    done";

fn quick_status(lab: &Lab, node: &str) -> Value {
    let (took, status) = timed(|| lab.json(node, "status"));
    assert!(took < Duration::from_secs(2), "status took {took:?}");
    status
}

fn assert_cached_files_hold(lab: &Lab) {
    lab.sh("for file in mnt/kept*; do dd if=$file iflag=nocache count=0 status=none; done");
    CACHED.iter().for_each(|&(seed, len)| assert_holds(&lab.path(&format!("mnt/kept{seed}")), seed, len));
}

fn strike(effect: Effect, calls: &'static [Call], kinds: &[Kind]) {
    lab_for(Duration::from_secs(1800), |lab| {
        let disk = FaultyDisk::mount(lab, "disk");
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.group(OWNER, 1);
        lab.create(OWNER, None);
        CACHED.iter().for_each(|&(seed, len)| lab.write(&format!("mnt/kept{seed}"), seed, len));
        lab.sh("mkdir mnt/work; p2pfs --state disk/owner sync v");
        for (name, strikes) in kinds {
            println!("{effect:?} at {name}");
            assert_cached_files_hold(lab);
            disk.inject(effect, calls, *strikes);
            lab.spawn_sh("work", WORK);
            until(&format!("the disk is named after a fault at {name}"), || {
                let trouble = &quick_status(lab, OWNER)["disk_trouble"];
                disk.hits() > 0 && trouble.as_str().is_some_and(|trouble| trouble.contains("disk/owner"))
            });
            assert!(lab.on(OWNER, "status").lines().next().unwrap().contains("disk"));
            if effect != Effect::Block && !calls.contains(&Call::Read) {
                // With the peer cut off, they can come only from the cache.
                lab.cut_off(&peers);
                assert_cached_files_hold(lab);
                lab.cut_off(&[]);
            }

            disk.heal();
            lab.sh("touch stop");
            lab.wait("work");
            let recover =
                "rm -f stop mnt/work/*; echo after >mnt/work/new; sync mnt/work/new; p2pfs --state disk/owner sync v";
            until(&format!("it has recovered from a fault at {name}"), || lab.try_sh(recover).status.success());
            until("the disk is no longer named", || quick_status(lab, OWNER)["disk_trouble"].is_null());
            lab.on(OWNER, "check v --read-data");
        }
        lab.restore(OWNER, &peers[0]);
        CACHED.iter().for_each(|&(seed, len)| assert_holds(&lab.path(&format!("restored/kept{seed}")), seed, len));
        assert_eq!(lab.sh("cat restored/work/new"), "after");
    });
}

#[test]
fn writes_fail() {
    strike(Effect::Fail(libc::EIO), &[Call::Write], &WRITTEN);
}

#[test]
fn syncs_fail_and_lose_what_they_were_for() {
    strike(Effect::LoseUnsynced, &[Call::Sync], &WRITTEN);
}

#[test]
fn writes_and_syncs_block() {
    strike(Effect::Block, &[Call::Write, Call::Sync], &WRITTEN);
}

#[test]
fn reads_fail() {
    strike(Effect::Fail(libc::EIO), &[Call::Read], &[TABLES, SEGMENTS, EVERYTHING]);
}

#[test]
fn reads_block() {
    strike(Effect::Block, &[Call::Read], &[TABLES, SEGMENTS, EVERYTHING]);
}

#[test]
fn every_call_fails() {
    strike(Effect::Fail(libc::EIO), ALL_CALLS, &[UNCACHED]);
}

#[test]
fn every_call_blocks() {
    strike(Effect::Block, ALL_CALLS, &[UNCACHED]);
}

#[test]
fn the_disk_turns_read_only() {
    strike(Effect::Fail(libc::EROFS), CHANGES, &[EVERYTHING]);
}

#[test]
fn no_file_can_be_created() {
    strike(Effect::Fail(libc::ENOSPC), &[Call::Create], &[EVERYTHING]);
}

#[test]
fn uploads_go_on_when_the_disk_runs_out_of_inodes() {
    lab(|lab| {
        lab.sh("mkdir disk; mount -t tmpfs -o nr_inodes=2000,size=2G disk disk");
        let peers = lab.group(OWNER, 1);
        lab.create(OWNER, None);
        lab.kill(&peers[0]);
        CACHED.iter().for_each(|&(seed, len)| lab.write(&format!("mnt/kept{seed}"), seed, len));
        lab.sh("mkdir disk/hog; touch disk/hog/{1..2000} 2>/dev/null || true");
        let trouble = || quick_status(lab, OWNER)["disk_trouble"].clone();
        until("the disk is named", || trouble().as_str().is_some_and(|trouble| trouble.contains("out of inodes")));
        assert_cached_files_hold(lab);
        lab.start(&peers[0]);
        lab.on(OWNER, "sync v --timeout 100s");
        lab.sh("rm -r disk/hog");
        until("the disk is no longer named", || trouble().is_null());
        lab.restore(OWNER, &peers[0]);
        CACHED.iter().for_each(|&(seed, len)| assert_holds(&lab.path(&format!("restored/kept{seed}")), seed, len));
    });
}

/// The node `owner` has a volume of its own, and holds fragments of another on a faulty disk.
fn with_faulty_store(lab: &Lab) -> FaultyDisk {
    let disk = FaultyDisk::mount(lab, "spare");
    lab.mounted(2, Some((1, 2)));
    lab.sh("p2pfs --state owner config set store.path $PWD/spare/store
            p2pfs --state peer01 volume create theirs --data 1 --fragments 2; mkdir theirs
            p2pfs --state peer01 mount theirs theirs");
    lab.write("theirs/file", 1, 3 * MIB);
    lab.on("peer01", "sync theirs");
    disk
}

fn use_own_volume(lab: &Lab, seed: u64) {
    lab.write("mnt/own", seed, MIB);
    lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
    assert_holds(&lab.path("mnt/own"), seed, MIB);
}

fn until_store_is_named(lab: &Lab) {
    let cause = || quick_status(lab, "owner")["store_trouble"]["cause"].as_str().unwrap_or_default().to_owned();
    until("the store's disk is named", || cause().contains("spare/store"));
}

fn until_store_is_back(lab: &Lab) {
    until("the store is in use", || quick_status(lab, "owner")["store_trouble"].is_null());
    lab.until_seen("peer01", &["owner".into()], true);
    lab.sh("p2pfs --state peer01 sync theirs --timeout 100s; p2pfs --state peer01 check theirs --read-data");
}

#[test]
fn a_store_that_hangs_holds_up_nothing_else_and_not_the_next_start() {
    lab(|lab| {
        let disk = with_faulty_store(lab);
        disk.inject(Effect::Block, ALL_CALLS, |_| true);
        until_store_is_named(lab);
        until("peers count it as off", || lab.peer("peer01", "owner")["disk_away"] == true);
        use_own_volume(lab, 2);
        assert!(lab.sh("p2pfs --state owner doctor || true").contains("does not answer"));
        disk.heal();
        until_store_is_back(lab);

        lab.stop("owner");
        disk.inject(Effect::Block, ALL_CALLS, |_| true);
        lab.start("owner");
        lab.mount("owner", "mnt");
        until_store_is_named(lab);
        use_own_volume(lab, 3);
        disk.heal();
        until_store_is_back(lab);
        assert_eq!(lab.counter("peer01", "repaired_fragments"), 0);

        disk.inject(Effect::Block, ALL_CALLS, |_| true);
        until_store_is_named(lab);
        lab.refused("p2pfs --state owner store reset", "does not answer");
        lab.sh("p2pfs --state owner config set store.path $PWD/other; p2pfs --state owner store reset");
        until_store_is_back(lab);
        until("the peer has refilled it", || lab.counter("owner", "hosted_bytes") > 3 * MIB as u64);
    });
}

#[test]
fn a_store_whose_fragments_cannot_be_written_is_named_and_recovers() {
    lab(|lab| {
        let disk = with_faulty_store(lab);
        for (seed, effect) in (2..).zip([Effect::Block, Effect::Fail(libc::EROFS), Effect::LoseUnsynced]) {
            disk.inject(effect, &[Call::Write, Call::Sync], |path| path.ends_with(".partial"));
            lab.write("theirs/file", seed, MIB);
            until_store_is_named(lab);
            use_own_volume(lab, seed);
            disk.heal();
            until_store_is_back(lab);
        }
    });
}

#[test]
fn a_store_whose_fragments_cannot_be_read_is_named_and_recovers() {
    lab(|lab| {
        let disk = with_faulty_store(lab);
        let is_fragment = |path: &str| path.matches('/').count() == 3;
        disk.inject(Effect::Fail(libc::EIO), &[Call::Read], is_fragment);
        lab.try_sh("p2pfs --state peer01 check theirs --read-data");
        let trouble = || quick_status(lab, "owner")["disk_trouble"].clone();
        assert!(trouble().as_str().is_some_and(|trouble| trouble.contains("spare/store")), "{}", trouble());
        use_own_volume(lab, 2);

        disk.heal();
        until_store_is_back(lab);
        disk.inject(Effect::Block, &[Call::Read], is_fragment);
        lab.spawn_sh("check", "p2pfs --state peer01 check theirs --read-data");
        until_store_is_named(lab);
        use_own_volume(lab, 3);

        disk.heal();
        lab.wait("check");
        until_store_is_back(lab);
        until("the disk is no longer named", || trouble().is_null());
    });
}
