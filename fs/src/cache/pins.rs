//! Pins: the files and directories that the user wants to stay on this machine.
//!
//! Only the pinned inodes are stored. The chunks under them are found by walking the tree when eviction needs to know.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::{ChunkId, Ino, Result};
use crate::db::{Mark, Store, go_on, layout};

/// The set of chunks under pins. Chunk ids are keyed hashes, so eight bytes tell them apart. A collision only keeps a
/// chunk longer.
#[derive(Default)]
pub(crate) struct Pinned(HashSet<[u8; 8]>);

impl Pinned {
    fn short(id: &ChunkId) -> [u8; 8] {
        std::array::from_fn(|i| id.0[i])
    }

    /// Adds a chunk, and returns whether it is new to the set.
    pub fn insert(&mut self, id: &ChunkId) -> bool {
        self.0.insert(Self::short(id))
    }

    pub fn contains(&self, id: &ChunkId) -> bool {
        self.0.contains(&Self::short(id))
    }
}

pub(crate) struct Pins {
    store: Arc<Store>,
    /// Counts the pins whose data could not all be fetched when they were set.
    unmet: AtomicU64,
}

impl Pins {
    pub fn new(store: &Arc<Store>) -> Self {
        Self { store: store.clone(), unmet: AtomicU64::default() }
    }

    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.store.handle()?.live().page::<Mark>(layout::PINS, &[], 1)?.is_empty())
    }

    pub fn note_unmet(&self) {
        self.unmet.fetch_add(1, Ordering::Relaxed);
    }

    pub fn unmet_count(&self) -> u64 {
        self.unmet.load(Ordering::Relaxed)
    }

    /// Pins or unpins an inode, and returns whether it was pinned before.
    pub fn store_pin(&self, ino: Ino, pinned: bool) -> Result<bool> {
        let mut txn = self.store.txn()?;
        let key = layout::pin(ino);
        let was = txn.view().bytes(&key)?.is_some();
        if pinned {
            txn.put(&key, &Mark)
        } else {
            txn.delete(&key)
        }
        txn.commit()?;
        Ok(was)
    }

    pub fn pinned_inodes(&self) -> Result<Vec<Ino>> {
        let mut pins = Vec::new();
        self.store.handle()?.live().scan(layout::PINS, &[], |key, _| {
            pins.push(Ino(layout::number(key)?));
            Ok(go_on(true))
        })?;
        Ok(pins)
    }
}
