//! The state directory: where each thing in it is, and whose it is.

mod files;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, bail};
use nix::unistd::{Gid, Uid, User, geteuid};

pub use self::files::{
    is_newer, load, load_despite_decayed_version, load_mirrored, load_or_forget, mirror_of, rewrite_if_damaged, save,
    save_mirrored,
};

#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

/// A node that runs until it is stopped, or one that a command starts for as long as it takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    Lasting,
    OneCommand,
}

/// A path to a socket that fits in a socket address however deep the directory is.
pub struct SocketPath {
    pub path: PathBuf,
    _dir: File,
}

/// Holds the group that root had.
pub struct ActingAsOwner(Gid);

impl Drop for ActingAsOwner {
    fn drop(&mut self) {
        // Should this fail, what needs root fails next, and says so.
        let _ = nix::unistd::seteuid(Uid::from_raw(0)).and_then(|()| nix::unistd::setegid(self.0));
    }
}

impl StateDir {
    pub fn new(given: Option<PathBuf>) -> Result<Self> {
        let from_environment =
            |name| std::env::var_os(name).map(PathBuf::from).filter(|path| !path.as_os_str().is_empty());
        let path = match given.or_else(|| from_environment("P2PFS_STATE")) {
            Some(path) => path,
            None if geteuid().is_root() => "/var/lib/p2pfs".into(),
            None => from_environment("XDG_DATA_HOME")
                .filter(|path| path.is_absolute())
                .or_else(|| Some(from_environment("HOME")?.join(".local/share")))
                .context("HOME is not set; name the state directory with --state DIR")?
                .join("p2pfs"),
        };
        Ok(Self(std::path::absolute(&path).with_context(|| format!("{path:?} is no usable state directory"))?))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn config(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    pub fn last_config(&self) -> PathBuf {
        self.0.join("config.last-good")
    }

    /// Written last by `init`, so it also marks the directory as complete.
    pub fn key(&self) -> PathBuf {
        self.0.join("node.key")
    }

    pub fn members(&self) -> PathBuf {
        self.0.join("members")
    }

    pub fn tickets(&self) -> PathBuf {
        self.0.join("tickets")
    }

    pub fn career(&self) -> PathBuf {
        self.0.join("career")
    }

    pub fn history(&self) -> PathBuf {
        self.0.join("history")
    }

    pub fn alerts(&self) -> PathBuf {
        self.0.join("alerts")
    }

    pub fn moves(&self) -> PathBuf {
        self.0.join("moves")
    }

    pub fn ledgers(&self) -> PathBuf {
        self.0.join("ledgers")
    }

    pub fn mail(&self) -> PathBuf {
        self.0.join("mail")
    }

    pub fn leases(&self) -> PathBuf {
        self.0.join("leases")
    }

    pub fn fragments(&self) -> PathBuf {
        self.0.join("fragments")
    }

    /// Says where the fragments were last kept.
    pub fn store_root(&self) -> PathBuf {
        self.0.join("store-root")
    }

    pub fn volumes(&self) -> PathBuf {
        self.0.join("volumes")
    }

    /// Names the volumes that should be in [`StateDir::volumes`].
    pub fn roster(&self) -> PathBuf {
        self.0.join("roster")
    }

    pub fn spare_inodes(&self) -> PathBuf {
        self.0.join("spare-inodes")
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("node.log")
    }

    pub fn socket(&self, lifetime: Lifetime) -> io::Result<SocketPath> {
        let name = if lifetime == Lifetime::Lasting { "control.sock" } else { "command.sock" };
        // This needs only what the kernel keeps in memory while the socket is bound, so it works on a dead disk.
        let dir = File::options().read(true).custom_flags(libc::O_PATH | libc::O_DIRECTORY).open(&self.0)?;
        Ok(SocketPath { path: format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()).into(), _dir: dir })
    }

    /// Locked by a lasting node from its first moment, so that a second one fails at once.
    pub fn node_lock(&self) -> io::Result<File> {
        self.lock_file("node.lock")
    }

    /// Whether a lasting node is running, starting or stopping.
    pub fn has_node(&self) -> bool {
        File::open(self.0.join("node.lock")).is_ok_and(|lock| lock.try_lock_shared().is_err())
    }

    /// Locked by whichever process has the directory's contents open.
    pub fn contents_lock(&self) -> io::Result<File> {
        self.lock_file("contents.lock")
    }

    fn lock_file(&self, name: &str) -> io::Result<File> {
        File::options().append(true).create(true).mode(0o600).open(self.0.join(name))
    }

    pub fn ensure_initialised(&self) -> Result<()> {
        match self.key().try_exists() {
            Ok(true) => Ok(()),
            // A running node has its key in memory, and writes it again.
            Ok(false) if self.members().exists() && self.has_node() => Ok(()),
            Ok(false) if self.members().exists() => bail!(
                "{:?} is missing; put it back from a backup, or move {:?} away, join again and restore your volumes",
                self.key(),
                self.0
            ),
            Ok(false) => bail!("{:?} is not a p2pfs state directory; run `p2pfs init`, or pass --state DIR", self.0),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                bail!("the disk with {:?} is failing: {error}; check the disk and `dmesg`", self.0)
            }
            Err(error) => bail!("cannot use {:?}: {error}; run this as its owner or as root", self.0),
        }
    }

    /// Root takes on the identity of the directory's owner, so that all it writes there stays the owner's.
    pub fn become_owner(&self) -> Result<()> {
        let Some(owned) = fs::metadata(&self.0).ok().filter(|dir| geteuid().is_root() && dir.uid() != 0) else {
            return Ok(());
        };
        let (uid, user) = (Uid::from_raw(owned.uid()), User::from_uid(Uid::from_raw(owned.uid())).ok().flatten());
        let gid = user.as_ref().map_or(Gid::from_raw(owned.gid()), |user| user.gid);
        let name = user.and_then(|user| std::ffi::CString::new(user.name).ok());
        name.map_or_else(|| nix::unistd::setgroups(&[]), |name| nix::unistd::initgroups(&name, gid))
            .and_then(|()| nix::unistd::setgid(gid))
            .and_then(|()| nix::unistd::setuid(uid))
            .with_context(|| format!("cannot become the owner of {:?}", self.0))
    }

    /// The same until the result is dropped, for a command that needs root again afterwards.
    pub fn act_as_owner(&self) -> Result<Option<ActingAsOwner>> {
        let Some(owned) = fs::metadata(&self.0).ok().filter(|dir| geteuid().is_root() && dir.uid() != 0) else {
            return Ok(None);
        };
        let acting = ActingAsOwner(nix::unistd::getegid());
        nix::unistd::setegid(Gid::from_raw(owned.gid()))
            .and_then(|()| nix::unistd::seteuid(Uid::from_raw(owned.uid())))
            .with_context(|| format!("cannot become the owner of {:?}", self.0))?;
        Ok(Some(acting))
    }

    /// What to add to a suggested command so that it means this directory.
    pub fn flag(&self) -> String {
        if Self::new(None).is_ok_and(|default| default.0 == self.0) {
            String::new()
        } else {
            format!(" --state {:?}", self.0)
        }
    }
}

/// The entries of a directory, which need not exist, whose names read as a `T`.
pub fn entries<T: std::str::FromStr>(dir: &Path) -> io::Result<Vec<(T, PathBuf)>> {
    let listing = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        listing => listing?.collect::<io::Result<Vec<_>>>()?,
    };
    Ok(listing.iter().filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path()))).collect())
}
