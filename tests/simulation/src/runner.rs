//! Runs each seed in a child process, and adds up their reports.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::Serialize;

use crate::history::Report;
use crate::{Arguments, os};

/// How much of a failing seed's history is printed.
const LAST_LINES: usize = 40;

#[derive(Serialize)]
struct Totals {
    #[serde(flatten)]
    report: Report,
    seeds: usize,
    failed_seeds: Vec<u64>,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    os::disable_address_randomization();
    let seeds = Mutex::new(arguments.seed.map_or(arguments.seeds.clone(), |seed| seed..=seed));
    let jobs = arguments.jobs.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    // Two simulations that run side by side should not both start on the first CPU.
    let first_slot = std::process::id() as usize;
    let reports = Mutex::new(BTreeMap::new());
    let work = |job| -> Result<()> {
        while let Some(seed) = Some(seeds.lock()).and_then(|mut seeds| seeds.next()) {
            let report = run_seed(arguments, seed, first_slot + job)?;
            reports.lock().insert(seed, report);
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs).map(|job| scope.spawn(move || work(job))).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker does not panic"))
    })?;

    let totals = add_up(&reports.into_inner());
    if arguments.json {
        println!("{}", serde_json::to_string_pretty(&totals)?);
    } else if totals.seeds > 1 {
        println!("{} seeds: {}", totals.seeds, describe(&totals.report));
    }
    Ok(if totals.failed_seeds.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run_seed(arguments: &Arguments, seed: u64, slot: usize) -> Result<Report> {
    let parent = Some(Path::new("/dev/shm")).filter(|dir| dir.is_dir()).unwrap_or(Path::new("/tmp"));
    let disks = tempfile::Builder::new().prefix("p2pfs-simulation-").tempdir_in(parent)?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args([format!("--seed={seed}"), format!("--slot={slot}")]).arg("--child").arg(disks.path());
    command.args(arguments.log.then_some("--log")).args(arguments.overrides.flags());
    let started = Instant::now();
    let output = command.stderr(Stdio::inherit()).output().context("cannot start the process for a seed")?;

    let text = String::from_utf8_lossy(&output.stdout);
    let mut lines: Vec<&str> = text.lines().collect();
    let died = format!("VIOLATION: the run ended with {}", output.status);
    let report = lines.last().and_then(|last| serde_json::from_str(last).ok()).inspect(|_| _ = lines.pop());
    let report = report.unwrap_or_else(|| {
        lines.push(&died);
        Report { violations: 1, ..Report::default() }
    });
    if arguments.history || arguments.log {
        eprintln!("{}", lines.join("\n"));
    } else if report.violations > 0 {
        let replay = [vec![format!("--seed {seed} --history")], arguments.overrides.flags()].concat().join(" ");
        let last = lines[lines.len().saturating_sub(LAST_LINES)..].join("\n");
        eprintln!("{last}\nReplay it with: scripts/simulate {replay}");
    }
    if !arguments.json {
        println!("seed {seed}: {} ({:.1?})", describe(&report), started.elapsed());
    }
    Ok(report)
}

fn add_up(reports: &BTreeMap<u64, Report>) -> Totals {
    let sum = |count: fn(&Report) -> u64| reports.values().map(count).sum();
    let hashes: String = reports.values().map(|report| report.history_hash.as_str()).collect();
    let report = Report {
        history_hash: if reports.len() == 1 { hashes } else { blake3::hash(hashes.as_bytes()).to_hex()[..32].into() },
        violations: sum(|report| report.violations),
        faults: sum(|report| report.faults),
        restores: sum(|report| report.restores),
        virtual_days: reports.values().map(|report| report.virtual_days).sum(),
    };
    let failed_seeds = reports.iter().filter(|(_, report)| report.violations > 0).map(|(&seed, _)| seed).collect();
    Totals { report, seeds: reports.len(), failed_seeds }
}

fn describe(report: &Report) -> String {
    let Report { history_hash, violations, faults, restores, virtual_days } = report;
    format!(
        "{violations} violations, {faults} faults, {restores} restores, {virtual_days:.1} days, hash {history_hash}"
    )
}
