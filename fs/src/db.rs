//! RocksDB, set up for this job and able to carry on after the disk was full.
//!
//! Everything lives in one column family. That gives one log, so a crash keeps a prefix of the batches; and with more
//! families RocksDB would sync each log before every flush, which puts all file data on the disk twice.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::{self, File};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{MappedRecursiveRwLockReadGuard, Mutex, RecursiveRwLock, RecursiveRwLockReadGuard};
pub use rocksdb::WriteBatch as Batch;
use rocksdb::{BlockBasedOptions, DB, DBPinnableSlice, Options, ReadOptions, WriteBufferManager};

use crate::disk::Disk;
use crate::journal::Journal;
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
    journal: Journal,
    snapshots: Snapshots,
    /// The first since it was opened. RocksDB may refuse every later write, and then no longer says why.
    failure: Mutex<Option<Error>>,
    unsynced: AtomicBool,
    /// Unlike `failure`, this ends when RocksDB resumes by itself.
    last_write_failed: AtomicBool,
}

impl Db {
    /// Opens the database at `path`. A missing one is an error unless `create` is set.
    pub fn open(path: &Path, create: bool) -> Result<Self> {
        if create {
            crate::disk::create_durably(path)?;
        }
        let journal = Journal::new(path);
        Ok(Self {
            path: path.into(),
            open: RecursiveRwLock::new(Ok(open(path, create, &journal)?)),
            journal,
            snapshots: Snapshots::default(),
            failure: Mutex::default(),
            // The log that was replayed may not have reached the disk.
            unsynced: AtomicBool::new(true),
            last_write_failed: AtomicBool::new(false),
        })
    }

