//! Every message between nodes. A stream carries one request and its reply, each followed by a body of raw bytes.
//!
//! Variants are numbered by their order. Add new ones at the end, and never reorder.

use std::net::IpAddr;
use std::ops::Range;

use p2pfs_fs::{PackId, records};
use p2pfs_policy::{OfferReply, OfferRequest, Posted};
use serde::{Deserialize, Serialize};

use crate::coding::FragmentIndex;
use crate::contract::{Contract, Fragment, FragmentName, Revocation};
use crate::descriptor::Descriptor;
use crate::digest::Digest;
use crate::fragment::BLOCK;
use crate::head::{Head, Lease};
use crate::identity::{Hash, NodeId, Signed, VolumeId};
use crate::letter::Letter;
use crate::membership::{GroupId, Member, Removal};
use crate::moves::{Rebalancing, Terms};
use crate::offer::Offer;
use crate::run::Run;
use crate::tombstone::Tombstone;
use crate::writers::{SharingReply, SharingRequest};

pub const PROTOCOL: &str = "/p2pfs/1";

pub const MAX_MESSAGE: usize = 2 << 20;
/// What a stranger may send: enough to join, or to show who invited it.
pub const MAX_STRANGER_MESSAGE: usize = 64 << 10;
/// A whole copy of the largest pack.
pub const MAX_BODY: usize = p2pfs_fs::pack::PACK_SIZE;
pub const MAX_BLOCKS: u32 = 32;
pub const MAX_HEADS_SENT: usize = 192;
pub const MAX_LISTED: usize = 100_000;
pub const MAX_CONTRACTS_SENT: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Open to strangers. Answered with `Members`: the joiner's own record and its sponsors'.
    Join {
        group: GroupId,
        secret: [u8; 16],
        descriptor: Signed<Descriptor>,
    },
    /// Open to strangers: the sender's own record, and then its sponsors'.
    Introduce(Vec<Member>),
    Ping(Pulse),
    /// Asks for the records in the buckets where the peer's digests differ from `outline`.
    Members {
        outline: Vec<Hash>,
        after: Option<NodeId>,
    },
    /// Answered with `Done` if the fragment would be taken, or `Stored` if the peer has one of that pack.
    Offer {
        lease: Signed<Lease>,
        fragment: Signed<Fragment>,
    },
    /// The body is the fragment. Answered with `Stored` once it is on disk.
    Store(Signed<Fragment>),
    Read {
        fragment: FragmentName,
        blocks: Range<u32>,
    },
    /// Like reading one block, but the holder first verifies the whole fragment.
    Audit {
        fragment: FragmentName,
        block: u32,
    },
    Revoke(Signed<Revocation>),
    /// `ledger` is the asker's, to be compared. With `recount`, the holder looks at its disk first.
    Survey {
        volume: VolumeId,
        ledger: Option<Digest>,
        recount: bool,
    },
    /// This and the next two ask what `holder` has. Another node answers from its ledger.
    Buckets {
        volume: VolumeId,
        holder: NodeId,
    },
    List {
        volume: VolumeId,
        holder: NodeId,
        buckets: Vec<u8>,
    },
    Contracts {
        volume: VolumeId,
        holder: NodeId,
        packs: Vec<PackId>,
    },
    Publish {
        lease: Signed<Lease>,
        head: Option<Signed<Head>>,
    },
    Heads(VolumeId),
    /// Asks a steward to bring its ledger up to date before it answers.
    CatchUp(VolumeId),
    Offers(OfferRequest<Offer>),
    /// A letter for the peer, or for it to carry and to pass to the `unreached` synchro-peers.
    Post {
        letter: Box<Signed<Letter>>,
        unreached: Vec<NodeId>,
    },
    Rebalancing(Rebalancing),
    Bury(Signed<Tombstone>),
    /// The first on a link: which run of the node asks, and perhaps another run of the one that is asked.
    Hello {
        own: Box<Signed<Run>>,
        other_run: Option<Box<Signed<Run>>>,
    },
    /// Asks where the sender seems to be, and whether it can be dialled there.
    Probe,
    /// From a holder that is leaving, to a maintainer of the volume.
    Handover(VolumeId),
    /// Asks to be removed from the group.
    Leave,
    Sharing(SharingRequest),
}

