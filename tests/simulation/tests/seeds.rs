//! Runs a few seeds.

mod common;

use common::simulate;

#[test]
fn seeds_break_no_rule_and_give_the_same_history_with_or_without_logs() {
    let first = simulate(&["--seeds", "1..4"]);
    assert_eq!(first, simulate(&["--seeds", "1..4", "--log"]));
    assert_eq!(first["violations"], 0);
    assert!(first["faults"].as_u64() >= Some(40) && first["restores"].as_u64() >= Some(4), "{first}");
}
