//! A volume: what it consists of, and how it is created, opened and closed.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use crate::crypto::Keys;
use crate::db::Db;
use crate::evict::Eviction;
use crate::fetch::Fetches;
use crate::follow::Followed;
use crate::frozen::Frozen;
use crate::healing::LostWrites;
use crate::neighbours::Neighbours;
use crate::pace::Pace;
use crate::read::Readers;
use crate::rechunk::RoughRegions;
use crate::rows::Counters;
use crate::segments::Segments;
use crate::shelves::Shelves;
use crate::upkeep::Upkeep;
use crate::write::Writers;
use crate::{Cache, Error, FileKind, Ino, Inode, NewFile, Peers, Result, Secret, Time, layout};

const CACHED_INODES: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

/// One directory tree. Locks are taken in this order: `packing`, a file's writer, `write_lock`, any other.
pub struct Volume {
    pub(crate) this: Weak<Self>,
    pub(crate) db: Db,
    pub(crate) segments: Segments,
    pub(crate) keys: Keys,
    pub(crate) peers: Arc<dyn Peers>,
    pub(crate) cache: Arc<Cache>,
    /// Held while chunks are put in packs or swept away, so that a commit's chunks stay until they are packed.
    pub(crate) packing: Mutex<()>,
    pub(crate) write_lock: Mutex<Counters>,
    /// A copy of the counters for readers, who should not wait for a slow write.
    counters: Mutex<Counters>,
    pub(crate) inodes: Mutex<LruCache<Ino, Inode>>,
    /// How many references the kernel has to each inode. A file without names lives while it has any.
    pub(crate) held: Mutex<HashMap<Ino, u64>>,
    pub(crate) writers: Writers,
    pub(crate) readers: Readers,
    pub(crate) fetches: Fetches,
    pub(crate) neighbours: Neighbours,
    pub(crate) frozen: Frozen,
    pub(crate) shelves: Shelves,
    pub(crate) gate: crate::rollback::Gate,
    pub(crate) stale_sizes: crate::rollback::StaleSizes,
    /// Counts the pins whose data could not all be fetched when they were set.
    pub(crate) unmet_pins: AtomicU64,
    pub(crate) followed: RwLock<Option<Followed>>,
    pub(crate) rough: RoughRegions,
    pub(crate) pace: Pace,
    pub(crate) upkeep: Upkeep,
    /// Bytes of chunks deleted from the database that the disk has not got back.
    pub(crate) freed_bytes: AtomicU64,
    pub(crate) eviction: Mutex<Eviction>,
    pub(crate) healed: AtomicU64,
    pub(crate) released: AtomicU64,
    /// When a write last failed for want of room.
    pub(crate) refused: Mutex<Option<Time>>,
    pub(crate) lost_writes: Mutex<LostWrites>,
    read_only: AtomicBool,
}

/// What this machine has that its peers may not.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    /// Written, and not yet in a placed pack.
    pub unplaced_bytes: u64,
    /// The part of that which is in no pack.
    pub queued_bytes: u64,
    /// Whether some writes are only in memory.
    pub buffered: bool,
    /// Whether the last commit is out of date.
    pub uncommitted: bool,
    /// A commit of this generation or later holds all that has been closed.
    pub generation: u64,
    /// One of this generation also holds what collection has done.
    pub chores_generation: u64,
    /// Chunks that files need and that are in no known pack, nor in the cache.
    pub lost_chunks: u64,
    /// Rises whenever a chunk leaves a failing pack for the queue, and so needs another commit to be safe.
    pub healed: u64,
}

impl Volume {
    /// Makes an empty volume in `dir`, whose root belongs to `uid` and `gid`.
    pub fn create(
        dir: &Path,
        secret: &Secret,
        peers: Arc<dyn Peers>,
        cache: Arc<Cache>,
        (uid, gid): (u32, u32),
    ) -> Result<Arc<Self>> {
        let volume = Self::empty(dir, secret, peers, cache)?;
        let mut root = NewFile::new(FileKind::Directory, 0o755, uid, gid).inode(Ino::ROOT);
        root.links = 2;
        let mut txn = volume.txn()?;
        txn.add_inode(Ino::ROOT, root);
        txn.commit()?;
        volume.db.sync()?;
        volume.start_upkeep()?;
        Ok(volume)
    }

    pub fn open(dir: &Path, secret: &Secret, peers: Arc<dyn Peers>, cache: Arc<Cache>) -> Result<Arc<Self>> {
        let volume = Self::in_directory(dir, false, secret, peers, cache)?;
        volume.reload(&mut volume.write_lock.lock())?;
        volume.segments.ensure_whole(&volume.db.handle()?.live())?;
        let followed = volume.db.handle()?.live().get(layout::FOLLOWED)?;
        match followed {
            Some(root) => {
                *volume.followed.write() = Some(Followed::new(root));
                volume.make_read_only();
            }
            None => {
                volume.end_relief()?;
                volume.release_deleted_snapshots()?;
                volume.renew_writer(false)?;
            }
        }
        volume.start_upkeep()?;
        Ok(volume)
    }

