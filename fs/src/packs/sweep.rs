//! Garbage collection in the local cache: dropping the chunks that nothing refers to.

use std::collections::HashSet;
use std::sync::Arc;

use super::collect::Collector;
use crate::base::{ChunkId, PackState, Result};
use crate::cache::CHUNKS_PER_STEP;
use crate::db::{ChunkRow, layout, pending, successor};

impl Collector {
    /// Nothing is swept while the result lives, unless space is short. What a merge has fetched is not yet referred to.
    pub fn pause_sweeping(&self) -> Arc<()> {
        self.merges.clone()
    }

    /// Drops the cached chunks that nothing refers to, and returns whether there were any.
    ///
    /// Those in a pack that is still being sent stay, since its fragments are made from them. But when room is `short`
    /// and uploads are stuck, such a pack is taken apart: deleting files must make room.
    pub fn sweep(&self, short: bool) -> Result<bool> {
        // Spreading takes long after a first snapshot, so do most of it before the lock, where it delays no commit.
        self.holds.spread_holds(false)?;
        let _packing = self.packer.lock();
        self.holds.spread_holds(false)?;
        self.store.db().ensure_counts_are_sound()?;
        if !short && Arc::strong_count(&self.merges) > 1 {
            return Ok(false);
        }
        let (mut from, mut worked, mut stuck) = (Vec::new(), false, HashSet::new());
        loop {
            let mut txn = self.store.txn()?;
            let page = txn.view().page::<ChunkId>(layout::GARBAGE, &from, CHUNKS_PER_STEP)?;
            let Some((last, _)) = page.last() else { break };
            from = successor(last);
            for &(_, id) in &page {
                // A transaction keeps the list in step with the counts, so they disagree only in a damaged database.
                if txn.chunk(id)?.as_ref().is_some_and(ChunkRow::is_needed) {
                    return Err(self.store.db().note_miscount());
                }
                if let Some(pack) = txn.chunk(id)?.as_ref().and_then(|row| row.location).map(|at| at.pack) {
                    if pending(&txn.view(), pack)?.is_some() {
                        stuck.insert(pack);
                        continue;
                    }
                    if !short && matches!(self.peers.state(pack), PackState::Readable | PackState::Placed) {
                        continue;
                    }
                }
                if let Some(row) = txn.chunk(id)? {
                    row.cached = None;
                    row.location = row.location.or_else(|| row.spares.pop());
                    worked = true;
                }
            }
            txn.commit()?;
        }
        if short && !stuck.is_empty() && !self.peers.hurry() {
            stuck.into_iter().try_for_each(|pack| self.packer.unpack(pack, false))?;
            worked = true;
        }
        Ok(worked)
    }
}
