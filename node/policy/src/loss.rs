//! The yearly odds that a volume loses data.
//!
//! A death that takes a pack below n opens a window, which lasts until that death is believed and the pack is
//! repaired. The pack is lost if as many more holders die in the window as it had spare fragments. So the rate of loss
//! is the rate at which windows open, times those odds. A volume loses data when any of its packs does, but packs share
//! holders, so its rate is bounded by the rate at which that many peers of the whole group die in one window.
//!
//! All of this assumes that a machine which dies is replaced by another.

use std::collections::BTreeMap;

use crate::churn::{Churn, YEAR};
use crate::code::{Code, MAX_FRAGMENTS};
use crate::distribution::{Distribution, binomial_tail, probability};
use crate::estimate::{Fragments, Holder};
use crate::sites::Dispersal;
use crate::upkeep::Upkeep;

/// Keeps peers that are never on from making waits infinite.
const LEAST_AVAILABILITY: f64 = 0.01;

/// A whole site is lost to fire, flood or theft, which is taken to be this many times rarer than a machine's death.
const SITE_LIVES: f64 = 10.0;

/// A group, as far as the odds of loss depend on it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hazard {
    /// How its machines come and go.
    pub churn: Churn,
    /// The living peers that can hold fragments.
    pub peers: usize,
    /// The seconds between rounds of repair.
    pub interval: f64,
}

/// How a pack is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Regime {
    pub data: usize,
    /// A repair is due when the pack has fewer fragments than this...
    pub floor: usize,
    /// ...and brings it up to this many.
    pub top: usize,
    pub hurried: bool,
}

/// Adds up the odds of a volume, or of some of its packs, from each distinct set of holders.
#[derive(Clone, Debug)]
pub struct Odds {
    hazard: Hazard,
    /// How many sets of holders are kept in each way.
    sets: BTreeMap<Regime, usize>,
    /// The highest rate at which the loss of sites takes a pack. All packs share the sites, so these do not add up.
    by_sites: f64,
    /// The highest odds that a pack does not outlive the window that it is in now.
    present: f64,
}

impl Odds {
    /// The odds of no packs.
    pub fn new(hazard: Hazard) -> Self {
        Self { hazard, sets: BTreeMap::new(), by_sites: 0.0, present: 0.0 }
    }

    /// Counts a set of holders that is kept at this code. `sites` says where its fragments are.
    pub fn add(&mut self, code: Code, upkeep: &Upkeep, sites: &Dispersal) {
        let regime = upkeep.regime(code, self.hazard.peers);
        *self.sets.entry(regime).or_default() += 1;
        self.by_sites = self.by_sites.max(self.hazard.site_rate(regime, sites));
    }

    /// Takes in that some of a pack's `holders` may be dead already.
    pub fn add_present_state(&mut self, code: Code, upkeep: &Upkeep, holders: &[Holder]) {
        let survives = 1.0 - self.hazard.death_odds(upkeep.regime(code, self.hazard.peers));
        let Fragments { online, silent } = Fragments::of(holders);
        let alive = std::iter::repeat_n(1.0, online).chain(silent.iter().map(|gone| 1.0 - gone));
        self.present = self.present.max(Distribution::of(alive.map(|alive| alive * survives)).fewer_than(code.data));
    }

    /// The odds that any of the packs is lost within a year.
    pub fn per_year(&self) -> f64 {
        let by_machines: f64 = self.sets.iter().map(|(&regime, &sets)| self.hazard.rate(regime, sets)).sum();
        odds_of(by_machines + self.by_sites).max(self.present)
    }
}

/// The odds that something with this yearly rate happens within a year. Nonsense counts as certain.
pub(crate) fn odds_of(rate: f64) -> f64 {
    if rate >= 0.0 { probability(-(-rate).exp_m1()) } else { 1.0 }
}

impl Hazard {
    /// How often a year the deaths of single machines lose a pack on any of so many `sets` of holders.
    pub(crate) fn rate(&self, regime: Regime, sets: usize) -> f64 {
        let Regime { data, floor, top, .. } = regime;
        let Some(spare) = floor.checked_sub(data) else { return f64::INFINITY };
        let (deaths, dies) = (YEAR / self.churn.lifetime, self.death_odds(regime));
        let windows = deaths / (floor..=top).map(|holders| 1.0 / holders as f64).sum::<f64>();
        let others = Distribution::binomial(floor - 1, dies);
        let (outright, stranded) = (others.at_least(spare), self.odds_of_stranding(data, floor - 1));
        let afterwards = others.outcomes().filter(|&(dead, _)| dead < spare);
        let fatal = outright + afterwards.map(|(dead, odds)| odds * stranded[spare - 1 - dead]).sum::<f64>();
        let pack = windows * fatal;
        // Packs that are on every peer are all alike.
        if top >= self.peers || outright <= 0.0 {
            return pack;
        }
        let group = self.peers as f64 * deaths * binomial_tail(self.peers - 1, dies, spare) * (fatal / outright);
        let group = group.max(pack);
        group * -(sets.max(1) as f64 * (-pack / group).ln_1p()).exp_m1()
    }

