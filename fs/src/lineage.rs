//! Which commits this volume descends from or has kept, so that one which it lacks is noticed and becomes a snapshot.
//!
//! Each opening of a database is a new writer. Two copies of a state directory thus write under different names, and
//! neither can take the other's commits for its own.

use crate::frozen::Tree;
use crate::layout::{self, Part};
use crate::rows::{Known, Origin, Snapshot, SnapshotKind, Summary};
use crate::snapshots::free_name;
use crate::txn::Txn;
use crate::{ChunkId, Ino, PackId, Result, Time, Volume};

fn key(writer: u64) -> layout::Key {
    layout::row(Ino::CATALOGUE, Part::Writer, &writer.to_be_bytes())
}

/// A state of the volume that another writer committed.
#[derive(Clone, Copy, Debug)]
pub struct Foreign {
    pub root: ChunkId,
    pub time: Time,
    pub origin: Origin,
}

impl Txn<'_> {
    pub(crate) fn learn(&mut self, writer: u64, new: Known) -> Result<()> {
        let old = self.view().get::<Known>(&key(writer))?.unwrap_or_default();
        let known = Known { commits: new.commits.max(old.commits), packs: new.packs.max(old.packs) };
        if known != old {
            self.put_row(&key(writer), &known);
        }
        Ok(())
    }

    pub(crate) fn descend_from(&mut self, Origin { writer, generation }: Origin) -> Result<()> {
        self.learn(writer, Known { commits: generation, packs: generation })
    }
}

impl Tree<'_> {
    fn known(&self, writer: u64) -> Result<Known> {
        Ok(self.get(&key(writer))?.unwrap_or_default())
    }
}

impl Volume {
    /// Goes on under a new writer's name. With `commit`, the volume counts as changed, so that a commit will bear it.
    pub fn renew_writer(&self, commit: bool) -> Result<()> {
        let _packing = self.packing.lock();
        let mut txn = self.txn()?;
        let before = txn.counters;
        if before.writer_is_named {
            txn.learn(before.writer, Known { commits: before.generation - 1, packs: before.generation })?;
        }
        // Starting the node must not cause an upload.
        (txn.counters.writer, txn.counters.writer_is_named, txn.counters.changed) =
            (rand::random(), false, before.changed || commit);
        txn.commit()
    }

    /// Whether a commit bears the name that this opening of the database writes under.
    pub fn is_writer_of(&self, commit: Origin) -> bool {
        commit.writer == self.counters().writer
    }

    /// Whether this commit is an ancestor of the volume as it is now, or was kept as a snapshot.
    pub fn explains(&self, commit: Origin) -> Result<bool> {
        let (own, db) = (self.counters().origin(), self.db.handle()?);
        Ok(match commit.writer == own.writer {
            true => commit.generation < own.generation,
            false => commit.generation <= self.tree_at(db.live(), None).known(commit.writer)?.commits,
        })
    }

    /// Whether some known commit came after this pack, and so says if it is needed.
    pub(crate) fn explains_pack(&self, made: Origin) -> Result<bool> {
        Ok(made.generation <= self.tree_at(self.db.handle()?.live(), None).known(made.writer)?.packs)
    }

    /// Gives up on the unsent changes for which another writer made these packs, so that they can be collected.
    pub fn dismiss_packs(&self, packs: &[PackId]) -> Result<()> {
        for &pack in packs {
            let mut txn = self.change()?;
            let summary = txn.view().get(&layout::summary(pack))?;
            if let Some(Summary { made, own: false, .. }) = summary {
                txn.learn(made.writer, Known { commits: 0, packs: made.generation })?;
            }
            txn.commit()?;
        }
        Ok(())
    }

    /// Gives up on another writer's state, which then counts as explained.
    pub fn dismiss_fork(&self, fork: Origin) -> Result<()> {
        let mut txn = self.change()?;
        txn.descend_from(fork)?;
        txn.commit()
    }

    /// Keeps another writer's state as a snapshot, along with the snapshots that only it has. Returns the name given.
    pub fn adopt_fork(&self, name: &str, fork: Foreign) -> Result<String> {
        let db = self.db.handle()?;
        let theirs = self.tree_at(db.live(), Some(fork.root));
        let writers = theirs.page::<Known>(&layout::row(Ino::CATALOGUE, Part::Writer, &[]), &[], usize::MAX)?;
        let mut new = vec![(name.to_owned(), fork.root, fork.time, SnapshotKind::Fork)];
        for (name, snapshot) in theirs.snapshots()? {
            if !self.explains(snapshot.made)? {
                let kind = if snapshot.kind == SnapshotKind::Restored { SnapshotKind::Fork } else { snapshot.kind };
                new.push((name, snapshot.root, snapshot.time, kind));
            }
        }
        let _packing = self.packing.lock();
        let own = self.snapshots()?;
        let mut names: Vec<String> = own.iter().map(|(name, _)| name.clone()).collect();
        let mut txn = self.change()?;
        for (number, (name, root, time, kind)) in new.into_iter().enumerate() {
            // A user's snapshot keeps its name even if an earlier fork of the same writer had the same tree.
            let is_kept = |(own_name, snapshot): &(String, Snapshot)| {
                snapshot.root == root && (kind != SnapshotKind::Named || *own_name == name)
            };
            if number == 0 || !own.iter().any(is_kept) {
                names.push(free_name(&name, |name| names.iter().any(|taken| taken == name)));
                txn.add_snapshot(&names[names.len() - 1], root, time, kind)?;
            }
        }
        for (key, known) in writers {
            txn.learn(layout::number(&key)?, known)?;
        }
        txn.descend_from(fork.origin)?;
        // The fork may need any of them.
        txn.delete_range(layout::CONDEMNED, &crate::db::after(layout::CONDEMNED));
        txn.commit()?;
        Ok(names.swap_remove(own.len()))
    }
}
