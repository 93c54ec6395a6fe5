//! Codes and repair that aim for `loss.target`, and the odds that the node states.

use std::process::Command;

use crate::lab::{Lab, MIB, assert_holds, lab, until};

const SIZE: usize = 6 * MIB;

/// The k, n and estimate of the file's pack.
fn shape(lab: &Lab) -> (u64, u64, u64) {
    let health = lab.json("owner", "health mnt/file");
    let figure = |key: &str| health[key].as_u64().unwrap();
    (figure("data"), figure("fragments"), figure("estimate"))
}

/// Writes one pack with the code that availability alone calls for, as the last release did, and drops the local copy.
fn write_thin_pack(lab: &Lab, peers: usize, code: Option<(usize, usize)>) -> Vec<String> {
    lab.configure(&[("loss.target", "0.999"), ("target", "0.9"), ("model.learn", "false")]);
    let peers = lab.mounted(peers, code);
    lab.on("owner", "config set commit.interval 1h");
    lab.write("mnt/file", 1, SIZE);
    lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
    peers
}

#[test]
fn a_thin_pack_is_topped_up_with_one_download_and_its_headroom_stays() {
    lab(|lab| {
        let mut peers = write_thin_pack(lab, 7, None);
        assert_eq!(shape(lab), (4, 6, 6));
        for name in ["late1", "late2"] {
            lab.add(name, "owner");
            peers.push(name.into());
        }
        lab.until_seen("owner", &peers, true);
        // A larger k would have this small volume coded again, and that is not what is tested.
        lab.on("owner", "config set target 0.99");
        let received = lab.counter("owner", "received_bytes");
        lab.on("owner", "config set loss.target 0.0001");
        until("it has one more fragment, and one of headroom", || shape(lab) == (4, 7, 8));
        assert!(lab.counter("owner", "received_bytes") - received < 2 * SIZE as u64);

        // The headroom stands in for the first holder that goes, so nothing is downloaded and `sync` passes.
        let (holders, received) = (lab.holders("owner", "mnt/file"), lab.counter("owner", "received_bytes"));
        lab.destroy(&holders[0]);
        lab.on("owner", &format!("peers remove {}", holders[0]));
        lab.on("owner", "sync v");
        assert_eq!(shape(lab), (4, 7, 7));
        assert!(lab.counter("owner", "received_bytes") - received < MIB as u64);

        lab.destroy(&holders[1]);
        lab.on("owner", &format!("peers remove {}", holders[1]));
        until("the second is replaced", || shape(lab).2 == 7);
        holders[2..5].iter().for_each(|peer| lab.destroy(peer));
        assert_holds(&lab.path("mnt/file"), 1, SIZE);
    });
}

#[test]
fn a_pack_that_no_topping_up_makes_safe_is_coded_again() {
    lab(|lab| {
        write_thin_pack(lab, 5, None);
        assert_eq!(shape(lab), (3, 5, 5));
        lab.on("owner", "config set loss.target 0.0001");
        lab.on("owner", "config set commit.interval 1s");
        lab.sh("touch mnt/other");
        until("it needs fewer fragments to be read", || shape(lab) == (2, 5, 5));
        assert_holds(&lab.path("mnt/file"), 1, SIZE);
    });
}

#[test]
fn a_fixed_code_is_kept_whatever_the_loss_target() {
    lab(|lab| {
        write_thin_pack(lab, 5, Some((2, 3)));
        lab.on("owner", "config set loss.target 0.0001");
        let holders = lab.holders("owner", "mnt/file");
        lab.destroy(&holders[0]);
        lab.on("owner", &format!("peers remove {}", holders[0]));
        lab.on("owner", "sync v");
        assert_eq!(shape(lab), (2, 3, 3));

        let volume = lab.volume("owner");
        let (odds, advice) = (volume["loss_per_year"].as_f64().unwrap(), volume["advice"].as_str().unwrap());
        assert!(odds > 1e-3 && odds < 0.1 && volume["protection"] == "protected", "{volume}");
        assert!(advice.contains("fixed at 2-of-3") && advice.contains("automatic code would have"), "{advice}");
        let of_file = lab.json("owner", "health mnt/file")["loss_per_year"].as_f64().unwrap();
        assert!(of_file > 1e-3 && of_file <= odds, "{of_file} against {odds}");
        assert!(lab.on("owner", "health mnt/file").contains("within a year: 1 in"));
    });
}

