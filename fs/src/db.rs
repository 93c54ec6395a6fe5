//! RocksDB, set up for this job and able to carry on after the disk was full.
//!
//! Everything lives in one column family. That gives one log, so a crash keeps a prefix of the batches; and with more
//! families RocksDB would sync each log before every flush, which puts all file data on the disk twice.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{MappedRecursiveRwLockReadGuard, RecursiveRwLock, RecursiveRwLockReadGuard};
pub use rocksdb::WriteBatch as Batch;
use rocksdb::{BlockBasedOptions, DB, DBPinnableSlice, Options, ReadOptions, WriteBufferManager};

use crate::disk::Disk;
use crate::record::Record;
use crate::{Error, Result};

const WRITE_BUFFERS: u64 = 4;
/// Both limits are for the whole process, however many volumes it has.
const ALL_WRITE_BUFFERS: usize = 128 << 20;
const BLOCK_CACHE: usize = 48 << 20;
/// Larger values go to blob files, where compaction does not copy them.
const MIN_BLOB: u64 = 1024;
const TOMBSTONE_RUN: usize = 10_000;
const MAX_OPEN_FILES: i32 = 400;

static BLOCKS: LazyLock<rocksdb::Cache> = LazyLock::new(|| rocksdb::Cache::new_lru_cache(BLOCK_CACHE));
static BUFFERS: LazyLock<WriteBufferManager> =
    LazyLock::new(|| WriteBufferManager::new_write_buffer_manager(ALL_WRITE_BUFFERS, false));

pub struct Db {
    path: PathBuf,
    open: RecursiveRwLock<Result<DB>>,
    /// RocksDB refuses every write after one has failed, until it is opened again.
    failed: AtomicBool,
    unsynced: AtomicBool,
}

impl Db {
    /// Opens the database at `path`. A missing one is an error unless `create` is set.
    pub fn open(path: &Path, create: bool) -> Result<Self> {
        if create {
            crate::disk::create_durably(path)?;
        }
        Ok(Self {
            path: path.into(),
            open: RecursiveRwLock::new(Ok(open(path, create)?)),
            failed: AtomicBool::new(false),
            // The log that was replayed may not have reached the disk.
            unsynced: AtomicBool::new(true),
        })
    }

