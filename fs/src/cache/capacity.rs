//! Back-pressure: whether the cache and the disk can take more, and how long a writer waits if not.
//!
//! A full cache is not yet an error, because uploads and eviction may free some of it. A writer therefore waits while
//! either makes progress, and gets ENOSPC only when both have stalled.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::limit::Cache;
use crate::base::pool::Pool;
use crate::base::{Error, Peers, Result, Signals, Time};
use crate::db::Store;

/// A writer gets ENOSPC after this long with no upload running and nothing freed.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(3);
/// A writer gets ENOSPC after this long even if uploads are running.
const MAX_WAIT: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
}

pub(crate) struct Capacity {
    store: Arc<Store>,
    peers: Arc<dyn Peers>,
    signals: Arc<Signals>,
    limit: Arc<Cache>,
    /// Bytes that writes have put in memory and that are not yet in the database.
    buffered: AtomicU64,
    /// When a write last failed for lack of space, and whether there has been no space ever since.
    refused: Mutex<Option<(Time, bool)>>,
}

impl Capacity {
    pub fn new(store: &Arc<Store>, peers: &Arc<dyn Peers>, signals: &Arc<Signals>, limit: &Arc<Cache>) -> Self {
        Self {
            store: store.clone(),
            peers: peers.clone(),
            signals: signals.clone(),
            limit: limit.clone(),
            buffered: AtomicU64::default(),
            refused: Mutex::default(),
        }
    }

    /// The sealing threads of the node that this volume belongs to.
    pub fn pool(&self) -> &Pool {
        &self.limit.pool
    }

    pub fn limit(&self) -> u64 {
        self.limit.limit()
    }

    pub fn used(&self) -> u64 {
        self.limit.used()
    }

    pub fn is_tight(&self) -> bool {
        self.limit.is_tight()
    }

    pub fn buffered_bytes(&self) -> u64 {
        self.buffered.load(Ordering::Relaxed)
    }

    /// Counts bytes that a write has put in memory, and returns how many were buffered before.
    pub fn add_buffered(&self, bytes: u64) -> u64 {
        self.buffered.fetch_add(bytes, Ordering::Relaxed)
    }

    pub fn remove_buffered(&self, bytes: u64) {
        self.buffered.fetch_sub(bytes, Ordering::Relaxed);
    }

    /// Whether a write can go ahead without waiting.
    pub fn has_room(&self) -> bool {
        self.used() < self.limit() && self.disk_has_room()
    }

    pub fn disk_has_room(&self) -> bool {
        !self.store.db().has_failed() && self.store.db().disk().is_ok_and(|disk| disk.room() > self.buffered_bytes())
    }

    /// Whether fetched chunks may be cached. Readers never wait for space, so they may overshoot the limit a little.
    pub(super) fn has_room_for_fetched(&self) -> bool {
        if self.is_tight() {
            self.signals.wake();
        }
        self.used() < self.limit().saturating_add(self.limit() / 8) && self.disk_has_room()
    }

    /// Names and attributes may use half of the reserve, and removals all of it, so a full disk can be cleared.
    pub fn ensure_room_for_metadata(&self) -> Result<()> {
        let disk = self.store.db().disk()?;
        if disk.free < disk.reserve() / 2 { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// Waits for space for as long as uploads or eviction may free some. `since` is when the write arrived.
    pub fn wait_for_room(&self, since: Instant) -> Result<()> {
        self.wait_unless(since, || false)
    }

    /// Like [`Capacity::wait_for_room`], but gives up after `time`.
    pub fn has_room_within(&self, time: Duration) -> Result<bool> {
        let since = Instant::now();
        match self.wait_unless(since, || since.elapsed() > time) {
            Ok(()) | Err(Error::NoSpace) => Ok(self.has_room()),
            Err(error) => Err(error),
        }
    }

    fn wait_unless(&self, since: Instant, is_over: impl Fn() -> bool) -> Result<()> {
        let (mut last_progress, mut rounds) = (since, self.signals.idle_rounds());
        while !self.has_room() && !is_over() {
            self.store.ensure_writable()?;
            self.signals.wake();
            if self.peers.hurry() {
                (last_progress, rounds) = (Instant::now(), self.signals.idle_rounds());
            }
            // A round may be running already, so only the second to end from now has seen all that this writer's
            // program deleted.
            let mut stalled = last_progress.elapsed() > STALL_TIMEOUT && self.signals.idle_rounds() >= rounds + 2;
            if stalled && self.peers.make_room() {
                (last_progress, rounds, stalled) = (Instant::now(), self.signals.idle_rounds(), false);
            }
            if stalled || since.elapsed() > MAX_WAIT || self.signals.is_stopping() {
                return Err(Error::NoSpace);
            }
            self.limit.wait_until_freed(POLL);
        }
        Ok(())
    }

    /// Like `wait_for_room`, and records a refusal for `refusing_writes_since`. This is for a program's write.
    /// It also returns, without an error, once `is_over` says so.
    pub fn wait_for_room_to_write(&self, since: Instant, is_over: impl Fn() -> bool) -> Result<()> {
        let waited = self.wait_unless(since, is_over);
        if waited == Err(Error::NoSpace) {
            *self.refused.lock() = Some((Time::now(), true));
        }
        waited
    }

    /// When a write was last refused for lack of space, unless there has been space since.
    pub fn refusing_writes_since(&self) -> Option<Time> {
        let mut refused = self.refused.lock();
        let (time, is_still_full) = refused.as_mut()?;
        *is_still_full = *is_still_full && !self.has_room();
        is_still_full.then_some(*time)
    }

    /// When a write was last refused for lack of space, even if there is some now.
    pub fn last_refusal(&self) -> Option<Time> {
        self.refused.lock().map(|(time, _)| time)
    }

    /// Free space is what the peers have room for, and what the cache can keep until they do.
    pub fn space(&self) -> Result<Space> {
        let counters = self.store.counters();
        let local = self.limit().min(self.store.db().disk()?.room() + counters.cached_bytes);
        let staying = counters.queued_bytes + counters.pending_bytes + self.peers.bytes_kept_here();
        let free_bytes = local.saturating_add(self.peers.room()).saturating_sub(staying);
        Ok(Space {
            used_bytes: counters.data_bytes,
            free_bytes: if self.refusing_writes_since().is_some() { 0 } else { free_bytes },
            files: counters.files,
        })
    }
}
