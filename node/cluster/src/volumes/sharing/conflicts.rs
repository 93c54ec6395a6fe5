//! Listing conflict copies, and the snapshots that keep both sides of a merge with a conflict.

use std::time::Duration;

use anyhow::{Result, ensure};
use p2pfs_fs::{Conflict, SnapshotKind};
use p2pfs_proto::identity::NodeId;

use crate::env;
use crate::report::sharing::ConflictReport;
use crate::volumes::LocalVolume;
use crate::volumes::snapshots::rollback::path_text;
use crate::volumes::snapshots::timed_name;

const PREFIX: &str = "conflict-";
/// The owner deletes all but the newest so many, and those that are this old.
const MOST_KEPT: usize = 32;
const KEPT_FOR: Duration = Duration::from_secs(7 * 86_400);
/// A snapshot's time is by another machine's clock, which may be wrong. So the owner must also have seen it for this long.
const KEPT_AT_LEAST: Duration = Duration::from_secs(4 * 3600);

/// Whether an automatic snapshot of this name keeps one side of a conflict. The schedule does not apply to those.
pub(crate) fn is_of_conflict(name: &str) -> bool {
    name.starts_with(PREFIX)
}

impl LocalVolume {
    pub fn conflicts(&self) -> Result<Vec<ConflictReport>> {
        ensure!(
            !self.volume.is_follower(),
            "only a machine that writes {} lists its conflicts; here, look for names with `.conflict-`",
            self.name
        );
        let report = |Conflict { path, copy, writer, time }| ConflictReport {
            path: path_text(&path),
            copy: path_text(&copy),
            writer,
            time,
        };
        Ok(self.volume.conflicts()?.into_iter().map(report).collect())
    }

    /// The name for the snapshot of one `side` of a merge that this machine makes now.
    pub(super) fn conflict_snapshot_name(&self, side: NodeId) -> String {
        self.own_snapshot_name(&format!("{}-{}", timed_name(PREFIX, env::wall_time()), self.plain_name_of(side)))
    }

    pub(super) fn expire_conflict_snapshots(&self) -> Result<()> {
        let mut kept = self.volume.snapshots()?;
        kept.retain(|(name, snapshot)| snapshot.kind == SnapshotKind::Automatic && is_of_conflict(name));
        kept.sort_by_key(|(_, snapshot)| std::cmp::Reverse(snapshot.sequence()));

        let mut seen = self.merging.conflict_snapshots.lock();
        seen.retain(|known, _| kept.iter().any(|(name, _)| name == known));
        for (place, (name, snapshot)) in kept.iter().enumerate() {
            let known_for = seen.entry(name.clone()).or_insert_with(tokio::time::Instant::now).elapsed();
            let seems_old = env::wall_time().seconds.saturating_sub(snapshot.time.seconds) > KEPT_FOR.as_secs() as i64;
            let is_old = known_for > if seems_old { KEPT_AT_LEAST } else { KEPT_FOR };
            if (place >= MOST_KEPT || is_old) && self.mounted_at(Some(name)).is_none() {
                self.remove_snapshot(name)?;
            }
        }
        Ok(())
    }
}
