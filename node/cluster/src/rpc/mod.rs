//! Requests between nodes: sending them, admitting them within limits, and finding out who is at the other end.

pub mod admit;
pub mod ask;
pub mod frame;
pub mod greeting;
pub mod link;
pub mod quotas;
pub mod timeline;
pub mod traffic;
pub mod transport;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use p2pfs_proto::identity::{NodeId, NodeKey, Signed};
use p2pfs_proto::membership::Removal;
use p2pfs_proto::wire::{Pulse, Refusal, Reply, Request};

use self::link::Links;
use self::quotas::Quotas;
use self::traffic::Traffic;
use self::transport::{Endpoint, Transport};
use crate::members::clones::CloneCheck;
use crate::members::list::Members;
use crate::members::presence::Presence;
use crate::settings::LiveSettings;

/// How long a link stays open after the reason to close it, so that the last answer gets out.
pub const LAST_WORDS: Duration = Duration::from_secs(1);

pub type Answer = Result<(Reply, Bytes), Refusal>;

/// The rest of the node, as far as requests concern it.
pub trait Handler: Send + Sync {
    /// Answers a request that has been admitted.
    fn answer(&'static self, peer: NodeId, request: Request, body: Bytes) -> BoxFuture<'static, Answer>;

    fn pulse(&self) -> Pulse;

    /// A request to the peer broke off, so it may be offline.
    fn doubt(&'static self, peer: NodeId);

    /// A peer has refused this node, and shown the removal that is the reason.
    fn take_removal(&'static self, removal: Signed<Removal>) -> BoxFuture<'static, ()>;

    /// This node has just found that it is a clone of an older one.
    fn stand_aside(&'static self) -> BoxFuture<'static, ()>;
}

pub struct Rpc {
    id: NodeId,
    key: NodeKey,
    settings: &'static LiveSettings,
    members: &'static Members,
    presence: &'static Presence,
    clones: &'static CloneCheck,
    pub transport: &'static dyn Transport,
    pub links: Arc<Links>,
    pub traffic: Traffic,
    pub quotas: Quotas,
    handler: OnceLock<&'static dyn Handler>,
}

impl Rpc {
    pub fn new(
        key: &NodeKey,
        settings: &'static LiveSettings,
        (members, presence, clones): (&'static Members, &'static Presence, &'static CloneCheck),
        make_transport: impl FnOnce(Endpoint<'_>) -> anyhow::Result<&'static dyn Transport>,
    ) -> anyhow::Result<Self> {
        let (links, traffic) = (Arc::<Links>::default(), Traffic::default());
        let upload_limit = traffic.upload_limit.clone();
        let transport = make_transport(Endpoint { key, members, links: links.clone(), upload_limit })?;
        let (quotas, handler) = Default::default();
        Ok(Self {
            id: key.id(),
            key: key.clone(),
            settings,
            members,
            presence,
            clones,
            transport,
            links,
            traffic,
            quotas,
            handler,
        })
    }

    /// The node calls this once, before any request is sent or served.
    pub fn attach(&self, handler: &'static dyn Handler) {
        self.handler.get_or_init(|| handler);
    }

    fn handler(&self) -> &'static dyn Handler {
        *self.handler.wait()
    }
}
