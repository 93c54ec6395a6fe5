//! Real networks: finding peers, QUIC and IPv6, NAT, slow links and `upload.limit`.

use std::time::Instant;

use crate::lab::{Lab, MIB, assert_holds, lab, lab_for, scale, until};

fn until_route(lab: &Lab, node: &str, peer: &str, routes: &[&str]) {
    until(&format!("{node} reaches {peer} by {routes:?}"), || {
        let peer = lab.peer(node, peer);
        peer["online"] == true && routes.iter().any(|route| peer["route"] == *route)
    });
}

/// Leaves the only copy of a new file on the owner's peers.
fn store(lab: &Lab, seed: u64, len: usize) {
    lab.write("mnt/file", seed, len);
    lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt; umount mnt");
    lab.mount("owner", "mnt");
    assert!(lab.counter("owner", "cache_bytes") < len as u64 / 2);
}

#[test]
fn two_nodes_that_both_have_new_addresses_find_each_other_by_mdns_and_only_by_that() {
    lab(|lab| {
        lab.configure(&[("mdns", "false")]);
        lab.group_on_lan(&["one", "two"]);
        for (node, address) in [("one", "10.0.0.11/24"), ("two", "10.0.0.12/24")] {
            lab.stop(node);
            lab.readdress(node, "lan", address);
        }
        ["one", "two"].into_iter().for_each(|node| lab.start(node));
        until("they have missed each other for a while", || {
            let peer = lab.peer("one", "two");
            assert_eq!(peer["online"], false);
            peer["downtime_seconds"].as_f64() > Some(4.0)
        });
        for node in ["one", "two"] {
            lab.stop(node);
            lab.on(node, "config set mdns true");
            lab.start(node);
        }
        until_route(lab, "one", "two", &["tcp"]);
        until_route(lab, "two", "one", &["tcp"]);
    });
}

#[test]
fn a_peer_with_a_new_address_that_cannot_call_is_looked_up_in_kademlia() {
    lab(|lab| {
        // No heartbeat brings the news.
        lab.configure(&[("mdns", "false"), ("heartbeat", "1h"), ("read.timeout", "150s")]);
        lab.group_on_lan(&["owner", "holder", "bystander"]);
        lab.on("bystander", "config set offer 0");
        lab.sh("p2pfs --state owner doctor || true");
        lab.create("owner", Some((1, 1)));
        store(lab, 1, MIB);
        lab.stop("holder");
        lab.until_seen("owner", &["holder".into()], false);
        lab.firewall("owner", "ip saddr 10.0.0.99 ct state new drop");
        lab.readdress("holder", "lan", "10.0.0.99/24");
        lab.start("holder");
        assert_holds(&lab.path("mnt/file"), 1, MIB);
        assert_eq!(lab.peer("owner", "holder")["address"], "10.0.0.99:7420");
        assert!(lab.log("owner").contains("Kademlia has a new address of holder"));
    });
}

#[test]
fn a_node_whose_address_changes_while_it_runs_is_found_again() {
    lab(|lab| {
        lab.configure(&[("mdns", "false")]);
        lab.group_on_lan(&["owner", "holder"]);
        lab.create("owner", None);
        store(lab, 1, MIB);
        lab.readdress("holder", "lan", "10.0.0.99/24");
        assert_holds(&lab.path("mnt/file"), 1, MIB);
        until("the owner has the new address", || {
            lab.peer("owner", "holder")["address"].as_str().is_some_and(|address| address.starts_with("10.0.0.99:"))
        });
        // From now on only the owner can call, by what it has saved.
        lab.firewall("owner", "ct state new drop");
        store(lab, 2, MIB);
        lab.sh("umount mnt");
        lab.stop("owner");
        lab.start("owner");
        until_route(lab, "owner", "holder", &["tcp"]);
    });
}

#[test]
fn nodes_with_only_ipv6_prefer_tcp_and_use_quic_where_that_is_blocked() {
    lab(|lab| {
        lab.plug("owner", "lan", "fd00::1/64");
        lab.plug("holder", "lan", "fd00::2/64");
        lab.group("owner", 0);
        lab.add("holder", "owner");
        lab.create("owner", None);
        until_route(lab, "owner", "holder", &["tcp"]);
        ["owner", "holder"].into_iter().for_each(|host| lab.firewall(host, "meta l4proto tcp drop"));
        until_route(lab, "owner", "holder", &["quic"]);
        store(lab, 1, 8 * MIB);
        assert_holds(&lab.path("mnt/file"), 1, 8 * MIB);
        assert_eq!(lab.peer("owner", "holder")["address"], "[fd00::2]:7420");
    });
}

