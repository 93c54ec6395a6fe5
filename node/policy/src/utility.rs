//! Skowron and Rządca's utility of a placement, and the search for a better one.
//!
//! Every term of their utility is a shortfall, so it is kept here with the sign turned: a [`Score`] is what is wrong
//! with a placement, and less is better.

use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::churn::{Churn, YEAR};
use crate::code::MAX_FRAGMENTS;
use crate::distribution::{Distribution, probability};
use crate::maxlist::Weights;
use crate::sites::{Dispersal, Site};
use crate::week::Week;

/// The bytes a second that a peer is taken to manage if it sets no lower limit: 100 Mbit/s.
const USUAL_BANDWIDTH: f64 = 12.5e6;
/// A peer should be able to take in or give back all that it holds within this time.
const BACKUP_WINDOW: f64 = 86_400.0;
/// Keeps a peer that is never on, or has next to no bandwidth, from dividing by zero.
const LEAST_CAPACITY: f64 = 1e3;
/// Differences of load within a few fragments are chance, and no reason to prefer anyone.
const SLACK_FRAGMENTS: f64 = 8.0;
/// Beyond this many fair shares the cost of load grows only slowly, so that one such holder does not drown all else.
const OVERLOADED: f64 = 2.0;
/// The cost of a holder that is full, and of one away from the owner's site. One with just its fair share costs 1.
const FULL: f64 = 4.0;
const FAR: f64 = 0.1;
/// Measured availability wavers, so a placement is short only when it fails this much more often than the target allows.
const CLEARLY_SHORT: f64 = 2.0;
/// A move must take this share off the cost...
const LEAST_GAIN: f64 = 0.1;
/// ...of a pack with this many holders, as in the paper. In a wider pack one holder has less say, and the bar is lower.
const USUAL_HOLDERS: f64 = 3.0;
/// What a move gains ends when a machine dies, and repair then evens out the load at no extra cost. So a move must
/// gain at least as much as a holder with its fair share costs, for this many seconds of the new holder's life.
const PAYBACK: f64 = 5.0 * YEAR;
/// The most that this may ask, so that a holder which is full or overloaded is relieved however short lives are.
const HIGHEST_PRICE: f64 = 2.0;
/// The cost of each step of [`Dispersal::crowding`]. Two steps weigh as much as a holder that is overloaded.
const CROWDED: f64 = 8.0;

/// What a peer holds, and can carry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Load {
    /// Bytes that it holds for anyone.
    pub held: u64,
    /// Bytes that it can still take.
    pub free: u64,
    /// The share of the time that it is on.
    pub availability: f64,
    /// Its limit in bytes a second, if it has one.
    pub bandwidth: Option<f64>,
}

/// All that placement weighs of a peer.
#[derive(Clone, Debug)]
pub struct Profile {
    /// When it is on.
    pub week: Arc<Week>,
    /// Where it is.
    pub site: Option<Site>,
    /// How much it holds.
    pub load: Load,
}

/// What is wrong with a placement. Each field outranks those after it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Score {
    /// See [`Dispersal::exposure`].
    pub exposure: usize,
    /// It is clearly short of the target.
    pub short: bool,
    /// The sum of the shortfalls in availability, load, backup window, space and nearness.
    pub cost: f64,
}

/// One holder giving way to another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exchange {
    /// A position among the holders.
    pub from: usize,
    /// A position among the takers.
    pub to: usize,
    /// The placement as it is.
    pub before: Score,
    /// The placement as it would be.
    pub after: Score,
}

/// Scores the placements of one volume's packs.
#[derive(Clone, Debug)]
pub struct Utility {
    owner: Arc<Week>,
    weights: Weights,
    home: Option<Site>,
    allowed_miss: f64,
    level: f64,
    /// What a move must gain to pay for its bytes.
    price: f64,
}

/// The pack to be placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// k.
    pub data: usize,
    /// The bytes in each fragment.
    pub fragment_len: u64,
}

/// A peer in a placement, with the part of the cost that depends on it alone.
#[derive(Clone, Copy)]
struct Seat<'a> {
    week: &'a Week,
    site: Option<Site>,
    burden: f64,
}

impl Load {
    /// The bytes a second that it moves on average, its time off included.
    pub fn capacity(&self) -> f64 {
        let bandwidth = self.bandwidth.map_or(USUAL_BANDWIDTH, |limit| limit.min(USUAL_BANDWIDTH));
        (probability(self.availability) * bandwidth).max(LEAST_CAPACITY)
    }

    /// The load after so many bytes have come, or left if negative.
    pub fn shifted(self, bytes: i64) -> Self {
        Self { held: self.held.saturating_add_signed(bytes), free: self.free.saturating_sub_signed(bytes), ..self }
    }

