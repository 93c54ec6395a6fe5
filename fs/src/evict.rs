//! Dropping the local copies of chunks that the peers keep.

use std::collections::{BTreeSet, HashSet};
use std::time::Instant;

use crate::cache::{CHUNKS_PER_STEP, PATIENCE};
use crate::ids::Slot;
use crate::packing::pending;
use crate::rows::ChunkRow;
use crate::walk::{FileChunk, visit_chunks};
use crate::{ChunkId, Ino, PackId, Result, Volume, layout};

/// The most recently read chunks that eviction remembers to pass over.
const MAX_RECENT: usize = 200_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Evicted {
    pub freed_bytes: u64,
    pub pinned_bytes: u64,
    /// Kept because the peers do not yet hold it safely.
    pub unsafe_bytes: u64,
}

/// Eviction goes round the slots like a clock's hand, and passes once over what was read since its last visit.
#[derive(Default)]
pub(crate) struct Eviction {
    hand: u64,
    recent: HashSet<Slot>,
    /// After a search that found nothing it rests, until then or until a pack is placed.
    pub rests_until: Option<Instant>,
}

impl Eviction {
    pub fn note_read(&mut self, slot: Slot) {
        if self.recent.len() >= MAX_RECENT {
            self.recent.clear();
        }
        self.recent.insert(slot);
    }
}

impl Volume {
    /// Drops the local copies of those of `chunks` whose holders confirm that they keep them safely, and returns the
    /// bytes freed.
    fn evict_chunks(&self, chunks: &[ChunkId]) -> Result<u64> {
        let mut packs = BTreeSet::new();
        for &id in chunks {
            let row = self.db.handle()?.live().get::<ChunkRow>(&layout::chunk(id))?;
            packs.extend(row.and_then(|row| row.cached.and(row.location)).map(|at| at.pack));
        }
        packs.retain(|&pack| self.is_pending(pack) == Ok(false) && self.peers.may_evict(pack));
        let mut packs: Vec<PackId> = self.peers.confirm(packs.into_iter().collect());
        let (mut txn, mut freed) = (self.txn()?, 0);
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

    /// Evicts until the cache and the disk have some room again, and says whether anything went.
    pub(crate) fn evict_for_room(&self) -> Result<bool> {
        let target = if !self.disk_has_room() {
            (self.cache.used() / 4 * 3).saturating_sub(self.db.disk()?.reserve() / 4)
        } else if self.cache.is_tight() {
            self.cache.limit() / 10 * 8
        } else {
            return Ok(false);
        };
        let started = Instant::now();
        if self.eviction.lock().rests_until.is_some_and(|until| started < until) {
            return Ok(false);
        }
        let pinned = self.pinned_chunks()?;
        let (mut freed, mut turns) = (0, 0);
        // The hand starts anywhere, and a recent chunk takes two visits.
        while self.cache.used() > target && turns < 3 {
            let from = layout::slot(Slot(self.eviction.lock().hand));
            // Small steps in a small cache, so that it is not emptied.
            let step = CHUNKS_PER_STEP.min(((self.cache.used().saturating_sub(target)) >> 17) as usize + 8);
            let page = self.db.handle()?.live().page::<ChunkId>(layout::SLOTS, &from, step)?;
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
                turns += 1;
            }
            drop(eviction);
            freed += self.evict_chunks(&victims)?;
        }
        if freed == 0 {
            self.eviction.lock().rests_until = Some(Instant::now() + (started.elapsed() * 10).min(PATIENCE / 2));
        }
        Ok(freed > 0)
    }

    /// Drops the local copy of all at and under `ino` that is safe on peers. `evicted` hears of each file, once.
    pub fn evict(&self, ino: Ino, mut evicted: impl FnMut(Ino)) -> Result<Evicted> {
        self.flush_all()?;
        self.segments.wait_for_runs();
        let pinned = self.pinned_chunks()?;
        let mut outcome = Evicted::default();
        let mut last = None;
        let db = self.db.handle()?;
        let mut evict = |batch: &[FileChunk]| {
            let ids: Vec<ChunkId> = batch.iter().map(|chunk| chunk.id).filter(|id| !pinned.contains(id)).collect();
            outcome.freed_bytes += self.evict_chunks(&ids)?;
            for chunk in batch {
                let row = db.live().get::<ChunkRow>(&layout::chunk(chunk.id))?;
                match row.and_then(|row| row.cached) {
                    Some(_) if pinned.contains(&chunk.id) => outcome.pinned_bytes += chunk.len,
                    Some(_) => outcome.unsafe_bytes += chunk.len,
                    None => self.readers.forget(chunk.id),
                }
                if let Some(finished) = last.replace(chunk.ino).filter(|&last| last != chunk.ino) {
                    evicted(finished);
                }
            }
            Ok(())
        };
        let mut batch = Vec::new();
        let (tree, ino) = self.tree(db.snapshot(), ino)?;
        visit_chunks(&tree, ino, |chunk| {
            batch.push(chunk);
            if batch.len() >= CHUNKS_PER_STEP { evict(&std::mem::take(&mut batch)) } else { Ok(()) }
        })?;
        evict(&batch)?;
        last.into_iter().for_each(evicted);
        self.neighbours.forget();
        // Its view would keep the segments as they were.
        drop(tree);
        self.clear_segments(true).and(self.give_back_space(true))?;
        Ok(outcome)
    }
}