    pub fn handle(&self) -> Result<Handle<'_>> {
        RecursiveRwLockReadGuard::try_map(self.open.read(), |open| open.as_ref().ok())
            .map(|db| Handle(db, &self.snapshots))
            .map_err(|open| open.as_ref().err().cloned().unwrap_or(Error::NoSpace))
    }

    pub fn disk(&self) -> Result<Disk> {
        Ok(Disk::holding(&self.path)?)
    }

    /// On return the batch survives the death of the process.
    pub fn write(&self, batch: Batch) -> Result<()> {
        let written = self.journal.write(&self.handle()?.0, batch);
        self.last_write_failed.store(written.is_err(), Ordering::Release);
        self.unsynced.fetch_or(written.is_ok(), Ordering::Release);
        self.note(written)
    }

    /// On return all earlier batches survive a power loss.
    pub fn sync(&self) -> Result<()> {
        self.unsynced.store(false, Ordering::Release);
        self.note(self.journal.sync_log(&self.handle()?.0))
    }

    /// The same for a program that waits, and may do so many times a second.
    pub(crate) fn sync_for_program(&self) -> Result<()> {
        self.note(self.journal.sync(&self.handle()?.0))
    }

    /// Gives up what only frequent syncs need, if they have become rare or `anyway`.
    pub(crate) fn rest(&self, anyway: bool) -> Result<()> {
        if self.has_failed() {
            return Ok(());
        }
        self.note(self.journal.rest(&self.handle()?.0, anyway))
    }

    /// Syncs if a batch has been written since the last time, and says whether one was.
    pub(crate) fn sync_if_written(&self) -> Result<bool> {
        if !self.unsynced.swap(false, Ordering::AcqRel) {
            return Ok(false);
        }
        // Asking RocksDB to sync a log that has just failed would keep it from resuming by itself.
        if self.last_write_failed.load(Ordering::Acquire) || self.sync().is_err() {
            self.sync_log_files()?;
        }
        Ok(true)
    }

    fn sync_log_files(&self) -> std::io::Result<()> {
        for entry in fs::read_dir(&self.path)? {
            let path = entry?.path();
            if path.extension() == Some("log".as_ref())
                && let Ok(log) = File::open(&path)
            {
                log.sync_data()?;
                crate::disk::sync_parent(&path)?;
            }
        }
        Ok(())
    }

    pub fn has_failed(&self) -> bool {
        self.failure.lock().is_some()
    }

    fn note(&self, result: Result<(), rocksdb::Error>) -> Result<()> {
        result.map_err(|error| {
            let first = || {
                tracing::error!("cannot write to {}: {error}", self.path.display());
                error.into()
            };
            self.failure.lock().get_or_insert_with(first).clone()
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
        *slot = open(&self.path, false, &self.journal);
        *self.failure.lock() = slot.as_ref().err().cloned();
        self.unsynced.store(true, Ordering::Release);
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
        *self.failure.lock() = None;
    }

    /// Drops every deleted row from the files.
    pub(crate) fn compact_all(&self) -> Result<()> {
        self.rest(true)?;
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

    pub(crate) fn blobs(&self) -> Result<Blobs> {
        let db = self.handle()?;
        let garbage_bytes = db.property("rocksdb.live-blob-file-garbage-size")?;
        let live_bytes = db.property("rocksdb.live-blob-file-size")?.saturating_sub(garbage_bytes);
        Ok(Blobs { files: db.property("rocksdb.num-blob-files")?, live_bytes, garbage_bytes })
    }
}

pub(crate) struct Blobs {
    pub files: u64,
    pub live_bytes: u64,
    /// Of deleted values that the files still hold.
    pub garbage_bytes: u64,
}

fn open(path: &Path, create: bool, journal: &Journal) -> Result<DB> {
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
    let db = DB::open(&options, path)?;
    journal.replay(&db)?;
    Ok(db)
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
pub struct Handle<'a>(MappedRecursiveRwLockReadGuard<'a, DB>, &'a Snapshots);

impl Handle<'_> {
    /// A view of the latest state.
    pub fn live(&self) -> View<'_> {
        View { db: &self.0, snapshot: None }
    }

    /// A view that later writes do not change.
    pub fn snapshot(&self) -> View<'_> {
        let mut all = self.1.lock();
        let snapshot = self.0.snapshot();
        *all.entry(snapshot.sequence_number()).or_default() += 1;
        View { db: &self.0, snapshot: Some(Snapshot(snapshot, self.1)) }
    }

    /// A number that rises with each batch.
    pub(crate) fn sequence(&self) -> u64 {
        self.0.latest_sequence_number()
    }

    /// The sequence numbers of the snapshots that are in use.
    pub(crate) fn snapshots(&self) -> Vec<u64> {
        self.1.lock().keys().copied().collect()
    }

    fn property(&self, name: &str) -> Result<u64> {
        self.0.property_int_value(name)?.ok_or_else(|| Error::Disk(format!("the local database does not know {name}")))
    }
}

/// How many snapshots there are of each sequence number.
type Snapshots = Mutex<BTreeMap<u64, usize>>;

struct Snapshot<'a>(rocksdb::Snapshot<'a>, &'a Snapshots);

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.1.lock().entry(self.0.sequence_number()) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

pub struct View<'a> {
    db: &'a DB,
    snapshot: Option<Snapshot<'a>>,
}

impl<'a> View<'a> {
    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        if let Some(snapshot) = &self.snapshot {
            options.set_snapshot(&snapshot.0);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_does_not_call_off_the_sync_of_earlier_ones() {
        let dir = tempfile::tempdir().unwrap();
        let db = Db::open(dir.path(), true).unwrap();
        assert_eq!([db.sync_if_written(), db.sync_if_written()], [Ok(true), Ok(false)]);
        let mut batch = Batch::default();
        batch.put(b"closed", []);
        let cut_short = Batch::from_data(&batch.data()[..batch.size_in_bytes() - 3]);
        db.write(batch).unwrap();
        assert!(db.write(cut_short).is_err());
        assert_eq!([db.sync_if_written(), db.sync_if_written()], [Ok(true), Ok(false)]);
    }
}