    fn space(&self) -> f64 {
        self.held as f64 + self.free as f64
    }
}

impl Score {
    /// A total order, with the worst placement greatest.
    pub fn compare(&self, other: &Self) -> Ordering {
        (self.exposure, self.short).cmp(&(other.exposure, other.short)).then(self.cost.total_cmp(&other.cost))
    }
}

impl Utility {
    /// `owner` and `home` are the hours and site of the volume's owner, and `group` the peers that share the load.
    pub fn new(owner: Arc<Week>, home: Option<Site>, target: f64, group: &[Load]) -> Self {
        let allowed_miss = (1.0 - probability(target)).max(1e-6);
        Self { weights: Weights::for_owner(&owner), owner, home, allowed_miss, level: level(group), price: 0.0 }
    }

    /// The same utility, but a move must pay for its bytes in a group with this churn.
    pub fn priced(self, churn: &Churn) -> Self {
        Self { price: HIGHEST_PRICE.min(PAYBACK / churn.lifetime), ..self }
    }

    /// The bytes that a peer would hold if load were in proportion to capacity.
    pub fn fair_share(&self, load: &Load) -> f64 {
        self.level * load.capacity()
    }

    /// The share of the time that `data` of these holders are on, with the owner's hours counting most.
    pub fn availability(&self, data: usize, holders: &[Profile]) -> f64 {
        let weeks: Vec<&Week> = holders.iter().map(|holder| &*holder.week).collect();
        probability(1.0 - self.weights.miss(data.min(MAX_FRAGMENTS), &weeks))
    }

    /// MaxList: the positions of up to `count` candidates that best join `holders`.
    ///
    /// It starts from those most similar to the owner, and exchanges one at a time for as long as that gains.
    pub fn choose(&self, shape: Shape, holders: &[Profile], candidates: &[Profile], count: usize) -> Vec<usize> {
        let fits = |&position: &usize| candidates[position].load.free >= shape.fragment_len;
        let rate = |position: usize| {
            let seat = self.seat(shape, &candidates[position], true);
            (seat.burden - seat.week.similarity(&self.owner), position, seat)
        };
        let mut ranked: Vec<_> = (0..candidates.len()).filter(fits).map(rate).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let count = count.min(ranked.len());
        for _ in 0..2 * count {
            let staying = holders.iter().map(|holder| self.seat(shape, holder, false));
            let seats: Vec<_> = staying.chain(ranked[..count].iter().map(|chosen| chosen.2)).collect();
            let others: Vec<_> = ranked[count..].iter().map(|other| other.2).collect();
            let best = self.best_exchange(shape, &seats, holders.len(), &others, false);
            // The margin keeps rounding from swapping equals back and forth.
            let gains =
                |best: &Exchange| best.after.compare(&Score { cost: best.before.cost - 1e-4, ..best.before }).is_lt();
            let Some(Exchange { from, to, .. }) = best.filter(gains) else { break };
            ranked.swap(from - holders.len(), count + to);
        }
        ranked[..count].iter().map(|chosen| chosen.1).collect()
    }

    /// The best way to move one fragment to one of `takers`, if it gains enough to be worth its traffic.
    ///
    /// `holders` have distinct fragments. With `from`, only that one may give way.
    pub fn best_move(
        &self,
        shape: Shape,
        holders: &[Profile],
        from: Option<usize>,
        takers: &[Profile],
    ) -> Option<Exchange> {
        let roomy: Vec<usize> = (0..takers.len()).filter(|&to| takers[to].load.free >= shape.fragment_len).collect();
        let others: Vec<_> = roomy.iter().map(|&to| self.seat(shape, &takers[to], true)).collect();
        let mut seats: Vec<_> = holders.iter().map(|holder| self.seat(shape, holder, false)).collect();
        let last = seats.len().checked_sub(1)?;
        seats.swap(from.unwrap_or(last).min(last), last);
        let least_gain = LEAST_GAIN * (USUAL_HOLDERS / holders.len() as f64).min(1.0);
        if self.is_clearly_settled(shape, &seats, &others, least_gain) {
            return None;
        }
        let best = self.best_exchange(shape, &seats, from.map_or(0, |_| last), &others, true)?;
        let bar = Score { cost: best.before.cost - self.price.max(best.before.cost * least_gain), ..best.before };
        best.after.compare(&bar).is_lt().then(|| Exchange {
            from: from.unwrap_or(best.from),
            to: roomy[best.to],
            ..best
        })
    }

