//! An in-memory LRU cache of chunks that have been decrypted and decompressed.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::base::ChunkId;

/// The most bytes to keep. The kernel's reads do not end where chunks do, and a prefetched chunk should be opened only
/// once.
const OPENED_BYTES: usize = 48 << 20;
const OPENED_CHUNKS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// The plain contents of the chunks that were read last.
pub(crate) struct OpenedChunks {
    opened: Mutex<(LruCache<ChunkId, Bytes>, usize)>,
    active: AtomicBool,
}

impl Default for OpenedChunks {
    fn default() -> Self {
        Self { opened: Mutex::new((LruCache::sparse(OPENED_CHUNKS), 0)), active: false.into() }
    }
}

impl OpenedChunks {
    pub fn get(&self, id: ChunkId) -> Option<Bytes> {
        self.opened.lock().0.get(&id).cloned()
    }

    pub fn insert(&self, id: ChunkId, plain: Bytes) {
        self.active.store(true, Ordering::Relaxed);
        let (chunks, bytes) = &mut *self.opened.lock();
        *bytes += plain.len();
        *bytes -= chunks.push(id, plain).map_or(0, |(_, old)| old.len());
        while *bytes > OPENED_BYTES
            && let Some((_, old)) = chunks.pop_lru()
        {
            *bytes -= old.len();
        }
    }

    /// Frees the memory if no chunk has been opened since the last call.
    pub fn clear_if_idle(&self) {
        if !self.active.swap(false, Ordering::Relaxed) {
            let (chunks, bytes) = &mut *self.opened.lock();
            chunks.clear();
            *bytes = 0;
        }
    }

    pub fn remove(&self, id: ChunkId) {
        let (chunks, bytes) = &mut *self.opened.lock();
        *bytes -= chunks.pop(&id).map_or(0, |old| old.len());
    }
}
