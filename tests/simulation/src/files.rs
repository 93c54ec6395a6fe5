//! Reading and changing a real volume, with the calls that FUSE would make.

use std::sync::Arc;

use p2pfs_fs::{Changes, Error, FileKind, Ino, NewFile, Rename, Result, Volume};

use crate::model::{Edit, Observed};

/// New contents are written under this name at the root. The model knows only the files in directories.
const SCRATCH: &[u8] = b"scratch";
/// The most that the kernel writes in one call.
const WRITE_SIZE: usize = 128 << 10;

pub fn apply(volume: &Arc<Volume>, edit: &Edit) -> Result<()> {
    let file = |path| locate(volume, path).and_then(|(dir, name)| volume.lookup(dir, name)).map(|found| found.ino);
    match edit {
        Edit::Put { path, contents } => {
            remove_scratch(volume)?;
            let ino = volume.make(Ino::ROOT, SCRATCH, NewFile::new(FileKind::Regular, 0o644, 0, 0))?.ino;
            for (index, piece) in contents.chunks(WRITE_SIZE).enumerate() {
                volume.write(ino, (index * WRITE_SIZE) as u64, piece)?;
            }
            volume.flush(ino)?;
            volume.rename((Ino::ROOT, SCRATCH), locate(volume, path)?, Rename::Replace)
        }
        Edit::Overwrite { path, offset, bytes } => {
            let ino = file(path)?;
            volume.write(ino, *offset as u64, bytes).and_then(|()| volume.flush(ino))
        }
        Edit::Truncate { path, len } => {
            volume.set_attributes(file(path)?, Changes { size: Some(*len as u64), ..Changes::default() }).map(drop)
        }
        Edit::Rename { from, to } => volume.rename(locate(volume, from)?, locate(volume, to)?, Rename::Replace),
        Edit::Remove { path } => locate(volume, path).and_then(|(dir, name)| volume.unlink(dir, name)),
    }
}

/// Removes what an interrupted [`Edit::Put`] has left behind.
pub fn remove_scratch(volume: &Volume) -> Result<()> {
    match volume.unlink(Ino::ROOT, SCRATCH) {
        Err(Error::NotFound) => Ok(()),
        removed => removed,
    }
}

/// The same for a volume with several writers, where each new file has had a name of its own at the root.
pub fn remove_all_scratch(volume: &Volume) -> Result<()> {
    list(volume, Ino::ROOT, FileKind::Regular)?
        .iter()
        .try_for_each(|(name, _)| volume.unlink(Ino::ROOT, name.as_bytes()))
}

/// The directory of `DIR/NAME`, which is made if it is missing, and the name.
pub fn locate<'a>(volume: &Volume, path: &'a str) -> Result<(Ino, &'a [u8])> {
    let (dir, name) = path.split_once('/').expect("every file is in a directory");
    let found = match volume.lookup(Ino::ROOT, dir.as_bytes()) {
        Err(Error::NotFound) => volume.make(Ino::ROOT, dir.as_bytes(), NewFile::new(FileKind::Directory, 0o755, 0, 0)),
        found => found,
    };
    Ok((found?.ino, name.as_bytes()))
}

/// The path, the inode number and the length of every file of a snapshot, or of the present.
pub fn stat_all(volume: &Volume, snapshot: Option<&str>) -> Result<Vec<(String, Ino, usize)>> {
    let root = snapshot.map_or(Ok(Ino::ROOT), |name| volume.snapshot_root(name.as_bytes()))?;
    let mut all = Vec::new();
    for (dir_name, dir) in list(volume, root, FileKind::Directory)? {
        for (name, file) in list(volume, dir, FileKind::Regular)? {
            all.push((format!("{dir_name}/{name}"), file, volume.attributes(file)?.inode.size as usize));
        }
    }
    Ok(all)
}

/// Reads every file of a snapshot, or of the present.
pub fn observe(volume: &Arc<Volume>, snapshot: Option<&str>) -> Result<Observed> {
    let read = |(path, file, len)| (path, volume.read(file, 0, len).map_err(|error| error.to_string()));
    Ok(Observed(stat_all(volume, snapshot)?.into_iter().map(read).collect()))
}

fn list(volume: &Volume, dir: Ino, kind: FileKind) -> Result<Vec<(String, Ino)>> {
    let mut entries = Vec::new();
    volume.list(dir, 0, |entry| {
        if entry.kind == kind && !entry.name.starts_with(b".") {
            entries.push((String::from_utf8_lossy(entry.name).into(), entry.ino));
        }
        Ok(true)
    })?;
    Ok(entries)
}
