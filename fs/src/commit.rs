//! Commits: turning the volume as it is at one moment into packs and a root.

use parking_lot::MutexGuard;

use crate::{Commit, PackKind, Result, Time, Volume, layout};

impl Volume {
    /// Commits everything that has been closed. Work on the volume goes on meanwhile.
    pub fn commit(&self) -> Result<Commit> {
        self.commit_with(&self.packing.lock())
    }

    pub(crate) fn commit_with(&self, _packing: &MutexGuard<'_, ()>) -> Result<Commit> {
        let db = self.db.handle()?;
        let mut txn = self.txn()?;
        let (rows, time, origin) = (db.snapshot(), Time::now(), txn.counters.origin());
        let generation = origin.generation;
        txn.counters.writer_is_named = true;
        txn.counters.generation += 1;
        if std::mem::take(&mut txn.counters.changed) {
            txn.counters.last_changed = generation;
        }
        txn.counters.chores = false;
        txn.counters.committing = true;
        txn.commit()?;

        self.pack_queue(&rows, PackKind::Data, origin, true)?;
        if self.counters().lost_chunks > 0 {
            self.remake_missing_nodes(generation)?;
        }
        let root = self.update_tree(&rows, generation)?;
        self.pack_queue(&db.snapshot(), PackKind::Metadata, origin, true)?;

        let mut txn = self.txn()?;
        let commit = Commit { root, time, generation, writer: origin.writer, packs_before: txn.counters.next_pack };
        txn.put(layout::LAST_COMMIT, &commit);
        txn.counters.committing = false;
        txn.commit()?;
        // No power loss may leave this machine behind a head that it published.
        self.db.sync()?;
        Ok(commit)
    }

    /// The last commit, and whether all the packs that it needs are placed.
    pub fn last_commit(&self) -> Result<Option<(Commit, bool)>> {
        let db = self.db.handle()?;
        let view = db.snapshot();
        let Some(commit) = view.get::<Commit>(layout::LAST_COMMIT)? else { return Ok(None) };
        let oldest = view.page::<crate::Pending>(layout::PENDING, &[], 1)?;
        Ok(Some((commit, oldest.iter().all(|(_, pending)| pending.sequence >= commit.packs_before))))
    }

    /// On return all that has been stored so far survives a power loss.
    pub fn sync(&self) -> Result<()> {
        self.db.sync_for_program()
    }
}
