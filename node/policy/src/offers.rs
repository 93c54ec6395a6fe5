//! Offers as soft state, spread by maintainer-based replication (Leng and others).
//!
//! Each offer has a *density*: the odds that any one peer has a copy. Nobody counts or replaces copies. A peer that
//! comes on pulls each offer with those odds, and a maintainer that comes on pushes its own with them, so the density
//! holds under any churn. What a crashed maintainer leaves behind is junk, and is flushed in bulk.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::distribution::probability;
use crate::ping_rotation::SMALL_GROUP;
use crate::sums::{Share, Sums, Totals};

/// The offers that a peer of average capacity should have: the widest code, and a choice besides.
pub const SAMPLE: f64 = 48.0;
/// Bounds the members that an average pull or push tries, however few of them are on.
const MOST_TRIED: f64 = 8.0 * SAMPLE;
/// Bounds a peer's capacity, as a multiple of the average.
const MOST_CAPACITY: f64 = 8.0;
/// The totals waver, so a density or a capacity is followed only when it has moved by this factor.
const SLACK: f64 = 1.15;
/// A list of holders shorter than twice this is not worth probing.
const SHORT_LIST: usize = 8;

/// The rules that a group spreads its offers by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    /// A fixed density. Without one it is 1 in a small group, and otherwise gives each peer about [`SAMPLE`] offers.
    pub density: Option<f64>,
    /// The share of the stored offers that should be valid.
    pub goodness: f64,
    /// The most offers that one peer keeps.
    pub most_held: usize,
}

impl Default for Spread {
    fn default() -> Self {
        Self { density: None, goodness: 0.8, most_held: 512 }
    }
}

impl Spread {
    /// The density for a node with so many other `members`, when so many nodes are on and make an offer.
    pub fn density_among(&self, members: usize, maintainers: f64) -> f64 {
        let all = members as f64 + 1.0;
        let sampled = if members <= SMALL_GROUP { 1.0 } else { (SAMPLE / maintainers.min(all)).min(MOST_TRIED / all) };
        probability(self.density.unwrap_or(sampled))
    }
}

/// A request about offers. An offer only ever travels from its maintainer, so the sender is its maker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum OfferRequest<T> {
    /// One step of the gossip that finds the [`Totals`].
    Gossip(Share),
    /// Asks for the offer, if its density gives a peer of this capacity odds above `draw`.
    Pull {
        /// Uniform from 0 to 1.
        draw: f64,
        /// The asker's, as a multiple of the average.
        capacity: f64,
    },
    /// The offer's density has risen. It is kept if that gives the receiver odds above `draw`.
    Push {
        /// The offer.
        offer: T,
        /// Uniform from 0 to 1.
        draw: f64,
        /// The density before and after.
        rise: (f64, f64),
    },
    /// Replaces the copy, if there is one.
    Update(T),
    /// Asks whether there is still a copy.
    Probe,
    /// Drops the copy.
    Delete,
}

/// The answer to an [`OfferRequest`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum OfferReply<T> {
    /// The other half of the exchange.
    Gossip(Share),
    /// The offer that was pulled.
    Offer(T),
    /// It has a copy, and this capacity.
    Holding(f64),
    /// It has no copy, or gives none.
    Nothing,
}

/// Estimates the junk that has come into one bucket: what came and did not go, less the growth of what should be there.
#[derive(Clone, Copy, Debug, Default)]
struct Gauge {
    junk: f64,
    /// Pushes less deletes in this round of gossip.
    flow: f64,
    /// What the bucket should have had when the last round began, and the flow in that round. A total is a round old
    /// when it arrives, so it is set against a flow that is as old.
    before: Option<(f64, f64)>,
}

impl Gauge {
    /// Takes in D, the offers that a peer should have. Says whether the bucket is past D/g − D/2, and then starts anew.
    fn overflows(&mut self, due: f64, goodness: f64) -> bool {
        let half = due / 2.0;
        if let Some((half_before, flow)) = self.before.replace((half, std::mem::take(&mut self.flow))) {
            self.junk = (self.junk + flow - (half - half_before)).max(0.0);
        }
        // Junk comes in whole offers and is seen late, which in a small sample would be most of what is allowed.
        let overflows = self.junk > 0.0 && half + self.junk + 1.0 > due / goodness - half;
        if overflows {
            *self = Self::default();
        }
        overflows
    }
}

