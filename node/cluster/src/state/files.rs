//! The small files of the state directory: one record and its checksum each, replaced whole.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use p2pfs_fs::disk::write_durably;
use p2pfs_fs::record::Record;
use p2pfs_fs::{Error, disk_watch};
use zeroize::Zeroizing;

const CHECKSUM: usize = 16;

/// Reads a file that holds one record and its checksum.
pub fn load<T: Record>(path: &Path) -> Result<Option<T>> {
    read(path)?.map(|bytes| decode(path, &bytes)).transpose()
}

fn read(path: &Path) -> Result<Option<Zeroizing<Vec<u8>>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        // A bad sector is damage like any other.
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(Some(Zeroizing::default())),
        bytes => Ok(Some(bytes.with_context(|| format!("cannot read {path:?}"))?.into())),
    }
}

fn decode<T: Record>(path: &Path, bytes: &[u8]) -> Result<T> {
    let (record, checksum) = bytes.split_at(bytes.len().saturating_sub(CHECKSUM));
    // A later version may end differently, and must not be taken for damage.
    let newer = record.first().is_some_and(|&version| version > T::VERSION);
    let intact = newer || blake3::hash(record).as_bytes()[..CHECKSUM] == *checksum;
    T::decode(if intact { record } else { &[] }).with_context(|| format!("cannot use {path:?}"))
}

/// The file with the known version in its first byte that makes its checksum fit, if there is one.
fn with_fitting_version<T: Record>(bytes: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (rest, checksum) = bytes.get(1..)?.split_at_checked(bytes.len().checked_sub(CHECKSUM + 1)?)?;
    let fits = |&version: &u8| {
        blake3::Hasher::new().update(&[version]).update(rest).finalize().as_bytes()[..CHECKSUM] == *checksum
    };
    (1..=T::VERSION).find(fits).map(|version| [&[version], &bytes[1..]].concat().into())
}

/// Whether a file was refused because it has a newer version than this build knows.
pub fn is_newer(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Newer { .. }))
}

/// Whether a file is damaged, also where that makes it look newer: its checksum then fits a version that is known.
fn is_damaged<T: Record>(bytes: &[u8], error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(Error::Newer { .. }) => with_fitting_version::<T>(bytes).is_some(),
        error => matches!(error, Some(Error::Damaged(_))),
    }
}

/// Reads a file that is whole but for its version byte.
pub fn load_despite_decayed_version<T: Record>(path: &Path) -> Option<T> {
    decode(path, &with_fitting_version::<T>(&read(path).ok()??)?).ok()
}

/// Loads what the node can do without: damage is logged and taken as absence. A newer version is still an error.
pub fn load_or_forget<T: Record>(path: &Path) -> Result<Option<T>> {
    let Some(bytes) = read(path)? else { return Ok(None) };
    match decode(path, &bytes) {
        Err(error) if is_damaged::<T>(&bytes, &error) => {
            tracing::warn!("{path:?} is damaged; carrying on without it");
            // More decay could make it pass for a newer version, which would stop a later start.
            let _ = fs::remove_file(path);
            Ok(None)
        }
        loaded => loaded.map(Some),
    }
}

pub fn save<T: Record>(path: &Path, value: &T) -> Result<()> {
    let record = Zeroizing::new(value.encode());
    disk_watch::recorded(|| write_durably(path, &[&record, &blake3::hash(&record).as_bytes()[..CHECKSUM]]))
        .with_context(|| format!("cannot write {path:?}"))
}

/// Saves `value` again if its file is missing or damaged. A file that says it is newer is left alone.
pub fn rewrite_if_damaged<T: Record>(path: &Path, value: &T) -> Result<()> {
    match load::<T>(path) {
        Ok(Some(_)) => return Ok(()),
        Err(error) if is_newer(&error) => return Ok(()),
        Err(error) if !matches!(error.downcast_ref(), Some(Error::Damaged(_))) => return Err(error),
        _ => {}
    }
    tracing::warn!("{path:?} is damaged or missing, and is written again from memory");
    save(path, value)
}

pub fn mirror_of(path: &Path) -> PathBuf {
    path.with_added_extension("mirror")
}

/// Saves irreplaceable data in two files. The mirror is written first, so it is never the older one.
pub fn save_mirrored<T: Record>(path: &Path, value: &T) -> Result<()> {
    save(&mirror_of(path), value).and_then(|()| save(path, value))
}

/// Loads a file, or its mirror if the file is damaged or missing, and rewrites whichever copy is wrong.
pub fn load_mirrored<T: Record>(path: &Path) -> Result<Option<T>> {
    let (mirror, bytes) = (mirror_of(path), read(path)?);
    let mend = |path: &Path, value: &T| save(path, value).unwrap_or_else(|error| tracing::warn!("{error:#}"));
    let failure = match bytes.as_ref().map(|bytes| (bytes, decode::<T>(path, bytes))) {
        Some((_, Ok(value))) => {
            if read(&mirror).ok().flatten() != bytes {
                mend(&mirror, &value);
            }
            return Ok(Some(value));
        }
        Some((bytes, Err(error))) if !is_damaged::<T>(bytes, &error) => return Err(error),
        Some((_, Err(error))) => Some(error),
        None => None,
    };
    let Ok(Some(value)) = load::<T>(&mirror) else { return failure.map_or(Ok(None), Err) };
    tracing::warn!("{path:?} is damaged or missing, and is written again from its mirror");
    mend(path, &value);
    Ok(Some(value))
}
