//! Sending a request to a peer, and what its outcome says about that peer.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::future::OptionFuture;
use p2pfs_fs::record::Record;
use p2pfs_proto::descriptor::Ways;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::{MAX_MESSAGE, Refusal, Reply, Request};
use tokio::time::Instant;

use super::Rpc;
use super::frame::Channel;
use super::link::Link;
use super::quotas::{SMALL, room};

/// A peer that has sent nothing for this long, while a request waits, is pinged.
const QUIET: Duration = Duration::from_millis(750);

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
            _ => Err($crate::rpc::ask::AskError::Unexpected),
        })
    };
    ($node:expr, $peer:expr, $request:expr) => {
        $crate::ask!($node, $peer, $request, p2pfs_proto::wire::Reply::Done => ())
    };
}

impl Rpc {
    /// Asks a member, which may be this node itself, or reads from a former one. A refusal is an error.
    pub async fn ask(&'static self, peer: NodeId, request: Request, body: Bytes) -> Result<(Reply, Bytes), AskError> {
        if peer == self.id {
            return Ok(self.handler().answer(peer, request, body).await?);
        }
        let fetches = matches!(request, Request::Ping(_) | Request::Read { .. } | Request::Audit { .. });
        if !(self.members.contains(peer) || (fetches && self.members.knows(peer))) {
            return Err(AskError::Unreachable);
        }
        // Reaching a peer that is offline takes as long as it takes, and a ping is what tells whether one hangs.
        let contact = self.presence.contact(peer);
        if matches!(request, Request::Ping(_)) || !(contact.online || contact.stalled) {
            return self.send(peer, request, body).await;
        }
        let answer = async {
            // A slow link can pass for a hung peer. The fragment then still arrives, and the next offer finds it there.
            match matches!(request, Request::Store(_)) {
                true => tokio::spawn(self.send(peer, request, body)).await.unwrap_or(Err(AskError::Unreachable)),
                false => self.send(peer, request, body).await,
            }
        };
        tokio::select! {
            biased;
            error = self.until_hung(peer) => Err(error),
            answer = answer => answer,
        }
    }

    /// Pings a peer that keeps a request waiting, and returns once it has stalled or has said that its disk has.
    async fn until_hung(&'static self, peer: NodeId) -> AskError {
        let asked = Instant::now();
        loop {
            let contact = self.presence.contact(peer);
            if contact.stalled {
                self.handler().doubt(peer);
                return io::Error::from(io::ErrorKind::TimedOut).into();
            }
            if contact.disk_away && asked.elapsed() >= QUIET {
                return Refusal::Away.into();
            }
            if contact.silence(asked) >= QUIET {
                self.handler().doubt(peer);
            }
            tokio::time::sleep(QUIET / 3).await;
        }
    }

    async fn send(&'static self, peer: NodeId, request: Request, body: Bytes) -> Result<(Reply, Bytes), AskError> {
        let quota = self.quotas.of(peer);
        let _room = room(vec![&quota.sending_kib], body.len()).await;
        let _turn = if request.is_quick() { None } else { quota.asking.acquire().await.ok() };
        let outcome = match self.greeted_link(peer, &self.members.ways(peer)).await {
            Ok(link) => self.ask_on(&link, &request, &body).await,
            Err(error) => Err(error),
        };
        match &outcome {
            Err(AskError::Unreachable | AskError::Refused(Refusal::Away)) => self.presence.note(peer, false),
            // One request may fail while others get through, so the heartbeat decides.
            Err(AskError::Broken(_)) if !matches!(request, Request::Ping(_)) => self.handler().doubt(peer),
            _ => {}
        }
        outcome
    }

    pub async fn link_in_time(&'static self, peer: NodeId, ways: &Ways) -> Result<Arc<Link>, AskError> {
        let link = tokio::time::timeout(self.settings.get().answer_timeout(), self.transport.connect(peer, ways)).await;
        link.ok().flatten().ok_or(AskError::Unreachable)
    }

    pub async fn ask_on(&self, link: &Arc<Link>, request: &Request, body: &[u8]) -> Result<(Reply, Bytes), AskError> {
        let (settings, peer) = (self.settings.get(), link.peer);
        let timeout = if request.is_quick() { settings.answer_timeout() } else { settings.transfer_timeout() };
        let quota = (body.len() > SMALL).then(|| self.quotas.of(peer));
        // Taking turns is only an optimisation, so a stalled body holds up the others for a limited time.
        let turn = quota.as_ref().map(|quota| tokio::time::timeout(settings.answer_timeout(), quota.writing.acquire()));
        let writing = OptionFuture::from(turn).await;
        let stream = tokio::time::timeout(timeout, link.open()).await.map_err(io::Error::from)?;
        let mut channel = Channel::new(stream.ok_or(io::Error::from(io::ErrorKind::NotConnected))?, timeout);
        let sent = |len| {
            self.presence.heard(peer);
            self.traffic.sent.fetch_add(len as u64, Ordering::Relaxed);
        };
        channel.send(&request.encode(), body, sent).await?;
        drop(writing);
        let (message_len, body_len) = channel.lengths(MAX_MESSAGE, request.longest_body_of_reply()).await?;
        let reply = Reply::decode(&channel.receive(message_len, |_| self.presence.heard(peer)).await?)?;
        let arrived = |len| {
            self.presence.data_arrived(peer, len);
            if matches!(request, Request::Read { .. }) {
                self.traffic.received.fetch_add(len as u64, Ordering::Relaxed);
            }
        };
        let body = channel.receive(body_len, arrived).await?;
        match reply {
            Reply::Refused(refusal) => Err(refusal.into()),
            reply => Ok((reply, body.into())),
        }
    }
}
