//! The few things that lower parts ask of higher ones. Each goes through a trait, so that imports run one way.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use p2pfs_proto::membership::Removal;
use p2pfs_proto::wire::{Pulse, Request};

use super::Node;
use crate::group::Duties;
use crate::holder::LocalRoles;
use crate::ledger::contracts::Ledger;
use crate::rpc::{Answer, Handler};

impl Handler for Node {
    fn answer(&'static self, peer: NodeId, request: Request, body: Bytes) -> BoxFuture<'static, Answer> {
        self.answer_request(peer, request, body)
    }

    fn pulse(&self) -> Pulse {
        self.group.pulse()
    }

    fn doubt(&'static self, peer: NodeId) {
        self.group.doubt(peer);
    }

    fn take_removal(&'static self, removal: Signed<Removal>) -> BoxFuture<'static, ()> {
        Box::pin(self.group.take_removal(removal))
    }

    fn stand_aside(&'static self) -> BoxFuture<'static, ()> {
        Box::pin(self.group.stand_aside())
    }
}

impl Duties for Node {
    fn has_volumes(&self) -> bool {
        !self.volumes.all().is_empty()
    }

    fn maintains_volumes(&self) -> bool {
        !self.maintainers.all().is_empty()
    }

    fn listed_holders(&self) -> Vec<NodeId> {
        self.maintainers
            .all()
            .iter()
            .flat_map(|maintainer| maintainer.ledger.holders())
            .map(|(holder, _)| holder)
            .collect()
    }

    fn watched_holders(&self) -> Vec<NodeId> {
        self.maintainers.watched_holders()
    }

    fn lacks_prospects(&self) -> bool {
        self.maintainers.all().iter().any(|maintainer| maintainer.lacks_prospects())
    }

    fn fragments_at(&self, peer: NodeId) -> u64 {
        self.volumes.all().iter().map(|local| local.maintainer.ledger.digests(peer).whole.count).sum()
    }

    fn volumes_that_need_group(&self) -> Vec<String> {
        self.volumes.that_need_group()
    }

    fn members_changed(&self) {
        self.maintainers
            .all()
            .iter()
            .filter(|maintainer| maintainer.has_departing_holder())
            .for_each(|maintainer| maintainer.stir());
    }

    fn identity_changed(&self) {
        self.volumes.all().iter().for_each(|local| local.fence_if_unfit());
    }
}

impl LocalRoles for Node {
    fn heed(&self, lease: &Signed<Lease>, head: Option<&Signed<Head>>) {
        self.volumes.get(lease.volume).inspect(|local| local.heed(Some(lease), head.cloned().as_slice()));
    }

    fn own_epoch(&self, volume: VolumeId) -> Option<Epoch> {
        self.volumes.get(volume).map(|local| local.epoch())
    }

    fn lease_epoch(&self, volume: VolumeId) -> Option<Epoch> {
        self.volumes.get(volume).map(|local| local.lease().epoch)
    }

    fn is_working_owner(&self, volume: VolumeId) -> bool {
        self.volumes.get(volume).is_some_and(|local| local.is_owner())
    }

    fn ledger(&self, volume: VolumeId) -> Option<Arc<Ledger>> {
        self.maintainers.get(volume).map(|maintainer| maintainer.ledger.clone())
    }

    fn ledger_changed(&self, volume: VolumeId) {
        self.maintainers.get(volume).inspect(|maintainer| maintainer.changed());
    }

    fn lease_changed(&'static self, volume: VolumeId) {
        self.maintainers.review_stewardship(volume);
    }
}
