//! The local disk: how much space it has, and how to write files that survive a crash.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::direct::{Aligned, Direct};

/// RocksDB needs room to flush and compact even while nothing new is accepted.
const MAX_RESERVE: u64 = 256 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Disk {
    pub total: u64,
    pub free: u64,
}

impl Disk {
    pub fn holding(path: &Path) -> io::Result<Self> {
        let stat = nix::sys::statvfs::statvfs(path)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stat.fragment_size());
        Ok(Self { total: bytes(stat.blocks()), free: bytes(stat.blocks_available()) })
    }

    /// The free space that p2pfs leaves alone.
    pub fn reserve(self) -> u64 {
        MAX_RESERVE.min(self.total / 4)
    }

    /// The bytes that data may still take.
    pub fn room(self) -> u64 {
        self.free.saturating_sub(self.reserve())
    }
}

/// The extension of a file that is still being written.
pub const PARTIAL: &str = "partial";

/// Replaces `path` with `parts`. After a crash it holds the old contents or the new, and on return they are on disk.
pub fn write_durably(path: &Path, parts: &[&[u8]]) -> io::Result<()> {
    replace(path, |mut file| parts.iter().try_for_each(|part| file.write_all(part)).and_then(|()| file.sync_all()))
}

/// Like [`write_durably`], but bypasses the page cache, for a large file that will not be read soon.
pub fn write_uncached(path: &Path, parts: &[&[u8]]) -> io::Result<()> {
    replace(path, |file| {
        let (file, mut bytes) = (Direct::new(file), Aligned::concat(parts));
        let len = bytes.len() as u64;
        bytes.pad(0);
        file.write_at(&bytes, 0)?;
        file.file().set_len(len)?;
        file.file().sync_all()
    })
}

fn replace(path: &Path, fill_and_sync: impl FnOnce(File) -> io::Result<()>) -> io::Result<()> {
    let partial = path.with_added_extension(PARTIAL);
    let write = || {
        fill_and_sync(File::options().write(true).create(true).truncate(true).mode(0o600).open(&partial)?)?;
        fs::rename(&partial, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&partial)))?;
    sync_parent(path)
}

/// Fails unless a new file can be made, written and synced in `dir`.
pub fn ensure_writable(dir: &Path) -> io::Result<()> {
    let path = dir.join(format!("probe-{}", nix::unistd::gettid())).with_extension(PARTIAL);
    let written = File::create(&path).and_then(|mut file| file.write_all(&[0]).and_then(|()| file.sync_data()));
    written.and(fs::remove_file(&path))
}

/// Makes a private directory and its parents, each of them on disk on return.
pub fn create_durably(dir: &Path) -> io::Result<()> {
    if dir.is_dir() || dir.as_os_str().is_empty() {
        return Ok(());
    }
    dir.parent().map_or(Ok(()), create_durably)?;
    match std::os::unix::fs::DirBuilderExt::mode(&mut fs::DirBuilder::new(), 0o700).create(dir) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => sync_parent(dir),
    }
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}
