//! Prefetching across small files.
//!
//! A small file is too short for reading ahead. But files that were written together lie together in a pack and are
//! mostly read together, so a few misses in one pack fetch the small chunks around them.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;

use super::read::Readers;
use crate::base::{PackId, Result};
use crate::db::{ChunkRow, Location, PackRow, layout};

/// Only chunks up to this size are prefetched. Larger ones belong to files that have their own read-ahead, and may not
/// be wanted.
const SMALL: u32 = 64 << 10;
/// Prefetching starts once this many small files have been read to their end from a pack. From then on each miss
/// doubles the window.
const THRESHOLD: u32 = 3;
const MAX_WINDOW: u32 = 4 << 20;
/// Reads that are scattered over more packs than this prove nothing.
const PACKS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

/// For each pack, the misses so far and the last window.
pub(crate) struct SmallFilePrefetch(Mutex<LruCache<PackId, (u32, Range<u32>)>>);

impl Default for SmallFilePrefetch {
    fn default() -> Self {
        Self(LruCache::new(PACKS).into())
    }
}

impl SmallFilePrefetch {
    /// Notes a miss, and returns the part of the pack that is worth fetching.
    fn window(&self, missed: Location, most: u32) -> Option<Range<u32>> {
        let mut packs = self.0.lock();
        let (misses, last) = packs.get_or_insert_mut(missed.pack, Default::default);
        if last.contains(&missed.offset) {
            return None;
        }
        *misses = misses.saturating_add(1);
        let len = (SMALL << (misses.checked_sub(THRESHOLD)? + 1).min(8)).min(most);
        *last = missed.offset.saturating_sub(len / 4)..missed.offset.saturating_add(len);
        Some(last.clone())
    }

    pub fn forget(&self) {
        self.0.lock().clear();
    }
}

impl Readers {
    pub fn reset_small_file_prefetch(&self) {
        self.small_files.forget();
    }

    /// Prefetches around `missed`, from where a small file that was read to its end had to be fetched.
    pub(super) fn prefetch_small_files(&self, missed: Location) -> Result<()> {
        let most = (self.capacity.limit() / 16).min(MAX_WINDOW.into()) as u32;
        let Some(window) = (missed.len <= SMALL).then(|| self.small_files.window(missed, most)).flatten() else {
            return Ok(());
        };
        let db = self.store.handle()?;
        let Some(PackRow { contents, .. }) = db.live().get(&layout::pack(missed.pack))? else { return Ok(()) };
        let mut wanted = Vec::new();
        for (chunk, _) in contents.locations().filter(|(_, at)| at.len <= SMALL && window.contains(&at.offset)) {
            let row = db.live().get::<ChunkRow>(&layout::chunk(chunk.id))?;
            wanted.extend(row.filter(|row| row.is_needed() && row.cached.is_none()).map(|row| (chunk.id, row, None)));
        }
        self.fetcher.fetch(wanted);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_files_of_one_pack_are_fetched_ahead_and_scattered_ones_are_not() {
        let prefetch = SmallFilePrefetch::default();
        let miss = |pack, offset| prefetch.window(Location { pack: PackId([pack; 16]), offset, len: 4000 }, MAX_WINDOW);
        assert!((0..1000).all(|number| miss((number % 50) as u8, number * 4000).is_none()));
        let windows: Vec<_> = (0..4000).filter_map(|number| miss(99, number * 4000)).collect();
        assert!(windows.len() < 10 && windows.windows(2).all(|pair| pair[1].start <= pair[0].end), "{windows:?}");
    }
}
