//! Twenty nodes under churn. P2PFS_TEST_SOAK sets the seconds, and P2PFS_TEST_SEED the seed.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::lab::{MIB, assert_holds, lab_for, scale, until};

const STEP: Duration = Duration::from_secs(1);
/// One peer dies, and one joins, in this many steps.
const DEATH_EVERY: u64 = 45;

#[test]
fn a_group_under_churn_keeps_every_file_at_the_code_s_cost() {
    let steps = scale("P2PFS_TEST_SOAK", 60);
    lab_for(Duration::from_secs(900 + 2 * steps), |lab| {
        let model = [("model.mttf", "50s"), ("model.mttr", "8s"), ("model.lifetime", "15m")];
        lab.configure(
            &[
                &model[..],
                &[("heartbeat", "1s"), ("repair.interval", "3s"), ("commit.interval", "5s"), ("cache.size", "64MiB")],
            ]
            .concat(),
        );
        let mut on = lab.mounted(19, Some((4, 8)));
        let mut rng = ChaCha8Rng::seed_from_u64(scale("P2PFS_TEST_SEED", 1));
        let (mut asleep, mut files) = (Vec::<(String, u64)>::new(), Vec::new());
        let (mut owner_back, mut healed, mut events) = (None, None, [0; 6]);
        let mut hung = Vec::<(String, u64)>::new();
        let started = Instant::now();
        for step in 0..steps {
            std::thread::sleep((started + STEP * step as u32).saturating_duration_since(Instant::now()));
            for (peer, _) in asleep.extract_if(.., |(_, wakes)| *wakes <= step) {
                lab.start(&peer);
                on.push(peer);
            }
            for (peer, _) in hung.extract_if(.., |(_, wakes)| *wakes <= step) {
                lab.signal(&peer, Signal::SIGCONT);
                on.push(peer);
            }
            if healed.take_if(|at| *at <= step).is_some() {
                lab.cut_off(&[]);
            }
            if owner_back.take_if(|at| *at <= step).is_some() {
                lab.start("owner");
                lab.mount("owner", "mnt");
            }
            if step % DEATH_EVERY == 10 {
                lab.cut_off(&[]);
                lab.destroy(&on.swap_remove(rng.random_range(0..on.len())));
                lab.add(&format!("new{step}"), on.choose(&mut rng).unwrap());
                on.push(format!("new{step}"));
                events[0] += 1;
            } else if rng.random_bool(0.3) && on.len() > 12 {
                let peer = on.swap_remove(rng.random_range(0..on.len()));
                lab.kill(&peer);
                asleep.push((peer, step + 1 + (-8.0 * (1.0 - rng.random::<f64>()).ln()) as u64));
                events[1] += 1;
            }
            if step % 15 == 5 && on.len() > 12 {
                let peer = on.swap_remove(rng.random_range(0..on.len()));
                lab.signal(&peer, Signal::SIGSTOP);
                hung.push((peer, step + rng.random_range(2..25)));
                events[4] += 1;
            }
            if step % 10 == 7 {
                lab.on(
                    if step % 20 == 7 && owner_back.is_none() { "owner" } else { on.choose(&mut rng).unwrap() },
                    "restart",
                );
                events[5] += 1;
            }
            if step % 40 == 20 {
                lab.cut_off(&on.sample(&mut rng, 5).cloned().collect::<Vec<_>>());
                healed = Some(step + rng.random_range(5..15));
                events[2] += 1;
            }
            if step % 150 == 35 {
                lab.kill("owner");
                owner_back = Some(step + rng.random_range(10..20 + steps.min(600) / 10));
                events[3] += 1;
            }
            if owner_back.is_none() {
                files.push((step, rng.random_range(1..MIB)));
                lab.write(&format!("mnt/{step}"), step, files[files.len() - 1].1);
            }
        }

        lab.cut_off(&[]);
        for (peer, _) in hung {
            lab.signal(&peer, Signal::SIGCONT);
            on.push(peer);
        }
        for (peer, _) in asleep {
            lab.start(&peer);
            on.push(peer);
        }
        if owner_back.is_some() {
            lab.start("owner");
        }
        lab.until_seen("owner", &on, true);
        until("every pack has n fragments on living peers", || lab.volume("owner")["min_online"].as_u64() >= Some(8));
        lab.on("owner", "sync v");
        let data: usize = files.iter().map(|(_, len)| len).sum();
        let cost = || lab.total(&on, "hosted_bytes") as f64 / (2 * data) as f64;
        until("the surplus is trimmed", || cost() <= 1.3);
        println!(
            "{} files, {} MiB; deaths, stops, partitions, owner's absences, hangs, restarts: {events:?}; {:.3} times n/k",
            files.len(),
            data / MIB,
            cost()
        );
        assert!(!lab.log("owner").contains("has lost"), "a holder was blamed, though none lost anything");
        lab.restore("owner", &on[0]);
        files.iter().for_each(|&(step, len)| assert_holds(&lab.path(&format!("restored/{step}")), step, len));
    });
}
