//! Rechunking: defragmenting the regions of a file that small writes have split into many tiny chunks.
//!
//! A small write becomes a chunk of its own at once, which is cheap and leaves the rows ready to commit at any moment.
//! But a log or a database would end up as millions of tiny extents, so such a region is cut into chunks again once it
//! is idle.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::chunker;
use super::read::Piece;
use super::write::Writers;
use crate::base::{Error, Ino, Result};
use crate::db::extents::{self, Extent};

const REGION: u64 = 1 << 20;
/// Rechunking uploads a region again, which pays only from this many small writes on.
const SMALL_WRITES: u32 = 32;
/// A region that is never idle is rechunked after this many small writes.
const MANY_SMALL_WRITES: u32 = 2048;
/// Writes and extents below this size fragment a file.
const SMALL: usize = 32 << 10;
const QUIET: Duration = Duration::from_secs(5);
/// The most regions that are tracked. One that is forgotten only stays fragmented.
const MAX_REGIONS: usize = 16_384;

#[derive(Default)]
pub(crate) struct FragmentedRegions(Mutex<HashMap<(Ino, u64), (u32, Instant)>>);

impl FragmentedRegions {
    pub fn note(&self, ino: Ino, offset: u64, len: usize) {
        // Every small file is one small write at its start, and would crowd out the rest.
        if len < SMALL && offset > 0 {
            let mut regions = self.0.lock();
            if regions.len() >= MAX_REGIONS {
                regions.clear();
            }
            let (writes, last) = regions.entry((ino, offset / REGION)).or_insert((0, Instant::now()));
            (*writes, *last) = (*writes + 1, Instant::now());
        }
    }

    fn take_due(&self, quiet: Duration) -> Option<(Ino, u64)> {
        let due = |&(writes, last): &(u32, Instant)| {
            writes >= MANY_SMALL_WRITES || (writes >= SMALL_WRITES && last.elapsed() >= quiet)
        };
        self.0.lock().extract_if(|_, region| due(region)).next().map(|(region, _)| region)
    }
}

impl Writers {
    /// Rechunks every fragmented region now, whether or not it is idle.
    pub fn rechunk_all(&self) -> Result<()> {
        while self.rechunk_next(Duration::ZERO)? {}
        Ok(())
    }

    /// Rechunks one idle region, and returns whether there was one.
    pub fn rechunk_quiet(&self) -> Result<bool> {
        self.rechunk_next(QUIET)
    }

    fn rechunk_next(&self, quiet: Duration) -> Result<bool> {
        if self.store.ensure_writable().is_err() || !self.capacity.has_room() || self.store.gate().is_closed() {
            return Ok(false);
        }
        let Some((ino, region)) = self.fragmented.take_due(quiet) else { return Ok(false) };
        let rechunked = self.with_flushed_file(ino, || {
            let range = region * REGION..(region + 1) * REGION;
            let mut found = extents::overlapping(&self.store.handle()?.live(), ino, range, usize::MAX)?;
            found.retain(|extent| extent.chunk().is_some());
            found.chunk_by(|a, b| a.end == b.start).try_for_each(|run| self.rechunk_run(ino, trim_large(run)))
        });
        if rechunked == Err(Error::NotFound) { Ok(true) } else { rechunked.map(|()| true) }
    }

    fn rechunk_run(&self, ino: Ino, run: &[Extent]) -> Result<()> {
        if run.len() < SMALL_WRITES as usize / 2 {
            return Ok(());
        }
        let offset = run[0].start;
        let mut data = vec![0; (run[run.len() - 1].end - offset) as usize];
        for piece in run.iter().filter_map(|extent| Piece::of(extent, offset)) {
            // Defragmenting is not worth a download.
            let Some(plain) = self.cache.cached_chunk(&self.store.handle()?.live(), piece.id)? else { return Ok(()) };
            piece.copy(&plain, &mut data)?;
        }
        let chunks = self.prepare(&data, &chunker::cut(self.keys.chunker_seed, &data, true));
        let mut txn = self.store.txn_for(data.len())?;
        // A rollback does not take the file's lock, and what it has brought back must not be overwritten.
        if extents::overlapping(&txn.view(), ino, offset..offset + data.len() as u64, usize::MAX)? != run {
            return Ok(());
        }
        txn.edits = false;
        self.store_range(&mut txn, ino, offset, &data, &chunks)?;
        txn.commit()
    }
}

/// Leaves out the well-sized extents at both ends of a run.
fn trim_large(run: &[Extent]) -> &[Extent] {
    let small = |extent: &Extent| extent.len() < SMALL as u64;
    match (run.iter().position(small), run.iter().rposition(small)) {
        (Some(first), Some(last)) => &run[first..=last],
        _ => &[],
    }
}
