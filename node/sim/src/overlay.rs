//! A whole group spreading its offers: every node runs the policy, and requests are delivered at once or not at all.

use p2pfs_policy::{OfferRequest, Offers, Priors, Spread};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use crate::churn;
use crate::error::{Error, require};
use crate::flags;

/// The node's default, in seconds.
pub(crate) const HEARTBEAT: f64 = 30.0;
/// Bounds the time that a run takes.
const MOST_NODE_BEATS: f64 = 2e8;

/// The flags that describe a group and its comings and goings.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Population {
    /// Members of the group, on or off
    #[arg(long, value_name = "P", default_value_t = 1000, value_parser = flags::count::<100_000>)]
    pub peers: usize,
    /// A peer's mean time on
    #[arg(long, value_name = "T", default_value = "4h", value_parser = flags::positive_seconds)]
    mttf: f64,
    /// A peer's mean time off
    #[arg(long, value_name = "T", default_value = "2h", value_parser = flags::positive_seconds)]
    mttr: f64,
    /// The share of departures that give no notice
    #[arg(long, value_name = "C", default_value_t = 0.5, value_parser = flags::probability)]
    pub crash_fraction: f64,
    /// Days to run for. The first quarter is not measured
    #[arg(long = "days", value_name = "D", default_value = "1", value_parser = flags::days)]
    length: f64,
}

impl Population {
    pub fn beats(&self) -> usize {
        (self.length / HEARTBEAT) as usize
    }

    /// The heartbeats that pass before anything is measured.
    pub fn warm_up(&self) -> usize {
        self.beats() / 4
    }
}

/// A node that is on. Its offer is the number of its session, so a copy from an earlier one shows as junk.
pub(crate) struct Session {
    pub offers: Offers<usize, usize>,
    pub number: usize,
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Heartbeat,
    Offer,
    Sum,
    Mail,
}

pub(crate) struct Overlay {
    pub sessions: Vec<Option<Session>>,
    pub members: Vec<usize>,
    pub capacities: Vec<f64>,
    /// The requests made, by [`Kind`], whether or not they arrived.
    pub sent: [u64; 4],
    /// The requests that each node has answered.
    pub received: Vec<u64>,
    spread: Spread,
    crash_fraction: f64,
    /// Times, nodes, and whether they come on. The next is last.
    events: Vec<(f64, usize, bool)>,
    beats: usize,
}

impl Overlay {
    pub fn new(group: &Population, spread: Spread, capacities: Vec<f64>, rng: &mut impl Rng) -> Result<Self, Error> {
        require(group.peers >= 2, "--peers must be at least 2")?;
        require(group.beats() >= 120, "--days must come to at least an hour")?;
        require(group.peers as f64 * group.beats() as f64 <= MOST_NODE_BEATS, "use fewer --peers or --days")?;
        let model = Priors { mttf: group.mttf, mttr: group.mttr, lifetime: f64::INFINITY, learn: false };
        let mut events = Vec::new();
        for (node, host) in churn::generate(model, group.peers, group.length, rng)?.hosts.iter().enumerate() {
            events.extend(host.sessions.iter().flat_map(|&(start, end)| [(start, node, true), (end, node, false)]));
        }
        events.sort_by(|a, b| a.0.total_cmp(&b.0));
        events.reverse();
        Ok(Self {
            sessions: (0..group.peers).map(|_| None).collect(),
            members: (0..group.peers).collect(),
            capacities,
            sent: [0; 4],
            received: vec![0; group.peers],
            spread,
            crash_fraction: group.crash_fraction,
            events,
            beats: 0,
        })
    }

    pub fn now(&self) -> f64 {
        self.beats as f64 * HEARTBEAT
    }

    pub fn is_on(&self, node: usize) -> bool {
        self.sessions[node].is_some()
    }

    pub fn online(&self) -> impl Iterator<Item = (usize, &Session)> {
        self.sessions.iter().enumerate().filter_map(|(node, session)| Some((node, session.as_ref()?)))
    }

    /// Counts a request, and says whether it arrives.
    pub fn count(&mut self, kind: Kind, to: usize) -> bool {
        self.sent[kind as usize] += 1;
        self.received[to] += u64::from(self.is_on(to));
        self.is_on(to)
    }

    /// Moves on by one heartbeat, and returns the nodes that came on in it.
    pub fn step(&mut self, rng: &mut impl Rng) -> Vec<usize> {
        self.beats += 1;
        let (now, mut started) = (self.now(), Vec::new());
        while let Some((_, node, on)) = self.events.pop_if(|event| event.0 <= now) {
            if on {
                let (mut offers, number) = (Offers::new(self.spread), self.events.len());
                offers.set_offer(Some(number));
                offers.set_capacity(self.capacities[node]);
                self.sessions[node] = Some(Session { offers, number });
                started.push(node);
            } else if let Some(mut ended) = self.sessions[node].take()
                && !rng.random_bool(self.crash_fraction)
            {
                ended.offers.leave().into_iter().for_each(|(peer, request)| self.ask(node, peer, request, rng));
            }
        }
        let online: Vec<usize> = self.online().map(|(node, _)| node).collect();
        for &node in &online {
            if let Some(&partner) = online.choose(rng).filter(|&&partner| partner != node) {
                let gossip = self.sessions[node].as_mut().map(|session| session.offers.gossip(rng));
                gossip.into_iter().for_each(|request| self.ask(node, partner, request, rng));
            }
            // The list of the others, without copying it: the node changes places with the last for a moment.
            let last = self.members.len() - 1;
            self.members.swap(node, last);
            let requests =
                self.sessions[node].as_mut().map(|session| session.offers.review(&self.members[..last], rng));
            self.members.swap(node, last);
            requests.into_iter().flatten().for_each(|(peer, request)| self.ask(node, peer, request, rng));
        }
        started.retain(|&node| self.is_on(node));
        started
    }

    fn ask(&mut self, from: usize, to: usize, request: OfferRequest<usize>, rng: &mut impl Rng) {
        self.count(if matches!(request, OfferRequest::Gossip(_)) { Kind::Sum } else { Kind::Offer }, to);
        let reply = self.sessions[to].as_mut().map(|session| session.offers.answer(from, request.clone(), rng));
        if let Some(session) = &mut self.sessions[from] {
            session.offers.answered(to, &request, reply, rng);
        }
    }
}
