//! Setting a group up from a script: tickets for several machines, and commands that are run twice.

use crate::lab::{lab, text, until};

#[test]
fn a_ticket_admits_as_many_machines_as_it_was_made_for_and_no_removed_one() {
    lab(|lab| {
        lab.group("owner", 0);
        ["a", "b", "c", "d"].into_iter().for_each(|node| lab.init(node));
        ["a", "b"].into_iter().for_each(|node| lab.start(node));
        let ticket = lab.on("owner", "invite --uses 3");
        let join = |node: &str| format!("p2pfs --state {node} join {ticket}");
        // A second run spends nothing.
        for node in ["a", "a", "b"] {
            lab.sh(&join(node));
        }
        lab.on("owner", "peers remove b");
        until("b has heard", || lab.json("b", "status")["membership"] == "removed");
        lab.refused(&join("b"), "already been used");
        lab.stop("owner");
        lab.start("owner");
        lab.sh(&join("c"));
        lab.refused(&join("d"), "already been used");
        lab.sh(&join("a"));
        let peers = lab.json("owner", "peers");
        assert_eq!(peers.as_array().unwrap().iter().map(|peer| &peer["name"]).collect::<Vec<_>>(), ["a", "c"]);
        for uses in [0, 1001] {
            assert_eq!(lab.try_sh(&format!("p2pfs --state owner invite --uses {uses}")).status.code(), Some(2));
        }
    });
}

#[test]
fn init_accepts_the_node_that_it_made_and_changes_no_other() {
    lab(|lab| {
        let init = "init --name pc --listen 127.0.0.1:0 --offer 1G --site lab";
        let (first, files) = (lab.json("pc", init), || lab.sh("cat pc/config.toml; cksum pc/node.key"));
        let before = files();
        assert_eq!(lab.json("pc", init), first);
        assert_eq!(lab.json("pc", "init --name pc --offer 1000M"), first);
        for (key, old, new) in
            [("name", "pc", "other"), ("listen", ":0", ":9"), ("offer", "1G", "2G"), ("site", "lab", "home")]
        {
            lab.refused(&format!("p2pfs --state pc {}", init.replace(old, new)), &format!("whose {key} differs"));
        }
        assert_eq!(files(), before);
        let unnamed = "init --listen 127.0.0.1:0";
        assert_eq!(lab.json("unnamed", unnamed), lab.json("unnamed", unnamed));
    });
}

#[test]
fn a_name_that_another_member_has_gets_a_warning() {
    lab(|lab| {
        lab.group("owner", 0);
        lab.init("twin");
        lab.on("twin", "config set name Owner");
        lab.start("twin");
        let warns = |command: &str| {
            let output = lab.try_sh(&format!("p2pfs --state twin {command}"));
            assert!(output.status.success(), "{}", text(&output.stderr));
            text(&output.stderr).contains("also called owner")
        };
        assert!(warns("join $(p2pfs --state owner invite)"));
        assert!(!warns("config set name twin"));
        assert!(warns("config set name OWNER"));
    });
}
