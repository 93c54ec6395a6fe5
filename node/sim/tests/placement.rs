//! Placement and rebalancing, on traces that the tests make.

mod harness;

use harness::{FILE_SHARING, TESTBED, run, try_run};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::NamedTempFile;

/// A trace in which `on` says whether each host is on in each hour.
fn trace(hosts: usize, days: usize, mut on: impl FnMut(usize, usize) -> bool) -> NamedTempFile {
    let mut line = |host| {
        let hours: Vec<usize> = (0..days * 24).filter(|&hour| on(host, hour)).collect();
        let sessions: Vec<_> = hours.chunk_by(|a, b| a + 1 == *b).collect();
        let times = sessions.iter().map(|run| format!(" {} {}", run[0] * 3600, (run[0] + run.len()) * 3600));
        format!("host{host} {}{}\n", sessions.len(), times.collect::<String>())
    };
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, (0..hosts).map(&mut line).collect::<String>()).unwrap();
    file
}

fn place(trace: &NamedTempFile, (data, fragments): (usize, usize), strategy: &str) -> f64 {
    let flags = format!("--data {data} --fragments {fragments} --strategy {strategy} --draws 500");
    run(&format!("simulate place --trace {} {flags}", trace.path().display()))("availability")
}

#[test]
fn where_half_work_days_and_half_nights_tables_beat_the_mean() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let shifts = trace(200, 28, |host, hour| (hour % 24 < 12) == (host % 2 == 0) && rng.random_bool(0.95));
    for code in [(1, 2), (2, 6)] {
        let (default, mean) = (place(&shifts, code, "default"), place(&shifts, code, "mean"));
        println!("{code:?}: default {default}, mean {mean}");
        assert!(default > 0.93 && default > mean + 0.1, "{default} against {mean}");
    }
}

#[test]
fn where_nobody_keeps_hours_the_default_is_not_misled_by_chance_and_needs_half_the_copies() {
    let (rng, mut is_on) = (&mut ChaCha8Rng::seed_from_u64(2), false);
    let spells = trace(300, 28, |host, _| {
        if rng.random_bool(0.2) {
            is_on = rng.random_bool(0.05 + 0.93 * host as f64 / 300.0);
        }
        is_on
    });
    for code in [(1, 2), (4, 8)] {
        let best_rival = place(&spells, code, "mean").max(place(&spells, code, "maxlist"));
        assert!(place(&spells, code, "default") > best_rival - 0.005);
    }
    assert!(place(&spells, (1, 3), "default") > 0.99 && place(&spells, (1, 5), "random") < 0.99);
}

/// 150 machines, each on at its own hours of every week: from 3% to 23% of the time, and 13% on average.
fn laboratory() -> NamedTempFile {
    let rng = &mut ChaCha8Rng::seed_from_u64(3);
    let timetable: Vec<Vec<bool>> =
        (0..150).map(|host| (0..56).map(|_| rng.random_bool(0.03 + 0.2 * f64::from(host) / 149.0)).collect()).collect();
    trace(150, 200, |host, hour| timetable[host][hour % 168 / 3])
}

#[test]
fn in_a_laboratory_load_follows_availability_and_moves_stop() {
    let laboratory = laboratory();
    let group = |flags| {
        let path = laboratory.path().display();
        run(&format!("simulate group --trace {path} --data 1 --fragments 3 --packs 1500 --cached {flags}"))
    };
    let (moved, unmoved) = (group(""), group("--placement random"));
    for key in ["load_deviation", "availability", "moves", "late_moves"] {
        println!("{key}: default {}, random {}", moved(key), unmoved(key));
    }
    assert!(moved("load_deviation") < 0.15 && unmoved("load_deviation") > 1.0, "{}", moved("load_deviation"));
    assert!(moved("moves") > 1000.0);
    assert_eq!((moved("late_moves"), moved("lost_fraction"), moved("storage_overhead")), (0.0, 0.0, 3.0));
}

#[test]
fn placement_and_moves_even_out_the_load_and_cost_no_availability() {
    for model in [FILE_SHARING, TESTBED] {
        let group = |flags| run(&format!("simulate group {model} --peers 100 --packs 100 --days 40 {flags}"));
        let (default, random) = (group(""), group("--placement random"));
        assert!(default("load_spread") < random("load_spread"));
        assert!(default("availability") > random("availability") - 0.01);
    }
}

#[test]
fn mail_puts_fragments_on_a_shift_that_the_owner_never_meets() {
    // The owner is on from 0 to 8. Two hosts are on with it, two for longer, and three only once it is off.
    let shifts =
        trace(7, 60, |host, hour| [0..8, 0..8, 0..13, 0..13, 12..24, 12..24, 12..24][host].contains(&(hour % 24)));
    let group = |flags| {
        let path = shifts.path().display();
        run(&format!("simulate group --trace {path} --hours 8 --data 2 --fragments 7 --packs 20 {flags}"))
    };
    let (with, without) = (group(""), group("--no-mail"));
    assert_eq!((with("errands"), without("errands")), (60.0, 0.0));
    assert!(with("availability") > 0.95 && without("availability") < 0.55, "{}", with("availability"));
    // Were their answers not heard, the night shift would be written off after 30 days.
    assert!(with("storage_overhead") > 3.4, "{}", with("storage_overhead"));
}

#[test]
fn senseless_flags_are_usage_errors() {
    let short = trace(20, 10, |_, _| true);
    for flags in ["--fragments 2", "--train-days 2 --fragments 16", "--train-days 2 --fragments 2 --candidates 21"] {
        assert!(try_run(&format!("simulate place --trace {} {flags}", short.path().display())).unwrap_err().is_usage());
    }
}

#[test]
#[ignore = "needs P2PFS_TEST_TRACE to name the Skype trace, which is not in this repository"]
fn placement_and_mail_match_the_reference_on_the_skype_trace() {
    let path = std::env::var("P2PFS_TEST_TRACE").expect("P2PFS_TEST_TRACE is not set");
    let place = |(data, fragments), strategy| {
        let flags = format!("--data {data} --fragments {fragments} --strategy {strategy}");
        run(&format!("simulate place --trace {path} {flags}"))("availability")
    };
    for (code, random, mean, best) in
        [((1, 2), 0.784, 0.984, 0.984), ((1, 3), 0.897, 0.997, 0.997), ((4, 8), 0.705, 0.953, 0.956)]
    {
        assert!((place(code, "random") - random).abs() <= 0.02 && (place(code, "mean") - mean).abs() <= 0.02);
        assert!(place(code, "default") >= best - 0.005, "{code:?}");
    }
    assert!(place((1, 3), "default") >= 0.99 && place((1, 5), "random") < 0.99);
    for (peers, delivered) in [(0, 0.40), (1, 0.64), (5, 0.95)] {
        let found = run(&format!("simulate mail --trace {path} --synchro-peers {peers}"))("delivered_fraction");
        assert!((found - delivered).abs() <= 0.04, "{found} with {peers}");
    }
}
