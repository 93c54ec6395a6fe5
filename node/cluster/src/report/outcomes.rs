//! The outcomes of the commands that work on one volume.

use p2pfs_fs::{Change, LocalCopy, SnapshotKind};
use serde::{Deserialize, Serialize};

use super::status::VolumeStatus;
use crate::text;

#[derive(Serialize, Deserialize)]
pub struct Restored {
    pub name: String,
    pub head_time: String,
    /// The number of names that are not directories.
    pub files: u64,
    pub follows: bool,
    pub silent_peers: Vec<String>,
    /// The time of a newer head that was out of reach.
    pub skipped_head_time: Option<String>,
    /// The head also carries deletions that were made after its time.
    #[serde(default)]
    pub has_later_deletions: bool,
    /// Where the database that it replaced is kept.
    pub former_database: Option<String>,
    pub unreachable_packs: usize,
    pub unlocated_chunks: u64,
    /// The writers whose last changes are not merged yet.
    #[serde(default)]
    pub unmerged_writers: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Unreadable {
    pub path: String,
    pub cause: String,
}

#[derive(Serialize, Deserialize)]
pub struct CheckOutcome {
    pub files: u64,
    pub bytes: u64,
    pub unreadable_count: u64,
    pub unreadable: Vec<Unreadable>,
    pub volume: VolumeStatus,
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

#[derive(Clone, Serialize, Deserialize)]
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
    /// The total over all peers.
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

/// How much of a file or tree is on this machine.
#[derive(Serialize, Deserialize)]
pub struct LocalReport {
    pub files: u64,
    pub bytes: u64,
    pub local_bytes: u64,
    pub pinned_bytes: u64,
    pub pin_count: u64,
    /// The paths of the first pins in it. Its own is `.`.
    pub pins: Vec<String>,
}

impl From<LocalCopy> for LocalReport {
    fn from(copy: LocalCopy) -> Self {
        let LocalCopy { files, bytes, local_bytes, pinned_bytes, pin_count, pins, .. } = copy;
        let pins = pins.iter().map(|path| text::plain(path.strip_prefix(b"/").unwrap_or(b"."))).collect();
        Self { files, bytes, local_bytes, pinned_bytes, pin_count, pins }
    }
}
