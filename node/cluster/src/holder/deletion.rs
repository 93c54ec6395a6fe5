//! All the cases in which a holder deletes fragments: on the owner's signed order, or when the lease has long expired.

use p2pfs_fs::PackId;
use p2pfs_proto::contract::Revocation;
use p2pfs_proto::head::Lease;
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use p2pfs_proto::tombstone::Tombstone;
use p2pfs_proto::wire::{MAX_BODY, Refusal};

use super::Holder;
use crate::env;
use crate::store::fragments::MAX_FRONT;

impl Holder {
    pub fn obey_revocation(&self, peer: NodeId, revocation: &Signed<Revocation>) -> Result<(), Refusal> {
        // Only the owner itself may send a revocation, so that nobody can replay an old one.
        if revocation.holder != self.group.id || revocation.epoch.owner != peer || !revocation.is_valid() {
            return Err(Refusal::Invalid);
        }
        let volume = revocation.fragment.volume;
        if self.leases.newest_epoch(volume) > Some(revocation.epoch) {
            return Err(Refusal::Superseded);
        }
        self.store.remove(revocation.fragment)
    }

    pub fn obey_tombstone(&self, tombstone: &Signed<Tombstone>) -> Result<(), Refusal> {
        let volume = tombstone.volume;
        if !tombstone.is_valid() {
            return Err(Refusal::Invalid);
        }
        let own = self.roles().lease_epoch(volume);
        if self.leases.newest_epoch(volume).max(own) > Some(tombstone.epoch) {
            return Err(Refusal::Superseded);
        }
        // Tombstones are kept only for packs that this node knows, which bounds what a member can make it store.
        let (ledger, mut packs) = (self.roles().ledger(volume), tombstone.packs.clone());
        let listed = |pack| ledger.as_ref().is_some_and(|ledger| ledger.pack(pack).is_some());
        packs.retain(|&pack| listed(pack) || self.store.name(volume, pack).is_some());
        if !packs.is_empty() {
            // On a full disk this may fail, and deleting is what makes room.
            self.note_buried(volume, &packs).unwrap_or_else(|error| tracing::warn!("cannot keep a tombstone: {error}"));
        }
        packs.into_iter().filter_map(|pack| self.store.name(volume, pack)).try_for_each(|name| self.store.remove(name))
    }

    /// Durably records that these packs are deleted, and removes them from the volume's ledger.
    pub fn note_buried(&self, volume: VolumeId, packs: &[PackId]) -> p2pfs_fs::Result<()> {
        self.ledgers.add_tombstones(volume, packs)?;
        if let Some(ledger) = self.roles().ledger(volume) {
            packs.iter().try_for_each(|&pack| ledger.remove(pack))?;
            self.roles().ledger_changed(volume);
        }
        self.ledgers.sync()
    }

    /// Keeps the lease by which this node itself deletes a volume, and acts on it.
    pub fn take_last_lease(&self, lease: Signed<Lease>) -> Result<(), Refusal> {
        let volume = lease.volume;
        self.leases.take(self.group.id, lease, None).map(|_| self.drop_if_deleted(volume))
    }

    pub(super) fn drop_if_deleted(&self, volume: VolumeId) {
        if self.leases.lease(volume).is_some_and(|lease| lease.deleted) {
            // The store logs a failure, and each round of gossip tries again.
            let _ = self.store.remove_volume(volume);
        }
    }

    /// Deletes volumes whose lease has expired, but only while this node has no room for another fragment.
    pub fn free_expired(&self) {
        self.leases.volumes().into_iter().for_each(|volume| self.drop_if_deleted(volume));
        for volume in self.leases.expired(env::wall_time()) {
            let needed = !self.store.is_away() && self.store.free() < (MAX_BODY + MAX_FRONT) as u64;
            if needed && self.store.digests(volume).whole.count > 0 {
                tracing::warn!("deleting the fragments of volume {volume}: its owner has not been heard of for a year");
                // The store logs a failure.
                let _ = self.store.remove_volume(volume);
            }
        }
    }
}
