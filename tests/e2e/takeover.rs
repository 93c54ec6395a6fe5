//! Two machines with one volume: restores, fencing, forks, old copies, and rebuilding a database.

use std::collections::BTreeSet;

use crate::lab::{Lab, MIB, assert_holds, lab, until};

/// Waits until a snapshot of kind `fork` under the mount has this file, and returns its path.
fn in_fork(lab: &Lab, node: &str, mount: &str, file: &str) -> String {
    let mut found = None;
    until("the fork is a snapshot", || {
        let snapshots = lab.json(node, "snapshot list v");
        let forks = snapshots.as_array().unwrap().iter().filter(|snapshot| snapshot["kind"] == "fork");
        let mut paths = forks.map(|fork| format!("{mount}/.snapshots/{}/{file}", fork["name"].as_str().unwrap()));
        found = paths.find(|path| lab.path(path).exists());
        found.is_some()
    });
    found.unwrap()
}

fn fragments(lab: &Lab, peers: &[String]) -> BTreeSet<std::path::PathBuf> {
    let all = peers.iter().flat_map(|peer| lab.fragments(peer));
    all.filter(|path| path.extension().is_some_and(|ending| ending != "partial")).collect()
}

#[test]
fn an_owner_that_returns_after_a_restore_turns_read_only_and_its_changes_become_a_snapshot() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.mounted(3, None);
        lab.write("mnt/large", 1, 3 * MIB);
        lab.sh("echo shared >mnt/file; p2pfs --state owner sync v; p2pfs --state owner evict mnt
                p2pfs --state owner config set commit.interval 1h; p2pfs --state owner status; echo unsent >mnt/mine");
        lab.kill("owner");
        lab.add("heir", &peers[0]);
        lab.on("heir", "volume restore v <phrase");
        lab.mount("heir", "restored");
        lab.sh("echo later >>restored/file; rm restored/large; p2pfs --state heir gc v");

        lab.start("owner");
        until("the old owner is fenced", || lab.volume("owner")["role"] == "fenced");
        until("it says why", || lab.on("owner", "status").contains("restored on heir"));
        lab.mount("owner", "mnt");
        lab.refused("touch mnt/more", "Read-only");
        for command in ["gc v", "snapshot create v"] {
            lab.refused(&format!("p2pfs --state owner {command}"), "restored on heir");
        }
        let mine = in_fork(lab, "heir", "restored", "mine");
        assert_eq!(
            lab.sh(&format!("cp {mine} restored/; cat mnt/mine restored/{{mine,file}}")),
            "unsent\nunsent\nshared\nlater"
        );
        let snapshot = mine.split('/').nth(2).unwrap();
        for node in ["heir", "owner"] {
            until("status names the snapshot", || lab.on(node, "status").contains(snapshot));
        }

        // The fork alone keeps the large file now, through a collection and the way back to the first machine.
        let restored = lab.sh("cd restored/.snapshots; echo restored-*");
        lab.sh(&format!(
            "p2pfs --state heir snapshot delete v {restored}; p2pfs --state heir gc v; p2pfs --state heir sync v"
        ));
        lab.refused("p2pfs --state owner volume rebuild v", "unmount it first");
        lab.sh("umount mnt; p2pfs --state owner volume rebuild v");
        lab.mount("owner", "mnt");
        assert_holds(&lab.path(&format!("mnt/.snapshots/{snapshot}/large")), 1, 3 * MIB);
        assert_eq!(lab.sh("cat mnt/file; touch mnt/more"), "shared\nlater");
        until("the heir is fenced in turn", || lab.volume("heir")["role"] == "fenced");
    });
}

