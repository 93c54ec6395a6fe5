//! Peers that are full, or of very different sizes. Deleting always frees space, and nothing is refused in silence.

use std::fs;

use crate::lab::{Lab, MIB, assert_holds, lab, noise, until, write_closed};

const FILE: usize = 3 * MIB;

/// Three small peers, and a cache that is smaller than what they can hold.
fn small_group(lab: &Lab, code: Option<(usize, usize)>) -> Vec<String> {
    lab.configure(&[("offer", "60M"), ("cache.size", "24M")]);
    lab.mounted(3, code)
}

/// Writes files until one is refused, and returns the seeds of those that were taken.
fn fill(lab: &Lab, first: u64) -> Vec<u64> {
    let path = |seed: u64| lab.path(&format!("mnt/{seed}"));
    let refused = (first..).find(|&seed| match write_closed(&path(seed), &noise(seed, FILE)) {
        Err(error) if error.raw_os_error() == Some(libc::ENOSPC) => true,
        written => written.map(|()| false).unwrap(),
    });
    fs::remove_file(path(refused.unwrap())).unwrap();
    (first..refused.unwrap()).collect()
}

/// Like `fill`, but each file is sent by itself. A burst makes large packs, and so leaves up to five files' worth of
/// room unused on the peers, depending on where its commits fall.
fn fill_to_the_brim(lab: &Lab, peers: &[String], first: u64) -> Vec<u64> {
    let is_full = |peer: &String| lab.peer("owner", peer)["free_bytes"].as_u64() < Some(FILE as u64 * 2 / 3);
    let are_full = || peers.iter().any(is_full);
    until("the peers have room", || !are_full());
    let mut next = first;
    while !are_full() {
        lab.write(&format!("mnt/{next}"), next, FILE);
        until("the file is sent", || {
            lab.try_sh("p2pfs --state owner sync v --timeout 1s").status.success() || are_full()
        });
        next += 1;
    }
    (first..next).chain(fill(lab, next)).collect()
}

fn remove(lab: &Lab, seeds: &[u64]) {
    seeds.iter().for_each(|seed| fs::remove_file(lab.path(&format!("mnt/{seed}"))).unwrap());
}

fn assert_has(lab: &Lab, dir: &str, seeds: &[u64]) {
    seeds.iter().for_each(|&seed| assert_holds(&lab.path(&format!("{dir}/{seed}")), seed, FILE));
}

fn available(lab: &Lab) -> u64 {
    lab.sh("df --output=avail -B1 mnt | tail -1").trim().parse().unwrap()
}

/// The command in `status` that starts with these words, without the program's name.
fn advised(lab: &Lab, start: &str) -> Option<String> {
    let status = lab.on("owner", "status");
    let rest = status.split_once(&format!("`p2pfs {start}"))?.1;
    Some(format!("{start}{}", rest.split_once('`').unwrap().0))
}

#[test]
fn deleting_every_other_file_of_a_full_group_frees_space_at_the_cost_of_at_most_one_named_snapshot() {
    for (code, schedule) in [(Some((2, 3)), None), (None, None), (Some((2, 3)), Some("100s"))] {
        lab(|lab| {
            schedule.into_iter().for_each(|keep| lab.configure(&[("snapshots.keep", keep)]));
            let peers = small_group(lab, code);
            let (kept, deleted): (Vec<_>, Vec<_>) = fill(lab, 0).into_iter().partition(|seed| seed % 2 == 0);
            let last = format!("ls mnt/.snapshots/*/{}", deleted.last().unwrap());
            until("a snapshot has the files", || schedule.is_none() || lab.try_sh(&last).status.success());
            remove(lab, &deleted);
            let mut given_up = 0;
            until("sync passes", || {
                if let Some(command) = advised(lab, "snapshot delete") {
                    lab.on("owner", &command);
                    given_up += 1;
                }
                lab.try_sh("p2pfs --state owner sync v --timeout 5s").status.success()
            });
            assert!(given_up <= 1 && (given_up == 1 || schedule.is_none()));
            lab.write("mnt/100", 100, FILE);
            lab.sh("p2pfs --state owner sync v; p2pfs --state owner check v --read-data; umount mnt");
            assert!(peers.iter().all(|peer| lab.counter(peer, "hosted_bytes") <= 60 * MIB as u64));
            lab.restore("owner", &peers[0]);
            assert_has(lab, "restored", &[&kept[..], &[100]].concat());
            assert_eq!(lab.sh("ls restored | wc -l"), (kept.len() + 1).to_string());
        });
    }
}

