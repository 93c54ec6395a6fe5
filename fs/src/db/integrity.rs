//! Noticing that a database is damaged, and opening what remains of one.
//!
//! RocksDB takes damage in its write-ahead log for the torn end that a power loss leaves, and drops all that follows in
//! silence. So each sync also notes its sequence number in a small file. A database that opens below that number has
//! lost writes that were on the disk.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rocksdb::{DB, DBRecoveryMode, ErrorKind};
use serde::{Deserialize, Serialize};

use super::database::{Db, open_read_only};
use super::journal::Journal;
use super::log_files;
use super::options::options;
use crate::base::record::Record;
use crate::base::{Error, Result, disk, disk_watch};
use crate::records;

const CHECKSUM: usize = 16;

/// A sequence number, at a fixed width so that the file can be written in place.
#[derive(Serialize, Deserialize)]
struct Synced([u8; 8]);

records!(Synced => "the database's last sync");

/// The file with the sequence number of the last sync.
///
/// It is written after that sync and is never synced itself. So it may be old or torn, but is never ahead of the log.
pub(super) struct SyncMark {
    path: PathBuf,
    written: Mutex<u64>,
}

impl SyncMark {
    pub fn new(database: &Path) -> Self {
        Self { path: database.join("synced"), written: Mutex::default() }
    }

    pub fn advance(&self, sequence: u64) {
        let mut written = self.written.lock();
        if sequence > *written {
            let mut bytes = Synced(sequence.to_be_bytes()).encode();
            bytes.extend_from_slice(&blake3::hash(&bytes).as_bytes()[..CHECKSUM]);
            let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.path);
            // A failure leaves an older number, which is still true.
            if file.and_then(|file| file.write_all_at(&bytes, 0)).is_ok() {
                *written = sequence;
            }
        }
    }

    /// Starts again from zero, because another database with its own sequence numbers has taken the directory.
    pub fn reset(&self) {
        *self.written.lock() = 0;
    }

    /// Fails if a database that has been opened at this sequence number lacks writes that were synced.
    pub fn ensure_reached(&self, sequence: u64) -> Result<()> {
        let bytes = fs::read(&self.path).unwrap_or_default();
        let (record, checksum) = bytes.split_at(bytes.len().saturating_sub(CHECKSUM));
        let intact = blake3::hash(record).as_bytes()[..CHECKSUM] == *checksum;
        match intact && u64::from_be_bytes(Synced::decode(record)?.0) > sequence {
            true => Err(Error::damaged("the write-ahead log of the local database")),
            false => Ok(()),
        }
    }
}

/// The damage that has been found in a database.
#[derive(Default)]
pub(super) struct Damage {
    first: Mutex<Option<Error>>,
    /// A reference count has proved too low, so others may be too.
    miscounted: AtomicBool,
}

impl Damage {
    /// Remembers an error if it is damage, and passes it on.
    pub fn note(&self, error: Error) -> Error {
        if matches!(error, Error::Damaged(_)) {
            self.first.lock().get_or_insert_with(|| error.clone());
        }
        error
    }

    pub fn found(&self) -> Option<Error> {
        self.first.lock().clone()
    }

    pub fn clear(&self) {
        *self.first.lock() = None;
        self.miscounted.store(false, Ordering::Release);
    }
}

fn miscount() -> Error {
    Error::damaged("the count of chunks in use")
}

/// Converts the error of a read or an open. For those, a file that is missing, garbled or on a bad sector is damage
/// too.
pub(super) fn read_error(error: rocksdb::Error) -> Error {
    // The C interface passes on no errno, only the text.
    let text = error.to_string();
    if text.contains("Input/output error") {
        disk_watch::note_failure(&text);
    }
    let garbled = matches!(error.kind(), ErrorKind::InvalidArgument | ErrorKind::NotSupported | ErrorKind::NotFound);
    let unreadable = text.contains("No such file") || (text.contains("Input/output error") && text.contains("read"));
    if garbled || unreadable { Error::damaged(format!("the local database ({text})")) } else { error.into() }
}

