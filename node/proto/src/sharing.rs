//! What leases, heads and packs say in addition once a volume is shared.

use p2pfs_fs::{MAX_KEY_CHANGES, records};
use serde::{Deserialize, Serialize};

use crate::identity::{NodeId, Signed, Statement, VolumeId};

/// The most writers and readers of one volume, apart from its owner.
pub const MAX_PARTICIPANTS: usize = 32;
const MAX_INVITATION: usize = 1024;

/// The owner's statement that a node may sign packs and heads for the volume.
///
/// It never ends, so a former writer's packs can still be verified and repaired. Whether a node may add new ones is up
/// to the newest lease.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub volume: VolumeId,
    pub writer: NodeId,
}

records!(Grant => "a writer's grant");

impl Statement for Grant {
    const CONTEXT: &'static str = "p2pfs grant";

    fn signer(&self) -> [u8; 32] {
        self.volume.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
    /// The volume is being moved to it. It is a writer until it accepts.
    Own,
    /// It may no longer write, and the owner has yet to merge its last head.
    Leaving,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Participant {
    pub node: NodeId,
    pub access: Access,
    /// A sealed [`crate::invitation::Invitation`]. It is empty for one that is leaving.
    #[serde(with = "serde_bytes")]
    pub invitation: Vec<u8>,
}

/// The part of a lease that says whom the volume is shared with.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    /// How often the cipher key has changed.
    pub key_changes: u16,
    pub participants: Vec<Participant>,
}

impl Sharing {
    pub(crate) fn is_sound(&self) -> bool {
        self.key_changes <= MAX_KEY_CHANGES
            && self.participants.len() <= MAX_PARTICIPANTS
            && self.participants.iter().all(|participant| participant.invitation.len() <= MAX_INVITATION)
    }
}

/// The part of a head that only a shared volume has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedHead {
    /// The owner's heads have none.
    pub grant: Option<Signed<Grant>>,
    /// It is greater than that of any head whose changes this one has, unless both have the same. It is 0 for a tree
    /// from before the volume was shared.
    pub progress: u64,
}