#[test]
fn gc_empties_full_peers_and_the_volume_then_takes_as_much_as_before() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = small_group(lab, Some((2, 3)));
        let empty = |seeds: &[u64]| {
            remove(lab, seeds);
            lab.sh("p2pfs --state owner gc v; echo a >mnt/small; p2pfs --state owner sync v");
            assert!(lab.total(&peers, "hosted_bytes") < MIB as u64);
        };
        let before = fill_to_the_brim(lab, &peers, 0);
        empty(&before);
        empty(&fill(lab, 100));
        let after = fill_to_the_brim(lab, &peers, 200);
        assert!(after.len() + 2 >= before.len(), "it took {} files, and then {}", before.len(), after.len());
    });
}

#[test]
fn a_head_that_carries_only_deletions_restores_whole_and_keeps_what_unsent_data_has_replaced() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none"), ("offer", "60M")]);
        let peers = lab.mounted(3, Some((2, 3)));
        let synced: Vec<u64> = (0..20).collect();
        synced.iter().for_each(|&seed| lab.write(&format!("mnt/{seed}"), seed, FILE));
        lab.sh("ln mnt/19 mnt/link; p2pfs --state owner sync v");
        lab.on(&peers[0], "volume follow v <phrase");
        lab.mount(&peers[0], "followed");
        // With these offers nothing more fits until something is deleted.
        peers.iter().for_each(|peer| drop(lab.on(peer, "config set offer 36M")));
        until("the peers are full", || peers.iter().all(|peer| lab.peer("owner", peer)["free_bytes"] == 0));
        // Packs are placed in no fixed order, so each file's new contents need more than all the space that comes back.
        lab.write("contents", 102, 8 * FILE);
        lab.write("mnt/new", 104, 8 * FILE);
        let before = lab.total(&peers, "hosted_bytes");
        // Space is freed for the deletion while the other file is empty, on its way to new contents.
        lab.sh("rm mnt/1; { sleep 0.6; cat contents; } >mnt/2");
        lab.sh("mv mnt/new mnt/4; mv mnt/6 mnt/moved; cp mnt/0 mnt/copy; : >mnt/8; rm mnt/{0,3,5,7,9,19}");
        until("space comes back", || lab.total(&peers, "hosted_bytes") < before - 4 * FILE as u64);
        assert_eq!(lab.json("owner", "status")["safe"], false);

        let left: Vec<u64> = [0, 2, 4, 6].into_iter().chain(10..20).collect();
        until("the follower shows the deletions", || !lab.path("followed/1").exists());
        until("the follower shows the emptied file", || lab.sh("stat -c %s followed/8") == "0");
        until("the follower finds the new packs", || lab.try_sh("cat followed/* >/dev/null").status.success());
        assert_has(lab, "followed", &left);
        // The owner dies at whatever it is doing.
        lab.restore("owner", &peers[0]);
        assert_has(lab, "restored", &left);
        assert_eq!(lab.sh("ls restored | wc -l; stat -c %s restored/8"), "16\n0");
        lab.on("heir", "check v --read-data");
    });
}

