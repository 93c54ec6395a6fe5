//! What the owner signs about a volume as a whole: its heads and its lease.

use p2pfs_fs::{ChunkId, Foreign, Origin, Time, record_with_extension};
use p2pfs_policy::Code;
use serde::{Deserialize, Serialize};

use crate::coding::is_usable;
use crate::identity::NodeKey;
use crate::identity::{Hash, NodeId, Signed, Statement, VolumeId};
use crate::invitation::Invitation;
use crate::sharing::{Access, Grant, Participant, SharedHead, Sharing};

const MAX_PARENTS: usize = 16;
pub const MAX_STEWARDS: usize = 8;

/// One machine's time as the owner. The node's id breaks ties between two restores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch {
    pub counter: u64,
    pub owner: NodeId,
}

impl Epoch {
    /// What a writer's heads and packs have in the place of an epoch. It comes before every owner's.
    pub fn of_writer(writer: NodeId) -> Self {
        Self { counter: 0, owner: writer }
    }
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
    #[serde(skip)]
    pub shared: Option<SharedHead>,
}

impl Head {
    /// The writer that signed it, unless an owner did.
    pub fn writer(&self) -> Option<NodeId> {
        Some(self.shared.as_ref()?.grant.as_ref()?.writer)
    }

    pub fn progress(&self) -> u64 {
        self.shared.as_ref().map_or(0, |shared| shared.progress)
    }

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

    fn delegate(&self) -> Option<NodeId> {
        self.writer()
    }

    fn is_sound(&self) -> bool {
        let grant = self.shared.as_ref().and_then(|shared| shared.grant.as_ref());
        self.parents.len() <= MAX_PARENTS
            && self.fixed_code.is_none_or(is_usable)
            && allows(grant, self.volume, self.epoch)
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
    #[serde(skip)]
    pub sharing: Option<Sharing>,
}

impl Lease {
    pub fn participants(&self) -> impl Iterator<Item = &Participant> {
        self.sharing.iter().flat_map(|sharing| &sharing.participants)
    }

    pub fn access_of(&self, node: NodeId) -> Option<Access> {
        self.participants().find(|it| it.node == node).map(|it| it.access)
    }

    /// Whether a node may add packs and heads under its grant.
    pub fn lists_writer(&self, node: NodeId) -> bool {
        matches!(self.access_of(node), Some(Access::Write | Access::Own))
    }

    /// The machines that may write a shared volume, with its owner first. There are none if it is not shared.
    pub fn writers(&self) -> Vec<NodeId> {
        let listed =
            self.participants().map(|it| it.node).filter(|&node| self.lists_writer(node) && node != self.epoch.owner);
        self.sharing.iter().map(|_| self.epoch.owner).chain(listed).collect()
    }

    /// The same, with the readers and with those that are leaving.
    pub fn sharers(&self) -> impl Iterator<Item = NodeId> {
        self.sharing.iter().map(|_| self.epoch.owner).chain(self.participants().map(|it| it.node))
    }

    pub fn key_changes(&self) -> u16 {
        self.sharing.as_ref().map_or(0, |sharing| sharing.key_changes)
    }

    pub fn invitation_for(&self, key: &NodeKey) -> Option<Invitation> {
        Invitation::open(&self.participants().find(|it| it.node == key.id())?.invitation, self.volume, key)
    }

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
        self.stewards.len() <= MAX_STEWARDS && self.sharing.as_ref().is_none_or(Sharing::is_sound)
    }
}

/// Whether a record with this grant, or with none, may name this volume and this epoch.
pub(crate) fn allows(grant: Option<&Signed<Grant>>, volume: VolumeId, epoch: Epoch) -> bool {
    grant.is_none_or(|grant| grant.volume == volume && epoch == Epoch::of_writer(grant.writer) && grant.is_valid())
}

record_with_extension!(Head => "a head", shared);
record_with_extension!(Lease => "a lease", sharing);
