//! `pin` and `unpin`: a user's say in what stays on this machine.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::db::go_on;
use crate::read::chunk_row;
use crate::rows::{ChunkRow, Mark};
use crate::walk::{visit_chunks, walk};
use crate::{ChunkId, Error, Ino, Result, Volume, layout};

/// Chunk ids are keyed hashes, so eight bytes tell them apart. A clash only keeps a chunk longer.
#[derive(Default)]
pub(crate) struct Pinned(HashSet<[u8; 8]>);

impl Pinned {
    fn short(id: &ChunkId) -> [u8; 8] {
        std::array::from_fn(|i| id.0[i])
    }

    pub fn contains(&self, id: &ChunkId) -> bool {
        self.0.contains(&Self::short(id))
    }
}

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
            self.unmet_pins.fetch_add(1, Ordering::Relaxed);
        }
        fetched
    }

    /// A value that changes once something may be missing under a pin, or `None` while nothing is pinned.
    pub fn pinned_version(&self) -> Result<Option<(ChunkId, u64)>> {
        if self.db.handle()?.live().page::<Mark>(layout::PINS, &[], 1)?.is_empty() {
            return Ok(None);
        }
        // Edits do not say where they are in a generation, so the end of one that had any counts as a change too.
        let counters = self.counters();
        let edits = counters.edited * 2 + u64::from(counters.generation > counters.edited);
        Ok(Some((self.followed_root().unwrap_or_default(), edits + self.unmet_pins.load(Ordering::Relaxed))))
    }

    /// Fetches what is missing under any pin, while `go_on` returns true. It passes over chunks whose holders are off,
    /// so that they hold up no others, and then fails with [`Error::Unreachable`].
    pub fn fetch_all_pinned(self: &Arc<Self>, mut go_on: impl FnMut() -> bool) -> Result<()> {
        let mut passed_over = false;
        let reachable = |row: &ChunkRow| {
            let reachable = self.best_location(row).is_some_and(|at| self.peers.can_reach(at.pack, at.range()));
            passed_over |= !reachable;
            reachable
        };
        self.fetch_pinned(&self.pins()?, reachable, |_, _| go_on())?;
        if passed_over { Err(Error::Unreachable("too few of the peers that hold it are on".into())) } else { Ok(()) }
    }

    /// Fetches the missing chunks under `roots` that are `wanted`, if all that is pinned fits in the cache.
    fn fetch_pinned(
        self: &Arc<Self>,
        roots: &[Ino],
        mut wanted: impl FnMut(&ChunkRow) -> bool,
        mut progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<()> {
        self.spread_holds(false)?;
        let db = self.db.handle()?;
        let (tree, _) = self.tree(db.snapshot(), Ino::ROOT)?;
        let (mut seen, mut pinned_bytes, mut missing_bytes, mut complete) = (Pinned::default(), 0, 0, true);
        for root in self.pins()? {
            visit_chunks(&tree, root, |chunk| {
                let row = chunk_row(&tree.view, chunk.id)?;
                if seen.0.insert(Pinned::short(&chunk.id)) {
                    let len =
                        u64::from(row.cached.map(|cached| cached.len).or(row.location.map(|at| at.len)).unwrap_or(0));
                    pinned_bytes += len;
                    missing_bytes += if row.cached.is_none() { len } else { 0 };
                    complete &= row.cached.is_some();
                }
                Ok(())
            })?;
        }
        if pinned_bytes > self.cache.limit() / 10 * 9 {
            return Err(Error::NoSpace);
        }
        if complete {
            return Ok(());
        }
        let mut fetched = 0;
        let mut fetch = |batch: Vec<_>| {
            self.wait_for_room(std::time::Instant::now())?;
            let ids: Vec<ChunkId> = batch.iter().map(|(id, _)| *id).collect();
            self.fetch_all(batch)?;
            for id in ids {
                fetched += u64::from(chunk_row(&db.live(), id)?.cached.ok_or(Error::NoSpace)?.len);
            }
            if progress(fetched, missing_bytes) { Ok(()) } else { Err(Error::stopping()) }
        };
        let batch_len = (self.cache.limit() >> 22).clamp(1, 128) as usize;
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
        let pins: HashSet<Ino> = self.pins()?.into_iter().collect();
        let mut removed = 0;
        walk(&self.tree(self.db.handle()?.snapshot(), Ino::ROOT)?.0, ino, |_, ino, _| {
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
        self.attributes(ino)?;
        let mut txn = self.txn()?;
        let key = layout::pin(ino);
        let was = txn.view().bytes(&key)?.is_some();
        if pinned {
            txn.put(&key, &Mark)
        } else {
            txn.delete(&key)
        }
        txn.commit()?;
        Ok(was)
    }

    fn pins(&self) -> Result<Vec<Ino>> {
        let mut pins = Vec::new();
        self.db.handle()?.live().scan(layout::PINS, &[], |key, _| {
            pins.push(Ino(layout::number(key)?));
            Ok(go_on(true))
        })?;
        Ok(pins)
    }

    pub(crate) fn pinned_chunks(&self) -> Result<Pinned> {
        let mut pinned = Pinned::default();
        let db = self.db.handle()?;
        for ino in self.pins()? {
            visit_chunks(&self.tree(db.snapshot(), Ino::ROOT)?.0, ino, |chunk| {
                pinned.0.insert(Pinned::short(&chunk.id));
                Ok(())
            })?;
        }
        Ok(pinned)
    }
}
