//! What the owner signs about a volume as a whole: its heads and its lease.

use p2pfs_fs::{ChunkId, Foreign, Origin, Time, records};
use p2pfs_policy::Code;
use serde::{Deserialize, Serialize};

use crate::coding::is_usable;
use crate::identity::{Hash, NodeId, Statement, VolumeId};

const MAX_PARENTS: usize = 16;
pub const MAX_STEWARDS: usize = 8;

/// One machine's time as the owner. The node's id breaks ties between two restores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch {
    pub counter: u64,
    pub owner: NodeId,
}

/// Where a head or a lease stands among the volume's others. Greater is newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(Epoch, u64);

/// One committed state of a volume. It is signed only once all that it refers to is placed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub volume: VolumeId,
    pub epoch: Epoch,
    pub sequence: u64,
    pub parents: Vec<Hash>,
    pub root: ChunkId,
    pub time: Time,
    pub origin: Origin,
    /// It is a fenced owner's last state, which becomes a snapshot and is never restored from.
    pub fork: bool,
    /// The code that the volume was created with, if it was given one.
    pub fixed_code: Option<Code>,
}

impl Head {
    pub fn state(&self) -> Foreign {
        Foreign { root: self.root, time: self.time, origin: self.origin }
    }

    pub fn position(&self) -> Position {
        Position(self.epoch, self.sequence)
    }
}

impl Statement for Head {
    const CONTEXT: &'static str = "p2pfs head";

    fn signer(&self) -> [u8; 32] {
        self.volume.0
    }

    fn is_sound(&self) -> bool {
        self.parents.len() <= MAX_PARENTS && self.fixed_code.is_none_or(is_usable)
    }
}

/// The owner's signed statement that it still wants the volume kept. It names who may repair the volume while the owner
/// is offline.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub volume: VolumeId,
    pub epoch: Epoch,
    pub sequence: u64,
    pub issued: Time,
    /// In order of succession.
    pub stewards: Vec<NodeId>,
    /// The origin of the head that this epoch was restored from.
    pub base: Option<Origin>,
    /// The volume is deleted, and its fragments are to go.
    pub deleted: bool,
}

impl Lease {
    pub fn position(&self) -> Position {
        Position(self.epoch, self.sequence)
    }
}

impl Statement for Lease {
    const CONTEXT: &'static str = "p2pfs lease";

    fn signer(&self) -> [u8; 32] {
        self.volume.0
    }

    fn is_sound(&self) -> bool {
        self.stewards.len() <= MAX_STEWARDS
    }
}

records!(Head => "a head", Lease => "a lease");
