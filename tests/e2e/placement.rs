//! Where fragments go: across sites, and on to better peers.

use crate::lab::{Lab, MIB, assert_holds, lab, until};

const SIZE: usize = 6 * MIB;

impl Lab {
    /// Adds peers at a site, named after it, and returns their names.
    fn add_site(&self, site: &str, peers: usize, inviter: &str) -> Vec<String> {
        self.configure(&[("site", site)]);
        let names: Vec<String> = (1..=peers).map(|number| format!("{site}{number}")).collect();
        names.iter().for_each(|name| self.add(name, inviter));
        self.until_seen(inviter, &names, true);
        names
    }

    /// An owner at the site `north`, and its peers there.
    fn found_north(&self, peers: usize) -> Vec<String> {
        self.configure(&[("site", "north")]);
        self.group("owner", 0);
        self.add_site("north", peers, "owner")
    }

    fn advice(&self) -> String {
        self.volume("owner")["advice"].as_str().unwrap().into()
    }

    /// How many of these peers have a fragment of the file's pack on their disk.
    fn large_fragments(&self, peers: &[String]) -> usize {
        let find = format!("find {} -path '*/fragments/*' -size +1M ! -name '*.partial'", peers.join(" "));
        String::from_utf8_lossy(&self.try_sh(&find).stdout).lines().count()
    }

    fn write_one_pack(&self) {
        self.on("owner", "config set commit.interval 1h");
        self.write("mnt/file", 1, SIZE);
        self.on("owner", "sync v");
    }
}

#[test]
fn with_three_sites_losing_any_whole_site_loses_nothing() {
    lab(|lab| {
        let sites = [lab.found_north(4), lab.add_site("south", 2, "owner"), lab.add_site("west", 2, "owner")];
        lab.create("owner", None);
        for seed in 0..3 {
            lab.write(&format!("mnt/{seed}"), seed, SIZE);
            lab.on("owner", "sync v");
        }
        assert_eq!(lab.volume("owner")["protection"], "protected");
        assert!(lab.json("owner", "health mnt/0")["data"].as_u64() > Some(1), "whole copies would prove little");
        for site in &sites[1..] {
            lab.on("owner", "evict mnt");
            site.iter().for_each(|peer| lab.kill(peer));
            lab.sh("umount mnt");
            lab.mount("owner", "mnt");
            (0..3).for_each(|seed| assert_holds(&lab.path(&format!("mnt/{seed}")), seed, SIZE));
            site.iter().for_each(|peer| lab.start(peer));
            lab.until_seen("owner", site, true);
        }
        lab.kill("owner");
        sites[0].iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &sites[1][0]);
        (0..3).for_each(|seed| assert_holds(&lab.path(&format!("restored/{seed}")), seed, SIZE));
    });
}

#[test]
fn sync_waits_for_sites_that_are_off_and_the_crowded_one_is_trimmed_when_they_return() {
    lab(|lab| {
        let north = lab.found_north(4);
        let away = [lab.add_site("south", 1, "owner"), lab.add_site("west", 1, "owner")].concat();
        away.iter().for_each(|peer| lab.stop(peer));
        lab.until_seen("owner", &away, false);
        lab.create("owner", None);
        lab.on("owner", "config set commit.interval 1h");
        lab.write("mnt/file", 1, SIZE);
        until("sync names the site", || {
            let output = lab.try_sh("p2pfs --state owner sync v --timeout 2s");
            assert!(!output.status.success());
            String::from_utf8_lossy(&output.stderr).contains("losing site north would lose")
        });
        until("status says so too", || lab.volume("owner")["protection"] == "degraded");

        away.iter().for_each(|peer| lab.start(peer));
        lab.on("owner", "sync v --timeout 100s");
        let fragments = lab.json("owner", "health mnt/file")["fragments"].as_u64().unwrap() as usize;
        until("the surplus is gone", || lab.large_fragments(&[&north[..], &away].concat()) == fragments);
        lab.kill("owner");
        north.iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &away[0]);
        assert_holds(&lab.path("restored/file"), 1, SIZE);
    });
}

#[test]
fn a_site_that_the_owner_never_reaches_is_supplied_by_mail() {
    lab(|lab| {
        let north = lab.found_north(4);
        let south = lab.add_site("south", 2, "owner");
        south.iter().for_each(|peer| lab.separate("owner", peer));
        lab.until_seen("owner", &south, false);
        lab.create("owner", Some((2, 4)));
        lab.write("mnt/file", 1, SIZE);
        lab.on("owner", "sync v --timeout 100s");
        lab.kill("owner");
        north.iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &south[0]);
        assert_holds(&lab.path("restored/file"), 1, SIZE);
    });
}