/// Stores a file behind another NAT and reads it back. Returns the share of that which the relay carried.
fn through_two_nats(random_ports: bool, routes: &[&str]) -> f64 {
    let (len, mut relayed) = (scale("P2PFS_TEST_NAT_MIB", 16) as usize * MIB, 0.0);
    lab_for(std::time::Duration::from_secs(3600), |lab| {
        lab.plug("relay", "wan", "198.51.100.100/24");
        lab.behind_nat("owner", 1, random_ports);
        lab.behind_nat("holder", 2, random_ports);
        lab.group("relay", 0);
        lab.on("relay", "config set offer 0");
        ["owner", "holder"].into_iter().for_each(|node| lab.add(node, "relay"));
        until_route(lab, "owner", "holder", routes);
        until("the holder has its relay", || lab.json("holder", "status")["relays"] == serde_json::json!(["relay"]));
        assert_eq!(lab.json("relay", "status")["relays"], serde_json::json!([]));
        lab.create("owner", None);
        let (before, started) = (lab.traffic("relay", "wan").0, Instant::now());
        store(lab, 1, len);
        let stored = started.elapsed();
        assert_holds(&lab.path("mnt/file"), 1, len);
        relayed = (lab.traffic("relay", "wan").0 - before) as f64 / (2 * len) as f64;
        let (route, read) = (&lab.peer("owner", "holder")["route"], started.elapsed() - stored);
        println!(
            "{} MiB by {route}: stored in {stored:.1?}, read in {read:.1?}, {relayed:.3} of it relayed",
            len / MIB
        );

        lab.kill("relay");
        lab.kill("holder");
        lab.until_seen("owner", &["holder".into(), "relay".into()], false);
        ["holder", "relay"].into_iter().for_each(|node| lab.start(node));
        until_route(lab, "owner", "holder", &["tcp", "quic", "relay"]);
    });
    relayed
}

#[test]
fn two_nodes_behind_nat_punch_a_hole_and_leave_the_relay_out() {
    assert!(through_two_nats(false, &["tcp", "quic"]) < 0.1);
}

#[test]
fn two_nodes_behind_nat_that_cannot_be_punched_go_through_a_member() {
    assert!(through_two_nats(true, &["relay"]) >= 1.0);
}

/// `scripts/bench link` runs this alone, for the share of the link that it prints.
#[test]
fn a_sequential_read_over_a_capped_link_with_a_round_trip_of_50_ms_is_whole() {
    lab(|lab| {
        let megabits = scale("P2PFS_TEST_LINK_MBIT", 16);
        let (capacity, len) = (megabits as f64 * 1e6 / 8.0, megabits as usize * 5 / 4 * MIB);
        lab.group_on_lan(&["owner", "peer1", "peer2", "peer3", "peer4"]);
        lab.create("owner", Some((2, 4)));
        store(lab, 1, len);
        // An old connection would go by the round trip that it has known.
        lab.sh("umount mnt");
        lab.stop("owner");
        lab.delay("owner", "lan", 25);
        lab.sh(&format!("tc qdisc add dev owner-lan root tbf rate {megabits}mbit burst 64k latency 100ms"));
        let started = Instant::now();
        lab.at("owner", "exec 3<>/dev/tcp/10.0.0.2/7420");
        assert!(started.elapsed().as_millis() >= 50, "the link is not delayed");
        lab.start("owner");
        until("all peers are on", || lab.counter("owner", "peers_online") == 4);
        lab.mount("owner", "mnt");
        let before = lab.traffic("owner", "lan").0;

        let started = Instant::now();
        let read = std::fs::read(lab.path("mnt/file")).unwrap();
        let used = len as f64 / started.elapsed().as_secs_f64() / capacity;
        println!("{} MiB at {megabits} Mbit/s: the file's bytes took {:.1}% of the link", len / MIB, used * 100.0);
        println!("{:.2} times the file came over it", (lab.traffic("owner", "lan").0 - before) as f64 / len as f64);
        assert!(used < 1.0, "the link is not capped");
        assert!(read == crate::lab::noise(1, len));
    });
}

