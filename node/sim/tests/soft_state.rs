//! Offers and mail in whole groups.

#[expect(dead_code, reason = "these tests need only part of the harness")]
mod harness;

use std::fmt::Write;

use harness::{run, try_run};

#[track_caller]
fn assert_near(found: f64, wanted: f64, share: f64) {
    assert!((found / wanted - 1.0).abs() <= share, "{found} is not within {share} of {wanted}");
}

#[test]
fn offers_keep_their_density_and_goodness_under_churn_and_crashes() {
    for (density, goodness, crashes) in [(0.05, 0.8, 0.5), (0.02, 0.9, 1.0), (0.1, 0.6, 1.0)] {
        let flags = format!("--density {density} --goodness {goodness} --crash-fraction {crashes}");
        let figure = run(&format!("simulate offers --peers 1000 --days 0.5 {flags}"));
        assert_near(figure("mean_density"), density, 0.1);
        assert_near(figure("variance_ratio"), 1.0, 0.15);
        assert!(figure("valid_fraction") >= goodness - 0.05, "{flags}: {}", figure("valid_fraction"));
        assert!(figure("sum_error") < 0.05, "{}", figure("sum_error"));
    }
}

#[test]
fn junk_comes_from_crashes_and_goes_by_flushes() {
    let valid = |flags| run(&format!("simulate offers --peers 200 --density 0.2 {flags}"))("valid_fraction");
    assert_eq!(valid("--crash-fraction 0 --goodness 0.01"), 1.0);
    assert!(valid("--crash-fraction 1 --goodness 0.01") < 0.65);
}

#[test]
fn samples_follow_capacity_and_clients_are_offered_like_the_rest() {
    let figure = run("simulate offers --peers 400 --density 0.1 --capacity-ratio 3 --clients 0.3 --days 0.5");
    assert_near(figure("load_ratio"), 3.0, 0.1);
    assert_near(figure("mean_density"), 0.1, 0.1);
}

#[test]
fn the_node_s_own_density_is_one_in_a_small_group_and_bounds_the_sample_in_a_large_one() {
    assert_eq!(run("simulate offers --peers 50 --days 0.5")("mean_density"), 1.0);
    for peers in [200, 1000] {
        assert_near(run(&format!("simulate offers --peers {peers} --days 0.5"))("mean_sample"), 48.0, 0.15);
    }
}

#[test]
fn messages_for_each_node_grow_no_faster_than_the_logarithm_of_the_group() {
    let [small, large] = [100, 1000].map(|peers| run(&format!("simulate messages --peers {peers} --days 0.25")));
    for kind in ["messages_per_node_hour", "heartbeats", "offers", "sums", "mail"] {
        let (small, large) = (small(kind), large(kind));
        assert!(small > 0.0 && large / small <= 1000f64.ln() / 100f64.ln(), "{kind}: {small} and {large}");
    }
    assert!(large("busiest_node") < 1.5 * large("messages_per_node_hour"), "some node is a hot spot");
}

#[test]
fn synchro_peers_carry_mail_between_shifts_that_never_meet() {
    // Three shifts of 7 hours, and one host in four always on.
    let mut trace = String::new();
    for host in 0..400 {
        let hours = if host % 4 == 3 { (0, 24) } else { (host % 4 * 8, host % 4 * 8 + 7) };
        let day = |day: i32| format!(" {} {}", (day * 24 + hours.0) * 3600, (day * 24 + hours.1) * 3600);
        writeln!(trace, "host{host} 20{}", (0..20).map(day).collect::<String>()).unwrap();
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    let with =
        |count| run(&format!("simulate mail --trace {} --letters 4000 --synchro-peers {count}", file.path().display()));
    // A shift worker meets half the hosts, and one that is always on meets those whose shift has not ended: 0.72.
    assert_near(with(0)("delivered_fraction"), 0.75 * 0.5 + 0.25 * 0.72, 0.05);
    assert!(with(5)("delivered_fraction") > 0.97);
    assert!(with(0)("arrived_fraction") < 0.65 && with(5)("arrived_fraction") > 0.85);
}

#[test]
fn the_seed_decides_the_output_and_the_plot_has_numbers() {
    let dir = tempfile::tempdir().unwrap();
    let (trace, plot) = (dir.path().join("trace"), dir.path().join("plot"));
    std::fs::write(&trace, "a 2 0 50 70 90\nb 1 40 80\nc 2 0 10 85 99").unwrap();
    let mail = format!("mail --trace {} --letters 200", trace.display());
    for line in ["offers --peers 90 --days 0.1", "messages --peers 90 --days 0.1", &mail] {
        let with_seed = |seed| try_run(&format!("simulate {line} --seed {seed} --svg {}", plot.display())).unwrap();
        assert!(with_seed(4) == with_seed(4) && with_seed(4) != with_seed(5));
        let svg = std::fs::read_to_string(&plot).unwrap();
        assert!(svg.contains("<polyline") && !svg.contains("NaN"));
    }
}

#[test]
fn senseless_flags_are_usage_errors() {
    for line in [
        "offers --peers 1",
        "offers --density 0",
        "offers --density 1.5",
        "offers --goodness 0",
        "offers --crash-fraction NaN",
        "offers --clients 1",
        "offers --days 1s",
        "offers --peers 100000 --density 1",
        "messages --peers 100000 --days 900",
        "mail",
        "mail --trace nothing --synchro-peers 999",
    ] {
        assert!(try_run(&format!("simulate {line}")).unwrap_err().is_usage(), "{line}");
    }
}