#[test]
fn a_fragment_moves_off_a_full_peer_by_a_contract_that_outlives_restarts_and_then_moves_stop() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "200ms")]);
        let mut peers = lab.mounted(4, Some((2, 4)));
        lab.write_one_pack();
        lab.on("owner", "evict mnt");
        lab.add("roomy", "owner");
        lab.on(&peers[0], "config set offer 1M");
        peers.push("roomy".into());
        let promised = || lab.counter("roomy", "promised_bytes") as usize;
        until("both sides have a contract", || promised() >= SIZE / 2);
        let agreed = lab.volume("owner")["pending_moves"].as_u64().unwrap();
        assert!(agreed > 0);

        lab.sh("umount mnt");
        for node in ["owner", "roomy"] {
            lab.kill(node);
        }
        lab.start("roomy");
        assert!(promised() >= SIZE / 2);
        lab.kill("roomy");
        lab.start("owner");
        assert!(lab.volume("owner")["pending_moves"].as_u64() >= Some(agreed));
        lab.start("roomy");
        lab.mount("owner", "mnt");
        assert_eq!(lab.large_fragments(&peers[4..]), 0, "a tentative contract moves nothing");

        lab.sh("touch mnt/uncommitted");

        // The limit draws the move out, so that a gap in redundancy would be seen.
        let received = lab.counter("owner", "received_bytes");
        lab.on("owner", "config set repair.limit 2M");
        lab.on("owner", "config set placement.move_interval 1s");
        until("the fragment has moved", || {
            // The old holder is looked at first, so the count can only be too high.
            assert!(peers.iter().map(|peer| lab.large_fragments(std::slice::from_ref(peer))).sum::<usize>() >= 4);
            lab.large_fragments(&peers[..1]) == 0
        });
        assert_eq!(lab.large_fragments(&peers[1..]), 4);
        assert!(
            ((lab.counter("owner", "received_bytes") - received) as usize) < SIZE,
            "one fragment is fetched, not k"
        );

        // Metadata may move too. Nothing else tells that nothing happens: this is twenty rounds, and four move intervals.
        until("moves have stopped", || {
            let sent = lab.counter("owner", "sent_bytes");
            std::thread::sleep(std::time::Duration::from_secs(4));
            (lab.counter("owner", "sent_bytes"), promised()) == (sent, 0) && lab.volume("owner")["pending_moves"] == 0
        });
        assert_eq!(lab.large_fragments(&peers[1..]), 4);
        lab.on("owner", "sync v");
        peers[..3].iter().for_each(|peer| lab.destroy(peer));
        assert_holds(&lab.path("mnt/file"), 1, SIZE);
    });
}

#[test]
fn switching_rebalancing_off_withdraws_the_contracts() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "200ms")]);
        let peers = lab.mounted(2, Some((1, 2)));
        lab.write_one_pack();
        lab.add("roomy", "owner");
        lab.on(&peers[0], "config set offer 1M");
        until("there is a contract", || lab.counter("roomy", "promised_bytes") > 0);
        lab.on("owner", "config set placement.rebalance false");
        until("it is withdrawn", || lab.counter("roomy", "promised_bytes") == 0);
        assert_eq!(lab.volume("owner")["pending_moves"], 0);
        assert_eq!(lab.counter("roomy", "hosted_bytes"), 0);
    });
}

#[test]
fn status_says_what_would_reach_the_target_and_old_packs_follow_the_group_up_and_down() {
    lab(|lab| {
        lab.configure(&[("model.learn", "false")]);
        lab.mounted(1, None);
        lab.write_one_pack();
        let advice = lab.advice();
        assert!(advice.contains("90.0% of the time") && advice.contains("1 more peer like these"), "{advice}");
        lab.add("second", "owner");
        until("the target is reached", || !lab.advice().contains("target"));
        assert!(lab.volume("owner")["availability"].as_f64() > Some(0.989));
        assert_eq!(lab.json("owner", "health mnt/file")["fragments"], 2);

        let late = ["third", "fourth"].map(String::from);
        lab.on("owner", "config set target 0.9999");
        lab.configure(&[("offer", "1K")]);
        late.iter().for_each(|peer| lab.add(peer, "owner"));
        until("status names those that are full", || lab.advice().contains("more room at"));
        late.iter().for_each(|peer| drop(lab.on(peer, "config set offer 1G")));
        until("n has risen", || lab.json("owner", "health mnt/file")["fragments"] == 4);
        lab.on("fourth", "config set offer 0");
        until("n has fallen", || lab.json("owner", "health mnt/file")["fragments"] == 3);
    });
}
