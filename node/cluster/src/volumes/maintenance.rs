//! The volumes as [`crate::repair`] sees them.

use std::sync::Arc;

use futures::future::BoxFuture;
use p2pfs_fs::{PackId, Volume};
use p2pfs_policy::Code;
use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::{NodeId, Signed, Signer, VolumeId};
use p2pfs_proto::wire::Survey;

use super::heads::role::StoredRole;
use super::{LocalVolume, Volumes};
use crate::repair::local_copy::{LocalCopies, LocalCopy};
use crate::rpc::ask::AskError;

impl LocalCopies for Volumes {
    fn copy_of(&self, volume: VolumeId) -> Option<Arc<dyn LocalCopy>> {
        Some(self.get(volume)?)
    }

    fn is_arriving(&self, volume: VolumeId) -> bool {
        self.arriving.lock().contains_key(&volume)
    }

    fn has(&self, volume: VolumeId) -> bool {
        // A volume stops arriving only after it is open, so in this order it is seen in one of the two.
        self.is_arriving(volume)
            || self.unopened.lock().iter().any(|unopened| unopened.id == volume)
            || self.get(volume).is_some()
    }
}

impl LocalCopy for LocalVolume {
    fn name(&self) -> &str {
        &self.name
    }

    fn key(&self) -> &Signer {
        &self.key
    }

    fn epoch(&self) -> Epoch {
        self.epoch()
    }

    fn fixed_code(&self) -> Option<Code> {
        self.fixed_code
    }

    fn volume(&self) -> &Volume {
        &self.volume
    }

    fn is_working_owner(&self) -> bool {
        self.is_owner()
    }

    fn is_guest_writer(&self) -> bool {
        self.published().role == StoredRole::Writer && !self.is_retired()
    }

    fn is_shared(&self) -> bool {
        self.is_shared()
    }

    fn lease(&self) -> Signed<Lease> {
        self.lease()
    }

    fn head(&self) -> Option<Signed<Head>> {
        self.head()
    }

    fn maintains(&self, pack: PackId) -> bool {
        self.maintains(pack)
    }

    fn heal(&self) {
        self.heal();
    }

    fn newest_head_holders(&self) -> Vec<NodeId> {
        self.newest_head_holders()
    }

    fn is_behind(&self, peer: NodeId) -> bool {
        self.is_behind(peer)
    }

    fn note_survey(&self, peer: NodeId, survey: &Survey, heads: &[Signed<Head>]) {
        self.note_survey(peer, survey, heads);
    }

    fn renew_lease(self: Arc<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move { LocalVolume::renew_lease(&self).await })
    }

    fn inform(&self, peer: NodeId) -> BoxFuture<'_, Result<(), AskError>> {
        Box::pin(self.inform(peer))
    }

    fn send_tombstones<'a>(&'a self, peer: NodeId, packs: &'a [PackId]) -> BoxFuture<'a, Result<(), AskError>> {
        Box::pin(self.send_tombstones(peer, packs))
    }
}