#[test]
fn status_says_what_one_more_peer_would_bring_and_then_has_it() {
    lab(|lab| {
        lab.configure(&[("model.learn", "false")]);
        lab.mounted(2, None);
        lab.write("mnt/file", 1, MIB);
        lab.on("owner", "sync v");
        let odds = || lab.volume("owner")["loss_per_year"].as_f64().unwrap();
        let advice = || lab.volume("owner")["advice"].as_str().unwrap().to_owned();
        assert!(odds() > 1e-3 && advice().contains("one more peer would make them 1 in"), "{}", advice());
        assert!(lab.on("owner", "status").contains("1 in "));
        lab.add("third", "owner");
        until("the old packs are on the new peer too", || odds() < 1e-4);
        assert!(!advice().contains("odds"), "{}", advice());
    });
}

#[test]
fn plan_states_the_odds_and_calls_short_only_what_is() {
    lab(|lab| {
        lab.configure(&[("model.learn", "false")]);
        lab.group("owner", 2);
        let words = lab.on("owner", "plan");
        assert!(words.contains("99.000% of the time") && !words.contains("short of"), "{words}");
        assert!(words.contains("One more peer would make them 1 in"), "{words}");
        let odds = |flags: &str| lab.json("owner", &format!("plan {flags}"))["loss_per_year"].as_f64().unwrap();
        assert!(odds("") > 1e-3);
        lab.on("owner", "config set target 0.999");
        assert!(lab.on("owner", "plan").contains("short of the target"));

        lab.on("owner", "config set target 0.99");
        ["third", "fourth"].iter().for_each(|peer| lab.add(peer, "owner"));
        until("four peers meet the loss target", || odds("") < 1e-4);
        assert!(odds("--loss-target 0.01") > 1e-4 && odds("--loss-target 0.000001") < 1e-6);
    });
}

#[test]
fn sites_and_peers_are_the_same_whatever_their_case_and_spacing() {
    lab(|lab| {
        lab.configure(&[("model.learn", "false")]);
        lab.group("owner", 0);
        let peers = ["a", "b", "c", "far"].map(String::from);
        for (peer, site) in peers.iter().zip(["Main Office", "main office", " MAINOFFICE", "home"]) {
            lab.configure(&[("site", site)]);
            lab.add(peer, "owner");
        }
        lab.until_seen("owner", &peers, true);
        lab.create("owner", Some((2, 4)));
        lab.write("mnt/file", 1, MIB);
        lab.on("owner", "sync v");
        let advice = lab.volume("owner")["advice"].as_str().unwrap().to_lowercase().replace(' ', "");
        assert!(advice.contains("losingsitemainofficewouldlose"), "{advice}");
        // Two sites are two failures away from losing everything, however many machines they have.
        assert!(lab.json("owner", "plan")["loss_per_year"].as_f64() > Some(1e-4));

        assert_eq!(lab.json("owner", "peers remove ' FAR'")["name"], "far");
    });
}

#[test]
fn a_jump_of_the_clock_is_not_taken_for_a_peer_s_time_off() {
    lab(|lab| {
        let peers = lab.group("owner", 2);
        lab.stop(&peers[0]);
        for (jump, is_believed) in [("+200d", true), ("+47116d", false)] {
            let library = lab.sh("faketime now printenv LD_PRELOAD");
            lab.stop("owner");
            let mut node = Command::new(lab.path("bin/p2pfs"));
            node.args(["node", "--state"]).arg(lab.path("owner"));
            node.envs([("LD_PRELOAD", library.trim()), ("FAKETIME", jump), ("DONT_FAKE_MONOTONIC", "1")]);
            lab.spawn("owner", &mut node);
            until("it answers", || lab.try_sh("p2pfs --state owner status").status.success());
            lab.until_seen("owner", &peers[1..], true);
            let days = lab.peer("owner", &peers[0])["downtime_seconds"].as_f64().unwrap() / 86_400.0;
            assert!((199.0..201.0).contains(&days), "{days} after {jump}");
            let words = lab.on("owner", "peers");
            assert!(words.contains("its clock jumped") && !words.contains("days"), "{words}");
            assert_eq!(lab.log("owner").contains("clock has jumped ahead"), !is_believed);
        }
    });
}
