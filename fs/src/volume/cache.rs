//! The calls that decide what stays on this machine: pinning, evicting and freeing local space.
//!
//! They name files while the cache knows only chunks, so each walks the tree to get from one to the other.

use std::collections::HashSet;
use std::sync::Arc;

use super::Volume;
use crate::base::{ChunkId, Error, Ino, Result};
use crate::cache::{CHUNKS_PER_STEP, Evicted, Pinned};
use crate::db::{ChunkRow, chunk_row, layout};
use crate::tree::{FileChunk, visit_chunks, walk};

impl Volume {
    /// Keeps a file, or a directory with all that is ever put in it, and fetches what is missing.
    ///
    /// `progress` is told the bytes fetched and the bytes to fetch, and stops the fetching by returning false.
    pub fn pin(self: &Arc<Self>, ino: Ino, progress: impl FnMut(u64, u64) -> bool) -> Result<()> {
        let was_pinned = self.set_pin(ino, true)?;
        let fetched = self.fetch_pinned(&[ino], |_| true, progress);
        if fetched == Err(Error::NoSpace) {
            self.set_pin(ino, was_pinned)?;
        } else if fetched.is_err() {
            self.pins.note_unmet();
        }
        fetched
    }

    /// A value that changes once something may be missing under a pin, or `None` while nothing is pinned.
    pub fn pinned_version(&self) -> Result<Option<(ChunkId, u64)>> {
        if self.pins.is_empty()? {
            return Ok(None);
        }
        // Edits do not say where they are in a generation, so the end of one that had any counts as a change too.
        let counters = self.store.counters();
        let edits = counters.edited * 2 + u64::from(counters.generation > counters.edited);
        Ok(Some((self.trees.followed_root().unwrap_or_default(), edits + self.pins.unmet_count())))
    }

    /// Fetches what is missing under any pin, while `go_on` returns true. It skips chunks whose holders are offline, so
    /// that they delay no others, and then fails with [`Error::Unreachable`].
    pub fn fetch_all_pinned(self: &Arc<Self>, mut go_on: impl FnMut() -> bool) -> Result<()> {
        let mut passed_over = false;
        let reachable = |row: &ChunkRow| {
            let reachable = self.fetcher.best_location(row).is_some_and(|at| self.peers.can_reach(at.pack, at.range()));
            passed_over |= !reachable;
            reachable
        };
        self.fetch_pinned(&self.pins.pinned_inodes()?, reachable, |_, _| go_on())?;
        if passed_over { Err(Error::Unreachable("too few of the peers that hold it are on".into())) } else { Ok(()) }
    }

