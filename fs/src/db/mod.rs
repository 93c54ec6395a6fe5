//! RocksDB, set up for this job and able to carry on after the disk was full.
//!
//! Everything lives in one column family. That gives one log, so a crash keeps a prefix of the batches; and with more
//! families RocksDB would sync each log before every flush, which puts all file data on the disk twice.

mod integrity;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::{self, File};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{MappedRecursiveRwLockReadGuard, Mutex, RecursiveRwLock, RecursiveRwLockReadGuard};
pub use rocksdb::WriteBatch as Batch;
use rocksdb::{BlockBasedOptions, DB, DBPinnableSlice, Options, ReadOptions, WriteBufferManager};

pub(crate) use self::integrity::Remains;
use self::integrity::{Damage, SyncMark, read_error};
use crate::disk::Disk;
use crate::journal::Journal;
use crate::record::Record;
use crate::{Error, Result, layout};

const WRITE_BUFFERS: u64 = 4;
/// Both limits are for the whole process, however many volumes it has.
const ALL_WRITE_BUFFERS: usize = 128 << 20;
const BLOCK_CACHE: usize = 48 << 20;
/// Larger values go to blob files, where compaction does not copy them.
const MIN_BLOB: u64 = 1024;
const TOMBSTONE_RUN: usize = 10_000;
const MAX_OPEN_FILES: i32 = 400;
/// How long readers are waited for before the database is closed to be opened again.
const CLOSING_PATIENCE: Duration = Duration::from_millis(500);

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
    /// The kernel reports a failed write-back only once, so a later sync that succeeds would prove nothing.
    sync_failed: AtomicBool,
    /// The sequence number that it had when it was last closed to be opened again.
    reached: AtomicU64,
    mark: SyncMark,
    damage: Damage,
}

/// How a database came through being opened again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reopened {
    Whole,
    /// Writes that had returned never reached the disk.
    Shortened,
}

impl Db {
    /// Opens the database at `path`. A missing one is an error unless `create` is set.
    pub fn open(path: &Path, create: bool) -> Result<Self> {
        if create {
            crate::disk::create_durably(path)?;
        }
        let journal = Journal::new(path);
        Ok(Self::around(path, open(path, create, &journal)?, journal))
    }

    fn around(path: &Path, db: DB, journal: Journal) -> Self {
        Self {
            path: path.into(),
            open: RecursiveRwLock::new(Ok(db)),
            journal,
            snapshots: Snapshots::default(),
            failure: Mutex::default(),
            // The log that was replayed may not have reached the disk.
            unsynced: AtomicBool::new(true),
            last_write_failed: AtomicBool::new(false),
            sync_failed: AtomicBool::new(false),
            reached: AtomicU64::new(0),
            mark: SyncMark::new(path),
            damage: Damage::default(),
        }
    }