#[test]
fn a_stale_owner_among_peers_that_missed_the_restore_deletes_nothing() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.mounted(5, Some((1, 5)));
        lab.write("mnt/file", 1, 2 * MIB);
        lab.on("owner", "sync v");
        let (told, untold) = peers.split_at(3);
        lab.stop("owner");
        untold.iter().for_each(|peer| lab.stop(peer));
        lab.add("heir", &told[0]);
        lab.on("heir", "volume restore v <phrase");
        lab.stop("heir");
        told.iter().for_each(|peer| lab.stop(peer));

        // It soon takes those that are off for dead, which is when it is most dangerous.
        for setting in ["model.learn false", "model.mttf 10s", "model.mttr 1s", "model.lifetime 20s"] {
            lab.on("owner", &format!("config set {setting}"));
        }
        untold.iter().for_each(|peer| lab.start(peer));
        lab.start("owner");
        lab.mount("owner", "mnt");
        let gone = |peer: &String| lab.peer("owner", peer)["permanent_failure_probability"].as_f64() > Some(0.999);
        until("they are judged gone", || told.iter().all(gone));
        let before = fragments(lab, untold);
        lab.sh("rm mnt/file; echo stale >mnt/stale");
        lab.refused("p2pfs --state owner gc v", "peer01");
        assert!(fragments(lab, untold).is_superset(&before));

        told.iter().for_each(|peer| lab.start(peer));
        lab.start("heir");
        until("it is fenced", || lab.volume("owner")["role"] == "fenced");
        lab.mount("heir", "restored");
        assert_eq!(lab.sh(&format!("cat {}", in_fork(lab, "heir", "restored", "stale"))), "stale");
        told.iter().for_each(|peer| lab.destroy(peer));
        assert_holds(&lab.path("restored/file"), 1, 2 * MIB);
    });
}

#[test]
fn a_stale_owner_cannot_delete_the_volume() {
    lab(|lab| {
        let peers = lab.mounted(3, Some((1, 3)));
        lab.sh("echo kept >mnt/file; p2pfs --state owner sync v; umount mnt");
        ["owner", &peers[2]].into_iter().for_each(|node| lab.stop(node));
        lab.add("heir", &peers[0]);
        lab.on("heir", "volume restore v <phrase");
        ["heir", &peers[0], &peers[1]].into_iter().for_each(|node| lab.stop(node));
        ["owner", &peers[2]].into_iter().for_each(|node| lab.start(node));
        let before = fragments(lab, &peers);
        assert!(lab.on("owner", "volume delete v --yes").contains("peer01"));
        ["heir", &peers[0], &peers[1]].into_iter().for_each(|node| lab.start(node));
        until("it gives up", || lab.log("owner").contains("is not deleted from the peers"));
        assert!(fragments(lab, &peers).is_superset(&before));
        lab.mount("heir", "restored");
        assert_eq!(lab.sh("cat restored/file"), "kept");
    });
}

#[test]
fn two_restores_across_a_partition_end_with_one_owner_and_both_histories() {
    lab(|lab| {
        let peers = lab.mounted(4, Some((1, 4)));
        lab.sh("echo shared >mnt/shared; p2pfs --state owner sync v");
        lab.destroy("owner");
        let sides = ["east", "west"];
        sides.into_iter().for_each(|side| lab.add(side, &peers[0]));
        sides.into_iter().for_each(|side| lab.until_seen(side, &peers, true));
        lab.cut_off(&["east".into(), peers[0].clone(), peers[1].clone()]);
        for side in sides {
            lab.on(side, "volume restore v <phrase");
            lab.mount(side, &format!("{side}-mnt"));
            lab.sh(&format!("echo {side} >{side}-mnt/{side}; p2pfs --state {side} snapshot create v by-{side}"));
        }
        lab.cut_off(&[]);
        let is_fenced = |side: &&str| lab.volume(side)["role"] == "fenced";
        until("one is fenced", || sides.iter().any(is_fenced));
        let (loser, winner) = if is_fenced(&"east") { ("east", "west") } else { ("west", "east") };
        let mount = format!("{winner}-mnt");
        let theirs = in_fork(lab, winner, &mount, loser);
        until("its snapshots have come too", || lab.path(&format!("{mount}/.snapshots/by-{loser}/{loser}")).exists());
        assert_eq!(lab.sh(&format!("cat {mount}/{{shared,{winner}}} {theirs}")), format!("shared\n{winner}\n{loser}"));
        lab.on(winner, "sync v");
        assert_eq!(lab.volume(winner)["role"], "owner");
    });
}

#[test]
fn sync_fails_on_an_owner_that_missed_the_news_of_a_restore() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "1h")]);
        let peers = lab.mounted(3, None);
        lab.on("owner", "sync v");
        lab.init("heir");
        // Slow clocks keep it from sending the news by mail.
        lab.sh("for setting in offer=0 heartbeat=1h commit.interval=1h; do p2pfs --state heir config set ${setting/=/ }; done");
        lab.separate("heir", "owner");
        lab.start("heir");
        lab.on("heir", &format!("join {}", lab.on(&peers[0], "invite")));
        lab.on("heir", "volume restore v <phrase");
        lab.refused("echo late >mnt/file; p2pfs --state owner sync v", "restored on heir");
    });
}

