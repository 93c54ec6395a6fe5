//! Dispatching each admitted request to the part that answers it.

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::{Refusal, Reply, Request};
use p2pfs_proto::writers::{MAX_INVITATIONS_SENT, SharingReply, SharingRequest};
use rand::seq::IndexedRandom;

use crate::env;
use crate::env::blocking;
use crate::node::Node;
use crate::rpc::Answer;

impl Node {
    /// The future is boxed because it is recursive: answering may send a request, and a request to this node itself is
    /// answered here.
    pub(super) fn answer_request(
        &'static self,
        peer: NodeId,
        request: Request,
        body: Bytes,
    ) -> BoxFuture<'static, Answer> {
        async move {
            if !request.is_open_to_strangers() && !self.group.members.contains(peer) {
                return Err(Refusal::Stranger);
            }
            match request {
                Request::Ping(pulse) => Ok((Reply::Pong(self.group.pinged(peer, pulse)), Bytes::new())),
                Request::Offers(request) => Ok((self.group.answer_about_offers(peer, request)?, Bytes::new())),
                Request::Handover(volume) => {
                    let handover = self.maintainers.get(volume).ok_or(Refusal::Missing)?.handover(peer).await?;
                    Ok((Reply::Handover(handover), Bytes::new()))
                }
                Request::CatchUp(volume) => {
                    if let Some(steward) =
                        self.maintainers.get(volume).filter(|maintainer| maintainer.is_steward_for(peer))
                    {
                        steward.survey_all(false).await;
                    }
                    Ok((Reply::Done, Bytes::new()))
                }
                Request::Leave => Ok((self.group.let_go(peer).await?, Bytes::new())),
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
            Request::Join { group, secret, descriptor } => {
                Reply::Members(self.group.admit(peer, group, secret, descriptor)?)
            }
            Request::Introduce(chain) => self.group.introduced(peer, chain)?,
            Request::Members { outline, after } => Reply::Members(self.group.members.page(&outline, after)),
            Request::Offer { lease, fragment } => self.holder.consider_offer(peer, lease, &fragment)?,
            Request::Store(fragment) => Reply::Stored(self.holder.take_fragment(peer, fragment, body)?.into()),
            Request::Revoke(revocation) => self.holder.obey_revocation(peer, &revocation).map(|()| Reply::Done)?,
            Request::Survey { volume, ledger, recount } => {
                Reply::Survey(self.holder.describe(volume, ledger, recount)?.into())
            }
            Request::Buckets { volume, holder } => Reply::Buckets(self.holder.holdings(volume, holder)?.buckets()),
            Request::List { volume, holder, buckets } => {
                Reply::List(self.holder.holdings(volume, holder)?.list(&buckets)?)
            }
            Request::Contracts { volume, holder, packs } => {
                Reply::Contracts(self.holder.holdings(volume, holder)?.contracts(&packs)?)
            }
            Request::Publish { lease, head } => {
                self.holder.take_current_publication(peer, lease, head).map(|()| Reply::Done)?
            }
            Request::Rebalancing(message) => self.rebalancer.answer_about_moves(peer, message)?,
            Request::Bury(tombstone) => self.holder.obey_tombstone(&tombstone).map(|()| Reply::Done)?,
            Request::Sharing(SharingRequest::Invitations) => {
                let mut leases = self.leases.that_list(peer);
                leases.extend(
                    self.volumes
                        .all()
                        .iter()
                        .map(|local| local.lease())
                        .filter(|lease| lease.access_of(peer).is_some()),
                );
                Reply::Sharing(SharingReply::Invitations(
                    leases.sample(&mut env::rng(), MAX_INVITATIONS_SENT).cloned().collect(),
                ))
            }
            Request::Sharing(request) => self.volumes.answer_writer(peer, request)?,
            Request::Heads(volume) => Reply::Heads(self.leases.heads(volume)),
            Request::Post { letter, unreached } => self.mail.take_letter(peer, *letter, unreached)?,
            Request::Ping(_)
            | Request::Offers(_)
            | Request::CatchUp(_)
            | Request::Handover(_)
            | Request::Leave
            | Request::Hello { .. }
            | Request::Probe => return Err(Refusal::Unreadable),
        };
        Ok((reply, Bytes::new()))
    }
}
