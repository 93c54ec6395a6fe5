//! The rules by which a holder accepts leases, heads and fragments.

use p2pfs_proto::contract::{Contract, Fragment};
use p2pfs_proto::fragment;
use p2pfs_proto::head::{Head, Lease};
use p2pfs_proto::identity::{NodeId, Signed};
use p2pfs_proto::wire::{Refusal, Reply};

use super::Holder;
use crate::store::fragments::MAX_FRONT;

impl Holder {
    pub fn take_publication(
        &'static self,
        from: NodeId,
        lease: Signed<Lease>,
        head: Option<Signed<Head>>,
    ) -> Result<(), Refusal> {
        let volume = lease.volume;
        self.roles().heed(&lease, head.as_ref());
        let is_shared_with_us = lease.sharers().any(|node| node == self.group.id);
        if self.group.settings().offer == 0 && self.leases.lease(volume).is_none() && !is_shared_with_us {
            return Err(Refusal::Full);
        }
        let known = self.leases.lease(volume).map(|kept| kept.epoch).max(self.roles().own_epoch(volume));
        if known.is_some_and(|known| lease.epoch > known) && lease.is_valid() {
            self.ledgers.forget_tombstones(volume, 0).map_err(|_| Refusal::Disk)?;
        }
        if self.leases.take(from, lease, head)? {
            self.roles().lease_changed(volume);
            self.ledgers.forget_old_tombstones(volume);
            self.drop_if_deleted(volume);
        }
        Ok(())
    }

    /// Stores a lease and a head, and fails with `Superseded` if their epoch is not the newest, or the head is
    /// that of a former writer.
    pub fn take_current_publication(
        &'static self,
        from: NodeId,
        lease: Signed<Lease>,
        head: Option<Signed<Head>>,
    ) -> Result<(), Refusal> {
        let (volume, epoch, writer) = (lease.volume, lease.epoch, head.as_ref().and_then(|head| head.writer()));
        self.take_publication(from, lease, head)?;
        if self
            .leases
            .lease(volume)
            .is_some_and(|kept| kept.epoch > epoch || writer.is_some_and(|writer| !kept.lists_writer(writer)))
        {
            Err(Refusal::Superseded)
        } else {
            Ok(())
        }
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

    /// Only an owner, a writer or a steward may send a fragment, and only one that it made. A holder has one slot for each pack,
    /// and a member that could forward others' fragments could fill it with a duplicate.
    fn ensure_entitled(&self, peer: NodeId, fragment: &Signed<Fragment>) -> Result<(), Refusal> {
        let lease =
            self.leases.lease(fragment.header.volume).filter(|_| fragment.is_valid()).ok_or(Refusal::Invalid)?;
        let entitled = match fragment.steward {
            Some(steward) => steward == peer && lease.stewards.contains(&peer),
            None if peer == lease.epoch.owner => true,
            None => {
                peer == fragment.header.epoch.owner && (fragment.header.grant.is_none() || lease.lists_writer(peer))
            }
        };
        if entitled && !lease.deleted && !self.ledgers.is_buried(lease.volume, fragment.header.pack) {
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
        let contract = self.group.key.sign(Contract { fragment, holder: self.group.id });
        self.store.put(&contract, hashes, bytes)?;
        Ok(contract)
    }
}
