//! Runs whole groups of nodes in virtual time, with a workload and faults drawn from a seed.
//!
//! `os` makes real threads deterministic. `network` and `machine` put nodes on it. `world` draws what happens, and
//! checks the outcome against `model`. `runner` gives each seed a process of its own.

mod disks;
mod files;
mod history;
mod logging;
mod machine;
mod model;
mod network;
mod os;
mod runner;
mod world;

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "scripts/simulate", about)]
struct Arguments {
    /// Run this seed
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Run the seeds from A to B, both included
    #[arg(long, value_name = "A..B", value_parser = parse_range, default_value = "1..10")]
    seeds: RangeInclusive<u64>,
    /// Print one JSON object with the totals
    #[arg(long)]
    json: bool,
    /// Print the whole history to standard error, also of a seed that passes
    #[arg(long)]
    history: bool,
    /// Print the nodes' logs within the history
    #[arg(long)]
    log: bool,
    /// Run this many seeds at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<std::num::NonZeroUsize>,
    #[command(flatten)]
    overrides: world::Overrides,
    /// Makes this the process that runs one seed, with its disks in this directory.
    #[arg(long, hide = true, requires = "seed")]
    child: Option<PathBuf>,
    #[arg(long, hide = true, default_value = "0")]
    slot: usize,
}

fn parse_range(text: &str) -> Result<RangeInclusive<u64>, String> {
    let range = text.split_once("..").and_then(|(first, last)| Some(first.parse().ok()?..=last.parse().ok()?));
    range.filter(|range| !range.is_empty()).ok_or("write the first and the last seed, such as 1..50".into())
}

fn main() -> anyhow::Result<ExitCode> {
    let arguments = Arguments::parse();
    let (Some(root), Some(seed)) = (&arguments.child, arguments.seed) else { return runner::run(&arguments) };
    os::prepare_process(arguments.slot)?;
    history::begin(root);
    logging::install(arguments.log)?;
    os::start(seed);
    world::run(seed, root, arguments.overrides);
    history::end(None)
}
