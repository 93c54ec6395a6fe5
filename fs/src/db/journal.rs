//! The fsync journal, which speeds up programs that call `fsync` often.
//!
//! Syncing RocksDB's WAL also syncs its new length, which takes at least one more trip to the disk. So the few batches
//! since the last sync are copied into a file that is overwritten in place, and only that is synced. The batches are
//! numbered, and each writes its number to the database. Opening the database replays those that a power loss took from
//! the end of the WAL.
//!
//! Measured on ext4, a program makes about 21% more 4 KiB overwrites with `fsync` a second with it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rocksdb::{DB, WriteBatch};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::layout;
use crate::base::direct::{Aligned, Direct, PAGE};
use crate::base::record::Record;
use crate::base::{Error, Result, disk, disk_watch};
use crate::records;

/// The name, in the database's directory, of a journal that could not be replayed in full.
pub(crate) const DAMAGED_JOURNAL: &str = "journal.damaged";
const FILE_BYTES: usize = 2 << 20;
/// If more bytes than this were written since the last sync, the WAL itself is synced.
const MAX_TAIL: usize = 128 << 10;
/// The file holds old names, so it is kept only while there are this many syncs in each period.
const FREQUENT_SYNCS: u32 = 64;
const PERIOD: Duration = Duration::from_secs(10);

/// The first page. Its key signs the entries, so that bytes which a user chose cannot pass for one.
///
/// The record's BLAKE3 hash follows it. Journals of earlier builds have zeros there.
#[derive(Serialize, Deserialize)]
struct Front([u8; 32]);

#[derive(Default, Serialize, Deserialize)]
struct Entry(Vec<(u64, ByteBuf)>);

/// The number of the last numbered batch.
#[derive(Serialize, Deserialize)]
struct Number(u64);

records!(Front => "the journal", Entry => "a journal entry", Number => "the journal's position");

#[derive(Default)]
struct Tail {
    number: u64,
    /// Every batch since a program last synced, or `None` if some are missing.
    batches: Option<Entry>,
    /// Nobody knows whether a failed batch has its number, so none is numbered after it.
    failed: bool,
}

impl Tail {
    fn fail(&mut self) {
        (self.batches, self.failed) = (None, true);
    }
}

struct Ring {
    file: Direct,
    key: [u8; 32],
    position: usize,
}

struct Syncing {
    ring: Option<Ring>,
    calls: u32,
    period_began: Instant,
}

pub(crate) struct Journal {
    path: PathBuf,
    syncing: Mutex<Syncing>,
    tail: Mutex<Tail>,
}

impl Journal {
    pub fn new(database: &Path) -> Self {
        let syncing = Syncing { ring: None, calls: 0, period_began: Instant::now() };
        Self { path: database.join("journal"), syncing: Mutex::new(syncing), tail: Mutex::default() }
    }

