//! Eviction: dropping the local copies of chunks that the peers keep.
//!
//! The CLOCK algorithm picks the chunks. A copy goes only after the holders of its pack have just confirmed that they
//! have it.

use std::collections::{BTreeSet, HashSet};
use std::time::Instant;

use super::CHUNKS_PER_STEP;
use super::capacity::STALL_TIMEOUT;
use super::chunks::ChunkCache;
use super::pins::Pinned;
use crate::base::{ChunkId, PackId, Result, Slot};
use crate::db::{ChunkRow, layout, pending};

/// How many recently read chunks eviction remembers, so that it can skip them.
const MAX_RECENT: usize = 200_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Evicted {
    pub freed_bytes: u64,
    pub pinned_bytes: u64,
    /// The bytes that were kept because the peers do not yet hold them safely.
    pub unsafe_bytes: u64,
}

/// The state of the CLOCK algorithm. The hand goes round the slots, and skips once any that was read since its last
/// visit.
#[derive(Default)]
pub(crate) struct Eviction {
    hand: u64,
    recent: HashSet<Slot>,
    /// After a search that found nothing, eviction pauses until this time or until a pack is placed.
    paused_until: Option<Instant>,
}

impl Eviction {
    pub fn note_read(&mut self, slot: Slot) {
        if self.recent.len() >= MAX_RECENT {
            self.recent.clear();
        }
        self.recent.insert(slot);
    }
}

impl ChunkCache {
    /// Drops the local copies of those of `chunks` whose holders confirm that they keep them safely, and returns the
    /// bytes freed.
    pub fn evict_chunks(&self, chunks: &[ChunkId]) -> Result<u64> {
        let mut packs = BTreeSet::new();
        for &id in chunks {
            let row = self.store.handle()?.live().get::<ChunkRow>(&layout::chunk(id))?;
            packs.extend(row.and_then(|row| row.cached.and(row.location)).map(|at| at.pack));
        }
        packs.retain(|&pack| self.store.is_pending(pack) == Ok(false) && self.peers.may_evict(pack));
        let mut packs: Vec<PackId> = self.peers.confirm(packs.into_iter().collect());
        let (mut txn, mut freed) = (self.store.txn()?, 0);
        // Confirming may have shown that fragments are gone.
        packs.retain(|&pack| self.peers.may_evict(pack) && matches!(pending(&txn.view(), pack), Ok(None)));
        for &id in chunks {
            if let Some(row) = txn.chunk(id)?.as_mut().filter(|row| packs.iter().any(|&pack| row.is_in(pack))) {
                freed += row.cached.take().map_or(0, |cached| u64::from(cached.len));
            }
        }
        txn.commit()?;
        Ok(freed)
    }

    /// Lets eviction search again at once, because a pack has been placed.
    pub fn resume_eviction(&self) {
        self.eviction.lock().paused_until = None;
        if self.capacity.is_tight() {
            self.signals.wake();
        }
    }

    /// Evicts until the cache and the disk have some space again, and returns whether it freed anything. `pinned` walks
    /// the tree, so it is called only if something has to go.
    pub fn evict_for_room(&self, pinned: impl FnOnce() -> Result<Pinned>) -> Result<bool> {
        let target = if !self.capacity.disk_has_room() {
            (self.capacity.used() / 4 * 3).saturating_sub(self.store.db().disk()?.reserve() / 4)
        } else if self.capacity.is_tight() {
            self.capacity.limit() / 10 * 8
        } else {
            return Ok(false);
        };
        let started = Instant::now();
        if self.eviction.lock().paused_until.is_some_and(|until| started < until) {
            return Ok(false);
        }
        let pinned = pinned()?;
        let (mut freed, mut laps) = (0, 0);
        // The hand starts anywhere, and a recent chunk takes two visits.
        while self.capacity.used() > target && laps < 3 {
            let from = layout::slot(Slot(self.eviction.lock().hand));
            // Take small steps in a small cache, so that it is not emptied.
            let step = CHUNKS_PER_STEP.min(((self.capacity.used().saturating_sub(target)) >> 17) as usize + 8);
            let page = self.store.handle()?.live().page::<ChunkId>(layout::SLOTS, &from, step)?;
            let mut victims = Vec::new();
            let mut eviction = self.eviction.lock();
            for (key, id) in &page {
                let slot = Slot(layout::number(key)?);
                eviction.hand = slot.0 + 1;
                if !eviction.recent.remove(&slot) && !pinned.contains(id) {
                    victims.push(*id);
                }
            }
            if page.len() < step {
                eviction.hand = 0;
                laps += 1;
            }
            drop(eviction);
            freed += self.evict_chunks(&victims)?;
        }
        if freed == 0 {
            self.eviction.lock().paused_until = Some(Instant::now() + (started.elapsed() * 10).min(STALL_TIMEOUT / 2));
        }
        Ok(freed > 0)
    }
}
