//! What is signed about packs and fragments. Each statement contains the one before, so a contract stands alone.

use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_fs::{PackId, PackKind, records};
use p2pfs_policy::Code;
use serde::{Deserialize, Serialize};

use crate::coding::{FragmentIndex, is_usable};
use crate::head::{Epoch, allows};
use crate::identity::{Hash, NodeId, Signed, Statement, VolumeId};
use crate::sharing::Grant;

/// The description of a pack, signed by the owner or by the writer that made it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackHeader {
    pub volume: VolumeId,
    pub pack: PackId,
    pub epoch: Epoch,
    pub kind: PackKind,
    pub code: Code,
    pub len: u32,
    pub hash: Hash,
    #[serde(skip)]
    pub grant: Option<Signed<Grant>>,
}

impl PackHeader {
    pub fn fragment_len(&self) -> usize {
        (self.len as usize).div_ceil(self.code.data)
    }

    /// Whether fragments made under the two can be decoded together.
    pub fn agrees_with(&self, other: &Self) -> bool {
        (self.code.data, self.len, self.hash) == (other.code.data, other.len, other.hash)
    }
}

impl Statement for PackHeader {
    const CONTEXT: &'static str = "p2pfs pack";

    fn signer(&self) -> [u8; 32] {
        self.volume.0
    }

    fn delegate(&self) -> Option<NodeId> {
        self.grant.as_ref().map(|grant| grant.writer)
    }

    fn is_sound(&self) -> bool {
        is_usable(self.code)
            && (1..=PACK_SIZE).contains(&(self.len as usize))
            && allows(self.grant.as_ref(), self.volume, self.epoch)
    }
}

/// The description of a fragment, signed by whoever made it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fragment {
    pub header: Signed<PackHeader>,
    pub index: FragmentIndex,
    pub root: Hash,
    /// The steward that made it and answers for it, if the owner did not.
    pub steward: Option<NodeId>,
}

impl Statement for Fragment {
    const CONTEXT: &'static str = "p2pfs fragment";

    fn signer(&self) -> [u8; 32] {
        self.steward.map_or(self.header.volume.0, |steward| steward.0)
    }

    fn delegate(&self) -> Option<NodeId> {
        self.header.delegate().filter(|_| self.steward.is_none())
    }

    fn is_sound(&self) -> bool {
        self.header.is_valid()
    }
}

/// A holder's promise to hold a fragment. It signs once the fragment is on its disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contract {
    pub fragment: Signed<Fragment>,
    pub holder: NodeId,
}

impl Statement for Contract {
    const CONTEXT: &'static str = "p2pfs contract";

    fn signer(&self) -> [u8; 32] {
        self.holder.0
    }

    fn is_sound(&self) -> bool {
        self.fragment.is_valid()
    }
}

/// Names a fragment at whichever holder is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FragmentName {
    pub volume: VolumeId,
    pub pack: PackId,
    pub index: FragmentIndex,
}

impl Fragment {
    pub fn name(&self) -> FragmentName {
        FragmentName { volume: self.header.volume, pack: self.header.pack, index: self.index }
    }
}

/// The owner's permission for one holder to delete one fragment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    pub fragment: FragmentName,
    pub holder: NodeId,
    pub epoch: Epoch,
}

impl Statement for Revocation {
    const CONTEXT: &'static str = "p2pfs revocation";

    fn signer(&self) -> [u8; 32] {
        self.fragment.volume.0
    }
}

p2pfs_fs::record_with_extension!(PackHeader => "a pack's header", grant);

records! {
    Fragment => "a fragment's certificate",
    Contract => "a contract",
    Revocation => "a revocation",
}