    /// Replays the batches that a newly opened database lacks, and starts a fresh journal.
    ///
    /// Returns whether the journal was intact. A damaged one is kept under another name.
    pub fn replay(&self, db: &DB) -> Result<bool> {
        let mut number = db.get(layout::JOURNAL)?.map_or(Ok(Number(0)), |bytes| Number::decode(&bytes))?.0;
        let mut syncing = self.syncing.lock();
        let file = match fs::read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            // A bad sector is damage like any other.
            Err(error) if error.raw_os_error() == Some(libc::EIO) => Some(Vec::new()),
            file => Some(file.map_err(|error| Error::unreadable(&self.path, error))?),
        };
        let mut fault = None;
        if let Some(file) = file {
            let (batches, intact) = batches(&file, number)?;
            fault = (!intact).then_some("is damaged");
            for (next, batch) in batches {
                if next == number + 1 {
                    db.write(WriteBatch::from_data(&batch))?;
                    number = next;
                } else if next > number {
                    fault = Some("does not follow on from its database");
                    break;
                }
            }
            db.flush_wal(true)?;
            match fault {
                Some(fault) => self.set_aside(fault)?,
                None => fs::remove_file(&self.path)?,
            }
            disk::sync_parent(&self.path)?;
        }
        (syncing.ring, *self.tail.lock()) = (None, Tail { number, ..Tail::default() });
        Ok(fault.is_none())
    }

    /// Renames a damaged journal. Only the latest such file is kept.
    fn set_aside(&self, fault: &str) -> io::Result<()> {
        let aside = self.path.with_file_name(DAMAGED_JOURNAL);
        tracing::error!(
            "{} {fault}, so changes of the last seconds before a power loss may be missing; it is kept as {}",
            self.path.display(),
            aside.display()
        );
        fs::rename(&self.path, aside)
    }

    pub fn write(&self, db: &DB, mut batch: WriteBatch) -> Result<(), rocksdb::Error> {
        // The lock is held to the end, so that a sync finds each batch either in the WAL or not yet recorded.
        let mut tail = self.tail.lock();
        let Tail { number, batches, .. } = &mut *tail;
        let size = |entry: &Entry| entry.0.iter().map(|(_, batch)| batch.len()).sum::<usize>();
        batches.take_if(|entry| size(entry) + batch.size_in_bytes() > MAX_TAIL);
        if let Some(entry) = batches {
            *number += 1;
            batch.put(layout::JOURNAL, Number(*number).encode());
            entry.0.push((*number, batch.data().to_vec().into()));
        }
        db.write(batch).inspect_err(|_| tail.fail())
    }

    /// Syncs the WAL without waiting for any writer, since RocksDB may stall one for seconds.
    pub fn sync_log(&self, db: &DB) -> Result<(), rocksdb::Error> {
        db.flush_wal(true).inspect_err(|_| self.tail.lock().fail())
    }

    /// The caller holds `syncing`.
    fn restart(&self, db: &DB, recording: bool) -> Result<(), rocksdb::Error> {
        let mut tail = self.tail.lock();
        let recording = recording && !tail.failed;
        if recording && tail.batches.is_none() {
            // One number stands for all the batches that got none, so that a log which loses them shows a gap.
            tail.number += 1;
            db.put(layout::JOURNAL, Number(tail.number).encode()).inspect_err(|_| tail.fail())?;
        }
        tail.batches = recording.then(Entry::default);
        drop(tail);
        self.sync_log(db)
    }

    /// Makes all earlier batches survive a power loss, through the journal or the WAL, whichever is faster. Returns
    /// true for the WAL.
    pub fn sync(&self, db: &DB) -> Result<bool, rocksdb::Error> {
        let Syncing { ring, calls, .. } = &mut *self.syncing.lock();
        *calls = calls.saturating_add(1);
        let tail = self.tail.lock().batches.as_mut().map(std::mem::take);
        if ring.as_mut().zip(tail).is_some_and(|(ring, entry)| entry.0.is_empty() || ring.append(&entry)) {
            return Ok(false);
        }
        if ring.is_none() && *calls == FREQUENT_SYNCS {
            *ring = disk_watch::recorded(|| Ring::create(&self.path)).ok();
        }
        self.restart(db, ring.is_some()).map(|()| true)
    }

    /// Deletes the file if syncs have become rare, or with `force` in any case.
    pub fn delete_if_idle(&self, db: &DB, force: bool) -> Result<(), rocksdb::Error> {
        let mut syncing = self.syncing.lock();
        if force || syncing.period_began.elapsed() >= PERIOD {
            if (force || syncing.calls < FREQUENT_SYNCS) && syncing.ring.is_some() {
                self.restart(db, false)?;
                syncing.ring = None;
                // A failure is harmless, because the file has only batches that the database has too.
                let _ = fs::remove_file(&self.path);
            }
            (syncing.calls, syncing.period_began) = (0, Instant::now());
        }
        Ok(())
    }
}

impl Ring {
    fn create(path: &Path) -> io::Result<Self> {
        let (key, partial) = (rand::random(), path.with_added_extension(disk::PARTIAL));
        let create = || {
            let file = Direct::new(File::options().write(true).create(true).mode(0o600).truncate(true).open(&partial)?);
            // Write real zeros, so that no later write has to allocate blocks.
            let mut bytes = Aligned::with_capacity(FILE_BYTES);
            bytes.append(|bytes| bytes.extend(with_hash(&Front(key).encode())));
            bytes.pad(FILE_BYTES);
            file.write_at(&bytes, 0)?;
            file.file().sync_all()?;
            fs::rename(&partial, path)?;
            disk::sync_parent(path)?;
            Ok(Self { file, key, position: PAGE })
        };
        create().inspect_err(|_| drop(fs::remove_file(&partial)))
    }

    /// If this fails the next entry goes to the front, so the log has to be synced before.
    fn append(&mut self, entry: &Entry) -> bool {
        let entry = entry.encode();
        let hash = blake3::keyed_hash(&self.key, &entry);
        let mut bytes = Aligned::concat(&[&(entry.len() as u32).to_le_bytes(), hash.as_bytes(), &entry]);
        // Entries share no page, so a torn write spares the earlier ones.
        bytes.pad(0);
        let end = self.position + bytes.len();
        let write = || self.file.write_at(&bytes, self.position as u64).and_then(|()| self.file.file().sync_data());
        let written = end <= FILE_BYTES && disk_watch::recorded(write).is_ok();
        self.position = if written { end } else { PAGE };
        written
    }
}