/// `scripts/bench link` runs this alone, for how close to the limit a node comes.
#[test]
fn upload_limit_holds_on_the_wire_for_what_a_node_stores_and_what_it_serves() {
    lab(|lab| {
        let limit = scale("P2PFS_TEST_UPLOAD_LIMIT", 1_000_000);
        lab.group_on_lan(&["owner", "peer1", "peer2"]);
        lab.create("owner", None);
        // What a node sends while `work` runs, against the limit. Its first and last second are left out.
        let measure = |node: &str, work: &str| {
            lab.on(node, &format!("config set upload.limit {limit}"));
            let start = lab.traffic(node, "lan").1;
            std::thread::scope(|scope| {
                scope.spawn(|| lab.sh(work));
                let [first, last] = [1, 7].map(|seconds| {
                    let mut sent = 0;
                    until("it has sent more", || {
                        sent = lab.traffic(node, "lan").1 - start;
                        sent >= seconds * limit
                    });
                    (sent, Instant::now())
                });
                lab.on(node, "config set upload.limit none");
                let share = (last.0 - first.0) as f64 / (last.1 - first.1).as_secs_f64() / limit as f64;
                println!("{node} sent {:.1}% of {limit} bytes a second", share * 100.0);
                assert!(share <= 1.1, "{share}");
            });
        };
        let len = 12 * limit as usize;
        lab.on("owner", "config set commit.interval 1h");
        lab.on("owner", &format!("config set upload.limit {limit}"));
        lab.write("mnt/file", 1, len);
        measure("owner", "p2pfs --state owner sync v");
        lab.sh("p2pfs --state owner evict mnt; umount mnt");
        lab.mount("owner", "mnt");
        lab.stop("peer2");
        measure("peer1", "cat mnt/file >/dev/null");
        assert_holds(&lab.path("mnt/file"), 1, len);
    });
}

#[test]
fn a_node_joins_though_one_of_the_inviter_s_addresses_leads_to_another_node() {
    lab(|lab| {
        lab.configure(&[("mdns", "false")]);
        lab.plug("inviter", "lan", "10.0.0.1/24");
        lab.plug("first", "lan", "10.0.0.2/24");
        lab.delay("inviter", "lan", 5);
        lab.group("inviter", 0);
        lab.group("first", 0);
        // The ticket's 127.0.0.1:7420 leads to the first node, which is nearer.
        let second = "p2pfs --state second";
        lab.at("first", &format!("{second} init --listen 0.0.0.0:7421; {second} join {}", lab.on("inviter", "invite")));
        assert_eq!(lab.json("inviter", "peers").as_array().unwrap().len(), 1);
    });
}

#[test]
fn a_dead_resolver_hides_no_numeric_address() {
    lab(|lab| {
        lab.configure(&[("mdns", "false"), ("advertise", "node.example.org:7420")]);
        lab.sh("printf 'nameserver 10.0.0.1\noptions timeout:30 attempts:5\n' >resolv.conf; mount --bind resolv.conf /etc/resolv.conf");
        lab.plug("owner", "lan", "10.0.0.1/24");
        lab.plug("holder", "lan", "10.0.0.2/24");
        lab.firewall("owner", "udp dport 53 drop");
        assert_eq!(lab.at("holder", "timeout 1 getent hosts node.example.org || echo $?"), "124");
        lab.group("owner", 0);
        lab.add("holder", "owner");
        until_route(lab, "owner", "holder", &["tcp"]);
    });
}

#[test]
fn a_node_whose_clock_is_days_ahead_gets_a_relay() {
    lab(|lab| {
        lab.plug("relay", "wan", "198.51.100.100/24");
        lab.behind_nat("holder", 1, true);
        lab.group("relay", 0);
        lab.init("holder");
        let clock =
            format!("LD_PRELOAD='{}' FAKETIME=+3d DONT_FAKE_MONOTONIC=1", lab.sh("faketime now printenv LD_PRELOAD"));
        lab.spawn_sh("holder", &format!("{clock} exec nsenter --net=/run/netns/holder p2pfs node --state holder"));
        until("the node answers", || lab.try_sh("p2pfs --state holder status").status.success());
        lab.on("holder", &format!("join {}", lab.on("relay", "invite --expires 7d")));
        until("the holder has its relay", || lab.json("holder", "status")["relays"] == serde_json::json!(["relay"]));
    });
}
