//! Space that comes back: `gc`, the background, and `volume delete`.

use std::io::Read;
use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::lab::{Lab, MIB, assert_holds, lab, lab_for, noise, scale, until};

/// Writes these files, sends them, and deletes nine in ten at random. Returns each that is left, with its length.
fn thin_out(lab: &Lab, numbers: std::ops::Range<u64>, rng: &mut ChaCha8Rng) -> Vec<(u64, usize)> {
    let mut files: Vec<_> =
        numbers.map(|number| (number, rng.random_range(1..400_000) >> rng.random_range(0..3))).collect();
    files.iter().for_each(|&(number, len)| lab.write(&format!("mnt/{number}"), number, len));
    lab.on("owner", "sync v");
    files.shuffle(rng);
    for (number, _) in files.split_off(files.len() / 10) {
        std::fs::remove_file(lab.path(&format!("mnt/{number}"))).unwrap();
    }
    files
}

fn assert_all(lab: &Lab, mount: &str, files: &[(u64, usize)]) {
    assert_eq!(std::fs::read_dir(lab.path(mount)).unwrap().count(), files.len());
    files.iter().for_each(|&(number, len)| assert_holds(&lab.path(&format!("{mount}/{number}")), number, len));
}

fn disk_use(lab: &Lab, paths: &str) -> f64 {
    // A file may go while it is counted.
    lab.sh(&format!("(du -scB1 {paths} || true) | tail -n 1 | cut -f1")).parse().unwrap()
}

#[test]
fn gc_leaves_the_peers_and_the_local_disk_little_more_than_what_is_left() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "1h"), ("snapshots.keep", "none")]);
        let peers = lab.mounted(6, Some((4, 6)));
        let files = thin_out(lab, 0..1000, &mut ChaCha8Rng::seed_from_u64(1));
        let left = files.iter().map(|(_, len)| *len as f64).sum::<f64>();
        assert!(disk_use(lab, "peer??/fragments") > 10.0 * left);
        lab.on("owner", "gc v");
        let (hosted, local) = (lab.total(&peers, "hosted_bytes") as f64, disk_use(lab, "owner"));
        let on_disk = disk_use(lab, "peer??/fragments");
        println!(
            "of what is left: peers {:.2} times n/k, on their disks {:.2}; owner {:.2}",
            hosted / left / 1.5,
            on_disk / left / 1.5,
            local / left
        );
        assert!(on_disk < 1.3 * 1.5 * left && local < 2.0 * left, "{left} {on_disk} {local}");
        peers[..2].iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &peers[2]);
        assert_all(lab, "restored", &files);
    });
}

#[test]
fn a_node_killed_during_gc_loses_nothing_and_the_peers_alone_have_it_all() {
    let rounds = scale("P2PFS_TEST_GC_KILLS", 8);
    lab_for(Duration::from_secs(600 + 20 * rounds), |lab| {
        lab.configure(&[("repair.interval", "1h"), ("snapshots.keep", "none")]);
        let peers = lab.mounted(3, Some((2, 3)));
        lab.init("reader");
        lab.on("reader", "config set offer 0");
        lab.start("reader");
        lab.on("reader", &format!("join {}", lab.on("owner", "invite")));
        let mut rng = ChaCha8Rng::seed_from_u64(2);
        let mut files = thin_out(lab, 0..60, &mut rng);
        let started = Instant::now();
        lab.on("owner", "gc v");
        let usual = started.elapsed();
        for round in 1..=rounds {
            files.extend(thin_out(lab, round * 60..round * 60 + 60, &mut rng));
            lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
            std::thread::scope(|scope| {
                scope.spawn(|| lab.try_sh("p2pfs --state owner gc v"));
                // The moment of the crash is the input here.
                std::thread::sleep(usual.mul_f64(round as f64 / rounds as f64));
                lab.kill("owner");
            });
            lab.on("reader", "volume follow v <phrase");
            lab.mount("reader", "followed");
            assert_all(lab, "followed", &files);
            lab.sh("umount followed; p2pfs --state reader volume delete v --yes");
            if round < rounds {
                lab.start("owner");
                lab.mount("owner", "mnt");
                assert_all(lab, "mnt", &files);
            }
        }
        lab.restore("owner", &peers[0]);
        assert_all(lab, "restored", &files);
        lab.sh("p2pfs --state heir snapshot delete v $(ls restored/.snapshots); p2pfs --state heir gc v
                p2pfs --state heir evict restored; p2pfs --state heir check v --read-data");
    });
}

#[test]
fn collection_waits_for_a_peer_that_is_off_and_spares_what_is_open_or_written_again() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.mounted(4, Some((2, 4)));
        for (seed, file) in ["gone", "again", "open"].into_iter().enumerate() {
            lab.write(&format!("mnt/{file}"), seed as u64, 6 * MIB);
            lab.on("owner", "sync v");
        }
        lab.on("owner", "evict mnt");
        let (mut open, mut bytes) = (std::fs::File::open(lab.path("mnt/open")).unwrap(), Vec::new());
        lab.stop(&peers[3]);
        lab.sh("rm mnt/*");
        lab.refused("p2pfs --state owner gc v", &peers[3]);
        let hosted = |peer: &String| lab.counter(peer, "hosted_bytes") as usize;
        assert!(hosted(&peers[0]) > 9 * MIB);

        let sent = lab.counter("owner", "sent_bytes");
        lab.write("mnt/again", 1, 6 * MIB);
        lab.start(&peers[3]);
        lab.on("owner", "sync v");
        assert!(lab.counter("owner", "sent_bytes") - sent > 12 * MIB as u64, "it was not stored afresh");
        until("the space is back without a command", || peers.iter().all(|peer| hosted(peer) < 7 * MIB));
        open.read_to_end(&mut bytes).unwrap();
        assert!(bytes == noise(2, 6 * MIB));
        drop(open);
        until("the open file's is too", || peers.iter().all(|peer| hosted(peer) < 4 * MIB));
        lab.restore("owner", &peers[0]);
        assert_holds(&lab.path("restored/again"), 1, 6 * MIB);
    });
}

