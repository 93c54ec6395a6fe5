//! Noticing that the disk with the state directory fails calls, or has stopped answering them.
//!
//! A call that hangs cannot report itself. So each thread counts its entries to the disk and its returns, which costs
//! two stores, and whoever calls [`longest_wait`] now and then sees a count that stands still.
//!
//! The counts are the whole process's. They serve reports, and nothing in a volume depends on them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A failure is reported until the same file has been written after all, or for this long.
const FAILURE_LASTS: Duration = Duration::from_secs(90);
/// A failure that the node works around, and that no later call is sure to disprove, is reported for this long.
const PASSING_FAILURE_LASTS: Duration = Duration::from_secs(10);
const MAX_FAILURES: usize = 64;

struct Watched {
    /// It is odd while the thread is in a call.
    count: Weak<AtomicU64>,
    seen: (u64, Instant),
}

static THREADS: Mutex<Vec<Watched>> = Mutex::new(Vec::new());
/// Each has its cause, and the time until which it is reported.
static FAILURES: Mutex<BTreeMap<PathBuf, (String, Instant)>> = Mutex::new(BTreeMap::new());

thread_local! {
    static COUNT: Arc<AtomicU64> = {
        let (count, mut threads) = (Arc::default(), THREADS.lock());
        threads.retain(|thread| thread.count.strong_count() > 0);
        threads.push(Watched { count: Arc::downgrade(&count), seen: (0, Instant::now()) });
        count
    };
}

/// Runs a call that waits for nothing but the disk.
pub fn watched<T>(call: impl FnOnce() -> T) -> T {
    COUNT.with(|count| {
        let before = count.load(Ordering::Relaxed);
        count.store(before | 1, Ordering::Relaxed);
        let outcome = call();
        // Two more keeps the count odd if this call is inside another.
        count.store(count.load(Ordering::Relaxed) + 1 + before % 2, Ordering::Relaxed);
        outcome
    })
}

/// Like [`watched`], and remembers whether the call on `path` failed.
pub fn recorded<T, E: Display>(path: &Path, call: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    let outcome = watched(call);
    match &outcome {
        Ok(_) => note_success(path),
        Err(error) => note_failure(path, error),
    }
    outcome
}

pub fn note_failure(path: &Path, error: impl Display) {
    note(path.into(), error, FAILURE_LASTS);
}

/// This is for a failed read, and for a failed write to a file that the node can do without.
pub fn note_passing_failure(path: &Path, error: impl Display) {
    note(path.join("passing"), error, PASSING_FAILURE_LASTS);
}

fn note(key: PathBuf, error: impl Display, lasts: Duration) {
    let mut failures = FAILURES.lock();
    failures.retain(|_, (_, until)| Instant::now() < *until);
    if failures.len() < MAX_FAILURES {
        failures.insert(key, (error.to_string(), Instant::now() + lasts));
    }
}

pub fn note_success(path: &Path) {
    FAILURES.lock().remove(path);
}

/// A failure under `dir` that still stands.
pub fn failure_under(dir: &Path) -> Option<String> {
    let failures = FAILURES.lock();
    let standing = failures.iter().filter(|(path, (_, until))| path.starts_with(dir) && Instant::now() < *until);
    standing.map(|(_, failure)| failure).max_by_key(|(_, until)| *until).map(|(error, _)| error.clone())
}

/// For how long the oldest call has been seen to wait, by this and earlier calls of this function.
pub fn longest_wait() -> Duration {
    let wait = |thread: &mut Watched| {
        let count = thread.count.upgrade()?.load(Ordering::Relaxed);
        if count != thread.seen.0 {
            thread.seen = (count, Instant::now());
        }
        (count % 2 == 1).then(|| thread.seen.1.elapsed())
    };
    THREADS.lock().iter_mut().filter_map(wait).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_counts_as_waiting_until_its_outermost_call_returns() {
        let is_waiting = || COUNT.with(|count| count.load(Ordering::Relaxed) % 2 == 1);
        assert!(watched(|| watched(is_waiting) && is_waiting()));
        assert!(!is_waiting());
    }

    #[test]
    fn a_failure_stands_until_the_same_file_is_written() {
        let (dir, file) = (Path::new("/watched"), Path::new("/watched/file"));
        assert!(recorded(file, || Err::<(), _>("it broke")).is_err());
        note_success(Path::new("/watched/other"));
        assert_eq!(failure_under(dir).as_deref(), Some("it broke"));
        assert!(recorded(file, || Ok::<_, &str>(())).is_ok());
        assert_eq!(failure_under(dir), None);
    }
}