impl Request {
    pub fn is_open_to_strangers(&self) -> bool {
        matches!(self, Self::Join { .. } | Self::Introduce(_))
    }

    /// A clone that has stood aside may read, and save what was written on it. It may not act as a holder, or have
    /// anything deleted.
    pub fn is_open_to_a_clone(&self) -> bool {
        use Request::*;
        let lists =
            matches!(self, Members { .. } | Survey { .. } | Buckets { .. } | List { .. } | Contracts { .. } | Heads(_));
        lists || matches!(self, Read { .. } | Audit { .. } | Offer { .. } | Store(_) | Publish { .. } | CatchUp(_))
    }

    /// Whether it is answered from memory, and so soon and without queueing behind fragments.
    pub fn is_quick(&self) -> bool {
        matches!(self, Self::Ping(_) | Self::Hello { .. } | Self::Introduce(_) | Self::Members { .. })
    }

    pub fn longest_body_of_reply(&self) -> usize {
        match self {
            Self::Read { blocks, .. } => blocks.len().min(MAX_BLOCKS as usize) * BLOCK,
            Self::Audit { .. } => BLOCK,
            _ => 0,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// First, so that every version can read it.
    Refused(Refusal),
    Done,
    Members(Vec<Member>),
    Pong(Pulse),
    Stored(Box<Signed<Contract>>),
    /// The hashes of all the fragment's blocks. The body is the blocks asked for.
    Blocks(Vec<Hash>),
    Survey(Box<Survey>),
    Buckets(Vec<Digest>),
    List(Vec<(PackId, FragmentIndex)>),
    Contracts(Vec<Signed<Contract>>),
    Heads(Vec<Signed<Head>>),
    Offers(OfferReply<Offer>),
    Posted(Posted),
    Terms(Terms),
    Run(Box<Signed<Run>>),
    Probed {
        seen_at: IpAddr,
        reached: bool,
    },
    Handover(Handover),
    Removed(Box<Signed<Removal>>),
    Sharing(SharingReply),
}

/// The packs of one volume in which a leaving holder's fragment has not been replaced.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Handover {
    pub moving: u64,
    /// Nobody can take them.
    pub stranded: u64,
    /// Every other peer has a fragment already, and the pack can do without the holder's.
    pub thinned: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pulse {
    /// The hash of the member list.
    pub members: Hash,
    /// The bytes that it can still take.
    pub free: u64,
    /// The bytes that it holds for others, and its `upload.limit`.
    pub held: u64,
    pub bandwidth: Option<u64>,
    /// The disk with its fragments is not mounted, so it counts as offline.
    pub away: bool,
    /// Its clock, in seconds since 1970. Only `doctor` uses it.
    pub clock: i64,
}

/// What a node knows of a volume.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Survey {
    pub lease: Option<Signed<Lease>>,
    pub head: Option<Signed<Head>>,
    /// The hashes of its heads that are not ancestors of the newest one: forks, and other writers' last heads.
    pub other_heads: Vec<Hash>,
    /// The fragments that it holds itself.
    pub held: Digest,
    /// Whether it is the volume's working owner.
    pub owns: bool,
    /// Its ledger's digest for each holder, if it has a ledger and that differs from the asker's.
    pub ledger: Vec<(NodeId, Digest)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("it reads messages up to version {known}; upgrade p2pfs there")]
    Newer { known: u8 },
    #[error("it could not read the request")]
    Unreadable,
    #[error("it does not know this node as a member of its group")]
    Stranger,
    #[error("the ticket is not one of its own; ask for a new one with `p2pfs invite`")]
    UnknownTicket,
    #[error("the ticket has already been used; ask for a new one with `p2pfs invite`")]
    UsedTicket,
    #[error("the ticket has expired; ask for a new one with `p2pfs invite`")]
    ExpiredTicket,
    #[error("a signature or a hash in the request is wrong")]
    Invalid,
    #[error("it is full")]
    Full,
    #[error("it is busy")]
    Busy,
    #[error("it does not have the fragment")]
    Missing,
    #[error("its copy of the fragment is damaged")]
    Damaged,
    #[error("its disk failed")]
    Disk,
    #[error("it knows a newer owner of the volume")]
    Superseded,
    #[error("the disk with its fragments is not mounted")]
    Away,
    #[error("two machines have the same node key; see `p2pfs status` on each")]
    Cloned,
}

records!(Request => "a request", Reply => "a reply");
