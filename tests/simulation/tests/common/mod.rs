//! Runs the simulation's executable, as `scripts/simulate` does.

use std::process::Command;

use serde_json::Value;

/// Returns the totals. If a seed breaks a rule, it fails with the end of that seed's history.
pub fn simulate(arguments: &[&str]) -> Value {
    let output = Command::new(env!("CARGO_BIN_EXE_p2pfs-simulation")).args(arguments).arg("--json").output().unwrap();
    assert!(output.status.success(), "{arguments:?}:\n{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}
