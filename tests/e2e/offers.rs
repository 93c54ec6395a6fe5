//! Offers among real nodes: all of them in a small group, and a sample in a large one.

use crate::lab::{Lab, MIB, assert_holds, lab, scale, until};

fn until_offers(lab: &Lab, node: &str, count: u64) {
    until("it has just the offers of those that are on and have room", || lab.counter(node, "offers") == count);
}

#[test]
fn offers_come_and_go_with_their_makers() {
    lab(|lab| {
        let peers = lab.mounted(6, None);
        until_offers(lab, "owner", 6);
        lab.stop(&peers[0]);
        until_offers(lab, "owner", 5);
        lab.on(&peers[1], "config set offer 0");
        until_offers(lab, "owner", 4);
        // One that crashes cannot say so. The gossiped sums show that there is junk, and it is flushed.
        peers[2..5].iter().for_each(|peer| lab.kill(peer));
        until("junk is flushed", || lab.counter("owner", "offers") < 4);
        [&peers[..1], &peers[2..5]].concat().iter().for_each(|peer| lab.start(peer));
        until_offers(lab, "owner", 5);
        lab.kill("owner");
        lab.start("owner");
        until_offers(lab, "owner", 5);
    });
}

/// Above 64 peers a node follows only its circle, and placement has nothing but offers to go by.
#[test]
fn a_large_group_does_the_main_job_from_samples() {
    lab(|lab| {
        let size = scale("P2PFS_LARGE_GROUP", 68);
        lab.configure(&[("heartbeat", "20s"), ("repair.interval", "1m")]);
        let peers = lab.mounted(size as usize, Some((4, 8)));
        lab.write("mnt/file", 1, 4 * MIB);
        lab.on("owner", "sync v --timeout 100s");
        until("the owner has a sample", || lab.counter("owner", "offers") >= 24);
        let (sample, holders) = (lab.counter("owner", "offers"), lab.holders("owner", "mnt/file"));
        println!("the owner has {sample} offers of {size}");
        assert!(sample <= 128, "{sample}");
        let clients = peers.iter().filter(|peer| lab.counter(peer, "offers") == 0).count();
        assert!(clients >= peers.len() - 8, "nodes that place nothing keep offers");
        holders[..3].iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &holders[3]);
        assert_holds(&lab.path("restored/file"), 1, 4 * MIB);
    });
}
