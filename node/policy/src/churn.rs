//! How often a group's machines die and go off, and how long a death takes to be believed.
//!
//! A [`Watch`](crate::Watch) counts deaths and departures in a [`Turnover`], and turns those counts and the priors
//! into a [`Churn`], from which the odds of loss follow.

use serde::{Deserialize, Serialize};

use crate::model::Priors;

/// The seconds in the year that yearly odds refer to.
pub const YEAR: f64 = 365.0 * 86_400.0;
/// Deaths are rare in a small group, so they are remembered for longer than outages are.
const MEMORY: f64 = 3.0 * YEAR;
/// The priors weigh as much as this many deaths against a history with fewer deaths than they expect...
const PRIOR_DEATHS_IF_LUCKY: f64 = 3.0;
/// ...and as much as this many against one with more. Bad news is believed sooner, since ignoring it loses data.
const PRIOR_DEATHS_IF_UNLUCKY: f64 = 1.0;
/// The prior mean time on weighs as much as this many departures.
const PRIOR_DEPARTURES: f64 = 1.0;

/// What is expected of a group's machines. Times are in calendar seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Churn {
    /// The mean life of a machine.
    pub lifetime: f64,
    /// The share of its life that it is on.
    pub availability: f64,
    /// The mean time for which it stays on.
    pub uptime: f64,
    /// The silence after which repair takes a holder for dead.
    pub detection: f64,
    /// The same for a pack whose [`Upkeep`](crate::Upkeep) is hurried.
    pub hurried_detection: f64,
}

/// The deaths and departures that an observer has seen, and the time in which it could have seen them. All fade.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Turnover {
    pub(crate) deaths: f64,
    /// Seconds lived, summed over the peers.
    pub(crate) lived: f64,
    pub(crate) departures: f64,
    /// Seconds online, summed over the peers.
    pub(crate) online: f64,
}

impl Turnover {
    /// Lets time pass for so many `living` peers, of which `online` were seen to be on.
    pub(crate) fn pass(&mut self, elapsed: f64, living: usize, online: usize) {
        let kept = (-elapsed / MEMORY).exp();
        self.deaths *= kept;
        self.departures *= kept;
        self.lived = self.lived * kept + elapsed * living as f64;
        self.online = self.online * kept + elapsed * online as f64;
    }

    /// The mean life of a machine. `suspected` is the expected number of deaths among the peers that are silent now.
    pub(crate) fn lifetime(&self, priors: &Priors, suspected: f64) -> f64 {
        let with_weight = |weight: f64| (self.lived + weight * priors.lifetime) / (self.deaths + suspected + weight);
        with_weight(PRIOR_DEATHS_IF_LUCKY).min(with_weight(PRIOR_DEATHS_IF_UNLUCKY))
    }

    pub(crate) fn uptime(&self, priors: &Priors) -> f64 {
        (self.online + PRIOR_DEPARTURES * priors.mttf) / (self.departures + PRIOR_DEPARTURES)
    }

    pub(crate) fn is_sound(&self) -> bool {
        [self.deaths, self.lived, self.departures, self.online].iter().all(|count| count.is_finite() && *count >= 0.0)
    }
}
