//! A volume's two background threads. One syncs the database, and the other does all maintenance.
//!
//! Syncing has a thread of its own because durability is promised within seconds, and a compaction can take longer.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::Volume;
use crate::base::{Error, Result};

/// What was closed is on disk within 5 s. This leaves the disk the rest of that.
const SYNC_INTERVAL: Duration = Duration::from_secs(2);
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a file that stays open may keep a dirty range in memory.
const DIRTY_AGE: Duration = Duration::from_secs(2);
/// Even a little garbage is compacted away once the volume has been quiet for this long.
const QUIET: Duration = Duration::from_secs(10);
const MIN_QUIET_GARBAGE: u64 = 4 << 20;

impl Volume {
    pub(super) fn start_background(self: &Arc<Self>) -> Result<()> {
        for (name, work) in [("sync", Self::sync_loop as fn(&Self)), ("tidy", Self::maintenance_loop)] {
            let volume = self.clone();
            self.threads.lock().push(thread::Builder::new().name(name.into()).spawn(move || work(&volume))?);
        }
        Ok(())
    }

    pub(super) fn stop_background(&self) {
        self.signals.stop();
        for thread in std::mem::take(&mut *self.threads.lock()) {
            let _ = thread.join();
        }
    }

    fn sync_loop(&self) {
        while self.signals.pause(SYNC_INTERVAL, false) {
            self.cache.opened().clear_if_idle();
            if let Err(error) = self.store.db().sync_if_written() {
                tracing::error!("cannot put the latest changes on disk: {error}");
            }
        }
    }

    fn maintenance_loop(&self) {
        let (mut last_work, mut last_error, mut pause) = (Instant::now(), None, MAINTENANCE_INTERVAL);
        while self.signals.pause(pause, true) {
            let outcome = self.maintain(last_work.elapsed() > QUIET);
            // This call clears a recorded refusal once there is space again.
            self.capacity.refusing_writes_since();
            if outcome == Ok(true) {
                last_work = Instant::now();
            } else {
                self.signals.note_idle_round();
            }
            pause =
                if outcome == Ok(true) && !self.capacity.has_room() { Duration::ZERO } else { MAINTENANCE_INTERVAL };
            let error = outcome.err();
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!("cannot tidy the cache: {error}");
            }
            last_error = error;
        }
    }

    /// One round of all background work. Returns whether it freed anything.
    fn maintain(&self, quiet: bool) -> Result<bool> {
        // RocksDB goes on writing to the files that it has open, and would not notice.
        if self.store.db().path().try_exists().is_ok_and(|exists| !exists) {
            return Err(self.store.db().note_damage(Error::damaged("the local database (its directory is missing)")));
        }
        if self.store.db().has_failed() && !self.lost_writes.revive()? {
            return Ok(false);
        }
        let flushed = self.writers.flush_older_than(DIRTY_AGE).and(self.store.db().drop_idle_journal(false));
        let short = self.capacity.is_tight() || !self.capacity.disk_has_room();
        let mut freed = self.orphans.finish_removals()?
            | self.collector.sweep(short)?
            | self.cache.evict_for_room(|| self.pinned_chunks())?;
        let cleared = self.cache.reclaim_segments(!self.capacity.disk_has_room());
        let worth_it = quiet && self.store.freed_bytes() > MIN_QUIET_GARBAGE;
        freed |= self.cache.reclaim_db_space(worth_it || !self.capacity.disk_has_room())?;
        let started = Instant::now();
        while started.elapsed() < MAINTENANCE_INTERVAL / 4 && self.writers.rechunk_quiet()? {}
        flushed.and(cleared).map(|cleared| freed | cleared)
    }
}
