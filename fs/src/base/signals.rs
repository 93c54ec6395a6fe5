//! How the rest of a volume signals its background threads.
//!
//! A writer that waits for space wakes the maintenance thread, and watches whether its rounds still free anything. Long
//! loops check here whether the volume is closing.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Signals {
    flags: Mutex<Flags>,
    signalled: Condvar,
    fruitless_rounds: AtomicU64,
}

#[derive(Default)]
struct Flags {
    stop: bool,
    woken: bool,
}

impl Signals {
    /// Asks for a round of tidying now.
    pub fn wake(&self) {
        self.flags.lock().woken = true;
        self.signalled.notify_all();
    }

    pub fn stop(&self) {
        self.flags.lock().stop = true;
        self.signalled.notify_all();
    }

    pub fn is_stopping(&self) -> bool {
        self.flags.lock().stop
    }

    /// Counts the rounds of tidying that freed nothing.
    pub fn fruitless_rounds(&self) -> u64 {
        self.fruitless_rounds.load(Ordering::Acquire)
    }

    pub fn note_fruitless_round(&self) {
        self.fruitless_rounds.fetch_add(1, Ordering::AcqRel);
    }

    /// Sleeps, and says whether to go on.
    pub fn pause(&self, time: Duration, until_woken: bool) -> bool {
        let mut flags = self.flags.lock();
        self.signalled.wait_while_for(&mut flags, |flags| !(flags.stop || until_woken && flags.woken), time);
        flags.woken &= !until_woken;
        !flags.stop
    }
}
