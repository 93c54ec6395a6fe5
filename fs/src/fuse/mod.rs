//! Serving a volume to the kernel.

mod adapter;
mod polling;
mod translate;

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::{io, thread};

use fuser::{Config, INodeNo, Notifier, Session, SessionACL};
use serde::{Deserialize, Serialize};

use crate::base::{Ino, Result, Slice, pool};
use crate::volume::Volume;

/// The attribute that gives a file's health. It is never listed, so that `rsync -X` does not copy it.
pub const HEALTH_XATTR: &str = "user.p2pfs.health";

/// When reads change a file's access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum AccessTimes {
    Never,
    #[default]
    Relative,
    Strict,
}

/// Gives the value of [`HEALTH_XATTR`].
pub type Health = Box<dyn Fn(Ino) -> Result<Vec<u8>> + Send + Sync>;

/// A mount that is being served.
pub struct Mount {
    notifier: Notifier,
    times: Arc<parking_lot::Mutex<AccessTimes>>,
}

impl Mount {
    /// Serves the tree at `root` on a mounted /dev/fuse descriptor, and calls `ended` once it is unmounted.
    pub fn serve(
        volume: Arc<Volume>,
        root: Ino,
        device: OwnedFd,
        times: AccessTimes,
        health: Health,
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let mut config = Config::default();
        // Use two threads at least, so that an fsync blocks nobody else. Each has a 16 MiB buffer, mostly untouched.
        let threads = (pool::cores() + 1).min(8);
        config.n_threads = Some(threads);
        config.clone_fd = false;
        let times = Arc::new(parking_lot::Mutex::new(times));
        let pollers = polling::Pollers::new(device.try_clone()?, threads);
        let adapter = adapter::Adapter::new(volume.clone(), root, times.clone(), health, pollers)?;
        // The kernel decides who may enter, by `allow_other` and the permissions.
        let session = Session::from_fd(adapter, device, SessionACL::All, config)?;
        let notifier = session.notifier();
        thread::Builder::new().name("mount".into()).spawn(move || {
            Slice::Short.apply();
            if let Err(error) = session.run() {
                tracing::warn!("a mount ended with an error: {error}");
            }
            if let Err(error) = volume.flush_all().and_then(|()| volume.sync()) {
                tracing::error!("cannot store the last writes of a mount: {error}");
            }
            if root == Ino::ROOT {
                volume.release_all();
            }
            ended();
        })?;
        Ok(Self { notifier, times })
    }

    pub fn set_access_times(&self, times: AccessTimes) {
        *self.times.lock() = times;
    }

    /// Makes the kernel drop a name, and all under it that is not in use.
    pub fn drop_name(&self, dir: Ino, name: &[u8]) {
        let _ = self.notifier.inval_entry(INodeNo(dir.0), OsStr::from_bytes(name));
    }

    /// Makes the kernel drop its pages of a file.
    pub fn drop_pages(&self, ino: Ino) {
        // It fails where the kernel does not have the inode, which is as good.
        let _ = self.notifier.inval_inode(INodeNo(ino.0), 0, 0);
    }
}
