//! What passes over the control socket: one line of JSON in, and lines of JSON out until the outcome.
//!
//! The outcomes here are also what `--json` prints, so their keys are part of the interface.

use std::ffi::OsString;
use std::time::Duration;

use p2pfs_fs::fuse::AccessTimes;
use p2pfs_mount_helper::Device;
use p2pfs_policy::Code;
use serde::{Deserialize, Serialize};

use super::group::GroupCommand;
use super::history::VolumeCommand;
use crate::group::departure::Belonging;
use crate::net::link::Route;
use crate::replicator::spare::Trouble;

pub const VERSION: u32 = 1;
pub const MAX_COMMAND: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
pub struct Envelope<T> {
    pub version: u32,
    pub command: T,
}

/// A file in a mount.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Place {
    pub device: Device,
    pub inode: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Command {
    Reload,
    /// Has the store look at its directories now. Answers with what is wrong, if anything is.
    ReviewStore,
    ResetStore,
    Overview {
        ping_first: bool,
    },
    Invite {
        valid_for: Duration,
    },
    Join {
        ticket: String,
    },
    Peers,
    Group(GroupCommand),
    Status,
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
        place: Place,
        chunks: bool,
    },
    Evict(Place),
    Pin(Place),
    Unpin(Place),
    /// Answers with the name of the volume, and of the snapshot, that the node serves as this device, if any.
    Serves(Device),
    /// Answers with the device number of the volume's mount if it has one, and whether the node runs as root.
    PrepareMount {
        name: String,
        snapshot: Option<String>,
    },
    /// Comes with the /dev/fuse descriptor.
    Mount {
        name: String,
        snapshot: Option<String>,
        device: Device,
        dir: OsString,
        times: AccessTimes,
    },
    Remount {
        device: Device,
        times: AccessTimes,
    },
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

#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub id: String,
    pub online: bool,
    pub downtime_seconds: f64,
    pub permanent_failure_probability: f64,
    pub availability: f64,
    pub site: Option<String>,
    pub offer_bytes: u64,
    pub free_bytes: Option<u64>,
    /// It has lost or damaged a fragment since this node started.
    pub failed_a_check: bool,
    /// It answers, but counts as off because the disk with its fragments is not mounted.
    pub disk_away: bool,
    pub leaving: bool,
    /// How requests reach it now, and at which address unless that is through a relay.
    pub route: Option<Route>,
    pub address: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    /// No volume is `degraded` or worse. This and `headline` follow from the rest: see [`Status::concluded`].
    #[serde(default)]
    pub safe: bool,
    #[serde(default)]
    pub headline: String,
    pub name: String,
    pub id: String,
    pub hosted_bytes: u64,
    /// Fragments that it has agreed to take over from other peers, and has not been sent yet.
    pub promised_bytes: u64,
    pub offer_bytes: u64,
    pub cache_bytes: u64,
    pub cache_limit_bytes: u64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub repaired_fragments: u64,
    pub peers: usize,
    pub peers_online: usize,
    /// The peers' offers in this node's sample.
    pub offers: usize,
    #[serde(flatten)]
    pub belonging: Belonging,
    /// The peers through which this node can be reached.
    pub relays: Vec<String>,
    pub store_trouble: Option<Trouble>,
    /// Why the last alert by `alert.command` or `alert.url` did not arrive.
    #[serde(default)]
    pub alert_failures: Vec<String>,
    /// Why the settings in use are not those of `config.toml`.
    #[serde(default)]
    pub settings_failure: Option<String>,
    pub volumes: Vec<VolumeStatus>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Owner,
    Follower,
    Fenced,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protection {
    Protected,
    Syncing,
    Degraded,
    AtRisk,
    Unprotected,
}

#[derive(Serialize, Deserialize)]
pub struct VolumeStatus {
    pub name: String,
    pub id: String,
    pub role: Role,
    pub protection: Protection,
    /// The protection that it would have if the peers that are probably asleep were on. Only alerts use it.
    #[serde(skip)]
    pub lasting_protection: Option<Protection>,
    /// The peers have too few fragments of some of it, even with those that are asleep. Only alerts use it.
    #[serde(skip)]
    pub lost_on_peers: bool,
    /// All of it can be read now, from the cache or from peers that are on.
    #[serde(default = "assumed")]
    pub readable: bool,
    /// It is not known of a volume that is not open.
    pub size_bytes: Option<u64>,
    /// The yearly odds that the peers lose any of it. There are none while nothing is on peers.
    pub loss_per_year: Option<f64>,
    pub unplaced_bytes: u64,
    /// A restore would lack some change, if only of a name.
    pub unsent_changes: bool,
    pub packs: usize,
    pub min_estimate: usize,
    pub min_online: usize,
    /// The words that follow its name in the headline.
    #[serde(default)]
    pub summary: String,
    /// All that there is to say of it, the worst first.
    #[serde(default)]
    pub details: Vec<String>,
    /// The details in one line.
    pub advice: String,
    /// For new packs of file data.
    pub code: Option<Code>,
    /// The share of the time that its worst pack can be fetched from peers, judged on a sample.
    pub availability: Option<f64>,
    /// Fragments that are agreed to move to better peers.
    pub pending_moves: usize,
    pub stewards: Vec<String>,
    pub head_time: Option<String>,
    pub mounted_at: Option<String>,
}

/// A node that is older than this command does not say whether a volume is readable.
fn assumed() -> bool {
    true
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PackHealth {
    pub data: usize,
    pub fragments: usize,
    pub online: usize,
    pub estimate: usize,
    pub loss_probability: f64,
    pub holders: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ChunkHealth {
    pub inode: u64,
    pub offset: u64,
    pub length: u64,
    #[serde(flatten)]
    pub health: PackHealth,
}

#[derive(Serialize, Deserialize)]
pub struct Health {
    #[serde(flatten)]
    pub worst: PackHealth,
    /// The yearly odds that the peers lose any of it. There are none while nothing of it is on peers.
    pub loss_per_year: Option<f64>,
    /// The volume has changes that no head covers, so a restore may not have this name.
    pub unsent_changes: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub chunks: Option<Vec<ChunkHealth>>,
}

#[derive(Serialize, Deserialize)]
pub struct Restored {
    pub name: String,
    pub head_time: String,
    /// The names that are not directories.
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
