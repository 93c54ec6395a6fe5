//! Sums and maxima over the nodes that are on, found by gossip.
//!
//! A round starts with each node holding its own figures, and one node a weight of 1. Two nodes that meet give each
//! other half of what they hold. Nothing is made or destroyed, so figures over weight tend to the sum everywhere.
//! Every node starts with a weight and a random token, and only the weight under the greatest token survives.

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

/// The exchanges that the average node starts in a round. Each cuts the variance to about a third.
const ROUND: f64 = 24.0;
/// A node that comes on later than this in a round only passes figures on, since its own would not spread in time.
const LAST_ENTRY: f64 = ROUND / 4.0;
/// A round that is cut off before this has no result.
const SETTLED: f64 = ROUND * 0.75;
/// No group comes near this, and sums of it stay finite.
const LARGEST: f64 = 1e12;

/// What the spread of offers needs to know of the nodes that are on, or one node's part in that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// The nodes that keep others' offers.
    pub peers: f64,
    /// The sum of their capacities.
    pub capacity: f64,
    /// The nodes that make an offer.
    pub maintainers: f64,
    /// The sum of the offers' densities, which is how many an average peer should have.
    pub density: f64,
    /// The greatest capacity.
    pub most_capacity: f64,
    /// The greatest density.
    pub most_density: f64,
}

impl Totals {
    fn scaled(self, by: f64) -> Self {
        let scale = |sum: f64| (sum * by).min(LARGEST);
        Self {
            peers: scale(self.peers),
            capacity: scale(self.capacity),
            maintainers: scale(self.maintainers),
            density: scale(self.density),
            ..self
        }
    }

    fn plus(self, other: Self) -> Self {
        let sum = Self {
            peers: self.peers + other.peers,
            capacity: self.capacity + other.capacity,
            maintainers: self.maintainers + other.maintainers,
            density: self.density + other.density,
            most_capacity: self.most_capacity.max(other.most_capacity),
            most_density: self.most_density.max(other.most_density),
        };
        sum.scaled(1.0)
    }

    fn is_sound(&self) -> bool {
        let Self { peers, capacity, maintainers, density, most_capacity, most_density } = *self;
        [peers, capacity, maintainers, density, most_capacity, most_density].iter().all(|x| (0.0..=LARGEST).contains(x))
    }
}

/// What one node hands another.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Share {
    round: u32,
    /// Averaged like the figures, so that one node with a fast heartbeat cannot end a round early.
    age: f64,
    token: u64,
    weight: f64,
    figures: Totals,
    /// The last result, for a node that has none yet.
    result: Option<Totals>,
}

impl Share {
    fn is_sound(&self) -> bool {
        let in_range = (0.0..=ROUND).contains(&self.age) && (0.0..=1.0).contains(&self.weight);
        in_range && self.figures.is_sound() && self.result.is_none_or(|result| result.is_sound())
    }
}

/// One node's part in the gossip. Every call that may start a round takes the node's `own` figures.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sums {
    held: Option<Share>,
    ended: bool,
}

impl Sums {
    /// The totals as they were when the last finished round began.
    pub fn totals(&self) -> Option<Totals> {
        self.held?.result
    }

    /// Whether a round has given a result since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.ended)
    }

    /// Half of what this node holds. If it does not arrive, [`Sums::take`] it back.
    pub fn give(&mut self, own: Totals, rng: &mut impl Rng) -> Share {
        let held = self.held.get_or_insert_with(|| fresh(0, own, rng));
        (held.weight, held.figures) = (held.weight / 2.0, held.figures.scaled(0.5));
        *held
    }

    /// Takes a share, and gives one in return.
    pub fn swap(&mut self, share: Share, own: Totals, rng: &mut impl Rng) -> Share {
        self.catch_up(&share, own, rng);
        let given = self.give(own, rng);
        self.take(share, own, rng);
        given
    }

    pub fn take(&mut self, share: Share, own: Totals, rng: &mut impl Rng) {
        self.catch_up(&share, own, rng);
        let Some(held) = self.held.as_mut().filter(|held| held.round == share.round && share.is_sound()) else {
            return;
        };
        if share.token > held.token {
            (held.token, held.weight) = (share.token, 0.0);
        }
        if share.token == held.token {
            held.weight = (held.weight + share.weight).min(1.0);
        }
        held.figures = held.figures.plus(share.figures);
        held.age = (held.age + share.age) / 2.0;
        held.result = held.result.or(share.result);
    }

    /// Counts an exchange that this node started and finished. So a node that is cut off ends no round.
    pub fn count_exchange(&mut self, own: Totals, rng: &mut impl Rng) {
        let Some(held) = &mut self.held else { return };
        held.age += 1.0;
        if held.age >= ROUND {
            let next = fresh(held.round.wrapping_add(1), own, rng);
            self.begin(next);
        }
    }

    fn catch_up(&mut self, share: &Share, own: Totals, rng: &mut impl Rng) {
        // Rounds wrap, so that no number from a peer can be the last.
        let is_later = self.held.is_none_or(|held| share.round.wrapping_sub(held.round).cast_signed() > 0);
        if is_later && share.is_sound() {
            let entry = Share { age: share.age, ..fresh(share.round, own, rng) };
            let late = Share { token: 0, weight: 0.0, figures: Totals::default(), ..entry };
            self.begin(if share.age <= LAST_ENTRY { entry } else { late });
        }
    }

    fn begin(&mut self, next: Share) {
        let settled = self.held.filter(|held| held.age >= SETTLED && held.weight > 1.0 / LARGEST);
        let result = settled.map(|held| held.figures.scaled(1.0 / held.weight));
        self.ended |= result.is_some();
        self.held = Some(Share { result: result.or(self.totals()), ..next });
    }
}

fn fresh(round: u32, figures: Totals, rng: &mut impl Rng) -> Share {
    Share { round, age: 0.0, token: rng.random(), weight: 1.0, figures, result: None }
}
