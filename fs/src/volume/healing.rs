//! Replacing a damaged database with one that is built from the peers, and the calls that look for damage.
//!
//! The node fetches the newest head into a [`Restore`], as for any restore. That becomes a [`Replacement`], which takes
//! over whatever unsent changes can still be read from the damaged database, and then takes its place.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Volume;
use super::restore::Restore;
use crate::base::{ChunkId, Error, Ino, Result};
use crate::db::{Counters, DAMAGED_JOURNAL, Db, FileKind, layout};
use crate::healing::{CheckReport, Salvaged, Scrub, Stale, salvage_into};
use crate::history::Foreign;
use crate::posix::NewFile;

/// How long a swap waits for a moment at which nothing reads the database.
const SWAP_TIMEOUT: Duration = Duration::from_secs(60);

/// A database that is ready to take the place of a damaged one.
pub struct Replacement {
    volume: Arc<Volume>,
    /// The head that it was built from, and the name of the snapshot that keeps that state.
    base: Option<(Foreign, String)>,
}

impl Replacement {
    /// Makes the replacement for an owner. Without a `base`, nothing has ever reached the peers. If unsent changes can
    /// be saved only in part, the base is kept as the snapshot `name`, which must be free.
    pub fn of_owner(restore: Restore, base: Option<Foreign>, name: &str) -> Result<Self> {
        let volume = restore.volume().clone();
        if let Some(base) = base {
            restore.finish(base, name, |_| {})?;
        } else {
            let mut root = NewFile::new(FileKind::Directory, 0o755, 0, 0).inode(Ino::ROOT);
            (root.links, root.changed) = (2, Default::default());
            let mut txn = volume.store.txn()?;
            txn.add_inode(Ino::ROOT, root);
            txn.commit()?;
        }
        Ok(Self { volume, base: base.map(|base| (base, name.into())) })
    }

    pub fn of_follower(restore: Restore, root: ChunkId) -> Result<Self> {
        let volume = restore.volume().clone();
        restore.finish_as_follower(root).map(|()| Self { volume, base: None })
    }

    /// Takes over what only the database at `damaged` has, and closes. Its directory can then be moved.
    ///
    /// The damaged database must be closed, and is not changed. `scratch` is a free name on the same filesystem.
    pub fn salvage(self, damaged: &Path, scratch: &Path) -> Result<Salvaged> {
        let salvaged =
            salvage_into(self.volume.salvage_target(), self.base.as_ref().map(|(base, _)| *base), damaged, scratch)
                .and_then(|salvaged| {
                    if let Some((_, name)) = self.base.as_ref().filter(|_| salvaged.complete || salvaged.files == 0) {
                        self.volume.snapshots.delete_snapshot(name)?;
                        self.volume.holds.release_deleted_snapshots()?;
                    }
                    self.volume.close().map(|()| salvaged)
                });
        self.volume.shut();
        let _ = std::fs::remove_dir_all(scratch);
        salvaged
    }
}

impl Volume {
    /// Looks at the database in `dir` without changing it, and fails if it must not be opened for writing: if it has
    /// lost synced writes, or is behind the `published` generation. Committing it would undo what the peers have.
    pub fn verify_database(dir: &Path, published: Option<u64>) -> Result<()> {
        let db = Db::inspect(dir)?;
        let counters = db.handle()?.live().get::<Counters>(layout::COUNTERS)?;
        // A commit starts the next generation before its head is signed.
        match counters.filter(|counters| Some(counters.generation) > published) {
            Some(_) => Ok(()),
            None => Err(Error::damaged("the local database (it is older than what the peers have)")),
        }
    }

    /// The first damage that has been found in the database since it was opened or replaced.
    pub fn damage(&self) -> Option<Error> {
        self.store.db().damage()
    }

    /// Where a journal that could not be replayed in full is kept, until the user deletes it.
    pub fn damaged_journal(&self) -> Option<PathBuf> {
        Some(self.store.db().path().join(DAMAGED_JOURNAL)).filter(|path| path.exists())
    }

    /// Closes the database, lets `swap` put another into its directory, and goes on with that. Calls wait meanwhile.
    pub fn replace_database<E: From<Error>>(&self, swap: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let (started, mut swap) = (Instant::now(), Some(swap));
        // Writes that cannot be stored stay in memory, and go into the new database.
        let _ = self.writers.flush_all();
        while started.elapsed() < SWAP_TIMEOUT && !self.signals.is_stopping() {
            let packing = self.packer.lock();
            let mut stored = self.store.lock_writes();
            let before = self.lost_writes.visible_state(&stored);
            let swap_once = || swap.take().map_or(Ok(()), |swap| self.segments.replace(swap));
            if let Some(swapped) = self.store.db().replace(swap_once) {
                let reloaded = self.lost_writes.reload_after_loss(&mut stored, before);
                if let Ok(Some(root)) = self.store.handle().and_then(|db| db.live().get(layout::FOLLOWED)) {
                    self.trees.reset_followed(root);
                }
                self.store.note_healed();
                return swapped.and(reloaded.map_err(E::from));
            }
            drop((stored, packing));
            std::thread::sleep(SWAP_TIMEOUT / 60);
        }
        Err(Error::Disk("a long command keeps the database in use".into()).into())
    }

    /// Checks the volume as it is now. With `read_data` every chunk is opened, from the cache or else from the peers.
    pub fn check(self: &Arc<Self>, read_data: bool, progress: impl FnMut(u64, u64) -> bool) -> Result<CheckReport> {
        self.writers.flush_all()?;
        self.checker().check(read_data, progress)
    }

    /// Verifies about `bytes` more, of rows or of chunks. A damaged chunk is dropped, so that it is fetched again.
    /// Other damage is an error, and shows in `Volume::damage`.
    pub fn scrub(&self, scrub: &mut Scrub, bytes: usize) -> Result<()> {
        self.scrubber().scrub(scrub, bytes)
    }

    /// What the kernel must be told to forget, if writes have been lost since the last call.
    pub fn take_stale(&self) -> Option<Stale> {
        self.lost_writes.take_stale()
    }
}
