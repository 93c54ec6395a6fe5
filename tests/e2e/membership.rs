//! Leaving a group, being removed from it, and two machines with one key.

use crate::lab::{Lab, MIB, assert_holds, lab, until};

fn membership(lab: &Lab, node: &str) -> serde_json::Value {
    lab.json(node, "status")["membership"].clone()
}

/// A volume of 2-of-3 on four peers, whose file is no longer cached. Returns the holders and the one other peer.
fn stored_on_three_of_four(lab: &Lab) -> (Vec<String>, String) {
    lab.configure(&[("placement.rebalance", "false"), ("repair.policy", "threshold:2")]);
    let peers = lab.mounted(4, Some((2, 3)));
    lab.write("mnt/file", 1, 6 * MIB);
    lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
    let holders = lab.holders("owner", "mnt/file");
    (holders.clone(), peers.into_iter().find(|peer| !holders.contains(peer)).unwrap())
}

/// Shows that `gone` was replaced: the file outlives it, the owner and one more holder.
fn assert_replaced(lab: &Lab, gone: &str, holders: &[String], other: &str) {
    lab.destroy(gone);
    lab.destroy(&holders[1]);
    lab.restore("owner", other);
    assert_holds(&lab.path("restored/file"), 1, 6 * MIB);
}

#[test]
fn leave_hands_everything_on_before_it_returns() {
    lab(|lab| {
        let (holders, other) = stored_on_three_of_four(lab);
        lab.refused("p2pfs --state owner leave", "--despite-volumes");
        assert_eq!(lab.json(&holders[0], "leave"), serde_json::json!({ "kept_bytes": 0, "thinned_packs": 0 }));
        assert!(lab.fragments(&holders[0]).is_empty() && membership(lab, &holders[0]) == "left");
        assert_eq!(lab.volume("owner")["min_estimate"], 3);
        until("the owner has heard", || lab.peer("owner", &holders[0]).is_null());
        lab.refused(&format!("p2pfs --state {} invite", holders[0]), "out of its group");
        assert_replaced(lab, &holders[0], &holders, &other);
    });
}

#[test]
fn stewards_take_over_what_a_peer_leaves_while_the_owner_is_off() {
    lab(|lab| {
        let (holders, other) = stored_on_three_of_four(lab);
        lab.kill("owner");
        lab.on(&holders[0], "leave --timeout 100s");
        assert_replaced(lab, &holders[0], &holders, &other);
    });
}

#[test]
fn a_steward_hands_on_packs_that_were_placed_since_its_last_survey() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "1h")]);
        let peers = lab.mounted(3, Some((1, 1)));
        lab.on("owner", "sync v");
        lab.write("mnt/file", 1, MIB);
        until("it is sent", || lab.volume("owner")["protection"] == "protected");
        let holder = lab.holders("owner", "mnt/file").remove(0);
        lab.kill("owner");
        lab.on(&holder, "leave --timeout 100s");
        lab.destroy(&holder);
        lab.restore("owner", peers.iter().find(|peer| **peer != holder).unwrap());
        assert_holds(&lab.path("restored/file"), 1, MIB);
    });
}

#[test]
fn two_peers_can_leave_at_once() {
    lab(|lab| {
        let peers = lab.mounted(5, None);
        lab.write("mnt/file", 1, MIB);
        lab.on("owner", "sync v");
        std::thread::scope(|scope| {
            peers[..2].iter().for_each(|peer| _ = scope.spawn(|| lab.on(peer, "leave --timeout 100s")))
        });
        until("both are out", || lab.json("owner", "peers").as_array().unwrap().len() == 3);
        peers[..2].iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &peers[2]);
        assert_holds(&lab.path("restored/file"), 1, MIB);
    });
}

#[test]
fn a_peer_whose_fragments_nobody_can_take_is_told_so_keeps_them_and_can_stay() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("echo only >mnt/file; p2pfs --state owner sync v; p2pfs --state owner gc v");
        let held = lab.fragments("peer01");
        let said = lab.try_sh("p2pfs --state peer01 leave --timeout 5s");
        assert!(
            said.status.code() == Some(1) && crate::lab::text(&said.stderr).contains("another peer with room"),
            "{said:?}"
        );
        assert!(lab.fragments("peer01") == held && membership(lab, "peer01") == "leaving");
        assert_eq!(lab.peer("owner", "peer01")["leaving"], true);
        lab.sh("p2pfs --state peer01 leave --cancel; echo more >mnt/more; p2pfs --state owner sync v");

        lab.add("peer02", "owner");
        lab.on("peer01", "leave --timeout 100s");
        lab.destroy("peer01");
        until("the volume fits the smaller group", || lab.volume("owner")["protection"] == "protected");
        lab.on("owner", "sync v");
        lab.restore("owner", "peer02");
        assert_eq!(lab.sh("cat restored/{file,more}"), "only\nmore");
    });
}

