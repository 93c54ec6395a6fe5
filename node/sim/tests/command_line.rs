//! Flags, files and reports.

mod harness;

use std::time::Duration;

use harness::{FILE_SHARING, TESTBED, run, try_run};
use p2pfs_sim::{Error, Plan, Report, parse_duration};

const DAY: u32 = 86_400;

fn small_runs() -> [String; 3] {
    [
        format!("simulate detect {FILE_SHARING} --data 2 --fragments 8 --peers 60 --objects 20 --days 9"),
        "simulate repair --policy sampled:3 --data 2 --fragments 6 --down 0.1 --up 0.1 --rounds 20".to_owned(),
        format!("simulate group {TESTBED} --peers 30 --packs 10 --days 20 --hours 8"),
    ]
}

fn replay(trace: &str, flags: &str) -> Result<Report, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    try_run(&format!("simulate group --trace {} {flags}", file.path().display()))
}

#[test]
fn the_seed_decides_the_output() {
    for line in small_runs() {
        let with_seed = |seed: u64| try_run(&format!("{line} --seed {seed}")).unwrap();
        assert_eq!(with_seed(4), with_seed(4));
        assert_ne!(with_seed(4), with_seed(5));
    }
}

#[test]
fn every_simulation_plots() {
    for line in small_runs() {
        let file = tempfile::NamedTempFile::new().unwrap();
        try_run(&format!("{line} --svg {}", file.path().display())).unwrap();
        let svg = std::fs::read_to_string(file).unwrap();
        assert!(svg.starts_with("<svg") && svg.contains("<polyline") && !svg.contains("NaN"));
    }
}

#[test]
fn an_office_that_sleeps_at_nights_and_weekends_causes_no_repair() {
    let working_days = || (0..84).filter(|day| day % 7 < 5);
    let hours: String = working_days().map(|day| format!(" {} {}", day * DAY, day * DAY + DAY / 3)).collect();
    let desktops = (0..20).map(|host| format!("desktop{host} {}{hours}\n", working_days().count()));
    let servers = (0..10).map(|host| format!("server{host} 1 0 {}\n", 84 * DAY));
    let trace: String = desktops.chain(servers).collect();
    let moved = |policy| {
        let flags = format!("--data 4 --fragments 8 --packs 20 --warm-up 0 --cached --policy {policy}");
        replay(&trace, &flags).unwrap().get("repair_bytes_per_stored_byte").unwrap()
    };
    assert_eq!(moved("default"), 0.0);
    assert!(moved("eager") > 1.0);
}

#[test]
fn a_broken_trace_is_reported_with_its_line() {
    for line in ["b", "b 2 0 9", "b 1 9 0", "b 1 0 soon", "b 1 0 NaN"] {
        let error = replay(&format!("a 1 0 9\n{line}"), "").unwrap_err();
        assert!(!error.is_usage() && error.to_string().contains("line 2"), "{error}");
    }
    assert!(replay("", "").is_err());
}

#[test]
fn senseless_flags_are_usage_errors() {
    for line in [
        "plan --data 4",
        "plan --availability 1.5 --data 4",
        "plan --availability 0.5 --data 4 --down 0.1",
        "plan --policy default --data 4 --fragments 8 --down 0.1 --up 0.1",
        "simulate repair --policy eager --data 9 --fragments 8 --down 0.1 --up 0.1",
        "simulate repair --policy sampled:9 --data 4 --fragments 8 --down 0.1 --up 0.1",
        "simulate repair --policy eager --data 4 --fragments 8 --down NaN --up 0.1",
        "simulate group",
        "simulate group --mttf 0s --mttr 1h --lifetime 9d",
        "simulate group --mttf 1d --mttr 1d --lifetime 1h",
        "simulate group --mttf 1ms --mttr 1ms --lifetime 9d",
        "simulate group --mttf 1d --mttr 1d --lifetime 9d --interval 1ms",
    ] {
        assert!(try_run(line).unwrap_err().is_usage(), "{line}");
    }
}

#[test]
fn an_unreachable_target_is_a_failure_but_not_of_usage() {
    assert!(!try_run("plan --availability 0.001 --data 8 --target 0.99").unwrap_err().is_usage());
}

#[test]
fn plan_is_bare_without_flags_and_has_a_default_target() {
    assert!(Plan::default().is_bare());
    assert_eq!(run("plan --availability 0.9 --data 1")("fragments"), 2.0);
}

#[test]
fn times_read_with_their_units() {
    for (text, millis) in
        [("200ms", 200), ("30s", 30_000), ("1.5 h", 5_400_000), ("4.6h", 16_560_000), ("2w", 1_209_600_000), ("0", 0)]
    {
        assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
    }
    for text in ["", "5", "h", "-1s", "1e9s", "1.2.3s", "3 fortnights", "99999999999999999999y"] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}
