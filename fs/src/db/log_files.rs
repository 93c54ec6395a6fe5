//! Damage in RocksDB's log files that RocksDB cannot be left to find.
//!
//! One flipped bit can give a record of the write-ahead log or the manifest the type of a recycled file's records.
//! RocksDB 11.8 then reads that header again and again, for ever. Logs are never recycled here, so it is always damage.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::base::{Error, Result};

/// A log is a series of blocks, and no record crosses the end of one.
const BLOCK: usize = 32 << 10;
/// A record begins with its checksum (4 bytes), its length (2) and its type (1).
const HEADER: usize = 7;
const TYPE_AT: usize = 6;
const RECYCLED_TYPES: [u8; 6] = [5, 6, 7, 8, 11, 131];

/// Fails if opening this database could hang.
pub(super) fn ensure_readable(database: &Path) -> Result<()> {
    match find_traps(database).first() {
        Some((path, _)) => Err(Error::damaged(format!("the local database (a record in {path:?})"))),
        None => Ok(()),
    }
}

/// Turns each such record into damage that RocksDB skips. This is for a copy of the database.
pub(super) fn disarm(database: &Path) -> Result<()> {
    for (path, offset) in find_traps(database) {
        File::options().write(true).open(path)?.write_all_at(&[0], offset)?;
    }
    Ok(())
}

/// The files and offsets of the type bytes at fault. What cannot be read is left for RocksDB to report.
fn find_traps(database: &Path) -> Vec<(PathBuf, u64)> {
    let is_log = |name: &str| name.ends_with(".log") || name.starts_with("MANIFEST-");
    let entries = fs::read_dir(database).into_iter().flatten().flatten();
    let (mut traps, mut block) = (Vec::new(), Vec::with_capacity(BLOCK));
    for entry in entries.filter(|entry| entry.file_name().to_str().is_some_and(is_log)) {
        let Ok(file) = File::open(entry.path()) else { continue };
        let mut start = 0;
        while (&file).take(BLOCK as u64).read_to_end(&mut block).is_ok_and(|read| read > 0) {
            traps.extend(trap_in(&block).map(|offset| (entry.path(), start + offset as u64)));
            start += block.len() as u64;
            block.clear();
        }
        block.clear();
    }
    traps
}

/// Like RocksDB, this gives up on a block at its first record that is torn or fails its checksum.
fn trap_in(block: &[u8]) -> Option<usize> {
    let mut start = 0;
    loop {
        let &[a, b, c, d, low, high, kind] = block.get(start..)?.first_chunk::<HEADER>()?;
        if RECYCLED_TYPES.contains(&kind) {
            return Some(start + TYPE_AT);
        }
        let end = start + HEADER + usize::from(u16::from_le_bytes([low, high]));
        let masked = crc32c::crc32c(block.get(start + TYPE_AT..end)?).rotate_right(15).wrapping_add(0xa282_ead8);
        if masked != u32::from_le_bytes([a, b, c, d]) {
            return None;
        }
        start = end;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;
    use crate::db::{Batch, Db};

    #[test]
    fn a_recycled_type_in_any_record_is_damage_and_hangs_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let (path, scratch) = (dir.path().join("db"), dir.path().join("scratch"));
        let db = Db::open(&path, true).unwrap();
        for key in 0..4u8 {
            let mut batch = Batch::default();
            batch.put([key], [5; 100]);
            db.write(batch).unwrap();
        }
        db.sync().unwrap();
        drop(db);
        assert_eq!(ensure_readable(&path), Ok(()));

        let (done, finished) = mpsc::channel();
        std::thread::spawn(move || {
            let mut tried = 0;
            for file in fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()) {
                let (name, intact) = (file.file_name().unwrap().to_str().unwrap(), fs::read(&file).unwrap());
                let mut start = 0;
                while start < intact.len() && (name.ends_with(".log") || name.starts_with("MANIFEST-")) {
                    let mut damaged = intact.clone();
                    damaged[start + TYPE_AT] = 5;
                    fs::write(&file, damaged).unwrap();
                    assert!(matches!(Db::inspect(&path), Err(Error::Damaged(_))), "{name} at {start}");
                    assert!(matches!(Db::open(&path, false), Err(Error::Damaged(_))), "{name} at {start}");
                    Db::open_remains(&path, &scratch).unwrap();
                    fs::write(&file, &intact).unwrap();
                    start += HEADER + usize::from(u16::from_le_bytes([intact[start + 4], intact[start + 5]]));
                    tried += 1;
                }
            }
            done.send(tried).unwrap();
        });
        assert!(finished.recv_timeout(Duration::from_secs(120)).expect("it hung or failed") > 6);
    }
}
