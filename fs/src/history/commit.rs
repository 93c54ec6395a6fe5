//! Commits: turning the volume as it is at one moment into packs and a root.
//!
//! A commit works from a RocksDB snapshot and starts a new generation, so programs can go on writing while it runs.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::lineage::Foreign;
use crate::base::{ChunkId, Keys, PackKind, Result, Time};
use crate::cache::ChunkCache;
use crate::db::{Commit, Handle, Pending, Store, View, layout};
use crate::packs::Packer;
use crate::stamps::{StampedRows, Stamper};
use crate::tree::{END, HEIGHT, Holds};

pub(crate) struct Committer {
    pub(super) store: Arc<Store>,
    pub(super) keys: Arc<Keys>,
    pub(super) cache: Arc<ChunkCache>,
    packer: Arc<Packer>,
    holds: Arc<Holds>,
    pub stamper: Stamper,
}

impl Committer {
    pub fn new(
        store: &Arc<Store>,
        keys: &Arc<Keys>,
        cache: &Arc<ChunkCache>,
        packer: &Arc<Packer>,
        holds: &Arc<Holds>,
    ) -> Self {
        Self {
            store: store.clone(),
            keys: keys.clone(),
            cache: cache.clone(),
            packer: packer.clone(),
            holds: holds.clone(),
            stamper: Stamper::default(),
        }
    }

    /// Commits everything that has been closed. Work on the volume goes on meanwhile.
    pub fn commit(&self) -> Result<Commit> {
        self.commit_with(&self.packer.lock())
    }

    pub(super) fn commit_with(&self, _packing: &MutexGuard<'_, ()>) -> Result<Commit> {
        let is_shared = self.store.is_shared();
        if is_shared {
            // A snapshot that a merge has brought may have chunks that are only in the cache, and they must be packed.
            self.holds.spread_holds(false)?;
        }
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
        let root = if is_shared {
            self.stamper.stamp(&self.store, &rows, origin)?;
            self.update_tree(&StampedRows { rows: &rows, stamps: &db.live() }, generation)?
        } else {
            self.update_tree(&rows, generation)?
        };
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

    /// Commits for a snapshot. A head is signed once the last commit is placed, so if this replaced the commit that is
    /// being uploaded, a busy volume on a slow link would never get one.
    pub fn commit_aside(&self, packing: &MutexGuard<'_, ()>) -> Result<Commit> {
        let uploading = self.last_commit()?.filter(|(_, placed)| !placed);
        let commit = self.commit_with(packing)?;
        let mut txn = self.store.txn()?;
        if let Some((earlier, _)) = uploading
            && self.last_commit()?.is_some_and(|(_, placed)| !placed)
        {
            txn.put(layout::LAST_COMMIT, &earlier);
            // The later commit has no record now, so another must follow once the earlier one has its head.
            txn.counters.gc_changed = true;
        }
        txn.commit().map(|()| commit)
    }

    /// A tree with all that has been closed. It commits only if the last tree is out of date.
    pub fn current_tree(&self, packing: &MutexGuard<'_, ()>) -> Result<Foreign> {
        let (counters, built) = (self.store.counters(), self.built_root()?);
        if let Some(root) = built.filter(|_| !counters.changed) {
            return Ok(Foreign { root, time: Time::now(), origin: counters.origin() });
        }
        self.commit_aside(packing).map(|commit| Foreign {
            root: commit.root,
            time: commit.time,
            origin: commit.origin(),
        })
    }

    /// The root of the last tree that was built, unless a later commit has not finished.
    pub fn built_root(&self) -> Result<Option<ChunkId>> {
        let root = self.store.handle()?.live().get(&[&layout::nodes(HEIGHT - 1), END].concat())?;
        Ok(root.filter(|_| !self.store.counters().committing))
    }

    /// Stamps the changes so far without building their tree, and returns the rows that the stamps are for.
    pub fn stamp<'a>(&self, _packing: &MutexGuard<'_, ()>, db: &'a Handle<'_>) -> Result<View<'a>> {
        let mut txn = self.store.txn()?;
        let (rows, origin) = (db.snapshot(), txn.counters.origin());
        if txn.counters.changed {
            txn.counters.generation += 1;
            txn.commit()?;
            self.stamper.stamp(&self.store, &rows, origin)?;
        }
        Ok(rows)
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
