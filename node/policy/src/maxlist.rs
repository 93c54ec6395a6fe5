//! The odds that too few of a pack's holders are on, hour by hour: what Song's MaxList minimises, here for k-of-n.
//!
//! The paper tries every combination of candidates. Exchanging one holder at a time costs far less: the rest's odds
//! are worked out once, and a candidate then matters only in the hours when exactly k − 1 of the rest are on.

use crate::week::{WEEK_HOURS, Week};

type Hours = [f32; WEEK_HOURS];

/// An hour when the owner is off counts this much, beside 1 more when it is on. Restores and repairs come at any hour.
const OFF_HOURS: f32 = 0.25;
/// Sums are kept in this many lanes, which lets the compiler use vector instructions.
const LANES: usize = 8;

/// How much each hour of the week matters. The weights add up to 1.
#[derive(Clone, Debug)]
pub(crate) struct Weights(Hours);

/// For each count below k, the odds in each hour that exactly so many of some holders are on.
#[derive(Clone)]
struct Counts(Vec<Hours>);

/// A pack's holders but one.
pub(crate) struct Gap {
    /// The odds that the pack is out of reach if nobody takes the place.
    empty: f32,
    /// For each hour, its weight times the odds that just one holder is lacking.
    decisive: Hours,
}

impl Weights {
    pub fn for_owner(owner: &Week) -> Self {
        let weights = owner.hours().map(|odds| OFF_HOURS + odds);
        let total: f32 = weights.iter().sum();
        Self(weights.map(|weight| weight / total))
    }

    /// The weighted share of the week for which fewer than `data` holders are on.
    pub fn miss(&self, data: usize, holders: &[&Week]) -> f64 {
        let counts = holders.iter().fold(Counts::of_nobody(data), |counts, week| counts.with(week));
        counts.0.iter().map(|odds| f64::from(dot(odds, &self.0))).sum()
    }

    /// The gap that each of the holders would leave.
    pub fn gaps(&self, data: usize, holders: &[&Week]) -> Vec<Gap> {
        let mut later = vec![Counts::of_nobody(data)];
        for week in holders.iter().skip(1).rev() {
            later.push(later[later.len() - 1].clone().with(week));
        }
        let mut earlier = Counts::of_nobody(data);
        let mut gaps = Vec::with_capacity(holders.len());
        for (week, later) in holders.iter().zip(later.iter().rev()) {
            let (mut up_to, mut too_few, mut decisive) = ([0.0; WEEK_HOURS], [0.0; WEEK_HOURS], [0.0; WEEK_HOURS]);
            for (some, rest) in earlier.0.iter().rev().zip(&later.0) {
                for hour in 0..WEEK_HOURS {
                    up_to[hour] += rest[hour];
                    too_few[hour] += some[hour] * up_to[hour];
                    decisive[hour] += some[hour] * rest[hour] * self.0[hour];
                }
            }
            gaps.push(Gap { empty: dot(&too_few, &self.0), decisive });
            earlier = earlier.with(week);
        }
        gaps
    }
}

impl Gap {
    /// [`Weights::miss`] with this machine in the gap.
    pub fn miss_with(&self, week: &Week) -> f64 {
        f64::from(self.empty - dot(&self.decisive, week.hours())).max(0.0)
    }
}

impl Counts {
    fn of_nobody(data: usize) -> Self {
        let mut counts = vec![[0.0; WEEK_HOURS]; data.max(1)];
        counts[0] = [1.0; WEEK_HOURS];
        Self(counts)
    }

    fn with(mut self, week: &Week) -> Self {
        /// Smaller odds would soon be subnormal numbers, which are slow.
        const NEGLIGIBLE: f32 = 1e-15;
        let (on, mut carried) = (week.hours(), [0.0; WEEK_HOURS]);
        for odds in &mut self.0 {
            for hour in 0..WEEK_HOURS {
                let next = odds[hour] * (1.0 - on[hour]) + carried[hour];
                carried[hour] = odds[hour] * on[hour];
                odds[hour] = if next > NEGLIGIBLE { next } else { 0.0 };
            }
        }
        self
    }
}

fn dot(a: &Hours, b: &Hours) -> f32 {
    let mut sums = [0.0; LANES];
    for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
        for lane in 0..LANES {
            sums[lane] += a[lane] * b[lane];
        }
    }
    sums.iter().sum()
}
