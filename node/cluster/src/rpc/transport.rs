//! What a node needs from a network: authenticated connections that carry streams of bytes.
//!
//! A transport keeps the node's [`Links`] current, hands each inbound stream to [`super::Rpc::serve`], and tells
//! `Group::on_disconnected` when the last link to a peer breaks.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{AsyncRead, AsyncWrite};
use p2pfs_proto::descriptor::Ways;
use p2pfs_proto::identity::{NodeId, NodeKey};
use p2pfs_proto::wire::Reply;

use super::link::{Link, Links};
use super::traffic::Throttle;
use crate::members::list::Members;

pub trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

/// It carries one request and its reply.
pub type Stream = Box<dyn ByteStream>;

/// The transport's end of a [`Link`].
pub trait Connection: Send + Sync {
    fn open(&self) -> BoxFuture<'_, Option<Stream>>;

    fn close(&self) -> BoxFuture<'_, ()>;
}

pub trait Transport: Send + Sync {
    /// Returns the best link to the peer, and dials if there is none. The caller bounds the time.
    fn connect<'a>(&'static self, peer: NodeId, ways: &'a Ways) -> BoxFuture<'a, Option<Arc<Link>>>;

    /// Whether dialling the peer at exactly these addresses has failed already.
    fn has_tried(&self, peer: NodeId, ways: &Ways) -> bool;

    /// Broadcasts a member's record to the group. Heartbeats bring it to any node that misses it.
    fn announce(&self, record: Vec<u8>);

    /// Answers [`Request::Probe`]: where the peer seems to be, and whether it can be dialled there.
    fn probe<'a>(&'a self, link: &'a Link) -> BoxFuture<'a, Option<Reply>>;
}

/// What a transport is given of its node.
pub struct Endpoint<'a> {
    pub key: &'a NodeKey,
    pub members: &'static Members,
    pub links: Arc<Links>,
    pub upload_limit: Arc<Throttle>,
}
