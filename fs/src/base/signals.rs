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
    idle_rounds: AtomicU64,
}

#[derive(Default)]
struct Flags {
    stop: bool,
    woken: bool,
}

impl Signals {
    /// Asks for a round of maintenance now.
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

    /// How many rounds of maintenance have freed nothing.
    pub fn idle_rounds(&self) -> u64 {
        self.idle_rounds.load(Ordering::Acquire)
    }

    pub fn note_idle_round(&self) {
        self.idle_rounds.fetch_add(1, Ordering::AcqRel);
    }

    /// Sleeps for `time`, or with `until_woken` only until [`Self::wake`]. Returns false once the volume is closing.
    pub fn pause(&self, time: Duration, until_woken: bool) -> bool {
        let mut flags = self.flags.lock();
        self.signalled.wait_while_for(&mut flags, |flags| !(flags.stop || until_woken && flags.woken), time);
        flags.woken &= !until_woken;
        !flags.stop
    }
}