impl Db {
    /// Records that a reference count has proved too low, and returns the error for the caller to fail with.
    ///
    /// This is damage, so the node heals the database, and that counts all references again.
    pub(crate) fn note_miscount(&self) -> Error {
        self.damage.miscounted.store(true, Ordering::Release);
        self.damage.note(miscount())
    }

    /// Fails from [`Self::note_miscount`] until the database is replaced. Garbage collection checks this first, because
    /// it would take a chunk whose count is too low for garbage.
    pub(crate) fn ensure_counts_are_sound(&self) -> Result<()> {
        if self.damage.miscounted.load(Ordering::Acquire) { Err(miscount()) } else { Ok(()) }
    }

    /// Opens a database without changing any of its files, and fails if its log has lost writes that were synced.
    pub(crate) fn inspect(path: &Path) -> Result<Self> {
        if !path.try_exists()? {
            return Err(Error::damaged("the local database (its directory is missing)"));
        }
        // A newer format is refused before RocksDB can take it for damage.
        SyncMark::new(path).ensure_reached(u64::MAX)?;
        let db = open_read_only(path)?;
        SyncMark::new(path).ensure_reached(db.latest_sequence_number())?;
        Ok(Self::around(path, db, Journal::new(path)))
    }

    /// Opens as much as can be read of a damaged database. It works on a copy in `scratch`, and changes nothing else.
    pub(crate) fn open_remains(path: &Path, scratch: &Path) -> Result<Option<Remains>> {
        if !path.try_exists()? {
            return Ok(None);
        }
        for recovery in [Recovery::Strict, Recovery::SkipDamagedRecords, Recovery::Repair] {
            copy_files(path, scratch)?;
            log_files::disarm(scratch)?;
            let (mut options, journal) = (options(scratch)?, Journal::new(scratch));
            options.set_disable_auto_compactions(true);
            if recovery != Recovery::Strict {
                options = options.get_options_from_string("track_and_verify_wals=false;enable_blob_files=false")?;
                options.set_wal_recovery_mode(DBRecoveryMode::SkipAnyCorruptedRecord);
                options.set_paranoid_checks(false);
            }
            let repaired = if recovery == Recovery::Repair { DB::repair(&options, scratch) } else { Ok(()) };
            let db = match repaired.and_then(|()| DB::open(&options, scratch)).map_err(read_error) {
                Err(Error::Damaged(_)) => continue,
                opened => opened?,
            };
            let log_ends_right = SyncMark::new(scratch).ensure_reached(db.latest_sequence_number()).is_ok();
            if log_ends_right || recovery != Recovery::Strict {
                let has_last_writes = journal.replay(&db) == Ok(true) && log_ends_right && recovery != Recovery::Repair;
                let db = Self::around(scratch, db, journal);
                return Ok(Some(Remains { db, has_last_writes, has_gaps: recovery != Recovery::Strict }));
            }
        }
        Ok(None)
    }
}

/// What could be opened of a damaged database. Reads of it may still fail.
pub(crate) struct Remains {
    pub db: Db,
    pub has_last_writes: bool,
    /// Some writes were skipped, so a row may be older than the rows around it.
    pub has_gaps: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Recovery {
    Strict,
    SkipDamagedRecords,
    Repair,
}

/// RocksDB never changes a table or a blob file, so those are linked where the filesystem allows it.
fn copy_files(from: &Path, to: &Path) -> Result<()> {
    let _ = fs::remove_dir_all(to);
    disk::create_durably(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        let immutable = source.extension().is_some_and(|ending| ending == "sst" || ending == "blob");
        if entry.file_type()?.is_file() && !(immutable && fs::hard_link(&source, &target).is_ok()) {
            match fs::copy(&source, &target) {
                // What was copied before a bad sector is all that there is.
                Err(error) if error.raw_os_error() == Some(libc::EIO) => {}
                copied => drop(copied?),
            }
        }
    }
    Ok(())
}
