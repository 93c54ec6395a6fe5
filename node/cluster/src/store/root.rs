//! The directory that holds the fragments, and how it is told from the empty mount point of an unmounted disk.
//!
//! The directory that `store.path` names contains a marker file, which the state directory records. A directory without
//! that marker is not the store.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, anyhow, bail};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use p2pfs_fs::{disk, records};
use serde::{Deserialize, Serialize};

use crate::state;

/// Not hidden, so that `mv OLD/* NEW` takes it along.
pub const MARK_FILE: &str = "p2pfs-store";

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// The same in every directory that one node has used.
    pub node: [u8; 32],
    /// Tells the store from one that it was, or is about to be.
    pub place: [u8; 32],
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Root {
    pub dir: OsString,
    pub mark: Mark,
    /// A node's first directory needs no mark: it is there whenever the state directory is.
    pub marked: bool,
    /// The directory that has been marked to take over.
    pub next: Option<OsString>,
}

/// What a directory may hold for it to be marked.
#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    /// It was marked before, so without this node's mark its disk is away.
    Again,
    /// No mark of another node.
    Vacant,
    /// Anything but another node's readable mark, and so also a mark that cannot be read.
    Whatever,
}

records!(Mark => "the store's mark", Root => "the fragments' directory");

/// The directory, held open. What is done through it reaches that disk, even if it is unmounted meanwhile.
pub struct Opened {
    pub path: PathBuf,
    _dir: Option<File>,
}

impl Opened {
    fn of(path: &Path) -> io::Result<Self> {
        let dir = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        Ok(Self { path: format!("/proc/self/fd/{}", dir.as_raw_fd()).into(), _dir: Some(dir) })
    }

    fn mark(&self) -> Result<Option<Mark>> {
        // The path under /proc would tell a person nothing.
        state::load(&self.path.join(MARK_FILE)).map_err(|error| match error.downcast::<io::Error>() {
            Ok(error) => error.into(),
            Err(error) => anyhow!("{}", error.root_cause()),
        })
    }
}

/// Whether the process is short of descriptors or memory, which says nothing of the disk.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

impl Root {
    pub fn path(&self) -> &Path {
        Path::new(&self.dir)
    }

    pub fn open(&self) -> Result<Opened> {
        let path = self.path();
        if !self.marked {
            return Ok(Opened { path: path.into(), _dir: None });
        }
        let found = match Opened::of(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.into()),
            Ok(opened) => opened.mark().map(|mark| mark.map(|mark| (mark, opened))),
        };
        match found.with_context(|| format!("the disk at {path:?} cannot be read"))? {
            Some((mark, opened)) if mark == self.mark => Ok(opened),
            Some(_) => bail!("{path:?} holds another store than the one this node used"),
            None => bail!("the disk at {path:?} is not mounted"),
        }
    }

    /// Has the next [`Root::open`] ask the disk itself: the kernel's cache outlives one that was pulled out.
    pub fn distrust_cache(&self) {
        if let Ok(mark) = File::open(self.path().join(MARK_FILE)) {
            let _ = posix_fadvise(&mark, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }

    /// What the store becomes when it moves to `dir`. It is the same after a crash, so the move can go on.
    pub fn successor(&self, dir: &Path) -> Self {
        let place =
            blake3::Hasher::new().update(&self.mark.place).update(dir.as_os_str().as_encoded_bytes()).finalize();
        Self { mark: Mark { place: place.into(), ..self.mark }, ..self.found_at(dir) }
    }

    /// This same store, if it has been moved by hand or its disk is mounted elsewhere.
    pub fn found_at(&self, dir: &Path) -> Self {
        Self { dir: dir.into(), mark: self.mark, marked: true, next: None }
    }

    /// Makes the directory, but not its parents, and marks it.
    pub fn claim(&self, claim: Claim) -> Result<()> {
        let path = self.path();
        let unwritable = || format!("this node's user cannot write to {path:?}");
        if claim != Claim::Again {
            ensure_mounted(path)?;
            ensure_lasting(path, &fs::read_to_string("/proc/self/mountinfo").unwrap_or_default())?;
            if let Some(parent) = path.parent().filter(|parent| parent.try_exists().is_ok_and(|exists| !exists)) {
                bail!("{parent:?} does not exist");
            }
            disk::create_durably(path).with_context(unwritable)?;
        }
        let absent = || anyhow!("the disk at {path:?} is not mounted");
        let opened = match Opened::of(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(absent()),
            opened => opened.with_context(unwritable)?,
        };
        let found = opened.mark().or_else(|error| if claim == Claim::Whatever { Ok(None) } else { Err(error) });
        match found.with_context(|| format!("the disk at {path:?} cannot be read"))? {
            Some(mark) if mark == self.mark => Ok(()),
            Some(mark) if mark.node != self.mark.node => bail!("{path:?} holds another node's store"),
            None if claim == Claim::Again => Err(absent()),
            _ => state::save(&opened.path.join(MARK_FILE), &self.mark)
                .map_err(|error| anyhow!("{}: {}", unwritable(), error.root_cause())),
        }
    }
}

/// Before a directory has a mark, only /etc/fstab can tell that a disk belongs under it.
pub fn ensure_mounted(path: &Path) -> Result<()> {
    let fstab = String::from_utf8_lossy(&fs::read("/etc/fstab").unwrap_or_default()).into_owned();
    for dir in mount_points(&fstab).filter(|dir| dir.parent().is_some() && path.starts_with(dir)) {
        if dir.canonicalize().ok().and_then(|dir| p2pfs_mount_helper::mounted_at(&dir)).is_none() {
            bail!("the disk at {dir:?} is in /etc/fstab, but is not mounted");
        }
    }
    Ok(())
}

/// The service has a /tmp and a /var/tmp of its own, which systemd deletes when it stops.
fn ensure_lasting(path: &Path, mounts: &str) -> Result<()> {
    for mount in mounts.lines().map(|line| line.split(' ').skip(3).collect::<Vec<_>>()) {
        if let [source, dir @ ("/tmp" | "/var/tmp"), ..] = mount[..]
            && source.contains("systemd-private-")
            && path.starts_with(dir)
        {
            bail!("the service's {dir} is emptied whenever it stops");
        }
    }
    Ok(())
}

fn mount_points(fstab: &str) -> impl Iterator<Item = PathBuf> {
    let lines = fstab.lines().filter(|line| !line.trim_start().starts_with('#'));
    let unescape = |dir: &str| dir.replace("\\040", " ").replace("\\011", "\t").replace("\\134", "\\");
    lines.filter_map(move |line| line.split_ascii_whitespace().nth(1).map(unescape).map(PathBuf::from))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_service_s_private_tmp_is_no_place_for_fragments() {
        let mounts = "7 1 8:1 /var/tmp/systemd-private-0-p2pfs.service-x/tmp /var/tmp rw - ext4 /dev/sda1 rw";
        let refused =
            ["/var/tmp/store", "/tmp/store", "/srv"].map(|path| ensure_lasting(Path::new(path), mounts).is_err());
        assert_eq!(refused, [true, false, false]);
    }
}