    /// Fetches the missing chunks under `roots` that are `wanted`, if all that is pinned fits in the cache.
    fn fetch_pinned(
        &self,
        roots: &[Ino],
        mut wanted: impl FnMut(&ChunkRow) -> bool,
        mut progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<()> {
        self.holds.spread_holds(false)?;
        let db = self.store.handle()?;
        let (tree, _) = self.trees.tree(db.snapshot(), Ino::ROOT)?;
        let (mut seen, mut pinned_bytes, mut missing_bytes, mut complete) = (Pinned::default(), 0, 0, true);
        for root in self.pins.pinned_inodes()? {
            visit_chunks(&tree, root, |chunk| {
                let row = chunk_row(&tree.view, chunk.id)?;
                if seen.insert(&chunk.id) {
                    let len =
                        u64::from(row.cached.map(|cached| cached.len).or(row.location.map(|at| at.len)).unwrap_or(0));
                    pinned_bytes += len;
                    missing_bytes += if row.cached.is_none() { len } else { 0 };
                    complete &= row.cached.is_some();
                }
                Ok(())
            })?;
        }
        if pinned_bytes > self.capacity.limit() / 10 * 9 {
            return Err(Error::NoSpace);
        }
        if complete {
            return Ok(());
        }
        let mut fetched = 0;
        let mut fetch = |batch: Vec<_>| {
            self.capacity.wait_for_room(std::time::Instant::now())?;
            let ids: Vec<ChunkId> = batch.iter().map(|(id, _)| *id).collect();
            self.fetcher.fetch_all(batch)?;
            for id in ids {
                fetched += u64::from(chunk_row(&db.live(), id)?.cached.ok_or(Error::NoSpace)?.len);
            }
            if progress(fetched, missing_bytes) { Ok(()) } else { Err(Error::stopping()) }
        };
        let batch_len = (self.capacity.limit() >> 22).clamp(1, 128) as usize;
        let mut batch = Vec::new();
        for &root in roots {
            visit_chunks(&tree, root, |chunk| {
                let row = db.live().get::<ChunkRow>(&layout::chunk(chunk.id))?;
                let missing = row.filter(|row| row.cached.is_none() && row.is_needed() && wanted(row));
                batch.extend(missing.map(|row| (chunk.id, row)));
                if batch.len() >= batch_len { fetch(std::mem::take(&mut batch)) } else { Ok(()) }
            })?;
        }
        if batch.is_empty() { Ok(()) } else { fetch(batch) }
    }

    /// Removes the pins at and under `ino`, and returns how many there were.
    pub fn unpin(&self, ino: Ino) -> Result<usize> {
        let pins: HashSet<Ino> = self.pins.pinned_inodes()?.into_iter().collect();
        let mut removed = 0;
        walk(&self.trees.tree(self.store.handle()?.snapshot(), Ino::ROOT)?.0, ino, |_, ino, _| {
            removed += usize::from(pins.contains(&ino) && self.set_pin(ino, false)?);
            Ok(())
        })?;
        Ok(removed)
    }

    fn set_pin(&self, ino: Ino, pinned: bool) -> Result<bool> {
        // A snapshot's inode numbers do not outlive the node.
        if ino.is_shelved() {
            return Err(Error::Unsupported);
        }
        self.files.attributes(ino)?;
        self.pins.store_pin(ino, pinned)
    }

    pub(super) fn pinned_chunks(&self) -> Result<Pinned> {
        let mut pinned = Pinned::default();
        let db = self.store.handle()?;
        for ino in self.pins.pinned_inodes()? {
            visit_chunks(&self.trees.tree(db.snapshot(), Ino::ROOT)?.0, ino, |chunk| {
                pinned.insert(&chunk.id);
                Ok(())
            })?;
        }
        Ok(pinned)
    }

    /// Drops the local copy of everything at and under `ino` that is safe on peers. `evicted` is called once for each
    /// file.
    pub fn evict(&self, ino: Ino, mut evicted: impl FnMut(Ino)) -> Result<Evicted> {
        self.writers.flush_all()?;
        self.cache.wait_for_runs();
        let pinned = self.pinned_chunks()?;
        let mut outcome = Evicted::default();
        let mut last = None;
        let db = self.store.handle()?;
        let mut evict = |batch: &[FileChunk]| {
            let ids: Vec<ChunkId> = batch.iter().map(|chunk| chunk.id).filter(|id| !pinned.contains(id)).collect();
            outcome.freed_bytes += self.cache.evict_chunks(&ids)?;
            for chunk in batch {
                let row = db.live().get::<ChunkRow>(&layout::chunk(chunk.id))?;
                match row.and_then(|row| row.cached) {
                    Some(_) if pinned.contains(&chunk.id) => outcome.pinned_bytes += chunk.len,
                    Some(_) => outcome.unsafe_bytes += chunk.len,
                    None => self.cache.opened().remove(chunk.id),
                }
                if let Some(finished) = last.replace(chunk.ino).filter(|&last| last != chunk.ino) {
                    evicted(finished);
                }
            }
            Ok(())
        };
        let mut batch = Vec::new();
        let (tree, ino) = self.trees.tree(db.snapshot(), ino)?;
        visit_chunks(&tree, ino, |chunk| {
            batch.push(chunk);
            if batch.len() >= CHUNKS_PER_STEP { evict(&std::mem::take(&mut batch)) } else { Ok(()) }
        })?;
        evict(&batch)?;
        last.into_iter().for_each(evicted);
        self.readers.reset_small_file_prefetch();
        // The tree's database snapshot would keep the segments from being reclaimed.
        drop(tree);
        self.cache.reclaim_segments(true).and(self.cache.reclaim_db_space(true))?;
        Ok(outcome)
    }

    /// Does now what the background would do soon: removes files that are gone and drops chunks that nothing needs.
    pub fn reclaim(&self) -> Result<()> {
        self.orphans.finish_removals()?;
        self.collector.sweep(false)?;
        self.cache.reclaim_segments(false).map(drop)
    }

    /// Frees all the local disk space that it can.
    pub fn shrink(&self) -> Result<()> {
        self.reclaim()?;
        self.store.db().compact_all()?;
        self.cache.reclaim_db_space(true).map(drop)
    }
}