/// The last two peers have only the head with `old`, the others also that with `new`. All but the last two are off.
fn with_two_stale_peers(lab: &Lab) -> Vec<String> {
    let peers = lab.mounted(4, Some((1, 4)));
    lab.sh("echo old >mnt/old; p2pfs --state owner sync v");
    peers[2..].iter().for_each(|peer| lab.stop(peer));
    lab.sh("echo new >mnt/new");
    lab.until_seen("owner", &peers[2..], false);
    // It cannot finish, but it returns only once the peers that are on have the newest head.
    lab.try_sh("p2pfs --state owner gc v");
    lab.destroy("owner");
    peers[..2].iter().for_each(|peer| lab.stop(peer));
    peers[2..].iter().for_each(|peer| lab.start(peer));
    lab.add("heir", &peers[2]);
    peers
}

#[test]
fn peers_with_an_old_head_cannot_roll_a_restore_back_while_one_with_the_newer_is_on() {
    lab(|lab| {
        let peers = with_two_stale_peers(lab);
        peers[2..].iter().for_each(|stale| lab.separate(stale, &peers[0]));
        lab.start(&peers[0]);
        lab.until_seen("heir", &peers[..1], true);
        lab.on("heir", "volume restore v <phrase");
        lab.mount("heir", "restored");
        assert_eq!(lab.sh("cat restored/{old,new}"), "old\nnew");
    });
}

#[test]
fn a_newer_head_that_turns_up_after_a_restore_becomes_a_snapshot() {
    lab(|lab| {
        let peers = with_two_stale_peers(lab);
        assert!(lab.on("heir", "volume restore v <phrase").contains("peer01"));
        lab.mount("heir", "restored");
        assert_eq!(lab.sh("ls restored"), "old");
        lab.start(&peers[0]);
        assert_eq!(lab.sh(&format!("cat {}", in_fork(lab, "heir", "restored", "new"))), "new");
        assert!(lab.on("heir", "status").contains(".snapshots/fork-owner-"));
    });
}

#[test]
fn an_owner_started_from_an_old_copy_of_its_state_fences_itself_and_revokes_nothing() {
    lab(|lab| {
        let peers = lab.mounted(3, None);
        lab.sh("echo old >mnt/old; p2pfs --state owner sync v; umount mnt");
        lab.stop("owner");
        lab.sh("cp -a owner copy");
        lab.start("owner");
        lab.mount("owner", "mnt");
        lab.write("mnt/new", 1, 2 * MIB);
        lab.sh("p2pfs --state owner sync v; umount mnt");
        lab.destroy("owner");
        let before = fragments(lab, &peers);

        // It writes before it hears of anything.
        lab.sh("mv copy owner");
        lab.cut_off(&["owner".into()]);
        lab.start("owner");
        lab.mount("owner", "mnt");
        lab.sh("rm mnt/old; echo stale >mnt/stale");
        lab.cut_off(&[]);
        until("it is fenced", || lab.volume("owner")["role"] == "fenced");
        lab.refused("p2pfs --state owner gc v", "newer state than this copy");
        until("its changes are on peers", || lab.volume("owner")["protection"] == "protected");
        assert!(fragments(lab, &peers).is_superset(&before));

        lab.sh("umount mnt; p2pfs --state owner volume rebuild v");
        lab.mount("owner", "mnt");
        assert_holds(&lab.path("mnt/new"), 1, 2 * MIB);
        assert_eq!(lab.sh(&format!("cat mnt/old {}", in_fork(lab, "owner", "mnt", "stale"))), "old\nstale");
    });
}

#[test]
fn a_lost_or_damaged_database_is_rebuilt_from_the_peers() {
    lab(|lab| {
        lab.mounted(3, None);
        lab.write("mnt/file", 1, 2 * MIB);
        lab.on("owner", "snapshot create v kept");
        let scramble = "for file in owner/{volumes/*/db,ledgers}/MANIFEST*; do head -c 999 /dev/urandom >$file; done";
        for damage in ["rm -r owner/volumes/*/db owner/ledgers", scramble] {
            lab.sh("p2pfs --state owner sync v; umount mnt");
            lab.stop("owner");
            lab.sh(damage);
            lab.start("owner");
            lab.mount("owner", "mnt");
            assert!(lab.on("owner", "status").contains("was healed from the peers"));
            // Fetching it afresh on command works too.
            lab.sh("p2pfs --state owner sync v; umount mnt; p2pfs --state owner volume rebuild v");
            lab.mount("owner", "mnt");
            ["mnt/file", "mnt/.snapshots/kept/file"].iter().for_each(|file| assert_holds(&lab.path(file), 1, 2 * MIB));
            lab.sh("date >>mnt/log; p2pfs --state owner check v --read-data");
        }
    });
}

