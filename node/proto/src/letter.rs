//! What one node can say to another that is offline.

use p2pfs_fs::{PackId, Time, records};
use p2pfs_policy::MAX_FRAGMENTS;
use serde::{Deserialize, Serialize};

use crate::coding::FragmentIndex;
use crate::contract::Contract;
use crate::digest::{BUCKETS, Digest};
use crate::head::{Head, Lease};
use crate::identity::{NodeId, Signed, Statement, VolumeId};
use crate::tombstone::Tombstone;

/// Room for a receipt with all its contracts and lists.
pub const MAX_LETTER: usize = 768 << 10;
pub const MAX_TASKS: usize = 1024;
/// A repair task names its sources by a byte.
pub const MAX_SOURCES: usize = 256;
pub const MAX_RECOUNTED: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Topic {
    Call,
    Answer,
    Orders(VolumeId),
    Receipt(VolumeId),
}

pub type Address = p2pfs_policy::Address<NodeId, Topic>;

/// Signed by its sender, so the peers that carry it can only delay it or drop it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Letter {
    pub from: NodeId,
    pub to: NodeId,
    pub version: u64,
    pub written: Time,
    /// The bytes that the sender can still take.
    pub free: u64,
    pub contents: Contents,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Contents {
    /// Asks whether the target still lives.
    Call,
    /// It has the version of the call.
    Answer,
    Orders(Box<Orders>),
    Receipt(Box<Receipt>),
}

/// All that an owner wants of a holder that it cannot reach.
///
/// It has no revocations: a letter may come late, when the fragment is wanted there again. A tombstone holds for good.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Orders {
    pub lease: Signed<Lease>,
    pub head: Option<Signed<Head>>,
    /// What the ledger has for the holder, by bucket.
    pub recorded: Vec<Digest>,
    pub sources: Vec<NodeId>,
    pub tasks: Vec<RepairTask>,
    /// For the collected packs that its last receipt showed.
    pub tombstone: Option<Signed<Tombstone>>,
}

/// A fragment for the holder to make and hold.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RepairTask {
    pub pack: PackId,
    pub index: FragmentIndex,
    /// The pack's k, and its holders as places in [`Orders::sources`].
    pub data: usize,
    pub sources: Vec<u8>,
}

/// What a holder has, after acting on orders.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub lease: Signed<Lease>,
    pub head: Option<Signed<Head>>,
    /// For the packs of the repair tasks.
    pub contracts: Vec<Signed<Contract>>,
    pub recounts: Vec<Recount>,
}

/// All that a holder holds in a bucket, where that is not what was recorded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recount {
    pub bucket: u8,
    pub recorded: Digest,
    pub held: Vec<(PackId, FragmentIndex)>,
}

impl Contents {
    pub fn topic(&self) -> Topic {
        match self {
            Self::Call => Topic::Call,
            Self::Answer => Topic::Answer,
            Self::Orders(orders) => Topic::Orders(orders.lease.volume),
            Self::Receipt(receipt) => Topic::Receipt(receipt.lease.volume),
        }
    }
}

impl Letter {
    pub fn address(&self) -> Address {
        Address { from: self.from, to: self.to, topic: self.contents.topic() }
    }
}

impl Statement for Letter {
    const CONTEXT: &'static str = "p2pfs letter";

    fn signer(&self) -> [u8; 32] {
        self.from.0
    }

    /// The statements inside are left to the target, which alone acts on them.
    fn is_sound(&self) -> bool {
        self.from != self.to
            && match &self.contents {
                Contents::Call | Contents::Answer => true,
                Contents::Orders(orders) => {
                    orders.recorded.len() == BUCKETS
                        && orders.sources.len() <= MAX_SOURCES
                        && orders.tasks.len() <= MAX_TASKS
                        && orders.tasks.iter().all(|task| task.sources.len() <= MAX_FRAGMENTS)
                }
                Contents::Receipt(receipt) => {
                    receipt.contracts.len() <= MAX_TASKS
                        && receipt.recounts.len() <= BUCKETS
                        && receipt.recounts.iter().map(|recount| recount.held.len()).sum::<usize>() <= MAX_RECOUNTED
                }
            }
    }
}

records!(Letter => "a letter");
