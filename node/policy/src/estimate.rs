//! Protector's estimators: how many of a pack's fragments still exist.

use crate::code::MAX_FRAGMENTS;
use crate::distribution::{Distribution, probability};

/// The hybrid method is exact up to this many fragments, as in Protector's prototype.
const HYBRID_EXACT_UP_TO: usize = 7;

/// A peer that holds one fragment of a pack, as the observer sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Holder {
    /// Which fragment it holds.
    pub index: u8,
    /// Whether it answers now.
    pub online: bool,
    /// The odds that it never returns. Ignored while it is online.
    pub gone: f64,
}

/// How the holders' odds are combined into a distribution.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// Each silent holder keeps its own odds.
    #[default]
    Exact,
    /// Every silent holder gets the mean of their odds, which makes the count binomial.
    Approximate,
    /// Exact for up to seven fragments, and approximate for more.
    Hybrid,
}

/// How one number is read off the distribution.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rule {
    /// The likeliest count, which is right most often.
    #[default]
    Map,
    /// The median, which has the least absolute error.
    Median,
    /// The rounded mean, which has the least squared error.
    Mean,
}

/// One of Protector's estimators. The default is the exact distribution's likeliest count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Estimator {
    /// How odds are combined.
    pub method: Method,
    /// How the count is chosen.
    pub rule: Rule,
}

/// How many distinct fragments of a pack still exist, counting those on machines that are only asleep.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// The estimate.
    pub remaining: usize,
    /// The expected number.
    pub mean: f64,
    /// How many can be fetched now.
    pub online: usize,
    /// The odds that fewer than k remain.
    pub loss_probability: f64,
}

impl Estimate {
    /// The default [`Estimator`]'s estimate for a pack that needs `data` fragments.
    pub fn of(data: usize, holders: &[Holder]) -> Self {
        Estimator::default().estimate(data, holders)
    }
}

impl Estimator {
    /// The estimate for a pack that needs `data` fragments.
    pub fn estimate(&self, data: usize, holders: &[Holder]) -> Estimate {
        let fragments = Fragments::of(holders);
        let remaining = fragments.remaining(self.method);
        let mean = remaining.mean();
        Estimate {
            remaining: match self.rule {
                Rule::Map => remaining.mode(),
                Rule::Median => remaining.median(),
                Rule::Mean => mean.round() as usize,
            },
            mean,
            online: fragments.online,
            loss_probability: remaining.fewer_than(data),
        }
    }
}

/// A pack's distinct fragments. Two holders of one index add safety to it, but no second fragment.
pub(crate) struct Fragments {
    /// How many have a holder online.
    pub online: usize,
    /// For each of the others, the odds that all its holders are gone.
    pub silent: Vec<f64>,
}

impl Fragments {
    pub fn of(holders: &[Holder]) -> Self {
        let mut is_online = [false; MAX_FRAGMENTS];
        let mut online = 0;
        for holder in holders.iter().filter(|holder| holder.online) {
            let seen = std::mem::replace(&mut is_online[usize::from(holder.index)], true);
            online += usize::from(!seen);
        }
        let mut silent = Vec::with_capacity(holders.len());
        let mut positions = [None::<u8>; MAX_FRAGMENTS];
        for holder in holders.iter().filter(|holder| !is_online[usize::from(holder.index)]) {
            let position = positions[usize::from(holder.index)].get_or_insert_with(|| {
                silent.push(1.0);
                (silent.len() - 1) as u8
            });
            silent[usize::from(*position)] *= probability(holder.gone);
        }
        Self { online, silent }
    }

    pub fn remaining(&self, method: Method) -> Distribution {
        let exact = match method {
            Method::Exact => true,
            Method::Approximate => false,
            Method::Hybrid => self.online + self.silent.len() <= HYBRID_EXACT_UP_TO,
        };
        let mean = self.silent.iter().sum::<f64>() / self.silent.len().max(1) as f64;
        let silent = self.silent.iter().map(|&own| 1.0 - if exact { own } else { mean });
        Distribution::of(std::iter::repeat_n(1.0, self.online).chain(silent))
    }
}
