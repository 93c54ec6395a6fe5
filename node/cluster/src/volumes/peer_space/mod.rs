//! Freeing space on peers that are full: when it is tried, and what is given up for it.
//!
//! What was deleted goes first. Automatic snapshots go only while changes cannot be sent, or a write would be refused.

pub mod room;
pub mod round;
mod shared;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::LocalVolume;
use super::gc::Collector;
use crate::env::blocking;
use crate::jobs::Job;

const POLL: Duration = Duration::from_millis(500);
/// Unless something waits for room, a rest lasts this many times as long as the attempt before it.
const REST: u32 = 20;
/// An attempt that had to wait for a peer is made again after this long.
const RETRY_AFTER: Duration = Duration::from_secs(3);

/// What waits for room, least urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pressure {
    Nothing,
    Uploads,
    Writer,
}

/// What decides whether an attempt can free anything.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Situation {
    releases: u64,
    head: Option<u64>,
    merged_heads: u64,
}

/// The last attempt, which left nothing more to free.
#[derive(Clone, Copy)]
struct Attempt {
    situation: Situation,
    pressure: Pressure,
    rests_until: Instant,
    expires: Instant,
}

#[derive(Default)]
pub struct Relieving {
    due: Notify,
    writer_waits: AtomicBool,
    /// A round is at work on the last head, which no other may replace meanwhile.
    holds_head: AtomicBool,
    last: Mutex<Option<Attempt>>,
    /// Why the last attempt could not finish.
    trouble: Mutex<Option<String>>,
}

impl Relieving {
    pub fn holds_head(&self) -> bool {
        self.holds_head.load(Ordering::Acquire)
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }
}

impl LocalVolume {
    pub(crate) async fn keep_relieving(self: Arc<Self>, mut job: Job) {
        while !self.is_retired() {
            let _ = job.wait(tokio::time::timeout(POLL, self.relieving.due.notified())).await;
            let writer_waits = self.relieving.writer_waits.swap(false, Ordering::AcqRel);
            if writer_waits || self.group.has_a_full_peer() {
                let local = self.clone();
                if blocking(move || local.relieve_in_background(writer_waits)).await {
                    let trouble = self.relieving.trouble();
                    job.record(
                        trouble.map(|trouble| format!("{}: cannot free space on the peers: {trouble}", self.name)),
                    );
                }
            }
        }
    }

    /// A write is about to be refused. Says whether it should wait, because something may yet be given up for it.
    pub fn make_room(&self) -> bool {
        let may_help = || self.is_short_of_room() || self.automatic_snapshots().is_ok_and(|series| !series.is_empty());
        let hope = self.maintainer.relieving.load(Ordering::Acquire) || (self.has_news(Pressure::Writer) && may_help());
        if hope {
            self.relieving.writer_waits.store(true, Ordering::Release);
            self.relieving.due.notify_one();
        }
        hope
    }

    fn situation(&self) -> Situation {
        Situation {
            releases: self.volume.release_count(),
            head: self.published_generation(),
            merged_heads: self.merging.merged_heads(),
        }
    }

    /// Whether anything has happened since the last attempt that may let another free more.
    fn has_news(&self, pressure: Pressure) -> bool {
        let is_news = |last: Attempt| {
            let is_due = pressure > Pressure::Nothing || Instant::now() > last.rests_until;
            pressure > last.pressure || (is_due && last.situation != self.situation())
        };
        let last = *self.relieving.last.lock();
        self.may_relieve() && last.is_none_or(is_news)
    }

    fn may_relieve(&self) -> bool {
        self.published().role.writes() && !self.is_retired()
    }

    /// Whether changes wait because too few peers can take them.
    fn is_blocked(&self) -> bool {
        !self.is_idle() && self.obstacle().is_some()
    }

    /// Says whether it made an attempt.
    fn relieve_in_background(self: &Arc<Self>, writer_waits: bool) -> bool {
        let pressure = match writer_waits {
            true => Pressure::Writer,
            false if !self.is_short_of_room() => return false,
            false if self.is_blocked() => Pressure::Uploads,
            false => Pressure::Nothing,
        };
        let (news, last) = (self.has_news(pressure), *self.relieving.last.lock());
        // Peers come back and snapshots age, so it also tries again without news. Nobody waits for such an attempt.
        let repeated = last.filter(|last| !news && Instant::now() > last.expires && self.may_relieve());
        // If the collector is locked, either `gc` is doing the same work or a background round is about to end.
        let Some(mut collector) = self.collector.try_lock().filter(|_| news || repeated.is_some()) else {
            return false;
        };
        let (started, mut situation) = (Instant::now(), self.situation());
        self.maintainer.relieving.store(news, Ordering::Release);
        let outcome = self.relieve(&mut collector, writer_waits, &mut situation);
        let pressure = repeated.filter(|last| last.situation == situation).map_or(pressure, |last| last.pressure);
        let rests_until = Instant::now() + started.elapsed() * REST;
        let valid = if outcome.is_ok() { self.group.settings().repair_interval } else { RETRY_AFTER };
        // Uploads soon fill what was freed, and then there may be more to give up.
        let attempt = Attempt { situation, pressure, rests_until, expires: rests_until.max(Instant::now() + valid) };
        *self.relieving.last.lock() = Some(attempt).filter(|_| !matches!(outcome, Ok(true)));
        *self.relieving.trouble.lock() = outcome.err().map(|error| format!("{error:#}"));
        true
    }

    /// Frees space on behalf of `gc`, and returns whether it freed anything.
    pub(crate) fn relieve_now(self: &Arc<Self>, collector: &mut Collector) -> Result<bool> {
        if self.is_short_of_room() { self.relieve(collector, false, &mut self.situation()) } else { Ok(false) }
    }

    /// Frees space until the changes that wait fit, or nothing more may go. Says whether it freed anything.
    /// `seen` becomes the situation that its last round started from.
    fn relieve(self: &Arc<Self>, collector: &mut Collector, writer_waits: bool, seen: &mut Situation) -> Result<bool> {
        let mut freed = false;
        let mut work = || loop {
            self.volume.reclaim()?;
            *seen = self.situation();
            let starves = || writer_waits && !self.volume.has_room();
            let progress = match self.needs_room().then(|| self.relieve_once(collector)) {
                Some(Ok(progress)) => progress || ((starves() || self.is_blocked()) && self.thin_for_room(false)?),
                // Peers are offline, and only snapshots that were never sent take room in the cache. One goes at a
                // time, since the cache needs a moment to show what that has freed.
                _ if !freed && starves() && self.thin_for_room(true)? => return Ok(true),
                failed => failed.transpose()?.unwrap_or(false),
            };
            if !progress {
                return Ok(freed);
            }
            freed = true;
            self.maintainer.relieving.store(true, Ordering::Release);
        };
        let outcome = work();
        self.maintainer.relieving.store(false, Ordering::Release);
        self.maintainer.changed();
        outcome
    }

    fn needs_room(&self) -> bool {
        let too_much = || self.group.has_a_full_peer() && self.volume.backlog().unplaced_bytes > self.room_on_peers();
        self.is_short_of_room() || too_much()
    }

    fn thin_for_room(&self, only_unsent: bool) -> Result<bool> {
        let after = self.published_generation().filter(|_| only_unsent);
        Ok(self.is_owner() && self.volume.bytes_only_in_snapshots()? > 0 && self.thin_snapshots(after)?)
    }
}
