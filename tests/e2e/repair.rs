//! Telling sleeping machines from dead ones, and repairing only what is lost.
//!
//! The cases that need only time to pass are scenarios of the simulation.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::sys::signal::Signal;

use crate::lab::{Lab, MIB, assert_holds, lab, strings, until};

const SIZE: usize = 12 * MIB;
const MEAN_TIME_OFF: f64 = 8.0;

/// A 4-of-8 volume with one pack of data. Returns that pack's holders, and all the peers.
fn with_file(lab: &Lab, peers: usize) -> (Vec<String>, Vec<String>) {
    lab.configure(&[("model.mttf", "60s"), ("model.mttr", "8s"), ("model.lifetime", "1h"), ("heartbeat", "500ms")]);
    let peers = lab.mounted(peers, Some((4, 8)));
    lab.on("owner", "config set commit.interval 1h");
    lab.write("mnt/file", 1, SIZE);
    lab.on("owner", "sync v");
    (lab.holders("owner", "mnt/file"), peers)
}

fn without(all: &[String], some: &[String]) -> Vec<String> {
    all.iter().filter(|peer| !some.contains(peer)).cloned().collect()
}

/// How many of these peers have a fragment of the data pack on their disk.
fn holding(lab: &Lab, peers: &[String]) -> usize {
    peers
        .iter()
        .filter(|peer| {
            !lab.try_sh(&format!("find {peer} -path '*/fragments/*' -size +2M ! -name '*.partial'")).stdout.is_empty()
        })
        .count()
}

fn until_off_for(lab: &Lab, observer: &str, peer: &str, seconds: f64) {
    until("it has been off for so long", || lab.peer(observer, peer)["downtime_seconds"].as_f64() > Some(seconds));
}

/// Waits until the metadata's packs have been repaired too, and returns how many fragments that made in all.
fn settled(lab: &Lab, peers: &[String], repairers: &[String]) -> u64 {
    let state = || (lab.total(peers, "hosted_bytes"), lab.total(repairers, "repaired_fragments"));
    let (mut last, mut since) = (state(), std::time::Instant::now());
    until("repair has ended", || {
        if std::mem::replace(&mut last, state()) != last {
            since = std::time::Instant::now();
        }
        since.elapsed().as_secs_f64() >= MEAN_TIME_OFF / 2.0
    });
    last.1
}

/// Three holders sleep and are left alone; then they die and are replaced; then three more die, and the owner.
fn sleep_then_die(lab: &Lab, holders: &[String], peers: &[String], repairers: &[String]) {
    let (first, second) = (&holders[..3], &holders[3..6]);
    let rest = without(peers, first);
    let repairers = without(repairers, first);
    let before = lab.total(&repairers, "repaired_fragments");
    first.iter().for_each(|peer| lab.kill(peer));
    until_off_for(lab, &repairers[0], &first[0], MEAN_TIME_OFF * 0.7);
    first.iter().for_each(|peer| lab.start(peer));
    lab.until_seen(&repairers[0], first, true);
    assert_eq!((lab.total(&repairers, "repaired_fragments"), holding(lab, peers)), (before, holders.len()));

    first.iter().for_each(|peer| lab.destroy(peer));
    until("they are replaced", || holding(lab, &rest) >= 8);
    assert!(settled(lab, &rest, &repairers) >= before + 3);

    second.iter().for_each(|peer| lab.destroy(peer));
    lab.restore("owner", &without(&rest, second)[0]);
    assert_holds(&lab.path("restored/file"), 1, SIZE);
    lab.on("heir", "check v --read-data");
}

#[test]
fn a_steward_waits_for_sleepers_and_replaces_the_dead_while_the_owner_is_off() {
    lab(|lab| {
        let (holders, peers) = with_file(lab, 11);
        lab.kill("owner");
        sleep_then_die(lab, &holders, &peers, &peers);
    });
}

