//! What happened in one run: lines for a person to read, a hash of everything, and the final report.
//!
//! It all goes to standard output at once, so the parent process has it however this one ends.

use std::fmt::Display;
use std::path::Path;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::os;

/// A thread that spins without blocking stops the virtual clock, so only real time can end such a run.
const REAL_TIME_LIMIT: Duration = Duration::from_secs(900);

/// The last line of a run's output.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub history_hash: String,
    pub violations: u64,
    pub faults: u64,
    pub restores: u64,
    pub virtual_days: f64,
}

#[derive(Default)]
struct History {
    hasher: blake3::Hasher,
    report: Report,
    /// The directory of the disks. It differs from run to run, and is left out of messages.
    root: String,
}

fn history() -> MutexGuard<'static, History> {
    static HISTORY: LazyLock<Mutex<History>> = LazyLock::new(Mutex::default);
    HISTORY.lock().unwrap_or_else(PoisonError::into_inner)
}

/// From now on a panic on any thread is a violation.
pub fn begin(root: &Path) {
    history().root = format!("{}/", root.display());
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = os::unscheduled(std::backtrace::Backtrace::capture);
        if backtrace.status() == std::backtrace::BacktraceStatus::Captured {
            os::unscheduled(|| eprintln!("{backtrace}"));
        }
        violation(panic)
    }));
    std::thread::spawn(|| {
        std::thread::sleep(REAL_TIME_LIMIT);
        println!("VIOLATION: the run has not ended after {REAL_TIME_LIMIT:?} of real time");
        os::exit(1)
    });
}

/// The virtual time, as it begins each line.
pub fn timestamp() -> String {
    let (seconds, milliseconds) = (os::now().as_secs(), os::now().subsec_millis());
    let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    format!("{days:3}d {hours:02}:{minutes:02}:{:02}.{milliseconds:03}", seconds % 60)
}

pub fn note(event: impl Display) {
    let line = format!("{} {event}", timestamp()).replace(&history().root, "");
    absorb(line.as_bytes());
    os::unscheduled(|| println!("{line}"));
}

pub fn fault(event: impl Display) {
    history().report.faults += 1;
    note(format_args!("fault: {event}"));
}

/// Notes how a command ended, and returns its result. Commands may fail while there are faults.
pub fn outcome<T>(command: impl Display, result: anyhow::Result<T>) -> Option<T> {
    match &result {
        Ok(_) => note(command),
        Err(error) => note(format_args!("{command}: failed: {error:#}")),
    }
    result.ok()
}

pub fn count_restore() {
    history().report.restores += 1;
}

/// Adds to the hash without printing.
pub fn absorb(bytes: &[u8]) {
    history().hasher.update(bytes);
}

/// Ends the run because a rule is broken.
pub fn violation(what: impl Display) -> ! {
    end(Some(&what))
}

pub fn end(violation: Option<&dyn Display>) -> ! {
    if let Some(violation) = violation {
        note(format_args!("VIOLATION: {violation:#}"));
    }
    absorb(&os::schedule_digest().to_le_bytes());
    let mut history = history();
    history.report.history_hash = history.hasher.finalize().to_hex()[..32].into();
    history.report.violations = violation.is_some().into();
    history.report.virtual_days = os::now().as_secs_f64() / 86_400.0;
    println!("{}", serde_json::to_string(&history.report).expect("a report is plain data"));
    os::exit(0)
}
