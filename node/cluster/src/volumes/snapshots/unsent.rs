//! Telling unsent user changes from an unsent automatic snapshot.
//!
//! A snapshot is taken a minute after a change, or at the next start. If the peers have all the files by then and are
//! now offline, nothing that anybody wrote is at risk, and `status` must not say that it is. Only the running node
//! knows this, so after a restart such a snapshot counts like any other change.

use anyhow::Result;
use parking_lot::Mutex;

use crate::volumes::LocalVolume;

/// Set while the schedule alone has changed a volume that was wholly on the peers.
#[derive(Default)]
pub struct UnsentSnapshots(Mutex<Option<Mark>>);

#[derive(Clone, Copy)]
struct Mark {
    /// A head of this generation has all the files.
    sent: u64,
    /// The backlog's generation after the schedule's changes.
    generation: u64,
    /// The last edit and the count of healed chunks before them.
    work: (u64, u64),
}

impl LocalVolume {
    fn work(&self) -> (u64, u64) {
        (self.volume.last_edit(), self.volume.backlog().healed)
    }

    /// The generation of a head that has all the files, if only changes to automatic snapshots have followed it.
    fn generation_before_snapshots(&self) -> Option<u64> {
        let (mark, backlog) = ((*self.unsent_snapshots.0.lock())?, self.volume.backlog());
        (!backlog.buffered && (mark.generation, mark.work) == (backlog.generation, self.work())).then_some(mark.sent)
    }

    /// Runs a `change` that takes or deletes automatic snapshots.
    pub(crate) fn change_automatic_snapshots<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let (work, generation) = (self.work(), self.volume.backlog().generation);
        let sent = self.is_safe().then_some(generation).or_else(|| self.generation_before_snapshots());
        let changed = change()?;
        let generation = self.volume.backlog().generation;
        *self.unsent_snapshots.0.lock() = sent.map(|sent| Mark { sent, generation, work });
        Ok(changed)
    }

    /// The generation by which `status` judges the peers' heads. There is none while changes count as unsent.
    pub(crate) fn sent_generation(&self) -> Option<u64> {
        let generation = self.volume.backlog().generation;
        match self.is_safe() {
            true => Some(generation),
            false => self.generation_before_snapshots().filter(|_| self.obstacle().is_some()),
        }
    }

    pub(crate) fn counts_as_sent(&self) -> bool {
        self.sent_generation().is_some()
    }
}
