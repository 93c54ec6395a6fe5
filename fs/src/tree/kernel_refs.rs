//! The kernel's references to inodes, which FUSE calls the lookup count.
//!
//! There are no file handles, so these counts are the only sign that a deleted file or snapshot may still be open.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;

use super::snapshot_inodes::{InodeRanges, SnapshotInodes};
use crate::base::Ino;

pub(crate) struct KernelRefs {
    snapshot_inodes: Arc<SnapshotInodes>,
    /// How many references the kernel has to each inode. A file without names lives while it has any.
    held: Mutex<HashMap<Ino, u64>>,
}

impl KernelRefs {
    pub fn new(snapshot_inodes: &Arc<SnapshotInodes>) -> Self {
        Self { snapshot_inodes: snapshot_inodes.clone(), held: Mutex::default() }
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

    /// Drops all references. At the end of a mount the kernel forgets everything without saying so.
    pub fn release_all(&self) {
        *self.held.lock() = Default::default();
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
