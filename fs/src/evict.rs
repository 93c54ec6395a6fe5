//! Dropping the local copies of chunks that the peers keep.

use crate::cache::CHUNKS_PER_STEP;
use crate::walk::{FileChunk, visit_chunks};
use crate::{ChunkId, Ino, Result, Volume, layout};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Evicted {
    pub freed_bytes: u64,
    pub pinned_bytes: u64,
    /// Kept because the peers do not yet hold it safely.
    pub unsafe_bytes: u64,
}

impl Volume {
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
                let row = db.live().get::<crate::rows::ChunkRow>(&layout::chunk(chunk.id))?;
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
