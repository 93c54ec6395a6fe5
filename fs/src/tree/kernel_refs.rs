//! The kernel's references to inodes, which FUSE calls the lookup count.
//!
//! There are no file handles, so these counts are the only sign that a deleted file or snapshot may still be open.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::aliases::Aliases;
use super::snapshot_inodes::{InodeRanges, SnapshotInodes};
use crate::base::{Ino, Result, Time};

/// A directory that goes, and the new one that takes its place, each with its time of birth.
pub(crate) type Join = [(Ino, Time); 2];

pub(crate) struct KernelRefs {
    snapshot_inodes: Arc<SnapshotInodes>,
    /// How many references the kernel has to each inode. A file without names lives while it has any.
    held: Mutex<HashMap<Ino, u64>>,
    pub aliases: RwLock<Aliases>,
}

impl KernelRefs {
    pub fn new(snapshot_inodes: &Arc<SnapshotInodes>) -> Self {
        Self { snapshot_inodes: snapshot_inodes.clone(), held: Mutex::default(), aliases: RwLock::default() }
    }

    /// Counts one reference of the kernel to an inode.
    pub fn hold(&self, ino: Ino) {
        match ino.is_shelved() {
            true => self.snapshot_inodes.count(ino, |held| held + 1),
            false => *self.held.lock().entry(ino).or_default() += 1,
        }
    }

    pub fn release(&self, ino: Ino, count: u64) {
        if ino.is_shelved() {
            self.snapshot_inodes.count(ino, |held| held.saturating_sub(count));
        } else if let Entry::Occupied(mut held) = self.held.lock().entry(ino) {
            *held.get_mut() = held.get().saturating_sub(count);
            if *held.get() == 0 {
                held.remove();
            }
        }
    }

    /// Calls `commit`, and passes the kernel's number and references of each directory that goes on to its successor.
    /// No request sees one without the other. Returns the successor of each directory for which it did so.
    pub fn join(&self, joins: Vec<Join>, commit: impl FnOnce() -> Result<()>) -> Result<HashMap<Ino, Ino>> {
        let mut successors = HashMap::new();
        if joins.is_empty() {
            return commit().map(|()| successors);
        }
        let mut aliases = self.aliases.write();
        let joins: Vec<_> = joins.into_iter().filter(|[_, new]| !self.is_held(new.0)).collect();
        commit()?;
        let mut held = self.held.lock();
        for [old, new] in joins {
            if let Some(&count) = held.get(&old.0)
                && aliases.swap(old, new)
            {
                held.remove(&old.0);
                *held.entry(new.0).or_default() += count;
                successors.insert(old.0, new.0);
            }
        }
        Ok(successors)
    }

    /// Drops all references. At the end of a mount the kernel forgets everything without saying so.
    pub fn release_all(&self) {
        *self.held.lock() = Default::default();
        *self.aliases.write() = Aliases::default();
        self.snapshot_inodes.release_all();
    }

    /// Every inode outside snapshots that the kernel may have cached, the root included.
    pub fn known_inodes(&self) -> Vec<Ino> {
        self.held.lock().keys().copied().chain([Ino::ROOT]).collect()
    }

    /// The references outside snapshots, and the snapshots' ranges with theirs.
    pub fn export(&self) -> (HashMap<Ino, u64>, InodeRanges) {
        (self.held.lock().clone(), self.snapshot_inodes.0.lock().clone())
    }

    pub fn import(&self, held: HashMap<Ino, u64>, ranges: InodeRanges) {
        (*self.held.lock(), *self.snapshot_inodes.0.lock()) = (held, ranges);
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.held.lock().contains_key(&ino)
    }
}
