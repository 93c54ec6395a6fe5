//! Runs a command line as `p2pfs` would.

use clap::Parser;
use p2pfs_sim::{Error, Plan, Report, Simulation};

/// Protector's two models of churn.
pub const FILE_SHARING: &str = "--mttf 4.6h --mttr 12.3h --lifetime 58d";
pub const TESTBED: &str = "--mttf 8.5d --mttr 3.5d --lifetime 200d";

#[derive(Parser)]
enum Command {
    #[command(subcommand)]
    Simulate(Simulation),
    Plan(Plan),
}

pub fn try_run(line: &str) -> Result<Report, Error> {
    match Command::try_parse_from(format!("p2pfs {line}").split_whitespace()) {
        Ok(Command::Simulate(simulation)) => simulation.run(),
        Ok(Command::Plan(plan)) => plan.run(),
        Err(error) => Err(Error::Usage(error.to_string())),
    }
}

/// Runs a command that must succeed, and returns a look-up of its figures.
pub fn run(line: &str) -> impl Fn(&str) -> f64 + use<> {
    let json = serde_json::to_value(try_run(line).unwrap()).unwrap();
    move |key| json[key].as_f64().unwrap()
}
