//! Inode numbers for the files in snapshots.
//!
//! A file has the same number in every snapshot, but the kernel needs a distinct one for each. So each snapshot that is
//! visited gets a range of numbers. A deleted snapshot keeps its range, and its chunks, for as long as the kernel has
//! any of its files.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::{ChunkId, Error, Ino, MAX_SNAPSHOT_RANGES, Result};
use crate::db::{Txn, layout};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct InodeRange {
    /// The snapshot's name, or `None` once it is deleted.
    name: Option<String>,
    root: ChunkId,
    /// The kernel's references to its inodes.
    held: HashMap<Ino, u64>,
}

/// The ranges from number 1 on. None is used twice.
pub(crate) type InodeRanges = Vec<Option<InodeRange>>;

#[derive(Default)]
pub(crate) struct SnapshotInodes(pub(super) Mutex<InodeRanges>);

impl SnapshotInodes {
    /// The inode number of a snapshot's root.
    pub fn root_ino(&self, name: &str, root: ChunkId) -> Result<Ino> {
        let mut ranges = self.0.lock();
        let is_it = |range: &InodeRange| range.name.as_deref() == Some(name) && range.root == root;
        let number = match ranges.iter().rposition(|range| range.as_ref().is_some_and(is_it)) {
            Some(index) => index + 1,
            None if ranges.len() + 1 >= MAX_SNAPSHOT_RANGES => return Err(Error::TooManyLinks),
            None => {
                ranges.push(Some(InodeRange { name: Some(name.into()), root, held: HashMap::new() }));
                ranges.len()
            }
        };
        Ok(Ino::snapshot_root(number))
    }

    /// The root of an inode's snapshot, and its number there.
    pub fn find(&self, ino: Ino) -> Result<(ChunkId, Ino)> {
        let (index, ranges) = (ino.range_index().ok_or(Error::Unsupported)?, self.0.lock());
        Ok((ranges.get(index).and_then(Option::as_ref).ok_or(Error::NotFound)?.root, ino.inner()))
    }

    pub fn count(&self, ino: Ino, change: impl FnOnce(u64) -> u64) {
        let mut ranges = self.0.lock();
        if let Some(Some(range)) = ino.range_index().and_then(|index| ranges.get_mut(index)) {
            match change(range.held.get(&ino).copied().unwrap_or(0)) {
                0 => range.held.remove(&ino),
                held => range.held.insert(ino, held),
            };
        }
    }

    pub fn release_all(&self) {
        self.0.lock().iter_mut().flatten().for_each(|range| range.held = HashMap::new());
    }

    /// The inodes of deleted snapshots that the kernel still refers to.
    pub fn held_in_deleted(&self) -> HashSet<Ino> {
        let ranges = self.0.lock();
        let deleted = ranges.iter().flatten().filter(|range| range.name.is_none());
        deleted.flat_map(|range| range.held.keys()).copied().collect()
    }

    /// Passes a deleted snapshot's hold to its range, and commits `txn`.
    pub fn retire(&self, mut txn: Txn<'_>, name: &str, root: ChunkId) -> Result<()> {
        let ino = self.root_ino(name, root)?;
        txn.put(&layout::deleted_snapshot(ino), &root);
        txn.commit()?;
        let mut ranges = self.0.lock();
        if let Some(Some(range)) = ino.range_index().and_then(|index| ranges.get_mut(index)) {
            range.name = None;
        }
        Ok(())
    }

    /// Frees a deleted snapshot's range unless it is in use, and returns whether it is free.
    pub(super) fn clear(&self, ino: Ino) -> bool {
        let mut ranges = self.0.lock();
        let Some(range) = ino.range_index().and_then(|index| ranges.get_mut(index)) else { return true };
        range.take_if(|range| range.held.is_empty() && range.name.is_none());
        range.is_none()
    }
}
