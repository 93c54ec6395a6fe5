//! This node's offer and its sample of others'. The rules are in `p2pfs_policy::Offers`; this sends and listens.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::StreamExt;
use p2pfs_policy::{OfferReply, OfferRequest, Offers, SMALL_GROUP, Spread};
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::offer::Offer;
use p2pfs_proto::wire::{Refusal, Reply, Request};
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use tokio::time::Instant;

use super::Group;
use crate::jobs::Job;
use crate::rpc::ask::AskError;
use crate::{ask, env};

/// With less room than this a node withdraws its offer, so that samples are of peers that can take something.
const LEAST_OFFERED: u64 = 1 << 20;
/// An offer is updated when its free space has changed by this fraction (one over the constant). Heartbeats carry the
/// exact figure.
const FREE_SPACE_STEP: u64 = 8;
/// A weekly availability table changes slightly all the time, so it is sent again only this often.
const TABLE_SENT_EVERY: Duration = Duration::from_secs(6 * 3600);
/// A sample of offers with too little room is redrawn after this many heartbeats, with exponential back-off while that
/// does not help.
const REDRAWN_AFTER: RangeInclusive<u32> = 8..=1024;
const ASKED_AT_ONCE: usize = 32;
/// A stopping node waits only this long for its offer to be withdrawn. The copies that remain are flushed later.
const WITHDRAWING: Duration = Duration::from_millis(300);

struct State {
    offers: Offers<NodeId, Offer>,
    /// When this node's offer was last changed.
    made: Instant,
    gossiped: Option<Instant>,
    /// The number of heartbeats for which the sample has been too small.
    wanting: u32,
    /// The session in which each peer was last asked for a missing offer.
    met: HashMap<NodeId, u64>,
}

impl Default for State {
    fn default() -> Self {
        Self {
            offers: Offers::new(Spread::default()),
            made: Instant::now(),
            gossiped: None,
            wanting: 0,
            met: HashMap::new(),
        }
    }
}

#[derive(Default)]
pub struct OfferBoard {
    state: Mutex<State>,
    stopping: AtomicBool,
}

impl OfferBoard {
    /// The peers whose offers this node has. Some have gone offline since.
    pub fn makers(&self) -> Vec<NodeId> {
        self.state.lock().offers.held().keys().copied().collect()
    }

    /// Starts as if the node had just come online: after joining a group, or sleeping through its changes.
    pub fn start_afresh(&self) {
        *self.state.lock() = State::default();
    }
}

impl Group {
    pub async fn keep_offering(&'static self, job: Job) {
        self.ping_circle().await;
        while !self.offers.stopping.load(Ordering::Acquire) {
            let (heartbeat, peers) = (self.settings().heartbeat, self.members.peers());
            let gossiped = self.offers.state.lock().gossiped;
            if gossiped.is_none_or(|last| last.elapsed() >= heartbeat) {
                self.offers.state.lock().gossiped = Some(Instant::now());
                let gossip = tokio::spawn(self.gossip_totals());
                // The first reply brings the group's totals, which the first pull and push depend on.
                if gossiped.is_none() {
                    let _ = tokio::time::timeout(self.settings().tick(), gossip).await;
                }
                self.refresh_offer();
                self.renew_spent_sample();
            }
            let requests = self.review_offers(&peers);
            if !requests.is_empty() {
                tokio::spawn(self.send_about_offers(requests));
            }
            job.sleep(self.settings().tick().min(heartbeat)).await;
        }
    }

    async fn gossip_totals(&'static self) {
        // These are connected already, and are as good as drawn at random.
        let mut partners = self.circle();
        partners.retain(|&peer| self.presence.is_online(peer));
        if !self.is_in_small_group() {
            let heartbeat = self.settings().heartbeat;
            let lately = |peer: &NodeId| self.presence.contact(*peer).heard.is_some_and(|at| at.elapsed() < heartbeat);
            partners.extend(self.members.peers().into_iter().filter(lately));
        }
        let Some(&partner) = partners.choose(&mut env::rng()) else { return };
        let request = self.offers.state.lock().offers.gossip(&mut env::rng());
        self.ask_about_offers(partner, request).await;
    }

    fn refresh_offer(&self) {
        let (free, site) = (self.store.free(), self.settings().site.clone());
        let offer =
            (free >= LEAST_OFFERED).then(|| Offer { free, site, week: self.presence.week(self.id).report().into() });
        let state = &mut *self.offers.state.lock();
        let changed = match (state.offers.own(), &offer) {
            (Some(old), Some(new)) => {
                old.site != new.site
                    || old.free.abs_diff(new.free) > old.free / FREE_SPACE_STEP
                    || (old.week != new.week && state.made.elapsed() > TABLE_SENT_EVERY)
            }
            (old, new) => old.is_some() != new.is_some(),
        };
        if changed {
            state.offers.set_offer(offer);
            state.made = Instant::now();
        }
    }

