//! An open RocksDB database that can recover after the disk was full, and can be replaced while in use.
//!
//! Everything lives in one column family. That gives one write-ahead log (WAL), so a crash keeps a prefix of the
//! batches. With more families RocksDB would sync each log before every flush, which writes all file data to the disk
//! twice.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use disk::Disk;
use parking_lot::{Mutex, RecursiveRwLock, RecursiveRwLockReadGuard};
use rocksdb::DB;

use super::Batch;
use super::integrity::{Damage, SyncMark, read_error};
use super::journal::Journal;
use super::log_files;
use super::options::options;
use super::view::{Handle, Snapshots, after};
use crate::base::disk_watch::{self, watched};
use crate::base::{Error, Result, disk};

/// How long to wait for readers before closing the database to reopen it.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Db {
    path: PathBuf,
    open: RecursiveRwLock<Result<DB>>,
    journal: Journal,
    snapshots: Snapshots,
    /// The first write error since the database was opened. RocksDB may refuse every later write, and then no longer
    /// says why.
    failure: Mutex<Option<Error>>,
    unsynced: AtomicBool,
    /// Unlike `failure`, this ends when RocksDB resumes by itself.
    last_write_failed: AtomicBool,
    /// The kernel reports a failed write-back only once, so a later sync that succeeds would prove nothing.
    sync_failed: AtomicBool,
    /// The database's sequence number when it was last closed for reopening.
    reached: AtomicU64,
    mark: SyncMark,
    pub(super) damage: Damage,
}

