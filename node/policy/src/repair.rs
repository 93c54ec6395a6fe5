//! When to repair a pack, and by how much.

use std::fmt;
use std::str::FromStr;

use rand::{Rng, RngExt};

use crate::code::{Code, MAX_FRAGMENTS};
use crate::distribution::Distribution;
use crate::estimate::{Fragments, Holder, Method};

/// A pack is endangered when the odds that it has no spare fragment are above this.
const DANGER: f64 = 0.25;
/// Scales the odds of a needless repair that the default policy accepts. More buys availability with traffic.
const BOLDNESS: f64 = 4.0;
/// The most that those odds may be, short of danger.
const MOST_DOUBT: f64 = 0.25;
/// Machines go off together, which an estimate that takes them as independent reads as some surely being dead. So
/// no fragment is given up until its own odds of being gone reach this.
pub(crate) const SUSPECT: f64 = 0.5;
/// The same for an endangered pack. Under the default priors it is still more than ten days of silence.
pub(crate) const SUSPECT_IN_DANGER: f64 = 0.35;
/// The odds of being gone at which a pack that is in no danger first replaces a lone silent holder.
pub(crate) const BELIEVED: f64 = 1.0 - MOST_DOUBT;
/// One surplus fragment in this many is kept, since it saves the next repair.
const SURPLUS_KEPT_ONE_IN: usize = 10;

/// A rule for when to make new fragments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RepairPolicy {
    /// Replaces what the estimate says is gone, once that is sure enough for the pack's health and the cost.
    #[default]
    Default,
    /// Tops the likeliest count of remaining fragments up to n.
    Protector,
    /// Tops the fragments that are online up to n.
    Eager,
    /// Like eager, but only when this many or fewer are online.
    Threshold(usize),
    /// Probes holders at random until this many have answered, and replaces those that did not.
    Sampled(usize),
}

/// What to do about one pack now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Verdict {
    /// How many new fragments to make, if the pack can be read.
    pub replace: usize,
    /// The position among the holders of a surplus fragment that is safe to release.
    pub trim: Option<usize>,
    /// Higher goes first. It is above 1 for a pack with a real chance of having no spare fragment.
    pub urgency: f64,
}

impl RepairPolicy {
    /// Judges a pack. `cached` says that the repairer has it, and so need not download k fragments first.
    ///
    /// Whether k fragments can be fetched is left to the caller, who may know of sources that are not holders.
    pub fn judge(&self, code: Code, holders: &[Holder], cached: bool, rng: &mut impl Rng) -> Verdict {
        let pack = Pack::new(code, holders);
        let (n, online) = (pack.code.fragments, pack.fragments.online);
        let offline = n.saturating_sub(online);
        let replace = match *self {
            Self::Default => pack.worth_replacing(cached),
            Self::Protector => n.saturating_sub(pack.remaining.mode()),
            Self::Eager => offline,
            Self::Threshold(threshold) if online <= threshold => offline,
            Self::Threshold(_) => 0,
            Self::Sampled(answers) => unanswered_probes(online, offline, answers, rng),
        };
        let kept = n.max(pack.code.data);
        Verdict { replace, trim: surplus(holders, online, kept, kept), urgency: pack.urgency() }
    }
}

struct Pack {
    code: Code,
    fragments: Fragments,
    remaining: Distribution,
}

impl Pack {
    fn new(code: Code, holders: &[Holder]) -> Self {
        let fragments = Fragments::of(holders);
        Self {
            code: Code { data: code.data.clamp(1, MAX_FRAGMENTS), fragments: code.fragments.min(MAX_FRAGMENTS) },
            remaining: fragments.remaining(Method::Exact),
            fragments,
        }
    }

    /// The odds of having no spare fragment, if they are high enough to matter.
    fn danger(&self) -> Option<f64> {
        Some(self.remaining.fewer_than(self.code.placed_at())).filter(|&odds| odds > DANGER)
    }

    fn urgency(&self) -> f64 {
        let shortfall = 1.0 - self.remaining.mean() / self.code.fragments.max(1) as f64;
        shortfall.max(0.0) + self.danger().map_or(0.0, |odds| 1.0 + odds)
    }

