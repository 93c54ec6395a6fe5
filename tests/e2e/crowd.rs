//! A large group of real nodes, each on its own host: the main job, and what a node costs when nothing happens.

use std::time::{Duration, Instant};

use crate::lab::{Lab, MIB, assert_holds, lab_for, scale, until};

/// The seconds of CPU that a node has used, and its resident MiB.
fn usage(lab: &Lab, node: &str) -> (f64, f64) {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", lab.pid(node))).unwrap();
    let fields: Vec<f64> = stat.rsplit(") ").next().unwrap().split(' ').map(|it| it.parse().unwrap_or(0.0)).collect();
    // The kernel counts 100 ticks a second here, and pages of 4 KiB.
    ((fields[11] + fields[12]) / 100.0, fields[21] / 256.0)
}

#[test]
fn a_large_group_does_the_main_job_and_sends_little_when_idle() {
    lab_for(Duration::from_secs(3600), |lab| {
        let mut names: Vec<String> = (0..scale("P2PFS_TEST_NODES", 10)).map(|number| format!("n{number:02}")).collect();
        let (len, started) = (scale("P2PFS_TEST_CROWD_MIB", 8) as usize * MIB, Instant::now());
        lab.use_default_settings();
        lab.group_on_lan(&names.iter().map(String::as_str).collect::<Vec<_>>());
        let everyone = names.len() as u64 - 1;
        until("all see all", || names.iter().all(|node| lab.counter(node, "peers_online") == everyone));
        println!("{} nodes formed a group in {:.0?}", names.len(), started.elapsed());
        lab.create("n00", None);
        lab.write("mnt/file", 1, len);
        lab.on("n00", "sync v");

        let (settling, idle) = (scale("P2PFS_TEST_SETTLE", 10), scale("P2PFS_TEST_IDLE", 30));
        let sample = |node: &String| (lab.traffic(node, "lan"), usage(lab, node), Instant::now());
        std::thread::sleep(Duration::from_secs(settling));
        let before: Vec<_> = names.iter().map(sample).collect();
        std::thread::sleep(Duration::from_secs(idle));
        let cost = |place: usize| {
            let ((received, sent), (cpu, _), since) = before[place];
            let (traffic, (cpu_now, memory), now) = sample(&names[place]);
            let (seconds, bytes) = ((now - since).as_secs_f64(), traffic.0 + traffic.1 - received - sent);
            [(cpu_now - cpu) / seconds * 100.0, memory, bytes as f64 / 1024.0 / seconds]
        };
        let costs: Vec<[f64; 3]> = (0..names.len()).map(cost).collect();
        // `scripts/bench idle` shows these. Only the traffic is the same on every machine, so only that is asserted.
        for (place, what) in ["% of a core", "MiB", "KiB/s in and out"].into_iter().enumerate() {
            let mut peers: Vec<f64> = costs[1..].iter().map(|cost| cost[place]).collect();
            peers.sort_by(f64::total_cmp);
            let (owner, median, worst) = (costs[0][place], peers[peers.len() / 2], peers[peers.len() - 1]);
            println!("idle, {what}: the owner {owner:.2}, the median peer {median:.2}, the worst {worst:.2}");
        }
        assert!(costs.iter().all(|[_, _, traffic]| *traffic < 2.0), "{costs:?}");

        let lost = &lab.holders("n00", "mnt/file")[..2];
        lost.iter().for_each(|holder| lab.destroy(holder));
        names.retain(|node| !lost.contains(node));
        lab.plug("heir", "lan", "10.0.0.250/24");
        lab.restore("n00", &names[1]);
        assert_holds(&lab.path("restored/file"), 1, len);
    });
}
