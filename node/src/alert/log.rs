//! A line in the log for each change of verdict.

use std::collections::BTreeMap;

use p2pfs_cluster::report::status::{Status, VolumeStatus};
use p2pfs_cluster::report::verdict::Safety;

/// One line gives the details of at most this many volumes.
const MAX_EXPLAINED: usize = 3;

/// The verdict that was last logged, without the sizes in it, which change all the time.
#[derive(Default)]
pub struct Log {
    answer: &'static str,
    store_away: bool,
    conditions: BTreeMap<String, String>,
}

impl Log {
    pub fn note(&mut self, status: &Status) {
        let conditions = status.volumes.iter().map(|volume| (volume.id.clone(), volume.condition())).collect();
        let now = Self { answer: status.answer().0, store_away: status.is_store_away(), conditions };
        let before = std::mem::replace(self, now);
        let mut changed = status.worst_first();
        changed.retain(|volume| before.conditions.get(&volume.id) != self.conditions.get(&volume.id));
        if changed.is_empty() && (before.answer, before.store_away) == (self.answer, self.store_away) {
            return;
        }
        // The store has logged that its disk is away, and the headline of a node without volumes says no more.
        if self.store_away && status.volumes.is_empty() {
            return;
        }
        let explained = changed.into_iter().take(MAX_EXPLAINED).map(VolumeStatus::verdict);
        let line = std::iter::once(status.headline.clone()).chain(explained).collect::<Vec<_>>().join(" ");
        if status.safe && status.safety() < Some(Safety::Unreadable) && !self.store_away {
            tracing::info!("verdict: {line}");
        } else {
            tracing::warn!("verdict: {line}");
        }
    }
}
