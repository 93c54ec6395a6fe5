//! Commits: turning the volume as it is at one moment into packs and a root.
//!
//! A commit works from a RocksDB snapshot and starts a new generation, so programs can go on writing while it runs.

use std::sync::Arc;

use parking_lot::MutexGuard;

use crate::base::{Keys, PackKind, Result, Time};
use crate::cache::ChunkCache;
use crate::db::{Commit, Pending, Store, layout};
use crate::packs::Packer;

pub(crate) struct Committer {
    pub(super) store: Arc<Store>,
    pub(super) keys: Arc<Keys>,
    pub(super) cache: Arc<ChunkCache>,
    packer: Arc<Packer>,
}

impl Committer {
    pub fn new(store: &Arc<Store>, keys: &Arc<Keys>, cache: &Arc<ChunkCache>, packer: &Arc<Packer>) -> Self {
        Self { store: store.clone(), keys: keys.clone(), cache: cache.clone(), packer: packer.clone() }
    }

    /// Commits everything that has been closed. Work on the volume goes on meanwhile.
    pub fn commit(&self) -> Result<Commit> {
        self.commit_with(&self.packer.lock())
    }

    pub(super) fn commit_with(&self, _packing: &MutexGuard<'_, ()>) -> Result<Commit> {
        let db = self.store.handle()?;
        let mut txn = self.store.txn()?;
        let (rows, time, origin) = (db.snapshot(), Time::now(), txn.counters.origin());
        let generation = origin.generation;
        txn.counters.writer_is_named = true;
        txn.counters.generation += 1;
        if std::mem::take(&mut txn.counters.changed) {
            txn.counters.last_changed = generation;
        }
        txn.counters.gc_changed = false;
        txn.counters.committing = true;
        txn.commit()?;

        self.packer.pack_queue(&rows, PackKind::Data, origin, true)?;
        if self.store.counters().lost_chunks > 0 {
            self.remake_missing_nodes(generation)?;
        }
        let root = self.update_tree(&rows, generation)?;
        self.packer.pack_queue(&db.snapshot(), PackKind::Metadata, origin, true)?;

        let mut txn = self.store.txn()?;
        let commit = Commit { root, time, generation, writer: origin.writer, packs_before: txn.counters.next_pack };
        txn.put(layout::LAST_COMMIT, &commit);
        txn.counters.committing = false;
        txn.commit()?;
        // Sync, so that a power loss cannot leave this machine behind a head that it published.
        self.store.db().sync()?;
        Ok(commit)
    }

    /// The last commit, and whether all the packs that it needs are placed.
    pub fn last_commit(&self) -> Result<Option<(Commit, bool)>> {
        let db = self.store.handle()?;
        let view = db.snapshot();
        let Some(commit) = view.get::<Commit>(layout::LAST_COMMIT)? else { return Ok(None) };
        let oldest = view.page::<Pending>(layout::PENDING, &[], 1)?;
        Ok(Some((commit, oldest.iter().all(|(_, pending)| pending.sequence >= commit.packs_before))))
    }
}