/// Whether a database kept all its writes when it was reopened.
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
            disk::create_durably(path)?;
        }
        let journal = Journal::new(path);
        Ok(Self::around(path, open(path, create, &journal)?, journal))
    }

    pub(super) fn around(path: &Path, db: DB, journal: Journal) -> Self {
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
        Ok(watched(|| Disk::holding(&self.path))?)
    }

    /// On return the batch survives the death of the process.
    pub fn write(&self, batch: Batch) -> Result<()> {
        let db = self.handle()?;
        let written = watched(|| self.journal.write(&db.0, batch));
        self.last_write_failed.store(written.is_err(), Ordering::Release);
        self.unsynced.fetch_or(written.is_ok(), Ordering::Release);
        self.note(written)
    }

    /// On return all earlier batches survive a power loss.
    pub fn sync(&self) -> Result<()> {
        self.unsynced.store(false, Ordering::Release);
        self.sync_by(|db| self.journal.sync_log(db).map(|()| true))
    }

    /// Like [`Self::sync`], but may use the journal. This is for a program's `fsync`, which may come many times a
    /// second.
    pub(crate) fn sync_for_program(&self) -> Result<()> {
        self.sync_by(|db| self.journal.sync(db))
    }

    /// `sync` returns whether it synced the WAL itself, and not only the journal.
    fn sync_by(&self, sync: impl FnOnce(&DB) -> Result<bool, rocksdb::Error>) -> Result<()> {
        let db = self.handle()?;
        let sequence = db.sequence();
        let synced = watched(|| sync(&db.0)).inspect_err(|_| self.sync_failed.store(true, Ordering::Release));
        if self.sync_failed.load(Ordering::Acquire) {
            self.note(synced.map(drop))?;
            return Err(self.failure.lock().clone().unwrap_or_else(|| Error::Disk("an earlier sync failed".into())));
        }
        if synced == Ok(true) {
            watched(|| self.mark.advance(sequence));
        }
        Ok(())
    }

    /// Deletes the fsync journal when it is idle, or with `force` in any case.
    pub(crate) fn drop_idle_journal(&self, force: bool) -> Result<()> {
        if self.has_failed() {
            return Ok(());
        }
        self.sync_by(|db| self.journal.delete_if_idle(db, force).map(|()| false))
    }

    /// Syncs if a batch has been written since the last time, and returns whether one was.
    pub(crate) fn sync_if_written(&self) -> Result<bool> {
        if !self.unsynced.swap(false, Ordering::AcqRel) {
            return Ok(false);
        }
        // Asking RocksDB to sync a log that has just failed would keep it from resuming by itself.
        if self.last_write_failed.load(Ordering::Acquire) || self.sync().is_err() {
            watched(|| self.sync_log_files()).inspect_err(|error| {
                disk_watch::note_failure(error);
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
                disk::sync_parent(&path)?;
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
                disk_watch::note_failure(&error);
                self.damage.note(error.into())
            };
            self.failure.lock().get_or_insert_with(first).clone()
        })
    }

    /// Opens a failed database again if the disk has room, and returns whether it did. Until then reads still work.
    pub fn revive(&self) -> bool {
        self.reopen_if_failed().is_some()
    }

    /// Like [`Self::revive`], for a database whose user keeps an index of it. Lost writes then count as damage.
    pub fn revive_if_whole(&self) {
        if self.reopen_if_failed() == Some(Reopened::Shortened) {
            self.damage.note(Error::damaged(format!("{} (the disk has lost its last writes)", self.path.display())));
        }
    }

    pub(crate) fn reopen_if_failed(&self) -> Option<Reopened> {
        // Opening would drop the end of a damaged log, which is wanted for healing.
        let hopeless = self.damage().is_some() && self.handle().is_err();
        if !self.has_failed() || hopeless || !self.disk().is_ok_and(|disk| disk.free >= disk.reserve() / 2) {
            return None;
        }
        // The failed instance can still be read, so it stays open for as long as the disk takes no writes.
        disk_watch::recorded(|| disk::ensure_writable(&self.path)).ok()?;
        let mut slot = self.open.try_write_for(CLOSE_TIMEOUT)?;
        self.reached.fetch_max(slot.as_ref().map_or(0, DB::latest_sequence_number), Ordering::AcqRel);
        // The old instance must let go of its lock file first.
        *slot = Err(Error::NoSpace);
        let sequence = match watched(|| Self::inspect(&self.path).map(drop)) {
            Err(damage @ Error::Damaged(_)) => {
                *slot = Err(self.damage.note(damage.clone()));
                Err(damage)
            }
            _ => self.open_into(&mut slot),
        };
        if let Err(error) = &sequence {
            tracing::warn!("cannot open {} again yet: {error}", self.path.display());
            if self.damage().is_none()
                && let Ok(read_only) = watched(|| open_read_only(&self.path))
            {
                *slot = Ok(read_only);
            }
        }
        let sequence = sequence.ok()?;
        tracing::info!("{} takes writes again", self.path.display());
        Some(if self.reached.swap(0, Ordering::AcqRel) > sequence { Reopened::Shortened } else { Reopened::Whole })
    }

    /// Closes the database, lets `swap` put another in its directory, and opens whichever is there then.
    ///
    /// It does nothing, and returns `None`, if readers keep the database open for long.
    pub fn replace<E>(&self, swap: impl FnOnce() -> Result<(), E>) -> Option<Result<(), E>> {
        let mut slot = self.open.try_write_for(CLOSE_TIMEOUT)?;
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
        *slot =
            disk_watch::recorded(|| open(&self.path, false, &self.journal)).map_err(|error| self.damage.note(error));
        *self.failure.lock() = slot.as_ref().err().cloned();
        self.unsynced.store(true, Ordering::Release);
        self.sync_failed.store(false, Ordering::Release);
        slot.as_ref().map(DB::latest_sequence_number).map_err(Error::clone)
    }

    /// Closes the database for good, once its readers are done.
    pub fn shut(&self) {
        let mut open = self.open.write();
        *open = Err(Error::stopping());
        *self.failure.lock() = None;
    }

    /// Moves what the write-ahead log holds into tables, so that the database opens quickly.
    pub(crate) fn flush_log(&self) -> Result<()> {
        self.drop_idle_journal(true)?;
        let db = self.handle()?;
        Ok(watched(|| db.0.flush())?)
    }

    /// Drops every deleted row from the files.
    pub(crate) fn compact_all(&self) -> Result<()> {
        self.drop_idle_journal(true)?;
        self.handle()?.0.compact_range(None::<&[u8]>, None::<&[u8]>);
        Ok(())
    }

    /// Gives back the space of the blob files in which every value under `prefix` is deleted.
    pub(crate) fn compact(&self, prefix: &[u8]) -> Result<()> {
        self.handle()?.0.compact_range_opt(Some(prefix), Some(after(prefix)), &to_the_last_level());
        Ok(())
    }

    /// Deletes the files that a compaction has replaced. RocksDB leaves those that a read was using at that moment
    /// until its next flush, which a quiet volume never has.
    pub(crate) fn delete_obsolete_files(&self) -> Result<()> {
        let db = self.handle()?;
        if db.property("rocksdb.obsolete-sst-files-size")? > 0 {
            // Deletions are never disabled, so this only makes it look for such files.
            db.0.enable_file_deletions()?;
        }
        Ok(())
    }

    /// Moves the live values out of this share of the blob files, oldest first, and so frees those files.
    pub(crate) fn relocate(&self, share: f64) -> Result<()> {
        let db = self.handle()?;
        let cutoff = |share: f64| db.0.set_options(&[("blob_garbage_collection_age_cutoff", &share.to_string())]);
        cutoff(share)?;
        // Any key may own a blob, and one live blob keeps its whole file.
        db.0.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &to_the_last_level());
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
    /// The bytes of deleted values that the files still hold.
    pub garbage_bytes: u64,
}

/// Makes a compaction rewrite the last level too, where rows stay that a snapshot kept from an earlier one.
fn to_the_last_level() -> rocksdb::CompactOptions {
    let mut options = rocksdb::CompactOptions::default();
    options.set_bottommost_level_compaction(rocksdb::BottommostLevelCompaction::ForceOptimized);
    options
}

fn open(path: &Path, create: bool, journal: &Journal) -> Result<DB> {
    log_files::ensure_readable(path)?;
    let mut options = options(path)?;
    options.create_if_missing(create);
    let db = DB::open(&options, path).map_err(read_error)?;
    journal.replay(&db)?;
    Ok(db)
}

pub(super) fn open_read_only(path: &Path) -> Result<DB> {
    log_files::ensure_readable(path)?;
    DB::open_for_read_only(&options(path)?, path, false).map_err(read_error)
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
