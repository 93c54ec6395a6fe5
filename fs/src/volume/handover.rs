//! Passing a mounted volume from one process to the next.
//!
//! The database needs nothing for that, since it survives the death of the process. But the kernel goes on using the
//! numbers, and the deleted files, that the last process gave it.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::base::{Error, Ino, Result};
use crate::healing::Losses;
use crate::locks::LockTable;
use crate::merging::Openers;
use crate::tree::{Aliases, Followed, InodeRanges};

/// What a volume knows of the kernel's view of it, and keeps only in memory.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct KernelState {
    references: HashMap<Ino, u64>,
    snapshot_inodes: InodeRanges,
    aliases: Aliases,
    followed: Option<Followed>,
    stale_sizes: HashSet<(Ino, u64)>,
    losses: Losses,
    openers: Openers,
    locks: Option<LockTable>,
    /// After a loss of writes, the kernel has numbers that the database does not count as used.
    last_ino: u64,
}

impl Volume {
    /// Does ahead of a pause what would make it long: it stores buffered writes, and empties the database's log.
    pub fn prepare_handover(&self) -> Result<()> {
        self.ensure_all_is_stored()?;
        self.store.db().flush_log()
    }

    /// Fails if the death of the process would lose a write, or the knowledge that the disk has lost one.
    pub fn ensure_all_is_stored(&self) -> Result<()> {
        self.writers.flush_all()?;
        match self.store.db().has_failed() {
            true => Err(Error::Disk("its database has failed, and has not been opened again yet".into())),
            false => Ok(()),
        }
    }

    /// Blocks every change for good. The mounts must be paused, and the process must replace itself next.
    pub fn hand_over(&self) -> KernelState {
        let counters = parking_lot::MutexGuard::leak(self.store.lock_writes());
        let (references, snapshot_inodes) = self.kernel_refs.export();
        KernelState {
            references,
            snapshot_inodes,
            aliases: self.kernel_refs.aliases.read().clone(),
            followed: self.trees.export_followed(),
            stale_sizes: self.files.export_stale_sizes(),
            losses: self.lost_writes.export(),
            openers: self.open_files.lock().clone(),
            locks: Some(parking_lot::MutexGuard::leak(self.locks.table()).clone()),
            last_ino: counters.last_ino,
        }
    }

    /// It comes before anything can remove a file or a snapshot that is deleted but still open.
    pub(super) fn take_over(&self, state: KernelState) {
        self.kernel_refs.import(state.references, state.snapshot_inodes);
        *self.kernel_refs.aliases.write() = state.aliases;
        state.followed.into_iter().for_each(|followed| self.trees.import_followed(followed));
        self.files.note_stale_sizes(state.stale_sizes.into_iter().collect());
        self.lost_writes.import(state.losses);
        *self.open_files.lock() = state.openers;
        state.locks.into_iter().for_each(|locks| *self.locks.table() = locks);
        let mut counters = self.store.lock_writes();
        counters.last_ino = counters.last_ino.max(state.last_ino);
    }
}
