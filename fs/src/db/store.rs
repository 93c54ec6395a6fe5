//! One volume's database, with the state in memory that must agree with it.
//!
//! Transactions run one at a time under the write lock. Readers never take that lock: they use copies of the counters
//! and of recent inodes, which each transaction publishes when it commits.

use std::io;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

use super::database::Db;
use super::gate::Gate;
use super::layout;
use super::records::{Counters, Inode};
use super::view::Handle;
use crate::base::{Error, Ino, Result, SegmentId};

const CACHED_INODES: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

/// What the store must tell the chunk cache, which is built on top of it, and the one thing that it asks.
pub(crate) trait CacheListener: Send + Sync {
    /// Whether a row may name this segment.
    fn has_segment(&self, id: SegmentId) -> bool;

    /// From this sequence number on, the rows name less of a segment.
    fn segment_freed(&self, id: SegmentId, sequence: u64);

    /// The database was opened at this sequence number, and it is not known what the last writes did.
    fn reloaded(&self, sequence: u64) -> io::Result<()>;

    /// The bytes of cached file data that the rows name have changed.
    fn cached_bytes_changed(&self, before: u64, after: u64);
}

pub(crate) struct Store {
    pub(super) db: Db,
    pub(super) listener: Box<dyn CacheListener>,
    pub(super) write_lock: Mutex<Counters>,
    /// A copy of the counters for readers, who should not wait for a slow write.
    counters: Mutex<Counters>,
    inodes: Mutex<LruCache<Ino, Inode>>,
    /// The bytes of chunks that were deleted from the database and whose disk space is not yet reclaimed.
    freed_bytes: AtomicU64,
    pub(super) healed: AtomicU64,
    pub(super) released: AtomicU64,
    pub(super) gate: Gate,
    read_only: AtomicBool,
    pub(super) shared: AtomicBool,
    /// The write lock guards it.
    pub(super) next_shared_ino: AtomicU64,
}

impl Store {
    pub fn new(db: Db, listener: Box<dyn CacheListener>) -> Self {
        Self {
            db,
            listener,
            write_lock: Mutex::default(),
            counters: Mutex::default(),
            inodes: Mutex::new(LruCache::sparse(CACHED_INODES)),
            freed_bytes: AtomicU64::new(0),
            healed: AtomicU64::new(0),
            released: AtomicU64::new(0),
            gate: Gate::default(),
            read_only: AtomicBool::new(false),
            shared: AtomicBool::new(false),
            next_shared_ino: AtomicU64::new(0),
        }
    }

    pub fn db(&self) -> &Db {
        &self.db
    }

    pub fn handle(&self) -> Result<Handle<'_>> {
        self.db.handle()
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    /// Takes the write lock without starting a transaction. It guards the counters as they are stored.
    pub fn lock_writes(&self) -> MutexGuard<'_, Counters> {
        self.write_lock.lock()
    }

    /// The inodes that are cached in memory.
    pub fn cached_inodes(&self) -> Vec<(Ino, Inode)> {
        self.inodes.lock().iter().map(|(ino, inode)| (*ino, inode.clone())).collect()
    }

    /// Stops counting this volume's chunks against the cache's limit.
    pub fn forget_cached_bytes(&self) {
        self.publish(Counters { cached_bytes: 0, ..self.counters() }, 0, []);
    }

    pub fn freed_bytes(&self) -> u64 {
        self.freed_bytes.load(Ordering::Relaxed)
    }

    /// Takes `bytes` off the freed bytes, because a compaction is about to return them to the disk.
    pub fn note_compacted(&self, bytes: u64) {
        self.freed_bytes.fetch_sub(bytes.min(self.freed_bytes()), Ordering::Relaxed);
    }

    /// A number that rises whenever a chunk leaves a failing pack for the queue, or the database is replaced.
    pub fn heal_count(&self) -> u64 {
        self.healed.load(Ordering::Acquire)
    }

    pub fn note_healed(&self) {
        self.healed.fetch_add(1, Ordering::AcqRel);
    }

    /// Reloads the state from the database, which after a failed write may differ from what is in memory.
    pub fn reload(&self, stored: &mut Counters) -> Result<()> {
        let counters = self.db.handle()?.live().get(layout::COUNTERS)?;
        *stored = counters.ok_or_else(|| Error::damaged("the volume's database"))?;
        self.note_shared(self.db.handle()?.live().bytes(&layout::seen(0))?.is_some());
        self.inodes.lock().clear();
        self.publish(*stored, 0, []);
        Ok(self.listener.reloaded(self.db.handle()?.sequence())?)
    }

    /// Makes the outcome of a transaction visible to readers.
    pub(super) fn publish(
        &self,
        counters: Counters,
        freed_bytes: u64,
        inodes: impl IntoIterator<Item = (Ino, Option<Inode>)>,
    ) {
        let before = std::mem::replace(&mut *self.counters.lock(), counters);
        self.listener.cached_bytes_changed(before.cached_bytes, counters.cached_bytes);
        self.freed_bytes.fetch_add(freed_bytes, Ordering::Relaxed);
        let mut cached = self.inodes.lock();
        for (ino, inode) in inodes {
            match inode {
                Some(inode) => cached.put(ino, inode),
                None => cached.pop(&ino),
            };
        }
    }

    pub fn counters(&self) -> Counters {
        *self.counters.lock()
    }

    /// The inode as it is stored, without the writes that are still buffered.
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        if let Some(inode) = self.inodes.lock().get(&ino) {
            return Ok(inode.clone());
        }
        let db = self.db.handle()?;
        // Loading under the lock keeps a slow reader from putting back what a writer has replaced.
        let mut cached = self.inodes.lock();
        cached.try_get_or_insert(ino, || db.live().get(&layout::inode(ino))?.ok_or(Error::NotFound)).cloned()
    }

    /// Refuses every change from now on.
    pub fn make_read_only(&self) {
        self.read_only.store(true, Ordering::Release);
    }

    pub fn ensure_writable(&self) -> Result<()> {
        if self.read_only.load(Ordering::Acquire) { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// A number that rises whenever files or snapshots stop referring to some data.
    pub fn release_count(&self) -> u64 {
        self.released.load(Ordering::Acquire)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.listener.cached_bytes_changed(self.counters().cached_bytes, 0);
    }
}
