//! Peers that are never on with the owner: orders, fragments and contracts travel by way of the others.

use crate::lab::{Lab, MIB, assert_holds, lab, until};

const SIZE: usize = 3 * MIB;

/// A 2-of-4 volume whose fourth peer joined while the owner was off, and is off itself. Returns the other three.
fn written_without_night(lab: &Lab) -> Vec<String> {
    let day = lab.group("owner", 3);
    lab.stop("owner");
    lab.add("night", &day[0]);
    day.iter().for_each(|peer| lab.until_seen(peer, &["night".into()], true));
    lab.stop("night");
    lab.start("owner");
    until("the owner has heard of night", || !lab.peer("owner", "night").is_null());
    lab.create("owner", Some((2, 4)));
    lab.write("mnt/file", 1, SIZE);
    until("the file is on the rest", || lab.holders("owner", "mnt/file").len() == 3);
    until("it is under a head", || lab.volume("owner")["protection"] == "degraded");
    day
}

fn large_fragments(lab: &Lab, node: &str) -> usize {
    lab.fragments(node).iter().filter(|path| path.metadata().is_ok_and(|file| file.len() > MIB as u64)).count()
}

fn doubt(lab: &Lab, observer: &str, peer: &str) -> f64 {
    lab.peer(observer, peer)["permanent_failure_probability"].as_f64().unwrap()
}

#[test]
fn a_peer_that_is_never_on_with_the_owner_gets_its_fragment_and_the_owner_its_contract() {
    lab(|lab| {
        let day = written_without_night(lab);
        assert!(!lab.holders("owner", "mnt/file").contains(&"night".into()), "an order was counted as a contract");
        lab.sh("umount mnt");
        lab.stop("owner");
        // Letters outlast their carriers' crash. With repair at a crawl, no steward can do the work in night's place.
        for peer in &day {
            lab.kill(peer);
            lab.on(peer, "config set repair.limit 1");
            lab.start(peer);
        }
        lab.sh("touch dusk");
        lab.start("night");
        until("night has fetched its fragment", || lab.log("night").contains("from other holders"));
        assert_eq!(large_fragments(lab, "night"), 1);
        let receipts = |peer| !lab.try_sh(&format!("find {peer}/mail -type f -size +1 -newer dusk")).stdout.is_empty();
        until("the receipt is posted", || day.iter().any(receipts));
        lab.stop("night");

        lab.start("owner");
        lab.mount("owner", "mnt");
        until("the owner has the contract", || lab.holders("owner", "mnt/file").contains(&"night".into()));
        assert_eq!(lab.peer("owner", "night")["online"], false);

        // The fragment is a true one: with one other, it gives the file back.
        lab.start("night");
        day[1..].iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", "night");
        assert_holds(&lab.path("restored/file"), 1, SIZE);
    });
}

#[test]
fn a_peer_that_only_others_can_reach_is_kept_supplied_and_is_judged_gone_only_when_it_is() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        lab.configure(&[
            ("model.mttf", "20s"),
            ("model.mttr", "3s"),
            ("model.lifetime", "20m"),
            ("model.learn", "false"),
        ]);
        // Not being stewards' business while the owner is on, all of this goes by mail.
        lab.mounted(3, Some((2, 4)));
        lab.add("far", "owner");
        lab.add("dead", "owner");
        lab.destroy("dead");
        lab.separate("owner", "far");
        lab.until_seen("owner", &["far".into()], false);
        until("silence alone would have condemned it", || {
            doubt(lab, "owner", "dead") > 0.97 && lab.peer("owner", "far")["downtime_seconds"].as_f64() > Some(20.0)
        });
        until("it has answered a call", || doubt(lab, "owner", "far") < 0.2);

        lab.write("mnt/file", 1, SIZE);
        lab.on("owner", "sync v --timeout 100s");
        assert!(lab.holders("owner", "mnt/file").contains(&"far".into()));
        assert_eq!((large_fragments(lab, "far"), &lab.peer("owner", "far")["online"]), (1, &false.into()));

        lab.sh("rm -r far/fragments/*/");
        until("the loss is reported", || lab.log("owner").contains("far has lost"));
        until("and made good", || large_fragments(lab, "far") == 1 && lab.holders("owner", "mnt/file").len() == 4);

        // It confirms the heads that collection waits for, and gets the tombstone, by mail too.
        lab.sh("rm mnt/file");
        until("its fragment is collected", || large_fragments(lab, "far") == 0);

        lab.destroy("far");
        until("it is given up", || doubt(lab, "owner", "far") > 0.9);
    });
}
