//! The commands about a volume's past and end: snapshots, rollback, collection, following, rebuilding and deletion.

use anyhow::Result;
use p2pfs_fs::{Change, Secret, SnapshotKind};
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};
use zeroize::Zeroizing;

use super::server::Reporter;
use crate::node::Node;
use crate::owner::Purpose;

#[derive(Serialize, Deserialize)]
pub enum VolumeCommand {
    CreateSnapshot(Option<String>),
    ListSnapshots,
    DeleteSnapshot(String),
    Collect,
    /// Without a phrase, it uses the key that this node has.
    Fetch {
        phrase: Option<String>,
        purpose: Purpose,
    },
    Delete,
    Diff {
        old: String,
        /// Without one, the present.
        new: Option<String>,
    },
    /// The path starts at the volume's root. A dry run only checks that the snapshot and the path exist.
    Rollback {
        snapshot: String,
        path: Vec<u8>,
        dry_run: bool,
    },
    /// Shows the schedule of automatic snapshots, after setting it if a value is given.
    Schedule(Option<String>),
}

#[derive(Serialize, Deserialize)]
pub struct SnapshotReport {
    pub name: String,
    pub time: String,
    pub kind: SnapshotKind,
    /// The file data that deleting it would free, compressed and before erasure coding. A follower does not know.
    #[serde(default)]
    pub unique_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Difference {
    pub path: String,
    pub change: Change,
}

#[derive(Serialize, Deserialize)]
pub struct RollbackReport {
    pub snapshot: String,
    pub path: String,
    /// The snapshot of the state before the rollback.
    pub before: String,
    /// The files and directories that were brought back, changed or removed.
    pub changed_files: u64,
}

#[derive(Serialize, Deserialize)]
pub struct ScheduleReport {
    /// A volume from before schedules were stored may have none.
    pub schedule: Option<String>,
    /// It was set for this volume alone, so `snapshots.keep` does not replace it.
    pub own: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Collected {
    pub collected_packs: usize,
    /// On all peers together.
    pub freed_bytes: u64,
    pub copied_bytes: u64,
    /// Garbage that an earlier owner's unsent changes may need.
    pub withheld_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Deleted {
    pub name: String,
    /// False if only this node's copy went, since the volume is another's.
    pub on_peers: bool,
    pub waiting_for: Vec<String>,
}

impl Node {
    pub(super) fn obey_for_volume(
        &'static self,
        name: &str,
        command: VolumeCommand,
        reporter: &Reporter,
    ) -> Result<Value> {
        let owned = || self.volume_named(name);
        Ok(match command {
            VolumeCommand::CreateSnapshot(snapshot) => to_value(owned()?.create_snapshot(snapshot)?),
            VolumeCommand::ListSnapshots => to_value(owned()?.snapshots()?),
            VolumeCommand::DeleteSnapshot(snapshot) => to_value(owned()?.delete_snapshot(&snapshot)?),
            VolumeCommand::Collect => to_value(owned()?.collect(reporter)?),
            VolumeCommand::Fetch { phrase, purpose } => {
                let secret = match phrase {
                    Some(phrase) => Secret::from_phrase(&Zeroizing::new(phrase))?,
                    None => self.secret_of(name)?,
                };
                to_value(self.fetch_volume(name, secret, purpose, reporter)?)
            }
            VolumeCommand::Delete => to_value(self.delete_volume(name)?),
            VolumeCommand::Diff { old, new } => to_value(owned()?.diff(&old, new.as_deref())?),
            VolumeCommand::Rollback { snapshot, path, dry_run: true } => {
                to_value(owned()?.check_rollback(&snapshot, &path)?)
            }
            VolumeCommand::Rollback { snapshot, path, .. } => to_value(owned()?.roll_back(&snapshot, &path)?),
            VolumeCommand::Schedule(new) => to_value(owned()?.schedule_command(new.as_deref())?),
        }?)
    }
}
