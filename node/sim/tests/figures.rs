//! The simulator against figures that were calculated apart from it, and the default policy against its rivals.

mod harness;

use harness::{FILE_SHARING, TESTBED, run};

#[track_caller]
fn assert_near(actual: f64, expected: f64, margin: f64) {
    assert!((actual - expected).abs() <= margin, "{actual} is not within {margin} of {expected}");
}

/// Each row is a detector, with its availability, repairs an object a day and accuracy.
fn assert_detectors(model: &str, copies: usize, rows: [(&str, f64, f64, Option<f64>); 4]) {
    for (detector, availability, repairs, accuracy) in rows {
        let figure = run(&format!("simulate detect {model} --data 1 --fragments {copies} --detector {detector}"));
        assert_near(figure("availability"), availability, 0.015);
        assert_near(figure("repairs_per_object_day"), repairs, 0.12 * repairs);
        if let Some(accuracy) = accuracy {
            assert_near(figure("accuracy"), accuracy, 0.04);
        }
    }
}

#[test]
fn detectors_match_the_reference_for_file_sharing() {
    assert_detectors(
        FILE_SHARING,
        7,
        [
            ("oracle", 0.8945, 0.1291, Some(1.0)),
            ("protector", 0.9000, 0.1354, Some(0.707)),
            ("timeout:60h", 0.8931, 0.1302, Some(0.701)),
            ("timeout:120h", 0.8689, 0.1114, Some(0.551)),
        ],
    );
}

#[test]
fn detectors_match_the_reference_for_a_testbed() {
    assert_detectors(
        TESTBED,
        4,
        [
            ("oracle", 0.9939, 0.0201, Some(1.0)),
            ("protector", 0.9937, 0.0246, Some(0.784)),
            ("timeout:60h", 0.9994, 0.0555, None),
            ("timeout:120h", 0.9973, 0.0388, None),
        ],
    );
}

#[test]
fn lazy_repair_matches_the_reference() {
    for (policy, repairs, live, below_k, highest_down, survival) in
        [("threshold:16", 4.018, 22.05, 1.8e-5, 0.24, 0.845), ("sampled:12", 5.069, 25.03, 1.6e-8, 0.35, 0.955)]
    {
        let flags = |down: f64| format!("--policy {policy} --data 8 --fragments 32 --down {down} --up 0.1");
        let plan = |down| run(&format!("plan {}", flags(down)));
        for figure in [plan(0.2), run(&format!("simulate repair {}", flags(0.2)))] {
            assert_near(figure("repairs_per_round"), repairs, 0.02 * repairs);
            assert_near(figure("mean_live"), live, 0.02 * live);
        }
        assert_near(plan(0.2)("below_k_probability"), below_k, 0.02 * below_k);
        assert_near(plan(0.2)("survives_half_probability"), survival, 0.02 * survival);
        assert!(plan(highest_down)("below_k_probability") < 1e-4);
        assert!(plan(highest_down + 0.01)("below_k_probability") > 1e-4);
    }
}

#[test]
fn the_simulator_and_the_chain_agree_where_packs_are_often_lost() {
    for policy in ["eager", "threshold:5", "sampled:4"] {
        let flags = format!("--policy {policy} --data 4 --fragments 8 --down 0.3 --up 0.2");
        let (plan, simulated) = (run(&format!("plan {flags}")), run(&format!("simulate repair {flags} --rounds 400")));
        for key in ["repairs_per_round", "mean_live"] {
            assert_near(simulated(key), plan(key), 0.02 * plan(key));
        }
    }
}

#[test]
fn plan_finds_the_least_n() {
    let figure = run("plan --availability 0.27219 --data 6 --target 0.9");
    assert_eq!([figure("data"), figure("fragments")], [6.0, 32.0]);
    assert_near(figure("availability"), 0.9032, 1e-4);
}

#[test]
fn the_default_policy_loses_and_moves_no_more_than_with_an_oracle() {
    for model in [FILE_SHARING, TESTBED] {
        for cache in ["", "--cached"] {
            let group = |flags| run(&format!("simulate group {model} {cache} --peers 400 --packs 40 {flags}"));
            let (default, oracle, eager) = (group(""), group("--detector oracle"), group("--policy eager"));
            let bytes = "repair_bytes_per_stored_byte";
            assert!(default("lost_fraction") <= oracle("lost_fraction"));
            assert!(default(bytes) <= 1.05 * oracle(bytes));
            assert!(default(bytes) <= 0.5 * eager(bytes));
            assert!(default("availability") >= oracle("availability") - 0.02);
        }
    }
}

#[test]
fn packs_are_lost_when_the_detector_never_notices() {
    let flags = "--data 4 --fragments 8 --peers 200 --packs 40 --days 200 --detector timeout:1y";
    let figure = run(&format!("simulate group {FILE_SHARING} {flags}"));
    assert_eq!(figure("repair_bytes_per_stored_byte"), 0.0);
    assert_eq!(figure("lost_fraction"), 1.0);
}