    pub fn handle(&self) -> Result<Handle<'_>> {
        RecursiveRwLockReadGuard::try_map(self.open.read(), |open| open.as_ref().ok())
            .map(Handle)
            .map_err(|open| open.as_ref().err().cloned().unwrap_or(Error::NoSpace))
    }

    pub fn disk(&self) -> Result<Disk> {
        Ok(Disk::holding(&self.path)?)
    }

    /// On return the batch survives the death of the process.
    pub fn write(&self, batch: Batch) -> Result<()> {
        let written = self.handle()?.0.write(batch);
        self.unsynced.store(true, Ordering::Release);
        self.note(written)
    }

    /// On return all earlier batches survive a power loss.
    pub fn sync(&self) -> Result<()> {
        self.unsynced.store(false, Ordering::Release);
        let synced = self.handle().and_then(|db| self.note(db.0.flush_wal(true)));
        synced.inspect_err(|_| self.unsynced.store(true, Ordering::Release))
    }

    pub fn is_unsynced(&self) -> bool {
        self.unsynced.load(Ordering::Acquire)
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Acquire)
    }

    fn note(&self, result: Result<(), rocksdb::Error>) -> Result<()> {
        result.map_err(|error| {
            if !self.failed.swap(true, Ordering::AcqRel) {
                tracing::error!("cannot write to {}: {error}", self.path.display());
            }
            error.into()
        })
    }

    /// Opens a failed database again if the disk has room, and says whether it did. Until then reads still work.
    pub fn revive(&self) -> bool {
        if !self.has_failed() || !self.disk().is_ok_and(|disk| disk.free >= disk.reserve() / 2) {
            return false;
        }
        let Some(mut slot) = self.open.try_write_for(Duration::from_millis(500)) else { return false };
        // The old instance must let go of its lock file first.
        *slot = Err(Error::NoSpace);
        *slot = open(&self.path, false);
        self.failed.store(slot.is_err(), Ordering::Release);
        match &*slot {
            Ok(_) => tracing::info!("{} takes writes again", self.path.display()),
            Err(error) => tracing::warn!("cannot open {} again yet: {error}", self.path.display()),
        }
        slot.is_ok()
    }

    /// Closes it for good, once its readers are done.
    pub fn shut(&self) {
        let mut open = self.open.write();
        *open = Err(Error::stopping());
        self.failed.store(false, Ordering::Release);
    }

    /// Drops every deleted row from the files.
    pub(crate) fn compact_all(&self) -> Result<()> {
        self.handle()?.0.compact_range(None::<&[u8]>, None::<&[u8]>);
        Ok(())
    }

    /// Gives back the space of the blob files in which every value under `prefix` is deleted.
    pub(crate) fn compact(&self, prefix: &[u8]) -> Result<()> {
        self.handle()?.0.compact_range(Some(prefix), Some(after(prefix)));
        Ok(())
    }

    /// Moves the live values out of this share of the blob files, oldest first, and so frees those files.
    pub(crate) fn relocate(&self, share: f64) -> Result<()> {
        let db = self.handle()?;
        let cutoff = |share: f64| db.0.set_options(&[("blob_garbage_collection_age_cutoff", &share.to_string())]);
        let mut options = rocksdb::CompactOptions::default();
        options.set_bottommost_level_compaction(rocksdb::BottommostLevelCompaction::ForceOptimized);
        cutoff(share)?;
        // Any key may own a blob, and one live blob keeps its whole file.
        db.0.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
        Ok(cutoff(0.0)?)
    }

    pub(crate) fn blob_files(&self) -> Result<u64> {
        Ok(self.handle()?.0.property_int_value("rocksdb.num-blob-files")?.unwrap_or(0))
    }

    /// The bytes of deleted values that blob files still hold.
    pub(crate) fn blob_garbage(&self) -> Result<u64> {
        Ok(self.handle()?.0.property_int_value("rocksdb.live-blob-file-garbage-size")?.unwrap_or(0))
    }
}

fn open(path: &Path, create: bool) -> Result<DB> {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&BLOCKS);
    table.set_bloom_filter(10.0, false);
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);

    // Preallocated logs would take space that the cache's limit does not count. Tracking makes recovery stop where a
    // power loss cut an older log short, and not go on with the next.
    let mut options = Options::default().get_options_from_string("allow_fallocate=false;track_and_verify_wals=true")?;
    // Queues and overwritten extents leave long runs of tombstones, which every scan would step over again.
    options = options.get_options_from_string(format!("memtable_op_scan_flush_trigger={TOMBSTONE_RUN}"))?;
    options.add_compact_on_deletion_collector_factory(2 * TOMBSTONE_RUN, TOMBSTONE_RUN, 0.0);
    options.create_if_missing(create);
    options.set_block_based_table_factory(&table);
    options.set_compression_type(rocksdb::DBCompressionType::None);
    options.set_write_buffer_manager(&BUFFERS);
    // All of them, 96 MiB at most, must fit in the half of the reserve that `revive` waits for.
    let buffered = Disk::holding(path)?.reserve() * 3 / 8;
    options.set_write_buffer_size((buffered / WRITE_BUFFERS).max(768 << 10) as usize);
    options.set_max_write_buffer_number(WRITE_BUFFERS as i32);
    options.set_memtable_prefix_bloom_ratio(0.02);
    options.set_memtable_whole_key_filtering(true);
    options.set_max_bytes_for_level_base(32 << 20);
    options.set_target_file_size_base(8 << 20);
    // A flush mostly waits for the disk, so with only one a large write stalls while cores are idle.
    options = options.get_options_from_string("max_background_flushes=3;max_background_compactions=2")?;
    // Chunks that do not fit the buffer are not copied through it.
    options.set_writable_file_max_buffer_size(64 << 10);
    options.set_bytes_per_sync(1 << 20);
    options.set_max_open_files(MAX_OPEN_FILES);
    // Chunks lie in the order of their writing, which is mostly that of their reading.
    options.set_advise_random_on_open(false);
    options.set_enable_blob_files(true);
    options.set_min_blob_size(MIN_BLOB);
    options.set_enable_blob_gc(true);
    // Values are moved only by `relocate`, when there is garbage to pay for it.
    options.set_blob_gc_age_cutoff(0.0);
    options.set_avoid_unnecessary_blocking_io(true);
    options.set_log_level(rocksdb::LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(1 << 20);
    options.set_max_manifest_file_size(4 << 20);
    options.set_stats_dump_period_sec(0);
    Ok(DB::open(&options, path)?)
}

