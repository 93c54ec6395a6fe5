//! Noticing that the disk with the state directory fails calls, or has stopped answering them.
//!
//! A call that hangs cannot report itself. So each thread counts its entries to the disk and its returns, which costs
//! two stores, and whoever calls [`longest_wait`] now and then sees a count that stands still.
//!
//! The counts are the whole process's. They serve reports, and nothing in a volume depends on them.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A failure is reported for this long. While one lasts, retries and trial writes keep meeting it.
const FAILURE_LASTS: Duration = Duration::from_secs(5);

struct Watched {
    /// It is odd while the thread is in a call.
    count: Weak<AtomicU64>,
    seen: (u64, Instant),
}

static THREADS: Mutex<Vec<Watched>> = Mutex::new(Vec::new());
static LAST_FAILURE: Mutex<Option<(String, Instant)>> = Mutex::new(None);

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

/// Like [`watched`], and remembers a failure.
pub fn recorded<T, E: Display>(call: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    watched(call).inspect_err(|error| note_failure(error))
}

/// Does work that a disk may hold up for ever on a thread of its own. After `patience` it gives `None`, and the work
/// goes on in the background.
pub fn within<T: Send + 'static>(patience: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::Builder::new().name("disk-call".into()).spawn(move || sender.send(work())).ok()?;
    receiver.recv_timeout(patience).ok()
}

pub fn note_failure(error: impl Display) {
    *LAST_FAILURE.lock() = Some((error.to_string(), Instant::now()));
}

pub fn recent_failure() -> Option<String> {
    LAST_FAILURE.lock().clone().filter(|(_, at)| at.elapsed() < FAILURE_LASTS).map(|(error, _)| error)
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
}