#[test]
fn what_a_former_owner_sent_without_a_head_is_collected_once_it_is_out_of_the_group() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none"), ("commit.interval", "1h"), ("offer", "60M")]);
        let peers = lab.mounted(3, Some((2, 3)));
        lab.on("owner", "sync v");
        lab.write("mnt/large", 1, 150 * MIB);
        until("the peers are nearly full", || lab.total(&peers, "hosted_bytes") > 140 * MIB as u64);
        lab.restore("owner", &peers[0]);
        lab.sh("p2pfs --state heir snapshot delete v $(ls restored/.snapshots); p2pfs --state heir gc v");
        assert!(lab.total(&peers, "hosted_bytes") > 140 * MIB as u64, "it may yet come back");
        lab.sh("p2pfs --state heir peers remove owner; p2pfs --state heir gc v");
        assert!(lab.total(&peers, "hosted_bytes") < MIB as u64);
    });
}

#[test]
fn nothing_is_deleted_from_full_peers_until_one_that_is_off_has_heard() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = small_group(lab, Some((2, 3)));
        let all = fill(lab, 0);
        lab.stop(&peers[2]);
        lab.until_seen("owner", &peers[2..], false);
        let before = lab.total(&peers[..2], "hosted_bytes");
        remove(lab, &all[..all.len() / 2]);
        lab.refused("p2pfs --state owner gc v", &peers[2]);
        assert!(lab.total(&peers[..2], "hosted_bytes") >= before);
        lab.start(&peers[2]);
        lab.sh("p2pfs --state owner sync v --timeout 100s; umount mnt");
        lab.restore("owner", &peers[0]);
        assert_has(lab, "restored", &all[all.len() / 2..]);
    });
}

#[test]
fn automatic_snapshots_are_thinned_before_a_write_is_refused_but_not_the_way_back() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "1000s")]);
        small_group(lab, Some((2, 3)));
        let snapshotted = |seed: u64| {
            lab.write("mnt/file", seed, 4 * FILE);
            lab.sh(&format!("echo {seed} >mnt/version"));
            until("a snapshot has it", || {
                lab.try_sh(&format!("grep -qx {seed} mnt/.snapshots/*/version")).status.success()
            });
        };
        // These are more than the peers and the cache hold together.
        (0..14).for_each(snapshotted);
        lab.on("owner", "sync v");
        assert!(lab.log("owner").contains("deleted the automatic snapshot"));

        fill(lab, 100);
        let command = advised(lab, "snapshot delete").expect("status names the snapshot that stays");
        let way_back = format!("mnt/.snapshots/{}", command.rsplit(' ').next().unwrap());
        let seed: u64 = lab.sh(&format!("cat {way_back}/version")).parse().unwrap();
        assert!(seed < 13);
        assert_holds(&lab.path(&format!("{way_back}/file")), seed, 4 * FILE);
    });
}

#[test]
fn a_small_full_peer_keeps_local_copies_until_the_user_accepts_less_and_df_is_true() {
    lab(|lab| {
        lab.configure(&[("offer", "20G"), ("cache.size", "60M")]);
        let peers = lab.group("owner", 2);
        lab.on(&peers[0], "config set offer 200M");
        until("its offer is known", || lab.peer("owner", &peers[0])["free_bytes"].as_u64() < Some(200 * MIB as u64));
        lab.create("owner", None);
        lab.on("owner", "sync v");
        let promised = available(lab);
        let taken = fill(lab, 0);
        let bytes = (taken.len() * FILE) as u64;
        assert!(promised.abs_diff(bytes) < bytes / 10, "df promised {promised} bytes, and {bytes} were taken");
        assert!(available(lab) < bytes / 10);
        until("all is on the large peer", || lab.volume("owner")["unplaced_bytes"] == 0);
        lab.try_sh("head -c 9M /dev/urandom >mnt/refused");
        let status = lab.on("owner", "status");
        assert!(status.contains(&peers[0]) && status.contains("refus") && !status.starts_with("Safe"), "{status}");
        lab.sh("rm mnt/refused");

        lab.on("owner", &advised(lab, "config set loss.target").unwrap());
        until("df shows the large peer", || available(lab) > 1 << 30);
        (1000..1040).for_each(|seed| lab.write(&format!("mnt/{seed}"), seed, FILE));
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner status --check; umount mnt");
        lab.restore("owner", &peers[1]);
        assert_has(lab, "restored", &taken.into_iter().chain(1000..1040).collect::<Vec<_>>());
    });
}

