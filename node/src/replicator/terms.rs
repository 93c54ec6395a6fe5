//! The terms on which a replicator takes, lists and deletes fragments.

use std::sync::Arc;

use p2pfs_fs::{PackId, Time};

use super::store::MAX_FRONT;
use crate::coding::FragmentIndex;
use crate::contract::{Contract, Fragment, Revocation};
use crate::digest::{BUCKETS, Digest};
use crate::fragment;
use crate::head::{Head, Lease};
use crate::identity::{NodeId, Signed, VolumeId};
use crate::keeper::Keeper;
use crate::node::Node;
use crate::wire::{MAX_CONTRACTS_SENT, MAX_LISTED, Refusal, Reply, Survey};

impl Node {
    pub fn take_publication(
        &'static self,
        from: NodeId,
        lease: Signed<Lease>,
        head: Option<Signed<Head>>,
    ) -> Result<(), Refusal> {
        let volume = lease.volume;
        if let Some(owned) = self.owned(volume) {
            owned.heed(Some(&lease), head.as_slice());
        }
        if self.settings().offer == 0 && self.leases.lease(volume).is_none() {
            return Err(Refusal::Full);
        }
        let known = self.leases.lease(volume).map(|kept| kept.epoch).max(self.owned(volume).map(|owned| owned.epoch));
        if known.is_some_and(|known| lease.epoch > known) && lease.is_valid() {
            self.forget_tombstones(volume, 0).map_err(|_| Refusal::Disk)?;
        }
        if self.leases.take(from, lease, head)? {
            self.review_stewardship(volume);
            self.forget_old_tombstones(volume);
            self.drop_if_deleted(volume);
        }
        Ok(())
    }

    pub fn drop_if_deleted(&self, volume: VolumeId) {
        if self.leases.lease(volume).is_some_and(|lease| lease.deleted) {
            // The store logs a failure, and each round of gossip tries again.
            let _ = self.store.remove_volume(volume);
        }
    }

    /// Keeps a publication, but tells one who speaks for an old epoch that it is old.
    pub fn take_current_publication(
        &'static self,
        from: NodeId,
        lease: Signed<Lease>,
        head: Option<Signed<Head>>,
    ) -> Result<(), Refusal> {
        let (volume, epoch) = (lease.volume, lease.epoch);
        self.take_publication(from, lease, head)?;
        if self.leases.lease(volume).is_some_and(|kept| kept.epoch > epoch) { Err(Refusal::Superseded) } else { Ok(()) }
    }

    pub fn consider_offer(
        &'static self,
        peer: NodeId,
        lease: Signed<Lease>,
        fragment: &Signed<Fragment>,
    ) -> Result<Reply, Refusal> {
        self.take_current_publication(peer, lease, None)?;
        self.ensure_entitled(peer, fragment)?;
        if let Some(held) = self.store.contract_or_vacancy(fragment.header.volume, fragment.header.pack)? {
            return Ok(Reply::Stored(held.into()));
        }
        if self.store.free_for(fragment.header.pack) < (fragment.header.fragment_len() + MAX_FRONT) as u64 {
            Err(Refusal::Full)
        } else {
            Ok(Reply::Done)
        }
    }

    /// Only an owner or a steward may send a fragment, and only one that it made: a member who could pass on others'
    /// fragments could fill the one place that a holder has for a pack with a duplicate.
    fn ensure_entitled(&self, peer: NodeId, fragment: &Signed<Fragment>) -> Result<(), Refusal> {
        let lease =
            self.leases.lease(fragment.header.volume).filter(|_| fragment.is_valid()).ok_or(Refusal::Invalid)?;
        let entitled = match fragment.steward {
            Some(steward) => steward == peer && lease.stewards.contains(&peer),
            None => peer == lease.epoch.owner || peer == fragment.header.epoch.owner,
        };
        if entitled && !lease.deleted && !self.is_buried(lease.volume, fragment.header.pack) {
            Ok(())
        } else {
            Err(Refusal::Superseded)
        }
    }