    /// The default policy.
    fn worth_replacing(&self, cached: bool) -> usize {
        if self.danger().is_some() {
            return self.missing_without(SUSPECT_IN_DANGER);
        }
        let Code { data, fragments } = self.code;
        let estimated = fragments.saturating_sub(self.remaining.median());
        let missing = estimated.min(self.missing_without(SUSPECT));
        let download = if cached { 0 } else { data };
        let sure = (1..=missing).rev().find(|&batch| {
            let needless = self.remaining.at_least(fragments - batch + 1);
            let at_stake = batch as f64 / fragments.saturating_sub(data).max(1) as f64;
            let useful_bytes = batch as f64 / (batch + download) as f64;
            needless <= MOST_DOUBT.min(BOLDNESS * self.sample_reach() * at_stake * useful_bytes)
        });
        match sure {
            None => 0,
            Some(batch) if cached => batch,
            // The download is paid for, so the doubtful ones go along and save a second one.
            Some(_) => missing,
        }
    }

    /// How far the pack is below n without the fragments whose odds of being gone reach `suspect`.
    fn missing_without(&self, suspect: f64) -> usize {
        let asleep = self.fragments.silent.iter().filter(|&&gone| gone < suspect).count();
        self.code.fragments.saturating_sub(self.fragments.online + asleep)
    }

    /// The odds that Datta and Aberer's sample, stopping halfway between k and n answers, probes a given silent
    /// holder. Drawing the sample would make the cost grow with the number of draws, so its odds stand in for it.
    fn sample_reach(&self) -> f64 {
        let answers = (self.code.data + self.code.fragments).div_ceil(2);
        (answers as f64 / (self.fragments.online + 1) as f64).min(1.0)
    }
}

/// The position of a fragment to release, from a pack that has `online` distinct ones on, needs `n` and may keep `top`.
///
/// Only holders that answer now can justify a release, so no estimate's error can cost a fragment.
pub(crate) fn surplus(holders: &[Holder], online: usize, n: usize, top: usize) -> Option<usize> {
    if online < n {
        return None;
    }
    let answering = || holders.iter().enumerate().filter(|(_, holder)| holder.online);
    let mut seen = [false; MAX_FRAGMENTS];
    let duplicate = answering().find(|(_, holder)| std::mem::replace(&mut seen[usize::from(holder.index)], true));
    // Low indices are kept: the first k can be read without decoding.
    let highest =
        answering().max_by_key(|(_, holder)| holder.index).filter(|_| online > top + top / SURPLUS_KEPT_ONE_IN);
    duplicate.or(highest).map(|(position, _)| position)
}

/// Probes in random order until `answers` holders have answered or none is left, and counts those that did not.
fn unanswered_probes(online: usize, offline: usize, answers: usize, rng: &mut impl Rng) -> usize {
    if online < answers {
        return offline;
    }
    let (mut answered, mut unanswered) = (0, 0);
    while answered < answers && unanswered < offline {
        if rng.random_range(0..online + offline - answered - unanswered) < online - answered {
            answered += 1;
        } else {
            unanswered += 1;
        }
    }
    unanswered
}

/// The text names no [`RepairPolicy`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not a repair policy: use default, protector, eager, threshold:T or sampled:T, with T from 1 to 256")]
pub struct ParsePolicyError(String);

impl FromStr for RepairPolicy {
    type Err = ParsePolicyError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count = |digits: &str| digits.parse().ok().filter(|count| (1..=MAX_FRAGMENTS).contains(count));
        match text.split_once(':') {
            None if text == "default" => Some(Self::Default),
            None if text == "protector" => Some(Self::Protector),
            None if text == "eager" => Some(Self::Eager),
            Some(("threshold", digits)) => count(digits).map(Self::Threshold),
            Some(("sampled", digits)) => count(digits).map(Self::Sampled),
            _ => None,
        }
        .ok_or_else(|| ParsePolicyError(text.to_owned()))
    }
}

impl fmt::Display for RepairPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("default"),
            Self::Protector => f.write_str("protector"),
            Self::Eager => f.write_str("eager"),
            Self::Threshold(threshold) => write!(f, "threshold:{threshold}"),
            Self::Sampled(answers) => write!(f, "sampled:{answers}"),
        }
    }
}