/// The least key that follows every key with this prefix.
pub fn after(prefix: &[u8]) -> Vec<u8> {
    let mut end = prefix.to_vec();
    while let Some(last) = end.pop() {
        if last < u8::MAX {
            end.push(last + 1);
            break;
        }
    }
    end
}

/// The least key that follows `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Keeps the database open while it is read.
pub struct Handle<'a>(MappedRecursiveRwLockReadGuard<'a, DB>);

impl Handle<'_> {
    /// A view of the latest state.
    pub fn live(&self) -> View<'_> {
        View { db: &self.0, snapshot: None }
    }

    /// A view that later writes do not change.
    pub fn snapshot(&self) -> View<'_> {
        View { db: &self.0, snapshot: Some(self.0.snapshot()) }
    }
}

pub struct View<'a> {
    db: &'a DB,
    snapshot: Option<rocksdb::Snapshot<'a>>,
}

impl<'a> View<'a> {
    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        if let Some(snapshot) = &self.snapshot {
            options.set_snapshot(snapshot);
        }
        options
    }

    pub fn bytes(&self, key: &[u8]) -> Result<Option<DBPinnableSlice<'a>>> {
        Ok(self.db.get_pinned_opt(key, &self.options())?)
    }

    /// For values that carry their own check.
    pub(crate) fn unverified_bytes(&self, key: &[u8]) -> Result<Option<DBPinnableSlice<'a>>> {
        let mut options = self.options();
        options.set_verify_checksums(false);
        // A block that nobody verified must not be found in the cache by a reader who wants it verified.
        options.fill_cache(false);
        Ok(self.db.get_pinned_opt(key, &options)?)
    }

    pub fn get<T: Record>(&self, key: &[u8]) -> Result<Option<T>> {
        self.bytes(key)?.map(|bytes| T::decode(&bytes)).transpose()
    }

    /// Visits the rows under `prefix` in order, from the key `from` on, until `visit` breaks.
    pub fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut options = self.options();
        if !prefix.is_empty() {
            options.set_iterate_upper_bound(after(prefix));
        }
        let mut rows = self.db.raw_iterator_opt(options);
        rows.seek(from.max(prefix));
        while let Some((key, value)) = rows.item() {
            if visit(key, value)?.is_break() {
                return Ok(());
            }
            rows.next();
        }
        Ok(rows.status()?)
    }

    /// Up to `limit` rows under `prefix`, from the key `from` on.
    pub fn page<T: Record>(&self, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, T)>> {
        let mut rows = Vec::new();
        self.scan(prefix, from, |key, value| {
            rows.push((key.to_vec(), T::decode(value)?));
            Ok(go_on(rows.len() < limit))
        })?;
        Ok(rows)
    }

    /// The last key under `prefix` that is less than `key`.
    pub(crate) fn key_before(&self, prefix: &[u8], key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut options = self.options();
        options.set_iterate_range(prefix..key);
        let mut rows = self.db.raw_iterator_opt(options);
        rows.seek_to_last();
        rows.status()?;
        Ok(rows.key().map(Vec::from))
    }
}

/// Continues a scan while `more` holds.
pub fn go_on(more: bool) -> ControlFlow<()> {
    if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}