    pub fn handle(&self) -> Result<Handle<'_>> {
        RecursiveRwLockReadGuard::try_map(self.open.read(), |open| open.as_ref().ok())
            .map(|db| Handle(db, &self.snapshots, &self.damage))
            .map_err(|open| open.as_ref().err().cloned().unwrap_or(Error::NoSpace))
    }

    /// The first damage that a read, a write or a scrub has met. It stands until the database is replaced.
    pub fn damage(&self) -> Option<Error> {
        self.damage.found()
    }

    pub(crate) fn note_damage(&self, error: Error) -> Error {
        self.damage.note(error)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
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
        self.sync_by(|db| self.journal.sync_log(db).map(|()| true))
    }

    /// The same for a program that waits, and may do so many times a second.
    pub(crate) fn sync_for_program(&self) -> Result<()> {
        self.sync_by(|db| self.journal.sync(db))
    }

    /// `sync` says whether it synced the log itself, and not only the journal.
    fn sync_by(&self, sync: impl FnOnce(&DB) -> Result<bool, rocksdb::Error>) -> Result<()> {
        let db = self.handle()?;
        let sequence = db.sequence();
        let synced = sync(&db.0).inspect_err(|_| self.sync_failed.store(true, Ordering::Release));
        if self.sync_failed.load(Ordering::Acquire) {
            self.note(synced.map(drop))?;
            return Err(self.failure.lock().clone().unwrap_or_else(|| Error::Disk("an earlier sync failed".into())));
        }
        if synced == Ok(true) {
            self.mark.advance(sequence);
        }
        Ok(())
    }

    /// Gives up what only frequent syncs need, if they have become rare or `anyway`.
    pub(crate) fn rest(&self, anyway: bool) -> Result<()> {
        if self.has_failed() {
            return Ok(());
        }
        self.sync_by(|db| self.journal.rest(db, anyway).map(|()| false))
    }

    /// Syncs if a batch has been written since the last time, and says whether one was.
    pub(crate) fn sync_if_written(&self) -> Result<bool> {
        if !self.unsynced.swap(false, Ordering::AcqRel) {
            return Ok(false);
        }
        // Asking RocksDB to sync a log that has just failed would keep it from resuming by itself.
        if self.last_write_failed.load(Ordering::Acquire) || self.sync().is_err() {
            self.sync_log_files().inspect_err(|error| {
                self.failure.lock().get_or_insert_with(|| error.clone());
                self.sync_failed.store(true, Ordering::Release);
            })?;
        }
        Ok(true)
    }

    fn sync_log_files(&self) -> Result<()> {
        for entry in fs::read_dir(&self.path)? {
            let path = entry?.path();
            if path.extension() == Some("log".as_ref()) {
                match File::open(&path) {
                    // RocksDB deletes a log once its contents are in tables.
                    Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                    log => log.map_err(|error| Error::unreadable(&path, error))?.sync_data()?,
                }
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
                self.damage.note(error.into())
            };
            self.failure.lock().get_or_insert_with(first).clone()
        })
    }

    /// Opens a failed database again if the disk has room, and says whether it did. Until then reads still work.
    pub fn revive(&self) -> bool {
        self.reopen_if_failed().is_some()
    }

    pub(crate) fn reopen_if_failed(&self) -> Option<Reopened> {
        // Opening would drop the end of a damaged log, which is wanted for healing.
        let hopeless = self.damage().is_some() && self.handle().is_err();
        if !self.has_failed() || hopeless || !self.disk().is_ok_and(|disk| disk.free >= disk.reserve() / 2) {
            return None;
        }
        let mut slot = self.open.try_write_for(CLOSING_PATIENCE)?;
        self.reached.fetch_max(slot.as_ref().map_or(0, DB::latest_sequence_number), Ordering::AcqRel);
        // The old instance must let go of its lock file first.
        *slot = Err(Error::NoSpace);
        let sequence = match Self::inspect(&self.path).map(drop) {
            Err(damage @ Error::Damaged(_)) => {
                *slot = Err(self.damage.note(damage.clone()));
                Err(damage)
            }
            _ => self.open_into(&mut slot),
        };
        let sequence = sequence
            .inspect_err(|error| tracing::warn!("cannot open {} again yet: {error}", self.path.display()))
            .ok()?;
        tracing::info!("{} takes writes again", self.path.display());
        Some(if self.reached.swap(0, Ordering::AcqRel) > sequence { Reopened::Shortened } else { Reopened::Whole })
    }

    /// Closes the database, lets `swap` put another in its directory, and opens whichever is there then.
    ///
    /// It does nothing, and returns `None`, if readers keep the database open for long.
    pub fn replace<E>(&self, swap: impl FnOnce() -> Result<(), E>) -> Option<Result<(), E>> {
        let mut slot = self.open.try_write_for(CLOSING_PATIENCE)?;
        let old = std::mem::replace(&mut *slot, Err(Error::NoSpace)).map(drop);
        let swapped = swap();
        if swapped.is_ok() {
            self.damage.clear();
            self.mark.reset();
            self.reached.store(0, Ordering::Release);
        }
        match old {
            Err(error) if swapped.is_err() => *slot = Err(error),
            // A failure is kept, and shows at the next use.
            _ => drop(self.open_into(&mut slot)),
        }
        Some(swapped)
    }

    /// Returns the sequence number that it opened at.
    fn open_into(&self, slot: &mut Result<DB>) -> Result<u64> {
        *slot = open(&self.path, false, &self.journal).map_err(|error| self.damage.note(error));
        *self.failure.lock() = slot.as_ref().err().cloned();
        self.unsynced.store(true, Ordering::Release);
        self.sync_failed.store(false, Ordering::Release);
        slot.as_ref().map(DB::latest_sequence_number).map_err(Error::clone)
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
    let mut options = options(path)?;
    options.create_if_missing(create);
    let db = DB::open(&options, path).map_err(read_error)?;
    journal.replay(&db)?;
    Ok(db)
}

