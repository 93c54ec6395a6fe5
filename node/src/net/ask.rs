//! Sending a request to a peer, and what its outcome says about that peer.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use p2pfs_fs::record::Record;

use super::frame::Channel;
use crate::fragment::BLOCK;
use crate::identity::NodeId;
use crate::node::Node;
use crate::wire::{MAX_BLOCKS, MAX_MESSAGE, Refusal, Reply, Request};

#[derive(Debug, thiserror::Error)]
pub enum AskError {
    #[error("it cannot be reached")]
    Unreachable,
    #[error("it stopped answering ({0})")]
    Broken(#[from] io::Error),
    #[error("{0}")]
    Refused(#[from] Refusal),
    #[error("its reply makes no sense here")]
    Unexpected,
    #[error("{0}")]
    Unreadable(#[from] p2pfs_fs::Error),
}

/// Sends a request without a body, and takes the one kind of reply that it expects.
#[macro_export]
macro_rules! ask {
    ($node:expr, $peer:expr, $request:expr, $reply:pat => $value:expr) => {
        $node.ask($peer, $request, bytes::Bytes::new()).await.and_then(|(reply, _)| match reply {
            $reply => Ok($value),
            _ => Err($crate::net::ask::AskError::Unexpected),
        })
    };
    ($node:expr, $peer:expr, $request:expr) => {
        $crate::ask!($node, $peer, $request, $crate::wire::Reply::Done => ())
    };
}

impl Node {
    /// Asks a member, which may be this node itself. A refusal is an error.
    pub async fn ask(&'static self, peer: NodeId, request: Request, body: Bytes) -> Result<(Reply, Vec<u8>), AskError> {
        if peer == self.id {
            return Ok(self.answer(peer, request, body).await?);
        }
        let outcome = self.ask_at(peer, &self.members.addresses(peer), &request, &body).await;
        match &outcome {
            Err(AskError::Unreachable | AskError::Refused(Refusal::Away)) => self.presence.note(peer, false),
            // One request may fail while others get through, so the heartbeat decides.
            Err(AskError::Broken(_)) if !matches!(request, Request::Ping(_)) => self.doubt(peer),
            _ => {}
        }
        outcome
    }

    pub async fn ask_at(
        &self,
        peer: NodeId,
        addresses: &[String],
        request: &Request,
        body: &[u8],
    ) -> Result<(Reply, Vec<u8>), AskError> {
        let settings = self.settings();
        let open = async {
            match self.network.open(peer, Vec::new()).await {
                None => self.network.open(peer, resolve(addresses).await).await,
                connected => connected,
            }
        };
        let stream = tokio::time::timeout(settings.answer_timeout(), open).await.ok().flatten();
        let quick = matches!(request, Request::Ping(_) | Request::Introduce(_) | Request::Members { .. });
        let timeout = if quick { settings.answer_timeout() } else { settings.transfer_timeout() };
        let mut channel = Channel::new(stream.ok_or(AskError::Unreachable)?, timeout);

        let pace = async |len| {
            self.presence.heard(peer);
            self.traffic.upload_limit.spend(len).await;
            self.traffic.sent.fetch_add(len as u64, Ordering::Relaxed);
        };
        channel.send(&request.encode(), body, pace).await?;
        let (message_len, body_len) = channel.lengths(MAX_MESSAGE, MAX_BLOCKS as usize * BLOCK).await?;
        let reply = Reply::decode(&channel.receive(message_len, || self.presence.heard(peer)).await?)?;
        let body = channel.receive(body_len, || self.presence.data_arrived(peer)).await?;
        if matches!(request, Request::Read { .. }) {
            self.traffic.received.fetch_add(body.len() as u64, Ordering::Relaxed);
        }
        match reply {
            Reply::Refused(refusal) => Err(refusal.into()),
            reply => Ok((reply, body)),
        }
    }
}

async fn resolve(addresses: &[String]) -> Vec<SocketAddr> {
    let resolved = futures::future::join_all(addresses.iter().map(tokio::net::lookup_host)).await;
    resolved.into_iter().flatten().flat_map(|found| found.take(4)).collect()
}
