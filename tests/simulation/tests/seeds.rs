//! Runs a few seeds through the executable, as `scripts/simulate` does.

use std::process::Command;

use serde_json::Value;

fn simulate(arguments: &[&str]) -> Value {
    let output = Command::new(env!("CARGO_BIN_EXE_p2pfs-simulation")).args(arguments).arg("--json").output().unwrap();
    assert!(output.status.success(), "{arguments:?}:\n{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn seeds_break_no_rule_and_give_the_same_history_with_or_without_logs() {
    let first = simulate(&["--seeds", "1..4"]);
    assert_eq!(first, simulate(&["--seeds", "1..4", "--log"]));
    assert_eq!(first["violations"], 0);
    assert!(first["faults"].as_u64() >= Some(40) && first["restores"].as_u64() >= Some(4), "{first}");
}