    pub fn take_fragment(
        &self,
        peer: NodeId,
        fragment: Signed<Fragment>,
        bytes: &[u8],
    ) -> Result<Signed<Contract>, Refusal> {
        self.ensure_entitled(peer, &fragment)?;
        let hashes = fragment::block_hashes(bytes);
        if bytes.len() != fragment.header.fragment_len() || fragment::root(&hashes) != fragment.root {
            return Err(Refusal::Invalid);
        }
        if let Some(held) = self.store.contract_or_vacancy(fragment.header.volume, fragment.header.pack)? {
            return Ok(held);
        }
        let contract = self.key.sign(Contract { fragment, holder: self.id });
        self.store.put(&contract, hashes, bytes)?;
        Ok(contract)
    }

    /// Deletes volumes whose lease has expired, but only while this node has no room for another fragment.
    pub fn free_expired(&self) {
        self.leases.volumes().into_iter().for_each(|volume| self.drop_if_deleted(volume));
        for volume in self.leases.expired(Time::now()) {
            let needed = !self.store.is_away() && self.store.free() < (crate::wire::MAX_BODY + MAX_FRONT) as u64;
            if needed && self.store.digests(volume).whole.count > 0 {
                tracing::warn!("deleting the fragments of volume {volume}: its owner has not been heard of for a year");
                // The store logs a failure.
                let _ = self.store.remove_volume(volume);
            }
        }
    }

    pub fn obey_revocation(&self, peer: NodeId, revocation: &Signed<Revocation>) -> Result<(), Refusal> {
        // From the owner alone, so that nobody can play an old revocation again.
        if revocation.holder != self.id || revocation.epoch.owner != peer || !revocation.is_valid() {
            return Err(Refusal::Invalid);
        }
        let volume = revocation.fragment.volume;
        if self.leases.newest_epoch(volume) > Some(revocation.epoch) {
            return Err(Refusal::Superseded);
        }
        self.store.remove(revocation.fragment)
    }

    pub fn describe(&self, volume: VolumeId, theirs: Option<Digest>, recount: bool) -> Result<Survey, Refusal> {
        self.store.ensure_present()?;
        if recount {
            self.store.recount(volume)?;
        }
        let keeper = self.keeper(volume).filter(|keeper| theirs.is_some_and(|theirs| theirs != keeper.ledger.digest()));
        Ok(Survey {
            lease: self.leases.lease(volume),
            head: self.leases.head(volume),
            other_heads: self.leases.other_heads(volume),
            held: self.store.digests(volume).whole,
            owns: self.owned(volume).is_some_and(|owned| owned.fenced().is_none()),
            ledger: keeper.map(|keeper| keeper.ledger.holders()).unwrap_or_default(),
        })
    }

    pub fn holdings(&'static self, volume: VolumeId, holder: NodeId) -> Result<Holdings, Refusal> {
        if holder == self.id {
            return self.store.ensure_present().map(|()| Holdings::Own(self, volume));
        }
        self.keeper(volume).map(|keeper| Holdings::Recorded(keeper, holder)).ok_or(Refusal::Missing)
    }
}

/// What one holder has of one volume: on this node's own disk, or by its ledger.
pub enum Holdings {
    Own(&'static Node, VolumeId),
    Recorded(Arc<Keeper>, NodeId),
}

impl Holdings {
    pub fn buckets(&self) -> Vec<Digest> {
        match self {
            Self::Own(node, volume) => node.store.digests(*volume).buckets,
            Self::Recorded(keeper, holder) => keeper.ledger.digests(*holder).buckets,
        }
    }

    pub fn list(&self, buckets: &[u8]) -> Result<Vec<(PackId, FragmentIndex)>, Refusal> {
        let mut listed = Vec::new();
        for &bucket in buckets {
            listed.extend(match self {
                Self::Own(node, volume) => node.store.list(*volume, bucket),
                Self::Recorded(keeper, holder) => keeper.ledger.list(*holder, bucket),
            });
            // A list that was cut short would read as lost fragments.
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
            Self::Own(node, volume) => node.store.contract(*volume, pack).ok(),
            Self::Recorded(keeper, holder) => keeper.ledger.sound_contract(pack, *holder),
        };
        Ok(packs.iter().filter_map(contract).collect())
    }
}
