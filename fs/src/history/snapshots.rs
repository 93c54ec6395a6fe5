//! Taking and deleting snapshots.
//!
//! A snapshot is a row of the volume that names an earlier root, so it reaches the peers with the next commit.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::commit::Committer;
use crate::base::{ChunkId, ChunkKind, Error, Result, Time};
use crate::cache::Capacity;
use crate::db::{Snapshot, SnapshotKind, Store, Txn, layout};
use crate::packs::Packer;
use crate::tree::{SnapshotInodes, Trees};

/// The limit does not apply to forks, which are always kept.
const MAX_SNAPSHOTS: usize = 4096;

pub(crate) struct Snapshots {
    store: Arc<Store>,
    capacity: Arc<Capacity>,
    snapshot_inodes: Arc<SnapshotInodes>,
    trees: Arc<Trees>,
    packer: Arc<Packer>,
    committer: Arc<Committer>,
}

pub(crate) fn add_snapshot(txn: &mut Txn<'_>, name: &str, root: ChunkId, time: Time, kind: SnapshotKind) -> Result<()> {
    txn.put_row(&layout::snapshot(name), &Snapshot { root, time, kind, made: txn.counters.origin() });
    txn.hold(root, ChunkKind::Node, 1)
}

/// `name`, with a number after it if that is `taken`.
pub(crate) fn free_name(name: &str, taken: impl Fn(&str) -> bool) -> String {
    let numbered = (2..).map(|number| format!("{name}-{number}"));
    std::iter::once(name.to_owned()).chain(numbered).find(|name| !taken(name)).unwrap_or_default()
}

impl Snapshots {
    pub fn new(
        store: &Arc<Store>,
        capacity: &Arc<Capacity>,
        snapshot_inodes: &Arc<SnapshotInodes>,
        trees: &Arc<Trees>,
        packer: &Arc<Packer>,
        committer: &Arc<Committer>,
    ) -> Self {
        Self {
            store: store.clone(),
            capacity: capacity.clone(),
            snapshot_inodes: snapshot_inodes.clone(),
            trees: trees.clone(),
            packer: packer.clone(),
            committer: committer.clone(),
        }
    }

    /// Takes an automatic snapshot. It leaves alone what open files still have in memory, since storing that early
    /// would stall a stream and shift its chunks.
    pub fn take_automatic_snapshot(&self, name: &str) -> Result<(String, Snapshot)> {
        self.take_snapshot_with(&self.packer.lock(), name, SnapshotKind::Automatic, true)
    }

    /// `packing` keeps every chunk of the commit from being dropped until its root is held.
    pub fn take_snapshot_with(
        &self,
        packing: &MutexGuard<'_, ()>,
        name: &str,
        kind: SnapshotKind,
        renumber: bool,
    ) -> Result<(String, Snapshot)> {
        self.store.ensure_writable()?;
        self.capacity.ensure_room_for_metadata()?;
        let known = self.trees.snapshots()?;
        let free = free_name(name, |name| known.iter().any(|(known, _)| known == name));
        if free != name && !renumber {
            return Err(Error::Exists);
        }
        if known.len() >= MAX_SNAPSHOTS {
            return Err(Error::TooManyLinks);
        }
        let commit = self.committer.commit_aside(packing)?;
        let mut txn = self.store.txn()?;
        add_snapshot(&mut txn, &free, commit.root, commit.time, kind)?;
        let snapshot = Snapshot { root: commit.root, time: commit.time, kind, made: txn.counters.origin() };
        txn.commit()?;
        self.store.db().sync()?;
        Ok((free, snapshot))
    }

    /// Deletes a snapshot while the caller has the gate closed.
    pub fn delete_behind_gate(&self, name: &str) -> Result<()> {
        self.delete_snapshot_with(self.store.txn()?, name)
    }

    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        self.delete_snapshot_with(self.store.change()?, name)
    }

    fn delete_snapshot_with(&self, mut txn: Txn<'_>, name: &str) -> Result<()> {
        let snapshot: Snapshot = txn.view().get(&layout::snapshot(name))?.ok_or(Error::NotFound)?;
        txn.delete_row(&layout::snapshot(name));
        self.snapshot_inodes.retire(txn, name, snapshot.root)
    }
}
