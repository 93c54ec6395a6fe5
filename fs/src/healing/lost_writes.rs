//! Reporting writes that had returned, and that a failing disk or a damaged database then lost while the volume was
//! open.
//!
//! The next `fsync` of each such file fails, as it does on a local filesystem, and the kernel is told to forget them.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::{Error, Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{Counters, Inode, Reopened, Store, go_on};
use crate::tree::{KernelRefs, Trees};

/// The most names of the root directory that the kernel is told to invalidate.
const MAX_NAMES: usize = 1 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Losses {
    /// The files whose next `fsync` fails. Each loss adds at most as many as there are cached inodes.
    files: HashSet<Ino>,
    stale: Option<Stale>,
}

/// What the kernel may have cached and the volume no longer has.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Stale {
    /// Names in the root directory. Forgetting one forgets all under it.
    pub names: HashSet<Vec<u8>>,
    pub inodes: Vec<Ino>,
    /// How many files and directories are known to have lost a change.
    pub lost_files: usize,
}

/// The state that programs may have seen before the database was reopened.
pub(crate) struct VisibleState {
    inodes: Vec<(Ino, Inode)>,
    names: HashSet<Vec<u8>>,
    counters: Counters,
}

pub(crate) struct LostWrites {
    store: Arc<Store>,
    kernel_refs: Arc<KernelRefs>,
    trees: Arc<Trees>,
    losses: Mutex<Losses>,
}

impl LostWrites {
    pub fn new(store: &Arc<Store>, kernel_refs: &Arc<KernelRefs>, trees: &Arc<Trees>) -> Self {
        Self { store: store.clone(), kernel_refs: kernel_refs.clone(), trees: trees.clone(), losses: Mutex::default() }
    }

    /// Opens a failed database again if that is possible now, and returns whether it did.
    pub fn revive(&self) -> Result<bool> {
        let mut stored = self.store.lock_writes();
        let before = self.visible_state(&stored);
        match self.store.db().reopen_if_failed() {
            Some(Reopened::Whole) => self.store.reload(&mut stored)?,
            Some(Reopened::Shortened) => self.reload_after_loss(&mut stored, before)?,
            None => return Ok(false),
        }
        Ok(true)
    }

    pub fn visible_state(&self, counters: &Counters) -> VisibleState {
        let inodes = self.store.cached_inodes();
        VisibleState { inodes, names: self.root_names(), counters: *counters }
    }

    /// The names in the root directory, as far as they can be read.
    fn root_names(&self) -> HashSet<Vec<u8>> {
        let (prefix, mut names) = (layout::row(Ino::ROOT, Part::Entry, &[]), HashSet::new());
        let _ = self.store.handle().and_then(|db| {
            db.live().scan(&prefix, &[], |key, _| {
                names.insert(key[prefix.len()..].to_vec());
                Ok(go_on(names.len() < MAX_NAMES))
            })
        });
        names
    }

    pub fn reload_after_loss(&self, stored: &mut Counters, before: VisibleState) -> Result<()> {
        self.store.reload(stored)?;
        // The kernel still has the numbers of lost files, so no new file may get one.
        stored.last_ino = stored.last_ino.max(before.counters.last_ino);
        let db = self.store.handle()?;
        let is_lost = |(ino, shown): &(Ino, Inode)| match db.live().get::<Inode>(&layout::inode(*ino)) {
            Ok(Some(now)) => (now.size, now.changed, now.links) != (shown.size, shown.changed, shown.links),
            _ => shown.links > 0 || self.kernel_refs.is_held(*ino),
        };
        let files: Vec<Ino> = before.inodes.iter().filter(|shown| is_lost(shown)).map(|(ino, _)| *ino).collect();
        if !files.is_empty() || self.trees.is_follower() {
            let (names, inodes) = (self.root_names(), self.kernel_refs.known_inodes());
            let mut lost = self.losses.lock();
            let stale = lost.stale.get_or_insert_default();
            stale.names.extend(before.names.into_iter().chain(names));
            (stale.inodes, stale.lost_files) = (inodes, stale.lost_files + files.len());
            lost.files.extend(files);
        }
        Ok(())
    }

    pub fn export(&self) -> Losses {
        self.losses.lock().clone()
    }

    pub fn import(&self, losses: Losses) {
        *self.losses.lock() = losses;
    }

    /// Fails once for a file that has lost a write.
    pub fn report_lost_writes(&self, ino: Ino) -> Result<()> {
        match self.losses.lock().files.remove(&ino) {
            true => Err(Error::Disk(format!("the local disk has lost recent writes to inode {}", ino.0))),
            false => Ok(()),
        }
    }

    /// What the kernel must be told to forget, if writes have been lost since the last call.
    pub fn take_stale(&self) -> Option<Stale> {
        self.losses.lock().stale.take()
    }
}
