//! Listing what a holder has of a volume, for a peer that reconciles its ledger.

use std::sync::Arc;

use p2pfs_fs::PackId;
use p2pfs_proto::coding::FragmentIndex;
use p2pfs_proto::contract::Contract;
use p2pfs_proto::digest::{BUCKETS, Digest};
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use p2pfs_proto::wire::{MAX_CONTRACTS_SENT, MAX_LISTED, Refusal, Survey};

use super::Holder;
use crate::ledger::contracts::Ledger;
use crate::store::fragments::Store;

impl Holder {
    pub fn describe(&self, volume: VolumeId, theirs: Option<Digest>, recount: bool) -> Result<Survey, Refusal> {
        self.store.ensure_present()?;
        if recount {
            self.store.recount(volume)?;
        }
        let ledger =
            self.roles().ledger(volume).filter(|ledger| theirs.is_some_and(|theirs| theirs != ledger.digest()));
        Ok(Survey {
            lease: self.leases.lease(volume),
            head: self.leases.head(volume),
            other_heads: self.leases.other_heads(volume),
            held: self.store.digests(volume).whole,
            owns: self.roles().is_working_owner(volume),
            ledger: ledger.map(|ledger| ledger.holders()).unwrap_or_default(),
        })
    }

    pub fn holdings(&'static self, volume: VolumeId, holder: NodeId) -> Result<Holdings, Refusal> {
        if holder == self.group.id {
            return self.store.ensure_present().map(|()| Holdings::Own(self.store, volume));
        }
        self.roles().ledger(volume).map(|ledger| Holdings::Recorded(ledger, holder)).ok_or(Refusal::Missing)
    }
}

/// What one holder has of one volume: on this node's own disk, or by its ledger.
pub enum Holdings {
    Own(&'static Store, VolumeId),
    Recorded(Arc<Ledger>, NodeId),
}

impl Holdings {
    pub fn buckets(&self) -> Vec<Digest> {
        match self {
            Self::Own(store, volume) => store.digests(*volume).buckets,
            Self::Recorded(ledger, holder) => ledger.digests(*holder).buckets,
        }
    }

    pub fn list(&self, buckets: &[u8]) -> Result<Vec<(PackId, FragmentIndex)>, Refusal> {
        let mut listed = Vec::new();
        for &bucket in buckets {
            listed.extend(match self {
                Self::Own(store, volume) => store.list(*volume, bucket),
                Self::Recorded(ledger, holder) => ledger.list(*holder, bucket),
            });
            // A truncated list would look like lost fragments, so the request fails instead.
            if listed.len() > MAX_LISTED || buckets.len() > BUCKETS {
                return Err(Refusal::Invalid);
            }
        }
        Ok(listed)
    }

    pub fn contracts(&self, packs: &[PackId]) -> Result<Vec<Signed<Contract>>, Refusal> {
        if packs.len() > MAX_CONTRACTS_SENT {
            return Err(Refusal::Invalid);
        }
        let contract = |&pack: &PackId| match self {
            Self::Own(store, volume) => store.contract(*volume, pack).ok(),
            Self::Recorded(ledger, holder) => ledger.sound_contract(pack, *holder),
        };
        Ok(packs.iter().filter_map(contract).collect())
    }
}