    /// Whether a bound shows that no exchange gains enough, which saves weighing every hour of the week.
    fn is_clearly_settled(&self, shape: Shape, seats: &[Seat], others: &[Seat], least_gain: f64) -> bool {
        if seats.iter().chain(others).any(|seat| seat.site.is_some()) {
            return false;
        }
        let heaviest = seats.iter().map(|seat| seat.burden).fold(0.0, f64::max);
        let lightest = others.iter().map(|seat| seat.burden).fold(f64::INFINITY, f64::min);
        let burden: f64 = seats.iter().map(|seat| seat.burden).sum();
        let worst_miss = || Distribution::of(seats.iter().map(|seat| seat.week.worst_hour())).fewer_than(shape.data);
        others.is_empty()
            || (heaviest - lightest <= self.price.max(burden * least_gain) && worst_miss() <= self.allowed_miss)
    }

    /// The best exchange of a seat from `fixed` on for one of `others`, whether or not it gains.
    fn best_exchange(
        &self,
        shape: Shape,
        seats: &[Seat],
        fixed: usize,
        others: &[Seat],
        moving: bool,
    ) -> Option<Exchange> {
        if others.is_empty() {
            return None;
        }
        let data = shape.data.clamp(1, MAX_FRAGMENTS);
        let gaps = self.weights.gaps(data, &seats.iter().map(|seat| seat.week).collect::<Vec<_>>());
        let score = |exposure, miss: f64, burden: f64| {
            let excess = miss / self.allowed_miss;
            // Availability beyond the target is welcome, but is not worth moving anything for.
            let cost = (if moving { excess.max(1.0) } else { excess }).ln_1p() + burden;
            Score { exposure, short: excess > CLEARLY_SHORT, cost }
        };
        let (spread, burden) =
            (Dispersal::of(seats.iter().map(|seat| seat.site)), seats.iter().map(|seat| seat.burden).sum());
        let before = score(spread.exposure(data), gaps.first()?.miss_with(seats[0].week), burden);
        let has_sites = seats.iter().chain(others).any(|seat| seat.site.is_some());
        let mut best: Option<Exchange> = None;
        for (from, (seat, gap)) in seats.iter().zip(&gaps).enumerate().skip(fixed) {
            let rest = seats.iter().enumerate().filter(|&(other, _)| has_sites && other != from);
            let rest = Dispersal::of(rest.map(|(_, seat)| seat.site));
            for (to, other) in others.iter().enumerate() {
                let mut changed = rest.clone();
                changed.add(other.site);
                if moving && !changed.is_as_safe_as(&spread, data) {
                    continue;
                }
                let crowding = CROWDED * (changed.crowding() as f64 - spread.crowding() as f64);
                let burden = burden - seat.burden + other.burden + crowding;
                let after = score(changed.exposure(data), gap.miss_with(other.week), burden);
                if best.is_none_or(|best| after.compare(&best.after).is_lt()) {
                    best = Some(Exchange { from, to, before, after });
                }
            }
        }
        best
    }

    /// A peer that is `joining` is weighed with the fragment added to its load. One that holds it already has that.
    fn seat<'a>(&self, shape: Shape, profile: &'a Profile, joining: bool) -> Seat<'a> {
        let (load, len) = (&profile.load, shape.fragment_len.max(1) as f64);
        let (held, slack) = (load.held as f64 + if joining { len } else { 0.0 }, SLACK_FRAGMENTS * len);
        let shares = (held + slack) / (self.fair_share(load) + slack);
        let loaded = shares.min(OVERLOADED).powi(4) * (1.0 + (shares / OVERLOADED).max(1.0).ln());
        let late = (held / load.capacity() / BACKUP_WINDOW).max(1.0).ln();
        let full = FULL * (held / load.space().max(1.0)).min(1.0).powi(4);
        let far = if self.home.is_some() && profile.site != self.home { FAR } else { 0.0 };
        Seat { week: &profile.week, site: profile.site, burden: loaded + late + full + far }
    }
}

/// The bytes for each unit of capacity at which the group holds all that it does, with small offers simply full.
fn level(group: &[Load]) -> f64 {
    let mut group = group.to_vec();
    group.sort_by(|a, b| (a.space() / a.capacity()).total_cmp(&(b.space() / b.capacity())));
    let mut bytes: f64 = group.iter().map(|load| load.held as f64).sum();
    let mut capacity: f64 = group.iter().map(Load::capacity).sum();
    let mut level = 0.0;
    for load in &group {
        level = bytes.max(0.0) / capacity.max(LEAST_CAPACITY);
        if level * load.capacity() <= load.space() {
            break;
        }
        bytes -= load.space();
        capacity -= load.capacity();
    }
    level
}
