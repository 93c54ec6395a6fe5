//! What maintenance needs of a volume that this node has a copy of. A steward has none, and works without.

use std::sync::Arc;

use futures::future::BoxFuture;
use p2pfs_fs::{PackId, Volume};
use p2pfs_policy::Code;
use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::{NodeId, Signed, Signer, VolumeId};
use p2pfs_proto::wire::Survey;

use crate::rpc::ask::AskError;

pub trait LocalCopy: Send + Sync {
    fn name(&self) -> &str;

    fn key(&self) -> &Signer;

    fn epoch(&self) -> Epoch;

    fn fixed_code(&self) -> Option<Code>;

    fn volume(&self) -> &Volume;

    /// Whether this node owns the volume and is not fenced.
    fn is_working_owner(&self) -> bool;

    /// Whether this node writes a volume that another owns.
    fn is_guest_writer(&self) -> bool;
    fn is_shared(&self) -> bool;
    fn lease(&self) -> Signed<Lease>;

    fn head(&self) -> Option<Signed<Head>>;

    /// Whether repair should look after a pack.
    fn maintains(&self, pack: PackId) -> bool;

    /// Stores again what the cache has of packs that are lost.
    fn heal(&self);

    fn newest_head_holders(&self) -> Vec<NodeId>;

    /// Whether a peer should have the newest lease and head, and is not known to.
    fn is_behind(&self, peer: NodeId) -> bool;

    /// Takes in the lease and the heads that a peer has.
    fn note_survey(&self, peer: NodeId, survey: &Survey, heads: &[Signed<Head>]);

    /// Signs a new lease if one is due.
    fn renew_lease(self: Arc<Self>) -> BoxFuture<'static, ()>;

    /// Sends a peer the newest lease and head, if it is behind.
    fn inform(&self, peer: NodeId) -> BoxFuture<'_, Result<(), AskError>>;

    fn send_tombstones<'a>(&'a self, peer: NodeId, packs: &'a [PackId]) -> BoxFuture<'a, Result<(), AskError>>;
}

/// All the volumes that this node has a copy of.
pub trait LocalCopies: Send + Sync {
    /// The copy, if it is open.
    fn copy_of(&self, volume: VolumeId) -> Option<Arc<dyn LocalCopy>>;

    /// Whether the volume is being created or restored.
    fn is_arriving(&self, volume: VolumeId) -> bool;

    /// Whether there is a copy in any state: arriving, open, or impossible to open.
    fn has(&self, volume: VolumeId) -> bool;
}