    pub(crate) fn empty(dir: &Path, secret: &Secret, peers: Arc<dyn Peers>, cache: Arc<Cache>) -> Result<Arc<Self>> {
        let volume = Self::in_directory(dir, true, secret, peers, cache)?;
        let mut txn = volume.txn()?;
        if txn.view().bytes(layout::COUNTERS)?.is_some() {
            return Err(Error::Exists);
        }
        (txn.counters.generation, txn.counters.writer) = (1, rand::random());
        txn.commit()?;
        Ok(volume)
    }

    fn in_directory(
        dir: &Path,
        create: bool,
        secret: &Secret,
        peers: Arc<dyn Peers>,
        cache: Arc<Cache>,
    ) -> Result<Arc<Self>> {
        let (db, segments) = (Db::open(dir, create)?, Segments::new(dir)?);
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            db,
            segments,
            keys: Keys::new(secret),
            peers,
            cache,
            packing: Mutex::default(),
            write_lock: Mutex::default(),
            counters: Mutex::default(),
            inodes: Mutex::new(LruCache::sparse(CACHED_INODES)),
            held: Mutex::default(),
            writers: Writers::default(),
            readers: Readers::default(),
            fetches: Fetches::default(),
            neighbours: Neighbours::default(),
            frozen: Frozen::default(),
            shelves: Shelves::default(),
            gate: Default::default(),
            stale_sizes: Default::default(),
            unmet_pins: AtomicU64::new(0),
            followed: RwLock::default(),
            rough: RoughRegions::default(),
            pace: Pace::default(),
            upkeep: Upkeep::default(),
            freed_bytes: AtomicU64::new(0),
            eviction: Mutex::default(),
            healed: AtomicU64::new(0),
            released: AtomicU64::new(0),
            refused: Mutex::default(),
            lost_writes: Mutex::default(),
            read_only: AtomicBool::new(false),
        }))
    }

    /// Takes up what the database says, which after a failed write may not be what memory says.
    pub(crate) fn reload(&self, stored: &mut Counters) -> Result<()> {
        let counters = self.db.handle()?.live().get(layout::COUNTERS)?;
        *stored = counters.ok_or_else(|| Error::damaged("the volume's database"))?;
        self.inodes.lock().clear();
        self.publish(*stored, 0, []);
        Ok(self.segments.loosen_all(self.db.handle()?.sequence())?)
    }

    /// Stops the background threads and puts everything on disk.
    pub fn close(&self) -> Result<()> {
        self.upkeep.stop();
        let flushed = self.flush_all();
        self.db.sync().and_then(|()| self.db.rest(true)).and(flushed)
    }

    /// Closes the volume and lets go of its files, which may then be moved. Every later call fails.
    pub fn shut(&self) {
        self.make_read_only();
        // It may be shut because its database is damaged.
        let _ = self.close();
        self.db.shut();
        self.segments.shut();
        self.publish(Counters { cached_bytes: 0, ..self.counters() }, 0, []);
    }

    /// Shows readers the outcome of a transaction.
    pub(crate) fn publish(
        &self,
        counters: Counters,
        freed_bytes: u64,
        inodes: impl IntoIterator<Item = (Ino, Option<Inode>)>,
    ) {
        let before = std::mem::replace(&mut *self.counters.lock(), counters);
        self.cache.adjust(before.cached_bytes, counters.cached_bytes);
        self.freed_bytes.fetch_add(freed_bytes, Ordering::Relaxed);
        let mut cached = self.inodes.lock();
        for (ino, inode) in inodes {
            match inode {
                Some(inode) => cached.put(ino, inode),
                None => cached.pop(&ino),
            };
        }
    }

    pub(crate) fn counters(&self) -> Counters {
        *self.counters.lock()
    }

    /// The inode as stored, without writes that are still on their way.
    pub(crate) fn inode(&self, ino: Ino) -> Result<Inode> {
        if let Some(inode) = self.inodes.lock().get(&ino) {
            return Ok(inode.clone());
        }
        let db = self.db.handle()?;
        // Loading under the lock keeps a slow reader from putting back what a writer has replaced.
        let mut cached = self.inodes.lock();
        cached.try_get_or_insert(ino, || db.live().get(&layout::inode(ino))?.ok_or(Error::NotFound)).cloned()
    }

    pub fn backlog(&self) -> Backlog {
        let healed = self.healed.load(Ordering::Acquire);
        let buffered = self.writers.buffered_bytes();
        let counters = self.counters();
        Backlog {
            unplaced_bytes: buffered + counters.queued_bytes + counters.pending_bytes,
            queued_bytes: counters.queued_bytes,
            buffered: buffered > 0,
            uncommitted: counters.changed || counters.chores || counters.committing,
            generation: if counters.changed { counters.generation } else { counters.last_changed },
            chores_generation: counters.generation - u64::from(!counters.changed && !counters.chores),
            lost_chunks: counters.lost_chunks,
            healed,
        }
    }

    /// Refuses every change from now on.
    pub fn make_read_only(&self) {
        self.read_only.store(true, Ordering::Release);
    }

    pub(crate) fn ensure_writable(&self) -> Result<()> {
        if self.read_only.load(Ordering::Acquire) { Err(Error::ReadOnly) } else { Ok(()) }
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.cache.adjust(self.counters().cached_bytes, 0);
    }
}