#[test]
fn one_full_peer_does_not_stop_a_volume_that_the_rest_keep_well_enough() {
    lab(|lab| {
        lab.configure(&[("cache.size", "24M"), ("model.lifetime", "100y")]);
        let peers = lab.group("owner", 5);
        lab.on(&peers[0], "config set offer 30M");
        lab.create("owner", None);
        let seeds: Vec<u64> = (0..50).collect();
        seeds.iter().for_each(|&seed| lab.write(&format!("mnt/{seed}"), seed, FILE));
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner status --check");
        assert_has(lab, "mnt", &seeds);
    });
}

#[test]
fn a_pack_that_was_begun_on_full_peers_gets_a_code_that_fits_once_there_is_room() {
    lab(|lab| {
        lab.configure(&[("offer", "20M"), ("cache.size", "16M"), ("snapshots.keep", "none")]);
        lab.mounted(4, None);
        let is_taken = |&seed: &u64| {
            let taken = write_closed(&lab.path(&format!("mnt/{seed}")), &noise(seed, 5 * MIB)).is_ok();
            let _ = lab.try_sh("p2pfs --state owner sync v --timeout 3s");
            taken
        };
        let seeds: Vec<u64> = (0..).take_while(is_taken).collect();
        remove(lab, &[&seeds[..5], &[seeds.len() as u64]].concat());
        lab.on("owner", "sync v --timeout 120s");
        lab.restore("owner", "peer01");
        seeds[5..].iter().for_each(|&seed| assert_holds(&lab.path(&format!("restored/{seed}")), seed, 5 * MIB));
    });
}

/// Either machine may be the one that fills the group, and the one that deletes.
#[test]
fn deleting_every_other_file_of_a_full_shared_volume_frees_space() {
    for (filler, deleter) in [("owner", "owner"), ("laptop", "laptop"), ("laptop", "owner")] {
        lab(|lab| {
            lab.configure(&[("offer", "60M"), ("cache.size", "24M"), ("snapshots.keep", "none")]);
            let (peers, both) = (lab.shared(3, Some((2, 3)), &["laptop"]), ["owner", "laptop"]);
            lab.meet(&both);
            lab.sh(&format!("ln -s {filler}.mnt mnt"));
            let (kept, deleted): (Vec<_>, Vec<_>) = fill(lab, 0).into_iter().partition(|seed| seed % 2 == 0);
            lab.refused(&format!("p2pfs --state {filler} sync v --timeout 1s"), "not yet safe");
            // The files that do not fit may not have reached the other machine, or only in part.
            let path = |seed: &u64| lab.path(&format!("{deleter}.mnt/{seed}"));
            let is_whole = |seed: &u64| path(seed).metadata().is_ok_and(|file| file.len() == FILE as u64);
            let (deleted, spared): (Vec<_>, Vec<_>) = deleted.into_iter().partition(is_whole);
            deleted.iter().for_each(|seed| fs::remove_file(path(seed)).unwrap());
            for node in both {
                until("sync passes", || {
                    lab.try_sh(&format!("p2pfs --state {node} sync v --timeout 5s")).status.success()
                });
            }
            lab.meet(&both);
            both.iter().for_each(|node| _ = lab.on(node, "check v --read-data"));
            assert!(peers.iter().all(|peer| lab.counter(peer, "hosted_bytes") <= 60 * MIB as u64));
            lab.switch_off("laptop");
            lab.sh("umount owner.mnt");
            lab.restore("owner", &peers[0]);
            assert_has(lab, "restored", &[&kept[..], &spared].concat());
            assert_eq!(lab.sh("ls restored | wc -l"), (kept.len() + spared.len()).to_string());
        });
    }
}