/// One node's offer and its sample of others'. It lasts for one session: a node that comes on starts with a new one.
#[derive(Clone, Debug)]
pub struct Offers<P, T> {
    spread: Spread,
    sums: Sums,

    own: Option<T>,
    changed: bool,
    /// The density that `own` has been spread to.
    density: f64,
    /// Every peer that may have a copy, and its capacity.
    holders: BTreeMap<P, f64>,
    probed_at: usize,

    capacity: f64,
    /// The capacity, as a multiple of the average, that the sample was pulled for. Zero until then, and for a client.
    pulled_for: f64,
    held: BTreeMap<P, T>,
    gauges: [Gauge; 2],
}

type Requests<P, T> = Vec<(P, OfferRequest<T>)>;

impl<P: Copy + Ord + Hash, T: Clone> Offers<P, T> {
    /// A client with no offer.
    pub fn new(spread: Spread) -> Self {
        Self {
            spread,
            sums: Sums::default(),
            own: None,
            changed: false,
            density: 0.0,
            holders: BTreeMap::new(),
            probed_at: 0,
            capacity: 0.0,
            pulled_for: 0.0,
            held: BTreeMap::new(),
            gauges: Default::default(),
        }
    }

    /// Makes, changes or withdraws this node's offer.
    pub fn set_offer(&mut self, offer: Option<T>) {
        (self.own, self.changed) = (offer, true);
    }

    /// Sets how many offers this node keeps, against what others set. A client sets 0: it maintains but does not store.
    pub fn set_capacity(&mut self, capacity: f64) {
        self.capacity = bounded(capacity);
    }

    /// Fixes the density of this node's offer, or with `None` lets it follow the group's size.
    pub fn set_density(&mut self, density: Option<f64>) {
        self.spread.density = density;
    }

    /// Has the next review pull a new sample. Among peers that stay on, nothing else would replace one that is used up.
    pub fn draw_again(&mut self) {
        self.pulled_for = 0.0;
    }

    /// This node's offer.
    pub fn own(&self) -> Option<&T> {
        self.own.as_ref()
    }

    /// The density that this node's offer has been spread to.
    pub fn density(&self) -> f64 {
        self.density
    }

    /// The sample, by maker. Some of it is junk.
    pub fn held(&self) -> &BTreeMap<P, T> {
        &self.held
    }

    /// What the gossip last found.
    pub fn totals(&self) -> Option<Totals> {
        self.sums.totals()
    }

    /// The request to send to one random peer each heartbeat. Its outcome must be passed to [`Offers::answered`].
    pub fn gossip(&mut self, rng: &mut impl Rng) -> OfferRequest<T> {
        OfferRequest::Gossip(self.sums.give(self.figures(), rng))
    }

    /// What to send now, which is mostly nothing. `members` are all the others, on or off.
    pub fn review(&mut self, members: &[P], rng: &mut impl Rng) -> Requests<P, T> {
        let mut requests = self.review_sample(members, rng);
        requests.extend(self.review_own(members, rng));
        requests
    }

    /// At a density of 1 there is no luck in it, so an offer that is missing from a peer that is on can be asked for.
    pub fn meet(&self, peer: P, members: usize) -> Option<OfferRequest<T>> {
        let missing = self.pulled_for > 0.0 && self.wanted_density(members) >= 1.0 && !self.held.contains_key(&peer);
        missing.then_some(OfferRequest::Pull { draw: 0.0, capacity: self.pulled_for })
    }

    /// What to send on going off. No answer is needed.
    pub fn leave(&mut self) -> Requests<P, T> {
        (self.own, self.density) = (None, 0.0);
        std::mem::take(&mut self.holders).into_keys().map(|peer| (peer, OfferRequest::Delete)).collect()
    }