#[test]
fn a_holder_that_was_given_up_for_dead_lets_go_of_collected_packs_when_it_returns() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        lab.configure(&[
            ("model.learn", "false"),
            ("model.mttf", "10s"),
            ("model.mttr", "1s"),
            ("model.lifetime", "20s"),
        ]);
        lab.configure(&[("commit.interval", "1h"), ("placement.rebalance", "false")]);
        let peers = lab.mounted(4, Some((1, 3)));
        lab.write("mnt/file", 1, 4 * MIB);
        lab.on("owner", "sync v");
        let away = lab.holders("owner", "mnt/file").remove(0);
        lab.stop(&away);
        lab.sh("rm mnt/file");
        until("gc has no need of it", || lab.try_sh("p2pfs --state owner gc v").status.success());
        assert!(disk_use(lab, &format!("{away}/fragments")) > 4.0 * MIB as f64);
        lab.start(&away);
        until("it has let go", || lab.total(&peers, "hosted_bytes") < MIB as u64);
    });
}

#[test]
fn many_small_commits_leave_few_packs() {
    let appends = scale("P2PFS_TEST_APPENDS", 150);
    lab_for(Duration::from_secs(600 + appends), |lab| {
        lab.configure(&[("repair.interval", "5m"), ("snapshots.keep", "none")]);
        let peers = lab.mounted(1, None);
        let mut most = 0;
        for _ in 0..appends / 10 {
            lab.sh("for _ in {1..10}; do head -c 2000 /dev/urandom | tee -a log >>mnt/log; p2pfs --state owner sync v; done");
            most = lab.fragments(&peers[0]).len().max(most);
        }
        let hosted = lab.counter(&peers[0], "hosted_bytes");
        println!(
            "{appends} commits: at most {most} packs, {} at the end, {hosted} bytes",
            lab.fragments(&peers[0]).len()
        );
        assert!(most < 130, "{most}");
        lab.on("owner", "gc v");
        assert!(lab.fragments(&peers[0]).len() < 8);
        lab.restore("owner", &peers[0]);
        lab.sh("cmp log restored/log");
    });
}

#[test]
fn a_volume_written_with_one_peer_ends_up_coded_across_eight() {
    lab(|lab| {
        // Only among machines that last does a move pay for its bytes by evening out the load.
        lab.configure(&[("model.learn", "false"), ("model.lifetime", "100y"), ("placement.move_interval", "1s")]);
        let mut peers = lab.mounted(1, None);
        lab.write("mnt/file", 1, 64 * MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
        // Were the owner to watch them join slowly, it would settle for the code of a smaller group.
        lab.sh("umount mnt");
        lab.stop("owner");
        for number in 2..=8 {
            peers.push(format!("peer{number:02}"));
            lab.add(&peers[number - 1], "peer01");
        }
        lab.start("owner");
        lab.mount("owner", "mnt");
        lab.until_seen("owner", &peers, true);
        let plan = lab.json("owner", "plan");
        let needed = 64.0 * MIB as f64 * plan["fragments"].as_f64().unwrap() / plan["data"].as_f64().unwrap();
        until("it has the code for eight, is on all of them, and the copies are gone", || {
            let health = lab.json("owner", "health mnt/file");
            let hosted: Vec<f64> = peers.iter().map(|peer| lab.counter(peer, "hosted_bytes") as f64).collect();
            (&health["data"], &health["estimate"]) == (&plan["data"], &plan["fragments"])
                && hosted.iter().all(|&bytes| bytes > MIB as f64)
                && hosted.iter().sum::<f64>() < 1.1 * needed
        });
        assert!(plan["data"].as_u64() > Some(2));
        lab.on("owner", "sync v");
        peers[..2].iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &peers[2]);
        assert_holds(&lab.path("restored/file"), 1, 64 * MIB);
    });
}

#[test]
fn a_deleted_volume_leaves_the_peers_also_one_that_was_off() {
    lab(|lab| {
        let peers = lab.mounted(3, None);
        lab.write("mnt/file", 1, MIB);
        lab.on("owner", "sync v");
        lab.refused("p2pfs --state owner volume delete v --yes", "unmount it first");
        lab.sh("umount mnt");
        assert!(!lab.try_sh("echo no | p2pfs --state owner volume delete v").status.success());
        assert_eq!(lab.volume("owner")["name"], "v");
        lab.stop(&peers[0]);
        assert!(lab.sh("echo yes | p2pfs --state owner volume delete v").contains(&peers[0]));
        assert!(lab.volume("owner").is_null());
        lab.kill("owner");
        lab.start("owner");
        lab.start(&peers[0]);
        until("the peers have let go", || lab.total(&peers, "hosted_bytes") == 0);
        lab.refused("p2pfs --state peer02 volume restore v <phrase", "has been deleted");
        lab.create("owner", None);
        lab.on("owner", "sync v");
    });
}