#[test]
fn what_a_former_owner_had_condemned_is_stored_afresh_by_its_heir() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "1h"), ("snapshots.keep", "none")]);
        let peers = lab.mounted(3, Some((1, 3)));
        lab.write("mnt/file", 1, 2 * MIB);
        lab.on("owner", "sync v");
        lab.stop(&peers[2]);
        lab.refused("rm mnt/file; p2pfs --state owner gc v", &peers[2]);
        lab.start(&peers[2]);
        lab.sh("p2pfs --state owner sync v; umount mnt");
        ["owner", &peers[2]].into_iter().for_each(|node| lab.stop(node));

        lab.add("heir", &peers[0]);
        lab.on("heir", "volume restore v <phrase");
        lab.mount("heir", "restored");
        lab.write("restored/file", 1, 2 * MIB);
        lab.try_sh("p2pfs --state heir gc v");
        ["heir", &peers[0], &peers[1]].into_iter().for_each(|node| lab.stop(node));
        ["owner", &peers[2]].into_iter().for_each(|node| lab.start(node));
        lab.try_sh("p2pfs --state owner gc v");

        peers[..2].iter().for_each(|peer| lab.start(peer));
        until("it is fenced", || lab.volume("owner")["role"] == "fenced");
        lab.sh("p2pfs --state owner volume rebuild v; p2pfs --state owner sync v; p2pfs --state owner gc v");
        lab.mount("owner", "mnt");
        assert_holds(&lab.path("mnt/file"), 1, 2 * MIB);
    });
}

#[test]
fn a_fork_brings_back_from_its_cache_what_the_heir_has_collected_and_a_rebuild_waits_for_it() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.mounted(3, None);
        lab.write("mnt/large", 1, 3 * MIB);
        lab.on("owner", "sync v");
        lab.cut_off(&["owner".into()]);
        lab.sh("echo unsent >mnt/mine; umount mnt");
        lab.refused("p2pfs --state owner volume rebuild v", "only on this machine");
        lab.stop("owner");
        lab.cut_off(&[]);
        lab.on(&peers[0], "volume restore v <phrase");
        lab.mount(&peers[0], "restored");
        lab.sh("rm restored/large; p2pfs --state peer01 snapshot delete v $(ls restored/.snapshots)");
        lab.sh("p2pfs --state peer01 config set model.learn false; p2pfs --state peer01 config set model.mttf 10s
                p2pfs --state peer01 config set model.mttr 1s; p2pfs --state peer01 config set model.lifetime 20s");
        until("it is collected", || lab.total(&peers[1..], "hosted_bytes") < MIB as u64);

        lab.start("owner");
        until("it is fenced", || lab.volume("owner")["role"] == "fenced");
        lab.on("owner", "volume follow v <phrase");
        lab.destroy("owner");
        until("a fork has both files", || {
            lab.try_sh("cd restored/.snapshots; cd $(ls -d fork-* | tail -n 1); cat mine large").stdout.len()
                == 7 + 3 * MIB
        });
    });
}

#[test]
fn an_old_copy_fences_itself_even_after_it_has_signed_more_heads_than_it_missed() {
    lab(|lab| {
        let peers = lab.mounted(2, Some((1, 1)));
        lab.sh("p2pfs --state owner sync v; umount mnt");
        ["owner", &peers[1]].into_iter().for_each(|node| lab.stop(node));
        lab.sh("cp -a owner copy");
        lab.start("owner");
        lab.mount("owner", "mnt");
        lab.sh("echo new >mnt/new; p2pfs --state owner sync v; umount mnt");
        lab.destroy("owner");
        lab.stop(&peers[0]);
        lab.sh("mv copy owner");
        ["owner", &peers[1]].into_iter().for_each(|node| lab.start(node));
        lab.mount("owner", "mnt");
        lab.sh("for _ in {1..5}; do date +%N >mnt/stale; p2pfs --state owner sync v; done");
        lab.start(&peers[0]);
        until("it is fenced", || lab.volume("owner")["role"] == "fenced");
    });
}