    /// Answers a member.
    pub fn answer(&mut self, from: P, request: OfferRequest<T>, rng: &mut impl Rng) -> OfferReply<T> {
        match request {
            OfferRequest::Gossip(share) => return OfferReply::Gossip(self.sums.swap(share, self.figures(), rng)),
            OfferRequest::Pull { draw, capacity } => {
                let offer = self.own.clone().filter(|_| draw < odds(self.density, bounded(capacity)));
                self.note_holder(from, offer.is_some().then_some(capacity));
                return offer.map_or(OfferReply::Nothing, OfferReply::Offer);
            }
            OfferRequest::Push { offer, draw, rise } => {
                if draw < odds_of_gain(rise, self.pulled_for) && self.pulled_for > 0.0 {
                    self.gauges[bucket(from)].flow += f64::from(self.keep(from, offer));
                }
            }
            OfferRequest::Update(offer) => drop(self.held.entry(from).and_modify(|held| *held = offer)),
            OfferRequest::Probe => {}
            OfferRequest::Delete => self.gauges[bucket(from)].flow -= f64::from(self.held.remove(&from).is_some()),
        }
        if self.held.contains_key(&from) { OfferReply::Holding(self.pulled_for) } else { OfferReply::Nothing }
    }

    /// Takes in the outcome of a request: its reply, or `None` if there was none.
    pub fn answered(&mut self, peer: P, request: &OfferRequest<T>, reply: Option<OfferReply<T>>, rng: &mut impl Rng) {
        let own = self.figures();
        match (request, reply) {
            (OfferRequest::Gossip(_), Some(OfferReply::Gossip(share))) => {
                self.sums.take(share, own, rng);
                self.sums.count_exchange(own, rng);
            }
            (OfferRequest::Gossip(share), _) => self.sums.take(*share, own, rng),
            (OfferRequest::Pull { .. }, Some(OfferReply::Offer(offer))) if self.pulled_for > 0.0 => {
                self.keep(peer, offer);
            }
            (OfferRequest::Pull { .. } | OfferRequest::Delete, _) => {}
            (_, Some(OfferReply::Holding(capacity))) => self.note_holder(peer, Some(capacity)),
            _ => self.note_holder(peer, None),
        }
    }

    fn figures(&self) -> Totals {
        Totals {
            peers: f64::from(self.capacity > 0.0),
            capacity: self.capacity,
            maintainers: f64::from(self.own.is_some()),
            density: self.density,
            most_capacity: self.capacity,
            most_density: self.density,
        }
    }

    /// A capacity as a multiple of the average.
    fn relative(&self, capacity: f64) -> f64 {
        match self.totals().filter(|totals| totals.capacity > 0.0 && totals.peers > 0.0) {
            Some(totals) => bounded(capacity * totals.peers / totals.capacity),
            None => f64::from(capacity > 0.0),
        }
    }

    fn wanted_density(&self, members: usize) -> f64 {
        // Until the gossip has a result all are taken to be on, which errs towards fewer messages.
        self.spread.density_among(members, self.totals().map_or(f64::INFINITY, |totals| totals.maintainers))
    }

    fn review_sample(&mut self, members: &[P], rng: &mut impl Rng) -> Requests<P, T> {
        let mut flushed = [false; 2];
        let capacity = self.relative(self.capacity);
        if let Some(totals) = self.totals().filter(|_| self.sums.take_news()) {
            let whole = totals.most_density >= 1.0;
            let due = if whole { totals.density } else { (totals.density * self.pulled_for).min(totals.maintainers) };
            // Each bucket decides for the other. Were a peer to flush because it has much, the density would sink.
            flushed = [1, 0].map(|other| self.gauges[other].overflows(due, self.spread.goodness));
        }
        if has_moved(self.pulled_for, capacity) {
            (self.pulled_for, self.gauges, flushed) = (capacity, Default::default(), [true; 2]);
        }
        if flushed == [false; 2] {
            return Vec::new();
        }
        self.held.retain(|&maker, _| !flushed[bucket(maker)]);
        let wanted = self.wanted_density(members.len());
        let most = self.totals().map_or(0.0, |totals| totals.most_density).max(wanted);
        let most = if self.spread.density.is_some() { most } else { most.min(2.0 * wanted) };
        let (capacity, mut pulls) = (self.pulled_for, drawn(members, odds(most, self.pulled_for), rng));
        pulls.retain(|&(maker, _)| flushed[bucket(maker)]);
        pulls.into_iter().map(|(maker, draw)| (maker, OfferRequest::Pull { draw, capacity })).collect()
    }