#[test]
fn a_group_in_which_every_peer_holds_a_fragment_lets_one_leave_and_is_protected_again() {
    lab(|lab| {
        lab.mounted(4, None);
        lab.write("mnt/file", 1, 3 * MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
        assert!(lab.json("peer01", "leave --timeout 100s")["thinned_packs"].as_u64() > Some(0));
        lab.destroy("peer01");
        until("the volume fits the smaller group", || lab.volume("owner")["protection"] == "protected");
        lab.on("owner", "sync v");
        lab.destroy("peer02");
        lab.destroy("peer03");
        lab.restore("owner", "peer04");
        assert_holds(&lab.path("restored/file"), 1, 3 * MIB);
    });
}

#[test]
fn a_removed_peer_is_served_nothing_while_what_it_held_is_fetched_and_replaced() {
    lab(|lab| {
        let (holders, other) = stored_on_three_of_four(lab);
        let removed = &holders[0];
        lab.sh(&format!("p2pfs --state {removed} config set read.timeout 2s; p2pfs --state {removed} volume create own --data 1 --fragments 3
                         mkdir own; p2pfs --state {removed} mount own own; head -c 1M /dev/urandom | tee copy >own/file
                         p2pfs --state {removed} sync own; p2pfs --state {removed} evict own; umount own; p2pfs --state {removed} mount own own"));
        lab.refused("p2pfs --state owner peers remove nobody", "no peer is called");
        lab.refused("p2pfs --state owner peers remove owner", "p2pfs leave");

        // With a second holder off, the pack can be rebuilt only with the removed peer's fragment.
        lab.stop(&holders[1]);
        let outcome = lab.json(&other, &format!("peers remove {removed}"));
        assert_eq!(outcome["uninformed_peers"], serde_json::json!([holders[1]]));
        lab.refused("cat own/file", "Input/output error");
        until("it knows", || membership(lab, removed) == "removed");
        let (held, received) = (lab.fragments(removed), lab.counter(removed, "received_bytes"));
        assert!(lab.on(removed, "status").contains(&format!("{other} removed this node")));
        until("its fragment is replaced", || lab.holders("owner", "mnt/file").contains(&other));
        assert!(!lab.holders("owner", "mnt/file").contains(removed));

        lab.start(&holders[1]);
        until("the peer that was off has heard", || lab.peer(&holders[1], removed).is_null());
        lab.sh("echo new >mnt/new; p2pfs --state owner sync v");
        assert_eq!((lab.fragments(removed), lab.counter(removed, "received_bytes")), (held, received));

        lab.on(removed, &format!("join {}", lab.on("owner", "invite")));
        until("it is served again", || lab.try_sh("cmp copy own/file").status.success());
        lab.sh("umount own");
        lab.on("owner", &format!("peers remove {removed}"));
        lab.on("owner", "sync v");
        assert_replaced(lab, removed, &holders, &other);
    });
}

#[test]
fn a_used_ticket_does_not_undo_a_removal_and_the_group_outlives_its_founder() {
    lab(|lab| {
        lab.group("founder", 1);
        lab.init("guest");
        let ticket = lab.on("founder", "invite");
        lab.on("guest", &format!("join {ticket}"));
        lab.on("peer01", "peers remove guest");
        lab.refused(&format!("p2pfs --state guest join {ticket}"), "already been used");
        lab.on("peer01", "peers remove founder");
        lab.add("newcomer", "peer01");
        assert_eq!(lab.json("newcomer", "peers").as_array().unwrap().len(), 1);
        lab.until_seen("newcomer", &["peer01".into()], true);
    });
}

#[test]
fn gossip_brings_a_removal_to_a_peer_that_the_remover_cannot_reach() {
    lab(|lab| {
        // No heartbeat brings the news.
        lab.configure(&[("heartbeat", "1h")]);
        lab.group("middle", 0);
        ["far", "removed", "remover"].into_iter().for_each(|node| lab.add(node, "middle"));
        lab.stop("removed");
        lab.stop("remover");
        lab.separate("remover", "far");
        lab.start("remover");
        assert_eq!(lab.json("remover", "peers remove removed")["uninformed_peers"], serde_json::json!(["far"]));
        until("the far peer has heard", || lab.peer("far", "removed").is_null());
    });
}

/// Copies a node's state directory as a cloned disk would, and starts the original again.
fn clone(lab: &Lab, original: &str) {
    lab.stop(original);
    lab.sh(&format!("cp -a {original} clone; p2pfs --state clone config set listen 127.0.2.1:0"));
    lab.start(original);
}

fn until_both_say_so(lab: &Lab, original: &str) {
    until("both say so", || {
        lab.on("clone", "status").contains("This machine is a clone")
            && lab.on(original, "status").contains("This machine has a clone")
    });
    assert!([original, "clone"].iter().all(|node| lab.json(node, "status")["cloned"] == true));
}

#[test]
fn a_cloned_owner_and_its_original_both_say_so_lose_nothing_and_become_two_members() {
    lab(|lab| {
        let peers = lab.mounted(3, None);
        lab.sh("echo before >mnt/before; p2pfs --state owner sync v; umount mnt");
        clone(lab, "owner");
        lab.mount("owner", "mnt");
        lab.sh("echo original >mnt/original; p2pfs --state owner sync v");
        // It is written to before it has met anyone.
        lab.cut_off(&["clone".into()]);
        lab.start("clone");
        lab.mount("clone", "copy");
        lab.sh("echo cloned >copy/cloned");
        lab.cut_off(&[]);
        until_both_say_so(lab, "owner");
        lab.refused("touch copy/more", "Read-only");
        lab.refused("p2pfs --state clone invite", "identity renew");
        lab.refused("p2pfs --state owner identity renew", "run this on its clone");
        until("the clone's change is a snapshot", || {
            lab.try_sh("cat mnt/.snapshots/fork-*/cloned").stdout == b"cloned\n"
        });

        lab.sh("umount copy; p2pfs --state clone identity renew --name second");
        lab.until_seen(&peers[0], &["owner".into(), "second".into()], true);
        until("neither says so", || ["owner", "clone"].iter().all(|node| lab.json(node, "status")["cloned"] == false));
        assert_eq!((&lab.volume("owner")["role"], &lab.volume("clone")["role"]), (&"owner".into(), &"fenced".into()));
        lab.sh("echo after >mnt/after; p2pfs --state owner sync v");
        lab.restore("owner", "clone");
        assert_eq!(
            lab.sh("cd restored; cat before original after .snapshots/fork-*/cloned"),
            "before\noriginal\nafter\ncloned"
        );
    });
}

#[test]
fn a_cloned_holder_costs_no_fragment_and_answers_for_its_copies_under_a_new_identity() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.write("mnt/old", 1, MIB);
        lab.on("owner", "sync v");
        clone(lab, "peer01");
        lab.until_seen("owner", &["peer01".into()], true);
        lab.write("mnt/new", 2, MIB);
        lab.on("owner", "sync v");
        lab.start("clone");
        until_both_say_so(lab, "peer01");
        let copied = lab.fragments("clone");
        lab.write("mnt/newer", 3, MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner check v --read-data");
        assert!(lab.fragments("clone") == copied && !lab.log("owner").contains("lost"), "{}", lab.log("owner"));

        lab.on("clone", "identity renew --name second");
        until("it holds a copy of everything", || {
            ["old", "new", "newer", ""].iter().all(|file| lab.holders("owner", &format!("mnt/{file}")).len() == 2)
                && lab.volume("owner")["min_online"] == 2
        });
        lab.on("owner", "sync v");
        lab.destroy("peer01");
        lab.restore("owner", "clone");
        for (seed, file) in [(1, "old"), (2, "new"), (3, "newer")] {
            assert_holds(&lab.path("restored").join(file), seed, MIB);
        }
    });
}

#[test]
fn a_clone_whose_original_is_gone_can_take_its_place() {
    lab(|lab| {
        lab.mounted(1, None);
        clone(lab, "peer01");
        lab.sh("echo file >mnt/file; p2pfs --state owner sync v");
        lab.start("clone");
        until_both_say_so(lab, "peer01");
        lab.destroy("peer01");
        lab.until_seen("owner", &["peer01".into()], false);
        lab.on("clone", "identity keep");
        lab.until_seen("owner", &["peer01".into()], true);
        lab.sh("echo more >mnt/more; p2pfs --state owner sync v");
        lab.restore("owner", "clone");
        assert_eq!(lab.sh("cat restored/{file,more}"), "file\nmore");
    });
}
