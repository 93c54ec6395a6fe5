//! Tracking which commits this volume descends from or has kept. If a peer has a commit that this machine never saw,
//! the two histories have diverged, and that commit becomes a snapshot.
//!
//! Each opening of a database is a new writer. Two copies of a state directory thus write under different names, and
//! neither can take the other's commits for its own.

use std::sync::Arc;

use super::snapshots::{add_snapshot, free_name};
use crate::base::{ChunkId, Ino, PackId, Result, Time};
use crate::db::layout::{self, Key, Part};
use crate::db::{Known, Origin, Snapshot, SnapshotKind, Store, Summary, Txn, after, known};
use crate::packs::Packer;
use crate::tree::Trees;

/// A state of the volume that another writer committed.
#[derive(Clone, Copy, Debug)]
pub struct Foreign {
    pub root: ChunkId,
    pub time: Time,
    pub origin: Origin,
}

pub(crate) struct Lineage {
    store: Arc<Store>,
    trees: Arc<Trees>,
    packer: Arc<Packer>,
}

pub(crate) fn learn(txn: &mut Txn<'_>, writer: u64, new: Known) -> Result<()> {
    let old = known(&txn.view(), writer)?;
    let known = Known { commits: new.commits.max(old.commits), packs: new.packs.max(old.packs) };
    if known != old {
        txn.put_row(&layout::writer(writer), &known);
    }
    Ok(())
}

pub(crate) fn descend_from(txn: &mut Txn<'_>, Origin { writer, generation }: Origin) -> Result<()> {
    learn(txn, writer, Known { commits: generation, packs: generation })
}

fn learn_all(txn: &mut Txn<'_>, ancestors: Vec<(Key, Known)>, last: Origin) -> Result<()> {
    for (key, known) in ancestors {
        learn(txn, layout::number(&key)?, known)?;
    }
    descend_from(txn, last)
}

impl Lineage {
    pub fn new(store: &Arc<Store>, trees: &Arc<Trees>, packer: &Arc<Packer>) -> Self {
        Self { store: store.clone(), trees: trees.clone(), packer: packer.clone() }
    }

    /// Starts writing under a new writer id. With `commit`, the volume counts as changed, so that a commit with that id
    /// follows.
    pub fn renew_writer(&self, commit: bool) -> Result<()> {
        let _packing = self.packer.lock();
        let mut txn = self.store.txn()?;
        let before = txn.counters;
        if before.writer_is_named {
            learn(&mut txn, before.writer, Known { commits: before.generation - 1, packs: before.generation })?;
        }
        // Starting the node must not cause an upload.
        (txn.counters.writer, txn.counters.writer_is_named, txn.counters.changed) =
            (rand::random(), false, before.changed || commit);
        txn.commit()
    }

    /// Whether a commit has the writer id that this opening of the database uses.
    pub fn is_writer_of(&self, commit: Origin) -> bool {
        commit.writer == self.store.counters().writer
    }

    /// Whether this commit is an ancestor of the volume as it is now, or was kept as a snapshot.
    pub fn explains(&self, commit: Origin) -> Result<bool> {
        let (own, db) = (self.store.counters().origin(), self.store.handle()?);
        Ok(match commit.writer == own.writer {
            true => commit.generation < own.generation,
            false => commit.generation <= known(&db.live(), commit.writer)?.commits,
        })
    }

    /// Discards the unsent changes for which another writer made these packs, so that the packs can be collected.
    pub fn dismiss_packs(&self, packs: &[PackId]) -> Result<()> {
        for &pack in packs {
            let mut txn = self.store.change()?;
            let summary = txn.view().get(&layout::summary(pack))?;
            if let Some(Summary { made, own: false, .. }) = summary {
                learn(&mut txn, made.writer, Known { commits: 0, packs: made.generation })?;
            }
            txn.commit()?;
        }
        Ok(())
    }

    /// Discards another writer's state, which then counts as explained.
    pub fn dismiss_fork(&self, fork: Origin) -> Result<()> {
        let mut txn = self.store.change()?;
        descend_from(&mut txn, fork)?;
        txn.commit()
    }

    /// Counts a state that has been merged, and all that it descends from, as explained.
    pub fn absorb(&self, merged: Foreign) -> Result<()> {
        let writers = self.ancestors_of(merged)?;
        let mut txn = self.store.change()?;
        learn_all(&mut txn, writers, merged.origin)?;
        txn.commit()
    }

    fn ancestors_of(&self, state: Foreign) -> Result<Vec<(Key, Known)>> {
        let prefix = layout::row(Ino::CATALOGUE, Part::Writer, &[]);
        self.trees.tree_at(self.store.handle()?.live(), Some(state.root)).page(&prefix, &[], usize::MAX)
    }

    /// Keeps another writer's state as a snapshot, along with the snapshots that only it has. Returns the name given.
    pub fn adopt_fork(&self, name: &str, fork: Foreign) -> Result<String> {
        let db = self.store.handle()?;
        let theirs = self.trees.tree_at(db.live(), Some(fork.root));
        let writers = self.ancestors_of(fork)?;
        let mut new = vec![(name.to_owned(), fork.root, fork.time, SnapshotKind::Fork)];
        for (name, snapshot) in theirs.snapshots()? {
            if !self.explains(snapshot.made)? {
                let kind = if snapshot.kind == SnapshotKind::Restored { SnapshotKind::Fork } else { snapshot.kind };
                new.push((name, snapshot.root, snapshot.time, kind));
            }
        }
        let _packing = self.packer.lock();
        let own = self.trees.snapshots()?;
        let mut names: Vec<String> = own.iter().map(|(name, _)| name.clone()).collect();
        let mut txn = self.store.change()?;
        for (number, (name, root, time, kind)) in new.into_iter().enumerate() {
            // A user's snapshot keeps its name even if an earlier fork of the same writer had the same tree.
            let is_kept = |(own_name, snapshot): &(String, Snapshot)| {
                snapshot.root == root && (kind != SnapshotKind::Named || *own_name == name)
            };
            if number == 0 || !own.iter().any(is_kept) {
                names.push(free_name(&name, |name| names.iter().any(|taken| taken == name)));
                add_snapshot(&mut txn, &names[names.len() - 1], root, time, kind)?;
            }
        }
        learn_all(&mut txn, writers, fork.origin)?;
        // The fork may need any of them.
        txn.delete_range(layout::CONDEMNED, &after(layout::CONDEMNED));
        txn.commit()?;
        Ok(names.swap_remove(own.len()))
    }
}
