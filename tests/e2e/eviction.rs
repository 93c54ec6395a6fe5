//! A local copy goes only once the holders have just shown that they keep it.

use std::fs;

use serde_json::Value;

use crate::lab::{Lab, MIB, assert_holds, lab, until, write_closed};

/// No round of repair or audits comes in time to notice anything.
fn synced_file(lab: &Lab) -> Vec<String> {
    lab.configure(&[("repair.interval", "1h"), ("read.timeout", "3s")]);
    let peers = lab.mounted(4, Some((2, 4)));
    lab.write("mnt/file", 1, 6 * MIB);
    lab.on("owner", "sync v");
    peers
}

fn zero_fragments(lab: &Lab, peers: &[String]) {
    for path in peers.iter().flat_map(|peer| lab.fragments(peer)) {
        let mut bytes = fs::read(&path).unwrap();
        // The contract at the front stays, so only a look at the data shows anything.
        let front = 4 + u32::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
        bytes[front..].fill(0);
        fs::write(path, bytes).unwrap();
    }
}

fn assert_survives_a_remount(lab: &Lab) {
    lab.sh("umount mnt");
    lab.mount("owner", "mnt");
    assert_holds(&lab.path("mnt/file"), 1, 6 * MIB);
}

#[test]
fn the_only_copy_of_a_volume_that_its_heir_has_deleted_is_not_evicted() {
    lab(|lab| {
        let peers = synced_file(lab);
        lab.on(&peers[0], "volume restore v <phrase");
        lab.on(&peers[0], "volume delete v --yes");
        lab.refused("p2pfs --state owner evict mnt", "only copy");
        assert_survives_a_remount(lab);
    });
}

#[test]
fn fragments_that_vanished_under_running_holders_keep_the_local_copy_and_sync_puts_them_back() {
    lab(|lab| {
        let peers = synced_file(lab);
        let remove = || peers[..3].iter().flat_map(|peer| lab.fragments(peer)).try_for_each(fs::remove_file).unwrap();
        remove();
        lab.try_sh("p2pfs --state owner evict mnt");
        assert_survives_a_remount(lab);
        lab.on("owner", "sync v");

        remove();
        lab.sh("p2pfs --state owner sync v; umount mnt");
        lab.restore("owner", &peers[0]);
        assert_holds(&lab.path("restored/file"), 1, 6 * MIB);
    });
}

#[test]
fn automatic_eviction_keeps_what_the_holders_have_zeroed() {
    lab(|lab| {
        let peers = synced_file(lab);
        zero_fragments(lab, &peers[..3]);
        lab.on("owner", "config set cache.size 8M");
        for seed in 2..6 {
            write_closed(&lab.path(&format!("mnt/{seed}")), &crate::lab::noise(seed, 4 * MIB)).unwrap();
        }
        until("the cache is within its size", || lab.counter("owner", "cache_bytes") <= 8 * MIB as u64);
        assert_survives_a_remount(lab);
    });
}

#[test]
fn a_read_that_fails_on_zeroed_fragments_changes_the_verdict_at_once() {
    lab(|lab| {
        let peers = synced_file(lab);
        lab.on("owner", "evict mnt");
        zero_fragments(lab, &peers[..3]);
        assert!(fs::read(lab.path("mnt/file")).is_err());
        assert_eq!(lab.json("owner", "status")["safe"], false);
        let check = lab.try_sh("p2pfs --state owner check v");
        assert!(check.status.code() == Some(1) && crate::lab::text(&check.stdout).contains("/file"), "{check:?}");
    });
}

#[test]
fn a_rebuild_keeps_the_old_copy_unless_the_holders_have_just_verified_theirs() {
    lab(|lab| {
        let peers = synced_file(lab);
        lab.sh("umount mnt");
        assert_eq!(lab.json("owner", "volume rebuild v")["former_database"], Value::Null);
        lab.mount("owner", "mnt");
        assert_holds(&lab.path("mnt/file"), 1, 6 * MIB);
        lab.sh("umount mnt; p2pfs --state owner sync v");
        peers[..3]
            .iter()
            .for_each(|peer| drop(lab.sh(&format!("find {peer}/fragments -ignore_readdir_race -size +1M -delete"))));
        let kept = lab.json("owner", "volume rebuild v")["former_database"].clone();
        assert!(lab.sh(&format!("du -sm {kept} | cut -f1")).parse::<u32>().unwrap() >= 6, "{kept}");
        assert_eq!(lab.json("owner", "status")["safe"], false);
        assert!(lab.on("owner", "status").contains(&format!("keep {kept}")));
        // A second rebuild keeps a database that lacks the file, and must not hide the first.
        let second = lab.json("owner", "volume rebuild v --accept-older")["former_database"].clone();
        let status = lab.on("owner", "status");
        assert!([kept, second].iter().all(|dir| dir.is_string() && status.contains(&dir.to_string())), "{status}");
    });
}

#[test]
fn a_former_owner_whose_heir_is_gone_is_not_safe_while_it_has_the_only_copy() {
    lab(|lab| {
        let peers = synced_file(lab);
        lab.on(&peers[0], "volume restore v <phrase");
        let has_handed_over = || lab.on("owner", "status").starts_with("Safe: v is read-only here");
        until("the former owner has handed over", has_handed_over);
        lab.destroy(&peers[0]);
        lab.on("owner", &format!("peers remove {}", peers[0]));
        assert_eq!(lab.json("owner", "status")["volumes"][0]["protection"], "degraded");
        assert!(lab.on("owner", "status").contains("v has no owner"));
        // As a steward, it would repair each loss from its cache before the next.
        lab.sh("umount mnt");
        lab.stop("owner");
        for peer in &peers[1..] {
            lab.stop(peer);
            lab.sh(&format!("rm -r {peer}/fragments"));
            lab.start(peer);
        }
        lab.start("owner");
        until("it says so", || lab.on("owner", "status").starts_with("Not safe: v may have the only copy of"));
    });
}