fn options(path: &Path) -> Result<Options> {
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
    Ok(options)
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
pub struct Handle<'a>(MappedRecursiveRwLockReadGuard<'a, DB>, &'a Snapshots, &'a Damage);

impl Handle<'_> {
    /// A view of the latest state.
    pub fn live(&self) -> View<'_> {
        View { db: &self.0, snapshot: None, damage: self.2 }
    }

    /// A view that later writes do not change.
    pub fn snapshot(&self) -> View<'_> {
        let mut all = self.1.lock();
        let snapshot = self.0.snapshot();
        *all.entry(snapshot.sequence_number()).or_default() += 1;
        View { db: &self.0, snapshot: Some(Snapshot(snapshot, self.1)), damage: self.2 }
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
    damage: &'a Damage,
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
        let value = self.db.get_pinned_opt(key, &self.options()).map_err(read_error);
        // A damaged copy of a chunk is dropped by itself, and spoils nothing else.
        value.map_err(|error| if key.starts_with(layout::VALUES) { error } else { self.damage.note(error) })
    }

    /// For values that carry their own check.
    pub(crate) fn unverified_bytes(&self, key: &[u8]) -> Result<Option<DBPinnableSlice<'a>>> {
        let mut options = self.options();
        options.set_verify_checksums(false);
        // A block that nobody verified must not be found in the cache by a reader who wants it verified.
        options.fill_cache(false);
        self.db.get_pinned_opt(key, &options).map_err(read_error)
    }

    pub fn get<T: Record>(&self, key: &[u8]) -> Result<Option<T>> {
        self.bytes(key)?.map(|bytes| T::decode(&bytes).map_err(|error| self.damage.note(error))).transpose()
    }

    /// Visits the rows under `prefix` in order, from the key `from` on, until `visit` breaks.
    pub fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.scan_with(self.options(), prefix, from, visit)
    }

    /// Reads about `bytes` of rows, from the key `from` on, so that their checksums are verified. Cached chunks are
    /// passed over. Returns the key to go on from, unless it reached the end.
    pub fn verify(&self, from: &[u8], mut bytes: usize) -> Result<Option<Vec<u8>>> {
        let (past_values, mut next) = (after(layout::VALUES), None);
        for (from, end) in [(from, Some(layout::VALUES)), (from.max(&past_values), None)] {
            if next.is_some() || end.is_some_and(|end| from >= end) {
                continue;
            }
            let mut options = self.options();
            options.fill_cache(false);
            end.inspect(|end| options.set_iterate_upper_bound(*end));
            self.scan_with(options, &[], from, |key, value| {
                bytes = bytes.saturating_sub(key.len() + value.len());
                next = (bytes == 0).then(|| successor(key));
                Ok(go_on(bytes > 0))
            })?;
        }
        Ok(next)
    }

    fn scan_with(
        &self,
        mut options: ReadOptions,
        prefix: &[u8],
        from: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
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
        rows.status().map_err(|error| self.damage.note(read_error(error)))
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
        rows.status().map_err(|error| self.damage.note(read_error(error)))?;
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
