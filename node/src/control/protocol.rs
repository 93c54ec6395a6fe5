//! What passes over the control socket: one line of JSON in, and lines of JSON out until the outcome.

use std::ffi::OsString;
use std::time::Duration;

use p2pfs_cluster::group::departure::Leaving;
use p2pfs_cluster::volumes::restore::Purpose;
use p2pfs_fs::fuse::{AccessTimes, Owners};
use p2pfs_mount_helper::Device;
use p2pfs_policy::Code;
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;
pub const MAX_COMMAND: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
pub struct Envelope<T> {
    pub version: u32,
    pub command: T,
}

/// A file in a mount.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct MountedFile {
    pub device: Device,
    pub inode: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Command {
    Reload,
    /// Has the store look at its directories now. Answers with what is wrong, if anything is.
    ReviewStore,
    ResetStore,
    ListStore,
    Overview {
        ping_first: bool,
    },
    Invite {
        valid_for: Duration,
    },
    /// An older node would ignore a field that was added to [`Command::Invite`].
    InviteSeveral {
        valid_for: Duration,
        uses: usize,
    },
    Join {
        ticket: String,
    },
    Peers,
    Group(GroupCommand),
    Status,
    Jobs,
    Plan,
    PlanFor {
        loss_target: f64,
    },
    Create {
        name: String,
        code: Option<Code>,
    },
    Volume {
        name: String,
        command: VolumeCommand,
    },
    Phrase {
        name: String,
    },
    Sync {
        name: String,
        timeout: Option<Duration>,
    },
    Check {
        name: String,
        read_data: bool,
    },
    Health {
        place: MountedFile,
        chunks: bool,
    },
    Evict(MountedFile),
    Pin(MountedFile),
    Unpin(MountedFile),
    Local(MountedFile),
    /// Answers with the name of the volume, and of the snapshot, that the node serves as this device, if any.
    Serves(Device),
    /// Answers with the device number of the volume's mount if it has one, and whether the node runs as root.
    PrepareMount {
        name: String,
        snapshot: Option<String>,
    },
    /// Comes with the /dev/fuse descriptor, and a clone of it if one could be made.
    Mount {
        name: String,
        snapshot: Option<String>,
        device: Device,
        dir: OsString,
        times: AccessTimes,
        /// An older node would ignore this, so [`Command::Owners`] must have been answered first.
        #[serde(default)]
        owners: Owners,
    },
    Remount {
        device: Device,
        times: AccessTimes,
    },
    /// Answers with the numbers under which the mount shows owners, if there is one, and the stored owner of the root.
    Owners {
        name: String,
        snapshot: Option<String>,
    },
    /// Does nothing. A node that knows it also knows [`Command::Restart`].
    CanRestart,
    Restart,
}

impl Command {
    /// Whether a restart may cut it short, because its client can simply ask the next process.
    pub fn is_repeatable(&self) -> bool {
        matches!(
            self,
            Self::Overview { .. }
                | Self::CanRestart
                | Self::Restart
                | Self::Peers
                | Self::Status
                | Self::Jobs
                | Self::Sync { .. }
                | Self::Check { .. }
                | Self::Health { .. }
                | Self::Evict(_)
                | Self::Pin(_)
                | Self::Local(_)
                | Self::ListStore
                | Self::Volume {
                    command: VolumeCommand::Collect
                        | VolumeCommand::Diff { .. }
                        | VolumeCommand::Pull(_)
                        | VolumeCommand::Changes(_),
                    ..
                }
        )
    }
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    /// A total of 0 is an unknown one.
    Progress {
        label: String,
        done: u64,
        total: u64,
        bytes: bool,
    },
    Note(String),
    Done(serde_json::Value),
    Failed(String),
}

/// The exit code of a node for one command that found another process at work.
pub const BUSY: i32 = 75;

#[derive(Serialize, Deserialize)]
pub enum GroupCommand {
    Remove {
        name: String,
    },
    Leave(Leaving),
    Stay,
    /// Answers with the new id and name. The node then starts again as them.
    RenewIdentity {
        name: Option<String>,
        own_store: bool,
    },
    KeepIdentity,
}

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
    Share {
        peer: String,
        read_only: bool,
    },
    Unshare(String),
    Move(String),
    Accept {
        local_name: Option<String>,
    },
    Members,
    Conflicts,
    /// `sync --pull`, with its time-out.
    Pull(Option<Duration>),
    /// Answers with the paths that merges have changed from this position on, after waiting briefly for some.
    Changes(Option<u64>),
}
