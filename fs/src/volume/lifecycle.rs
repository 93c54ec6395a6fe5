//! Creating, opening and closing a volume.

use std::path::Path;
use std::sync::Arc;

use super::{KernelState, Volume};
use crate::base::{Error, Ino, Keyring, Peers, Result};
use crate::cache::Cache;
use crate::db::{FileKind, layout};
use crate::posix::NewFile;

impl Volume {
    /// Makes an empty volume in `dir`, whose root belongs to `uid` and `gid`.
    pub fn create(
        dir: &Path,
        keyring: impl Into<Keyring>,
        peers: Arc<dyn Peers>,
        cache: Arc<Cache>,
        (uid, gid): (u32, u32),
    ) -> Result<Arc<Self>> {
        let volume = Self::empty(dir, keyring, peers, cache)?;
        let mut root = NewFile::new(FileKind::Directory, 0o755, uid, gid).inode(Ino::ROOT);
        root.links = 2;
        let mut txn = volume.store.txn()?;
        txn.add_inode(Ino::ROOT, root);
        txn.commit()?;
        volume.store.db().sync()?;
        volume.start_background()?;
        Ok(volume)
    }

    pub fn open(
        dir: &Path,
        keyring: impl Into<Keyring>,
        peers: Arc<dyn Peers>,
        cache: Arc<Cache>,
    ) -> Result<Arc<Self>> {
        Self::open_mounted(dir, keyring, peers, cache, KernelState::default())
    }

    /// Opens a volume that another process has handed over with its mounts.
    pub fn open_mounted(
        dir: &Path,
        keyring: impl Into<Keyring>,
        peers: Arc<dyn Peers>,
        cache: Arc<Cache>,
        kernel: KernelState,
    ) -> Result<Arc<Self>> {
        let volume = Self::in_directory(dir, false, keyring, peers, cache)?;
        volume.store.reload(&mut volume.store.lock_writes())?;
        volume.segments.ensure_whole(&volume.store.handle()?.live())?;
        let followed = volume.store.handle()?.live().get(layout::FOLLOWED)?;
        followed.inspect(|&root| volume.trees.reset_followed(root));
        volume.take_over(kernel);
        match followed {
            Some(_) => volume.store.make_read_only(),
            None => {
                let released = volume.end_relief().and_then(|()| volume.holds.release_deleted_snapshots());
                // A wrong count stops collection and shows as damage, but the files can still be read.
                if volume.store.db().ensure_counts_are_sound().is_ok() {
                    released?;
                }
                volume.lineage.renew_writer(false)?;
            }
        }
        volume.start_background()?;
        Ok(volume)
    }

    pub(super) fn empty(
        dir: &Path,
        keyring: impl Into<Keyring>,
        peers: Arc<dyn Peers>,
        cache: Arc<Cache>,
    ) -> Result<Arc<Self>> {
        let volume = Self::in_directory(dir, true, keyring, peers, cache)?;
        let mut txn = volume.store.txn()?;
        if txn.view().bytes(layout::COUNTERS)?.is_some() {
            return Err(Error::Exists);
        }
        (txn.counters.generation, txn.counters.writer) = (1, rand::random());
        txn.commit()?;
        Ok(volume)
    }

    /// Stops the background threads and puts everything on disk.
    pub fn close(&self) -> Result<()> {
        self.stop_background();
        let flushed = self.writers.flush_all();
        self.store.db().sync().and_then(|()| self.store.db().drop_idle_journal(true)).and(flushed)
    }

    /// Closes the volume and its files, which may then be moved. Every later call fails.
    pub fn shut(&self) {
        self.store.make_read_only();
        // It may be shut because its database is damaged.
        let _ = self.close();
        self.store.db().shut();
        self.segments.shut();
        self.store.forget_cached_bytes();
    }

    /// Refuses every change from now on.
    pub fn make_read_only(&self) {
        self.store.make_read_only()
    }
}