fn with_hash(record: &[u8]) -> Vec<u8> {
    [record, blake3::hash(record).as_bytes()].concat()
}

/// The journal's key, unless its first page is damaged.
fn key(file: &[u8]) -> Result<Option<[u8; 32]>> {
    let len = Front([0; 32]).encode().len();
    let Some((record, hash)) = file.get(..len + blake3::OUT_LEN).map(|front| front.split_at(len)) else {
        return Ok(None);
    };
    // A later version may be laid out differently, so only a hash that fits this version shows a decayed version byte.
    let hash_fits = hash == blake3::hash(&[&[Front::VERSION], &record[1..]].concat()).as_bytes();
    match Front::decode(record) {
        Ok(Front(key)) => Ok((hash_fits || hash == [0; blake3::OUT_LEN]).then_some(key)),
        Err(newer @ Error::Newer { .. }) if !hash_fits => Err(newer),
        Err(_) => Ok(None),
    }
}

/// The batches of the whole entries at the front of a journal, and whether it shows no damage. Those after the newest
/// are from earlier rounds. The database has the batches up to the number `applied`.
fn batches(file: &[u8], applied: u64) -> Result<(Vec<(u64, ByteBuf)>, bool)> {
    let Some(key) = key(file)? else { return Ok((Vec::new(), false)) };
    let entry_at = |position: usize| {
        let (len, rest) = file.get(position..)?.split_first_chunk()?;
        let (hash, rest) = rest.split_first_chunk::<32>()?;
        let (entry, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        (blake3::keyed_hash(&key, entry) == *hash).then_some((entry, (file.len() - rest.len()).next_multiple_of(PAGE)))
    };
    let (mut all, mut position) = (Vec::new(), PAGE);
    while let Some((entry, next)) = entry_at(position) {
        all.extend(Entry::decode(entry)?.0);
        position = next;
    }
    // A power loss tears only the last entry that was written, so a newer one after a bad one shows damage.
    let newest = all.iter().map(|(number, _)| *number).fold(applied, u64::max);
    let mut later = (position..file.len()).step_by(PAGE).filter_map(|at| Entry::decode(entry_at(at)?.0).ok());
    let has_gap = later.any(|entry| entry.0.iter().any(|(number, _)| *number > newest));
    Ok((all, file.len() == FILE_BYTES && !has_gap))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::db::Db;

    fn put(db: &Db, number: u32) {
        let mut batch = WriteBatch::default();
        batch.put(b"last", number.to_le_bytes());
        batch.put([&b"k"[..], &number.to_be_bytes()].concat(), []);
        db.write(batch).unwrap();
        db.sync_for_program().unwrap();
    }

    /// What a power loss leaves after `before` writes that the log kept and `after` that only the journal has.
    fn crashed(before: u32, after: u32) -> tempfile::TempDir {
        crashed_with(before, |db| (before + 1..=before + after).for_each(|number| put(db, number)))
    }

    fn crashed_with(before: u32, after: impl FnOnce(&Db)) -> tempfile::TempDir {
        let (dir, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let keep = |name: &std::ffi::OsStr| fs::copy(dir.path().join(name), copy.path().join(name)).unwrap();
        let db = Db::open(dir.path(), true).unwrap();
        (1..=before).for_each(|number| put(&db, number));
        fs::read_dir(dir.path()).unwrap().for_each(|entry| _ = keep(&entry.unwrap().file_name()));
        after(&db);
        keep("journal".as_ref());
        copy
    }

    /// The number of writes that are there, which must be the first ones.
    fn survivors(dir: &Path) -> u32 {
        let (db, mut count) = (Db::open(dir, false).unwrap(), 0u32);
        let db = db.handle().unwrap();
        let visit = |key: &[u8], _: &[u8]| {
            count += 1;
            assert_eq!(key[1..], count.to_be_bytes());
            Ok(crate::db::go_on(true))
        };
        db.live().scan(b"k", &[], visit).unwrap();
        assert_eq!(*db.live().bytes(b"last").unwrap().unwrap(), count.to_le_bytes());
        count
    }

    #[test]
    fn what_the_log_lost_comes_back_once_and_in_order_in_any_round() {
        for before in [FREQUENT_SYNCS, FREQUENT_SYNCS + 7, FREQUENT_SYNCS + (FILE_BYTES / PAGE) as u32 + 3] {
            let dir = crashed(before, 20);
            assert_eq!([survivors(dir.path()), survivors(dir.path())], [before + 20; 2]);
            assert!(!dir.path().join("journal").exists());
        }
    }

    #[test]
    fn nothing_is_replayed_past_unnumbered_batches_that_a_damaged_log_lost() {
        // The first loses a batch from before there was a journal, and the second one that is too large for it.
        for (before, len) in [(FREQUENT_SYNCS - 1, 0), (FREQUENT_SYNCS + 5, MAX_TAIL)] {
            let dir = crashed_with(before, |db| {
                let mut batch = WriteBatch::default();
                batch.put(b"filler", vec![0; len]);
                db.write(batch).unwrap();
                (before + 1..before + 10).for_each(|number| put(db, number));
            });
            assert_eq!(survivors(dir.path()), before);
            assert!(dir.path().join(DAMAGED_JOURNAL).exists());
        }
    }

    #[test]
    fn the_log_is_synced_while_a_writer_is_held_up() {
        let dir = tempfile::tempdir().unwrap();
        let (db, journal) = (DB::open_default(dir.path()).unwrap(), Journal::new(dir.path()));
        let (sender, synced) = crossbeam_channel::bounded(1);
        std::thread::scope(|scope| {
            let _held_up = (journal.syncing.lock(), journal.tail.lock());
            scope.spawn(|| sender.send(journal.sync_log(&db)));
            synced.recv_timeout(Duration::from_secs(60)).unwrap().unwrap();
        });
    }

    #[test]
    fn after_a_failed_write_syncs_go_to_the_log_again() {
        let dir = tempfile::tempdir().unwrap();
        let (db, journal) = (DB::open_default(dir.path()).unwrap(), Journal::new(dir.path()));
        let write = |db| {
            let mut batch = WriteBatch::default();
            batch.put(b"k", []);
            journal.write(db, batch).and_then(|()| journal.sync(db)).map(drop)
        };
        let noted = || batches(&fs::read(&journal.path).unwrap(), 0).unwrap().0.len();
        (0..FREQUENT_SYNCS + 3).for_each(|_| write(&db).unwrap());
        assert_eq!(noted(), 3);
        let refusing = DB::open_for_read_only(&rocksdb::Options::default(), dir.path(), false).unwrap();
        assert!(write(&refusing).is_err());
        (0..3).for_each(|_| write(&db).unwrap());
        assert_eq!(noted(), 3, "a replay would stop at the gap before these");
    }

    #[test]
    fn a_torn_entry_is_the_end() {
        let dir = crashed(FREQUENT_SYNCS, 20);
        let file = File::options().write(true).open(dir.path().join("journal")).unwrap();
        file.write_all_at(b"torn", (20 * PAGE + 50) as u64).unwrap();
        assert_eq!(survivors(dir.path()), FREQUENT_SYNCS + 19);
        assert!(!dir.path().join(DAMAGED_JOURNAL).exists());
    }

    #[test]
    fn a_journal_with_a_damaged_version_key_or_entry_is_replayed_up_to_there_and_kept_aside() {
        for (offset, replayed) in [(0, 0), (9, 0), (40, 0), (PAGE + 50, 0), (11 * PAGE + 50, 10)] {
            let dir = crashed(FREQUENT_SYNCS, 20);
            let mut bytes = fs::read(dir.path().join("journal")).unwrap();
            bytes[offset] ^= 2;
            fs::write(dir.path().join("journal"), &bytes).unwrap();
            assert_eq!(survivors(dir.path()), FREQUENT_SYNCS + replayed);
            assert!(fs::read(dir.path().join(DAMAGED_JOURNAL)).unwrap() == bytes, "damage at {offset}");
        }
    }

    #[test]
    fn a_journal_without_a_hash_of_its_key_is_replayed() {
        let dir = crashed(FREQUENT_SYNCS, 20);
        let file = File::options().write(true).open(dir.path().join("journal")).unwrap();
        file.write_all_at(&[0; 32], 33).unwrap();
        assert_eq!(survivors(dir.path()), FREQUENT_SYNCS + 20);
    }

    #[test]
    fn a_newer_journal_is_refused_and_kept() {
        let dir = crashed(FREQUENT_SYNCS, 1);
        let file = File::options().write(true).open(dir.path().join("journal")).unwrap();
        let key = fs::read(dir.path().join("journal")).unwrap()[1..33].to_vec();
        let front = |version: u8| with_hash(&[&[version], &key[..]].concat());
        file.write_all_at(&front(2), 0).unwrap();
        assert!(matches!(Db::open(dir.path(), false), Err(Error::Newer { .. })));
        file.write_all_at(&front(1), 0).unwrap();
        assert_eq!(survivors(dir.path()), FREQUENT_SYNCS + 1);
    }
}
