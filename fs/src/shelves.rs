//! Inode numbers for snapshots' files: the top bit, a **shelf** that stands for the snapshot, and the number inside it.
//!
//! A deleted snapshot keeps its shelf, and its chunks, for as long as the kernel has any of its files.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use crate::rows::ChunkKind;
use crate::txn::Txn;
use crate::{ChunkId, Error, Ino, Result, Volume, layout};

const SHELVED: u64 = 1 << 63;
const INO_BITS: u32 = 43;
const MAX_SHELVES: usize = 1 << (63 - INO_BITS);

impl Ino {
    /// The directory `.snapshots`, which is shelf 0.
    pub const SNAPSHOTS: Self = Self(SHELVED);

    /// Whether it is `.snapshots` or lies under it.
    pub fn is_shelved(self) -> bool {
        self.0 & SHELVED != 0
    }

    pub(crate) fn is_snapshot_root(self) -> bool {
        self.is_shelved() && self.inner() == Self::ROOT
    }

    fn inner(self) -> Self {
        Self(self.0 & ((1 << INO_BITS) - 1))
    }

    fn place(self) -> Option<usize> {
        (((self.0 & !SHELVED) >> INO_BITS) as usize).checked_sub(1)
    }
}

struct Shelf {
    /// A deleted snapshot has none.
    name: Option<String>,
    root: ChunkId,
    /// The kernel's references to its inodes.
    held: HashMap<Ino, u64>,
}

/// The shelves from 1 on. None is used twice.
#[derive(Default)]
pub(crate) struct Shelves(Mutex<Vec<Option<Shelf>>>);

impl Shelves {
    /// The inode number of a snapshot's root.
    pub fn shelve(&self, name: &str, root: ChunkId) -> Result<Ino> {
        let mut shelves = self.0.lock();
        let is_it = |shelf: &Shelf| shelf.name.as_deref() == Some(name) && shelf.root == root;
        let number = match shelves.iter().rposition(|shelf| shelf.as_ref().is_some_and(is_it)) {
            Some(place) => place + 1,
            None if shelves.len() + 1 >= MAX_SHELVES => return Err(Error::TooManyLinks),
            None => {
                shelves.push(Some(Shelf { name: Some(name.into()), root, held: HashMap::new() }));
                shelves.len()
            }
        };
        Ok(Ino(SHELVED | (number as u64) << INO_BITS | Ino::ROOT.0))
    }

    /// The root of an inode's snapshot, and its number there.
    pub fn find(&self, ino: Ino) -> Result<(ChunkId, Ino)> {
        let (place, shelves) = (ino.place().ok_or(Error::Unsupported)?, self.0.lock());
        Ok((shelves.get(place).and_then(Option::as_ref).ok_or(Error::NotFound)?.root, ino.inner()))
    }

    pub fn count(&self, ino: Ino, change: impl FnOnce(u64) -> u64) {
        let mut shelves = self.0.lock();
        if let Some(Some(shelf)) = ino.place().and_then(|place| shelves.get_mut(place)) {
            match change(shelf.held.get(&ino).copied().unwrap_or(0)) {
                0 => shelf.held.remove(&ino),
                held => shelf.held.insert(ino, held),
            };
        }
    }

    pub fn release_all(&self) {
        self.0.lock().iter_mut().flatten().for_each(|shelf| shelf.held = HashMap::new());
    }

    /// Passes a deleted snapshot's hold to its shelf.
    pub fn retire(&self, mut txn: Txn<'_>, name: &str, root: ChunkId) -> Result<()> {
        let ino = self.shelve(name, root)?;
        txn.put(&layout::lingering(ino), &root);
        txn.commit()?;
        let mut shelves = self.0.lock();
        if let Some(Some(shelf)) = ino.place().and_then(|place| shelves.get_mut(place)) {
            shelf.name = None;
        }
        Ok(())
    }

    /// Clears a deleted snapshot's shelf unless it is in use, and says whether it is clear.
    fn clear(&self, ino: Ino) -> bool {
        let mut shelves = self.0.lock();
        let Some(shelf) = ino.place().and_then(|place| shelves.get_mut(place)) else { return true };
        shelf.take_if(|shelf| shelf.held.is_empty() && shelf.name.is_none());
        shelf.is_none()
    }
}

impl Volume {
    /// The directories and names under which the kernel has files of deleted snapshots. Unless it is told to drop those,
    /// it keeps the files long after they are closed.
    pub fn lingering_names(&self) -> Vec<(Ino, Vec<u8>)> {
        let held: HashSet<Ino> = {
            let shelves = self.shelves.0.lock();
            shelves
                .iter()
                .flatten()
                .filter(|shelf| shelf.name.is_none())
                .flat_map(|shelf| shelf.held.keys())
                .copied()
                .collect()
        };
        let mut names = Vec::new();
        for &dir in &held {
            // Most are no directories.
            let _ = self.list(dir, 2, |entry| {
                names.extend(held.contains(&entry.ino).then(|| (dir, entry.name.to_vec())));
                Ok(true)
            });
        }
        names
    }

    /// Lets go of the deleted snapshots that nobody has open.
    pub(crate) fn release_deleted_snapshots(&self) -> Result<()> {
        if self.db.handle()?.live().page::<ChunkId>(layout::LINGERING, &[], 1)?.is_empty() {
            return Ok(());
        }
        let mut txn = self.txn()?;
        let lingering = txn.view().page::<ChunkId>(layout::LINGERING, &[], usize::MAX)?;
        for (key, root) in lingering {
            if self.shelves.clear(Ino(layout::number(&key)?)) {
                txn.delete(&key);
                txn.hold(root, ChunkKind::Node, -1)?;
                (txn.counters.chores, txn.released) = (true, true);
            }
        }
        txn.commit()
    }
}