    fn review_own(&mut self, members: &[P], rng: &mut impl Rng) -> Requests<P, T> {
        let Some(offer) = self.own.clone() else { return self.leave() };
        let (old, new) = (self.density, self.wanted_density(members.len()));
        let mut requests = Vec::new();
        let fixed = self.spread.density.is_some() || new >= 1.0;
        if has_moved(old, new) || (fixed && old != new) {
            self.density = new;
            if new < old {
                let loses =
                    |_: &P, capacity: &mut f64| rng.random::<f64>() * odds(old, *capacity) >= odds(new, *capacity);
                requests.extend(self.holders.extract_if(.., loses).map(|(peer, _)| (peer, OfferRequest::Delete)));
            } else {
                let largest = self.relative(self.totals().map_or(1.0, |totals| totals.most_capacity)).max(1.0);
                let pushes = drawn(members, odds_of_gain((old, new), largest), rng);
                let push = |(peer, draw)| (peer, OfferRequest::Push { offer: offer.clone(), draw, rise: (old, new) });
                requests.extend(pushes.into_iter().map(push));
            }
        }
        if std::mem::take(&mut self.changed) {
            requests.extend(self.holders.keys().map(|&peer| (peer, OfferRequest::Update(offer.clone()))));
        } else if self.holders.len() >= 2 * self.probed_at.max(SHORT_LIST) {
            // The first list is of those that were just pushed to, and needs no probe.
            if std::mem::replace(&mut self.probed_at, self.holders.len()) > 0 {
                requests.extend(self.holders.keys().map(|&peer| (peer, OfferRequest::Probe)));
            }
        }
        requests
    }

    /// Says whether the sample has grown.
    fn keep(&mut self, maker: P, offer: T) -> bool {
        (self.held.len() < self.spread.most_held || self.held.contains_key(&maker))
            && self.held.insert(maker, offer).is_none()
    }

    fn note_holder(&mut self, peer: P, capacity: Option<f64>) {
        match capacity {
            Some(capacity) => drop(self.holders.insert(peer, bounded(capacity))),
            None => drop(self.holders.remove(&peer)),
        }
        self.probed_at = self.probed_at.min(self.holders.len());
    }
}

fn bounded(capacity: f64) -> f64 {
    if capacity > 0.0 { capacity.min(MOST_CAPACITY) } else { 0.0 }
}

fn has_moved(old: f64, new: f64) -> bool {
    new > old * SLACK || old > new * SLACK
}

/// The odds that a peer of this capacity has an offer of this density.
fn odds(density: f64, capacity: f64) -> f64 {
    if density >= 1.0 && capacity > 0.0 { 1.0 } else { probability(density * capacity) }
}

/// The odds with which such a peer must take an offer whose density rises, whether or not it has a copy.
fn odds_of_gain((old, new): (f64, f64), capacity: f64) -> f64 {
    let (old, new) = (odds(old, capacity), odds(new, capacity));
    if new >= 1.0 { 1.0 } else { (new - old) / (1.0 - old) }
}

/// The members whose draw falls below `odds`, with their draws.
fn drawn<P: Copy>(members: &[P], odds: f64, rng: &mut impl Rng) -> Vec<(P, f64)> {
    members.iter().map(|&member| (member, rng.random())).filter(|&(_, draw)| draw < odds).collect()
}

fn bucket(maker: impl Hash) -> usize {
    let mut hasher = DefaultHasher::new();
    maker.hash(&mut hasher);
    (hasher.finish() & 1) as usize
}
