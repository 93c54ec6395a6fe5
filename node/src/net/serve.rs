//! Answering peers. Everything that arrives from the network comes through here.

use std::io;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::Stream;
use p2pfs_fs::record::Record;
use tokio::sync::Semaphore;

use super::frame::Channel;
use crate::fragment::BLOCK;
use crate::identity::NodeId;
use crate::node::{Node, blocking};
use crate::wire::{MAX_BLOCKS, MAX_BODY, MAX_MESSAGE, MAX_STRANGER_MESSAGE, Refusal, Reply, Request};

/// Requests beyond these are dropped unread.
static MEMBERS_REQUESTS: Semaphore = Semaphore::const_new(4096);
static STRANGERS_REQUESTS: Semaphore = Semaphore::const_new(64);
/// Large messages wait until there is room for them here, in KiB. Small ones, such as heartbeats, never wait.
static INCOMING_KIB: Semaphore = Semaphore::const_new(96 << 10);
static OUTGOING_KIB: Semaphore = Semaphore::const_new(64 << 10);
const SMALL: usize = 8 << 10;

type Answer = Result<(Reply, Vec<u8>), Refusal>;

impl Node {
    pub fn serve(&'static self, peer: NodeId, stream: Stream) {
        let member = self.members.contains(peer);
        let Ok(permit) = if member { &MEMBERS_REQUESTS } else { &STRANGERS_REQUESTS }.try_acquire() else { return };
        tokio::spawn(async move {
            if let Err(error) = self.serve_request(peer, member, stream).await {
                tracing::debug!("a request from {} broke off: {error}", self.members.name(peer));
            }
            drop(permit);
        });
    }

    async fn serve_request(&'static self, peer: NodeId, member: bool, stream: Stream) -> io::Result<()> {
        let settings = self.settings();
        let mut channel =
            Channel::new(stream, if member { settings.transfer_timeout() } else { settings.answer_timeout() });
        let (max_message, max_body) = if member { (MAX_MESSAGE, MAX_BODY) } else { (MAX_STRANGER_MESSAGE, 0) };
        let (message_len, body_len) = channel.lengths(max_message, max_body).await?;
        let _incoming = room(&INCOMING_KIB, message_len + body_len).await;
        let request = Request::decode(&channel.receive(message_len, || self.presence.heard(peer)).await?);
        let body = channel.receive(body_len, || self.presence.heard(peer)).await?;
        self.traffic.received.fetch_add(body.len() as u64, Ordering::Relaxed);

        let reading =
            if let Ok(Request::Read { blocks, .. }) = &request { blocks.len().min(MAX_BLOCKS as usize) } else { 0 };
        let listing = matches!(request, Ok(Request::List { .. } | Request::Contracts { .. } | Request::Members { .. }));
        let _outgoing = room(&OUTGOING_KIB, if listing { MAX_MESSAGE } else { reading * BLOCK }).await;
        let answer = match request {
            Ok(request) => self.answer(peer, request, body.into()).await,
            Err(error @ p2pfs_fs::Error::Newer { .. }) => {
                if member {
                    tracing::warn!("from {}: {error}", self.members.name(peer));
                }
                Err(Refusal::Newer { known: Request::VERSION })
            }
            Err(_) => Err(Refusal::Unreadable),
        };
        let (reply, body) = answer.unwrap_or_else(|refusal| (Reply::Refused(refusal), Vec::new()));
        let pace = async |len| {
            self.traffic.upload_limit.spend(len).await;
            self.traffic.sent.fetch_add(if reading > 0 { len as u64 } else { 0 }, Ordering::Relaxed);
        };
        channel.send(&reply.encode(), &body, pace).await?;
        channel.close().await;
        Ok(())
    }

    /// Boxed, because answering may ask, and asking oneself answers.
    pub fn answer(&'static self, peer: NodeId, request: Request, body: Bytes) -> BoxFuture<'static, Answer> {
        async move {
            let open_to_all = matches!(request, Request::Join { .. } | Request::Introduce(_));
            if !open_to_all && !self.members.contains(peer) {
                return Err(Refusal::Stranger);
            }
            match request {
                Request::Ping(pulse) => Ok((Reply::Pong(self.pinged(peer, pulse)), Vec::new())),
                Request::Offers(request) => Ok((self.answer_about_offers(peer, request)?, Vec::new())),
                Request::CatchUp(volume) => {
                    if let Some(steward) = self.keeper(volume).filter(|keeper| keeper.is_steward_for(peer)) {
                        steward.survey_all(false).await;
                    }
                    Ok((Reply::Done, Vec::new()))
                }
                request => blocking(move || self.answer_from_disk(peer, request, &body)).await,
            }
        }
        .boxed()
    }

    fn answer_from_disk(&'static self, peer: NodeId, request: Request, body: &[u8]) -> Answer {
        let reply = match request {
            Request::Read { fragment, blocks } => return self.store.read(fragment, blocks, false),
            Request::Audit { fragment, block } => {
                return self.store.read(fragment, block..block.saturating_add(1), true);
            }
            Request::Join { group, secret, descriptor } => Reply::Members(self.admit(peer, group, secret, descriptor)?),
            Request::Introduce(chain) => self.introduced(peer, chain).map(|()| Reply::Done)?,
            Request::Members { after } => Reply::Members(self.members.page(after)),
            Request::Offer { lease, fragment } => self.consider_offer(peer, lease, &fragment)?,
            Request::Store(fragment) => Reply::Stored(self.take_fragment(peer, fragment, body)?.into()),
            Request::Revoke(revocation) => self.obey_revocation(peer, &revocation).map(|()| Reply::Done)?,
            Request::Survey { volume, ledger, recount } => {
                Reply::Survey(self.describe(volume, ledger, recount)?.into())
            }
            Request::Buckets { volume, holder } => Reply::Buckets(self.holdings(volume, holder)?.buckets()),
            Request::List { volume, holder, buckets } => Reply::List(self.holdings(volume, holder)?.list(&buckets)?),
            Request::Contracts { volume, holder, packs } => {
                Reply::Contracts(self.holdings(volume, holder)?.contracts(&packs)?)
            }
            Request::Publish { lease, head } => {
                self.take_current_publication(peer, lease, head).map(|()| Reply::Done)?
            }
            Request::Rebalancing(message) => self.answer_about_moves(peer, message)?,
            Request::Bury(tombstone) => self.obey_tombstone(&tombstone).map(|()| Reply::Done)?,
            Request::Heads(volume) => Reply::Heads(self.leases.heads(volume)),
            Request::Post { letter, unreached } => self.take_letter(peer, *letter, unreached)?,
            Request::Ping(_) | Request::Offers(_) | Request::CatchUp(_) => return Err(Refusal::Unreadable),
        };
        Ok((reply, Vec::new()))
    }
}

async fn room(budget: &'static Semaphore, bytes: usize) -> Option<tokio::sync::SemaphorePermit<'static>> {
    if bytes <= SMALL { None } else { budget.acquire_many((bytes >> 10) as u32).await.ok() }
}
