//! A volume's two background threads. Syncing has its own, because a promise rests on it and compaction can be slow.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::{Error, Result, Volume};

/// What was closed is on disk within 5 s. This leaves the disk the rest of that.
const SYNC_INTERVAL: Duration = Duration::from_secs(2);
const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// How long a file that stays open may keep a dirty range in memory.
const DIRTY_AGE: Duration = Duration::from_secs(2);
/// Even a little garbage is compacted away once the volume has been quiet for this long.
const QUIET: Duration = Duration::from_secs(10);
const MIN_QUIET_GARBAGE: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct Upkeep {
    signals: Mutex<Signals>,
    signalled: Condvar,
    threads: Mutex<Vec<JoinHandle<()>>>,
    fruitless_rounds: AtomicU64,
}

#[derive(Default)]
struct Signals {
    stop: bool,
    nudged: bool,
}

impl Upkeep {
    /// Asks for a round of tidying now.
    pub fn nudge(&self) {
        self.signals.lock().nudged = true;
        self.signalled.notify_all();
    }

    pub fn stop(&self) {
        self.signals.lock().stop = true;
        self.signalled.notify_all();
        for thread in std::mem::take(&mut *self.threads.lock()) {
            let _ = thread.join();
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.signals.lock().stop
    }

    /// Counts the rounds of tidying that freed nothing.
    pub fn fruitless_rounds(&self) -> u64 {
        self.fruitless_rounds.load(Ordering::Acquire)
    }

    /// Sleeps, and says whether to go on.
    fn pause(&self, time: Duration, until_nudged: bool) -> bool {
        let mut signals = self.signals.lock();
        self.signalled.wait_while_for(&mut signals, |signals| !(signals.stop || until_nudged && signals.nudged), time);
        signals.nudged &= !until_nudged;
        !signals.stop
    }
}

impl Volume {
    /// Returns once a change could be made, and so never if the volume is stuck.
    pub fn wait_until_responsive(&self) {
        drop(self.write_lock.lock());
    }

    pub(crate) fn start_upkeep(self: &Arc<Self>) -> Result<()> {
        for (name, work) in [("sync", Self::keep_synced as fn(&Self)), ("tidy", Self::keep_tidy)] {
            let volume = self.clone();
            self.upkeep.threads.lock().push(thread::Builder::new().name(name.into()).spawn(move || work(&volume))?);
        }
        Ok(())
    }

    fn keep_synced(&self) {
        while self.upkeep.pause(SYNC_INTERVAL, false) {
            self.readers.rest();
            if let Err(error) = self.db.sync_if_written() {
                tracing::error!("cannot put the latest changes on disk: {error}");
            }
        }
    }

    fn keep_tidy(&self) {
        let (mut last_work, mut last_error, mut pause) = (Instant::now(), None, TIDY_INTERVAL);
        while self.upkeep.pause(pause, true) {
            let outcome = self.tidy(last_work.elapsed() > QUIET);
            // Asking forgets a refusal once there is room again.
            self.refusing_writes_since();
            if outcome == Ok(true) {
                last_work = Instant::now();
            } else {
                self.upkeep.fruitless_rounds.fetch_add(1, Ordering::AcqRel);
            }
            pause = if outcome == Ok(true) && !self.has_room() { Duration::ZERO } else { TIDY_INTERVAL };
            let error = outcome.err();
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!("cannot tidy the cache: {error}");
            }
            last_error = error;
        }
    }

    /// One round of all background work. Says whether it freed anything.
    fn tidy(&self, quiet: bool) -> Result<bool> {
        // RocksDB goes on writing to the files that it has open, and would not notice.
        if self.db.path().try_exists().is_ok_and(|exists| !exists) {
            return Err(self.db.note_damage(Error::damaged("the local database (its directory is missing)")));
        }
        if self.db.has_failed() && !self.revive()? {
            return Ok(false);
        }
        let flushed = self.flush_older_than(DIRTY_AGE).and(self.db.rest(false));
        let short = self.cache.is_tight() || !self.disk_has_room();
        let mut freed = self.finish_unfinished()? | self.sweep(short)? | self.evict_for_room()?;
        let cleared = self.clear_segments(!self.disk_has_room());
        let worth_it = quiet && self.freed_bytes.load(Ordering::Relaxed) > MIN_QUIET_GARBAGE;
        freed |= self.give_back_space(worth_it || !self.disk_has_room())?;
        let started = Instant::now();
        while started.elapsed() < TIDY_INTERVAL / 4 && self.rechunk_quiet()? {}
        flushed.and(cleared).map(|cleared| freed | cleared)
    }
}