    fn renew_spent_sample(&self) {
        let spent = !self.is_in_small_group() && self.duties().lacks_prospects();
        let state = &mut *self.offers.state.lock();
        state.wanting = if spent { state.wanting.wrapping_add(1) } else { 0 };
        let due = state.wanting.is_power_of_two() || state.wanting.is_multiple_of(*REDRAWN_AFTER.end());
        if due && state.wanting >= *REDRAWN_AFTER.start() {
            state.offers.draw_again();
        }
    }

    fn review_offers(&self, peers: &[NodeId]) -> Vec<(NodeId, OfferRequest<Offer>)> {
        // Only those who place fragments need offers, and an owner places far more than a steward.
        let (owns, keeps) = (self.duties().has_volumes(), self.duties().maintains_volumes());
        let small = peers.iter().filter(|_| keeps && peers.len() <= SMALL_GROUP);
        let contacts: Vec<_> = small.map(|&peer| (peer, self.presence.contact(peer))).collect();
        let state = &mut *self.offers.state.lock();
        state.offers.set_capacity(f64::from(u8::from(owns) + u8::from(keeps)));
        let mut requests = state.offers.review(peers, &mut env::rng());
        state.met.retain(|peer, _| peers.binary_search(peer).is_ok());
        if requests.is_empty() {
            for (peer, contact) in contacts {
                if contact.online && state.met.insert(peer, contact.session) != Some(contact.session) {
                    requests.extend(state.offers.meet(peer, peers.len()).map(|pull| (peer, pull)));
                }
            }
        }
        requests
    }

    async fn send_about_offers(&'static self, requests: Vec<(NodeId, OfferRequest<Offer>)>) {
        let ask = |(peer, request)| self.ask_about_offers(peer, request);
        futures::stream::iter(requests).for_each_concurrent(ASKED_AT_ONCE, ask).await;
    }

    async fn ask_about_offers(&'static self, peer: NodeId, request: OfferRequest<Offer>) {
        let ask = async || ask!(self, peer, Request::Offers(request.clone()), Reply::Offers(reply) => reply);
        let mut reply = ask().await;
        if matches!(reply, Err(AskError::Refused(Refusal::Stranger))) {
            // A ping introduces a newcomer.
            self.ping(peer).await;
            reply = ask().await;
        }
        let reply = reply.ok().filter(|reply| !matches!(reply, OfferReply::Offer(offer) if !offer.is_sound()));
        let pulled = matches!(reply, Some(OfferReply::Offer(_)));
        self.offers.state.lock().offers.answered(peer, &request, reply, &mut env::rng());
        if pulled {
            self.take_up_offer(peer);
        }
    }

    pub fn answer_about_offers(&'static self, peer: NodeId, request: OfferRequest<Offer>) -> Result<Reply, Refusal> {
        let brings_offer = match &request {
            OfferRequest::Push { offer, .. } | OfferRequest::Update(offer) if !offer.is_sound() => {
                return Err(Refusal::Invalid);
            }
            request => matches!(request, OfferRequest::Push { .. } | OfferRequest::Update(_)),
        };
        let reply = self.offers.state.lock().offers.answer(peer, request, &mut env::rng());
        if brings_offer {
            self.take_up_offer(peer);
        }
        Ok(Reply::Offers(reply))
    }

    /// Hands a newly stored offer to placement, which reconciles with the peer that made it and then considers that
    /// peer.
    fn take_up_offer(&'static self, maker: NodeId) {
        let Some(offer) = self.offers.state.lock().offers.held().get(&maker).cloned() else { return };
        self.presence.take_report(maker, *offer.week);
        if !self.presence.is_online(maker) {
            self.presence.set_free(maker, offer.free);
            self.doubt(maker);
        } else if !self.is_in_small_group() {
            self.presence.changes.send_replace(());
        }
    }

    /// Asks peers to delete their copies of this node's offer, until a short time-out.
    pub async fn withdraw_offer(&'static self) {
        self.offers.stopping.store(true, Ordering::Release);
        let deletes = self.offers.state.lock().offers.leave();
        let _ = tokio::time::timeout(WITHDRAWING, self.send_about_offers(deletes)).await;
    }
}