#[test]
fn two_stewards_that_repair_at_once_do_no_harm() {
    lab(|lab| {
        let (holders, peers) = with_file(lab, 12);
        let stewards = strings(&lab.volume("owner")["stewards"]);
        let dead = &without(&holders, &stewards[..2])[..2];
        lab.kill("owner");
        // The two cannot hear each other, so each takes itself for the first that is on.
        lab.separate(&stewards[0], &stewards[1]);
        lab.until_seen(&stewards[1], &stewards[..1], false);
        dead.iter().for_each(|peer| lab.destroy(peer));
        let rest = without(&peers, dead);
        until("the dead are replaced", || holding(lab, &rest) >= 8);
        lab.cut_off(&[]);
        lab.start("owner");
        lab.mount("owner", "mnt");
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner check v --read-data");
        until("just n remain", || holding(lab, &rest) == 8 && lab.json("owner", "health mnt/file")["online"] == 8);
        lab.holders("owner", "mnt/file")[..4].iter().for_each(|peer| lab.destroy(peer));
        lab.on("owner", "evict mnt");
        lab.restore("owner", rest.iter().find(|peer| lab.path(peer).exists()).unwrap());
        assert_holds(&lab.path("restored/file"), 1, SIZE);
    });
}

#[test]
fn audits_find_holders_that_delete_or_alter_fragments_while_they_stay_on() {
    lab(|lab| {
        let (holders, _) = with_file(lab, 10);
        lab.fragments(&holders[0]).into_iter().for_each(|path| std::fs::remove_file(path).unwrap());
        for path in lab.fragments(&holders[1]) {
            let file = File::options().read(true).write(true).open(path).unwrap();
            let (mut byte, at) = ([0], file.metadata().unwrap().len() - 1);
            file.read_exact_at(&mut byte, at).unwrap();
            file.write_all_at(&[byte[0] ^ 1], at).unwrap();
        }
        until("both are replaced", || without(&lab.holders("owner", "mnt/file"), &holders[..2]).len() == 8);
        // Superseded metadata is not cached, and comes to less than the one block of an audit.
        assert!(lab.counter("owner", "received_bytes") < 64 << 10, "the cache was not used, or audits were counted");
        lab.on("owner", "sync v");
        holders[2..6].iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &holders[7]);
        assert_holds(&lab.path("restored/file"), 1, SIZE);
    });
}

#[test]
fn an_observer_s_own_suspension_is_no_evidence_against_its_peers() {
    lab(|lab| {
        let (holders, peers) = with_file(lab, 9);
        let witness = &without(&peers, &holders)[0];
        lab.signal("owner", Signal::SIGSTOP);
        until_off_for(lab, witness, "owner", 5.0 * MEAN_TIME_OFF);
        lab.kill(&holders[0]);
        lab.signal("owner", Signal::SIGCONT);
        lab.until_seen("owner", &holders[1..], true);
        let sleeper = lab.peer("owner", &holders[0]);
        assert!(sleeper["permanent_failure_probability"].as_f64() < Some(0.2), "{sleeper}");
        assert!(lab.peer(witness, "owner")["online"] == true && lab.counter("owner", "repaired_fragments") == 0);
    });
}

#[test]
fn copying_a_file_in_again_heals_it_after_its_pack_was_lost() {
    lab(|lab| {
        let peers = lab.mounted(3, Some((2, 3)));
        lab.write("mnt/file", 1, SIZE);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt; rm -r peer01/fragments peer02/fragments");
        assert_eq!(lab.try_sh("p2pfs --state owner check v").status.code(), Some(1));
        assert_eq!(lab.volume("owner")["protection"], "at-risk");
        lab.write("mnt/copy", 1, SIZE);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner check v");
        lab.destroy(&peers[2]);
        lab.restore("owner", &peers[0]);
        assert_holds(&lab.path("restored/file"), 1, SIZE);
    });
}

#[test]
fn a_holder_whose_disk_fails_while_it_answers_heartbeats_is_replaced() {
    lab(|lab| {
        let (holders, _) = with_file(lab, 9);
        // Opening any fragment now fails, and not with ENOENT.
        lab.sh(&format!("rm -r {0}/fragments; ln -s fragments {0}/fragments", holders[0]));
        until("it is replaced", || without(&lab.holders("owner", "mnt/file"), &holders[..1]).len() == 8);
    });
}

#[test]
fn a_pack_whose_code_needs_more_peers_than_are_left_is_coded_again() {
    lab(|lab| {
        let peers = lab.mounted(6, None);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner config set upload.limit 1M");
        lab.write("mnt/file", 1, SIZE);
        until("the upload has begun", || lab.counter("owner", "sent_bytes") > 2 * MIB as u64);
        peers[..3].iter().for_each(|peer| lab.kill(peer));
        lab.on("owner", "config set upload.limit none");
        until("it is placed", || {
            lab.volume("owner")["unplaced_bytes"] == 0 && lab.json("owner", "health mnt/file")["data"] == 1
        });
    });
}
