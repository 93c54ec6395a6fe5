//! The messages by which an owner and a peer agree to move fragments.

use p2pfs_fs::PackId;
use p2pfs_policy::Complaint;
use serde::{Deserialize, Serialize};

use crate::identity::{NodeId, VolumeId};

/// What one node says to another about rebalancing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Rebalancing {
    /// At most [`QUEUE_LEN`].
    Complaints(Vec<Complaint<NodeId, VolumeId>>),
    /// The sender has room, and has `promised` so many bytes to other volumes. Answered with `Terms` if it gets a pack.
    Proposal { volume: VolumeId, promised: u64 },
    /// From the owner, when its open contracts with the receiver have changed.
    Terms(Terms),
}

/// All the agreed moves between one volume and one peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub volume: VolumeId,
    /// With each fragment's length. At most `MAX_MOVES_TO_PEER`.
    pub packs: Vec<(PackId, u64)>,
    /// Seconds after which they lapse.
    pub lifetime: u64,
}
