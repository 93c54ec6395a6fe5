//! Inode numbers for the files in snapshots.
//!
//! A file has the same number in every snapshot, but the kernel needs a distinct one for each. So each snapshot that is
//! visited gets a range of numbers. A deleted snapshot keeps its range, and its chunks, for as long as the kernel has any of
//! its files.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use crate::base::{ChunkId, Error, Ino, MAX_SNAPSHOT_RANGES, Result};
use crate::db::{Txn, layout};

struct InodeRange {
    /// A deleted snapshot has none.
    name: Option<String>,
    root: ChunkId,
    /// The kernel's references to its inodes.
    held: HashMap<Ino, u64>,
}

/// The shelves from 1 on. None is used twice.
#[derive(Default)]
pub(crate) struct SnapshotInodes(Mutex<Vec<Option<InodeRange>>>);

impl SnapshotInodes {
    /// The inode number of a snapshot's root.
    pub fn root_ino(&self, name: &str, root: ChunkId) -> Result<Ino> {
        let mut shelves = self.0.lock();
        let is_it = |shelf: &InodeRange| shelf.name.as_deref() == Some(name) && shelf.root == root;
        let number = match shelves.iter().rposition(|shelf| shelf.as_ref().is_some_and(is_it)) {
            Some(index) => index + 1,
            None if shelves.len() + 1 >= MAX_SNAPSHOT_RANGES => return Err(Error::TooManyLinks),
            None => {
                shelves.push(Some(InodeRange { name: Some(name.into()), root, held: HashMap::new() }));
                shelves.len()
            }
        };
        Ok(Ino::snapshot_root(number))
    }

    /// The root of an inode's snapshot, and its number there.
    pub fn find(&self, ino: Ino) -> Result<(ChunkId, Ino)> {
        let (index, shelves) = (ino.range_index().ok_or(Error::Unsupported)?, self.0.lock());
        Ok((shelves.get(index).and_then(Option::as_ref).ok_or(Error::NotFound)?.root, ino.inner()))
    }

    pub fn count(&self, ino: Ino, change: impl FnOnce(u64) -> u64) {
        let mut shelves = self.0.lock();
        if let Some(Some(shelf)) = ino.range_index().and_then(|index| shelves.get_mut(index)) {
            match change(shelf.held.get(&ino).copied().unwrap_or(0)) {
                0 => shelf.held.remove(&ino),
                held => shelf.held.insert(ino, held),
            };
        }
    }

    pub fn release_all(&self) {
        self.0.lock().iter_mut().flatten().for_each(|shelf| shelf.held = HashMap::new());
    }

    /// The inodes of deleted snapshots that the kernel still refers to.
    pub fn held_in_deleted(&self) -> HashSet<Ino> {
        let shelves = self.0.lock();
        let deleted = shelves.iter().flatten().filter(|shelf| shelf.name.is_none());
        deleted.flat_map(|shelf| shelf.held.keys()).copied().collect()
    }

    /// Passes a deleted snapshot's hold to its shelf.
    pub fn retire(&self, mut txn: Txn<'_>, name: &str, root: ChunkId) -> Result<()> {
        let ino = self.root_ino(name, root)?;
        txn.put(&layout::lingering(ino), &root);
        txn.commit()?;
        let mut shelves = self.0.lock();
        if let Some(Some(shelf)) = ino.range_index().and_then(|index| shelves.get_mut(index)) {
            shelf.name = None;
        }
        Ok(())
    }

    /// Clears a deleted snapshot's shelf unless it is in use, and says whether it is clear.
    pub(super) fn clear(&self, ino: Ino) -> bool {
        let mut shelves = self.0.lock();
        let Some(shelf) = ino.range_index().and_then(|index| shelves.get_mut(index)) else { return true };
        shelf.take_if(|shelf| shelf.held.is_empty() && shelf.name.is_none());
        shelf.is_none()
    }
}