    /// How often a year a pack is lost with the help of a whole site, which is one failure however many it holds.
    pub(crate) fn site_rate(&self, regime: Regime, sites: &Dispersal) -> f64 {
        let shared: Vec<usize> = sites.counts().filter(|&count| count > 1).collect();
        if shared.is_empty() {
            return 0.0;
        }
        // The odds of loss within one window grow with the window at the rate of loss.
        const STEP: f64 = 0.01;
        let (dies, total) = (self.death_odds(regime), sites.total());
        let excess =
            |dies| odds_of_too_few(regime.data, &shared, total, dies) - odds_of_too_few(regime.data, &[], total, dies);
        let slope = (excess(dies) - excess(dies * (1.0 - STEP))) / (dies * STEP);
        (slope * YEAR / self.churn.lifetime).max(0.0)
    }

    /// The share of the time that a holder is on, given that it may have died without anyone knowing yet.
    pub(crate) fn holder_availability(&self) -> f64 {
        self.churn.availability / (1.0 + self.churn.detection / self.churn.lifetime)
    }

    /// The odds that a given machine dies within one window.
    fn death_odds(&self, regime: Regime) -> f64 {
        let (churn, on) = (self.churn, self.availability());
        let detection = if regime.hurried { churn.hurried_detection } else { churn.detection };
        // The new fragment needs a peer that is on and has none.
        let vacant = self.peers.saturating_sub(regime.floor) as f64 + 1.0;
        let vacancy = (1.0 - on).powf(vacant) * churn.uptime * (1.0 - on) / on / vacant;
        odds_of((detection + self.interval / 2.0 + vacancy) / churn.lifetime)
    }

    /// For each count of living holders from `data` to `most`, the odds that they die before `data` are on at once.
    fn odds_of_stranding(&self, data: usize, most: usize) -> Vec<f64> {
        let on = self.availability();
        // The odds that exactly so many of the holders are on, up to `data`.
        let mut counts = vec![0.0; data + 1];
        counts[0] = 1.0;
        let (mut all_the_way, mut odds) = (1.0, Vec::new());
        for living in 1..=most {
            for count in (0..=data).rev() {
                counts[count] = counts[count] * (1.0 - on) + count.checked_sub(1).map_or(0.0, |less| counts[less] * on);
            }
            if living >= data {
                let unreadable = probability(counts[..data].iter().sum());
                let spell = unreadable * self.churn.uptime / (counts[data] * data as f64).max(f64::MIN_POSITIVE);
                let wait = spell + self.interval / 2.0 / (1.0 - unreadable).max(f64::EPSILON);
                all_the_way /= 1.0 + self.churn.lifetime / (living as f64 * wait);
                odds.push(unreadable * all_the_way);
            }
        }
        odds
    }

    fn availability(&self) -> f64 {
        probability(self.churn.availability).max(LEAST_AVAILABILITY)
    }
}

/// The odds that fewer than `data` of `total` fragments are left, if each machine and dies with the odds `fails`. The
/// `shared` sites, with so many fragments each, may also be lost as a whole.
fn odds_of_too_few(data: usize, shared: &[usize], total: usize, fails: f64) -> f64 {
    let add_machine = |left: &mut Vec<f64>| {
        for count in (0..left.len()).rev() {
            left[count] = left[count] * fails + count.checked_sub(1).map_or(0.0, |less| left[less] * (1.0 - fails));
        }
    };
    let mut left = vec![0.0; data.clamp(1, MAX_FRAGMENTS)];
    left[0] = 1.0;
    for &machines in shared {
        let without = left.clone();
        (0..machines).for_each(|_| add_machine(&mut left));
        let burns = fails / SITE_LIVES;
        left.iter_mut().zip(without).for_each(|(with, without)| *with = *with * (1.0 - burns) + without * burns);
    }
    (shared.iter().sum()..total).for_each(|_| add_machine(&mut left));
    left.iter().sum()
}
