//! How a pack is kept once it is written: the n that it should have, and the headroom that a repair adds above n.
//!
//! A repair downloads k fragments however few it makes. So it makes a few more than n needs, which are not trimmed, and
//! the next few deaths cost nothing.

use rand::Rng;

use crate::code::{Code, MAX_FRAGMENTS};
use crate::estimate::{Fragments, Holder};
use crate::loss::Regime;
use crate::repair::{RepairPolicy, SUSPECT, SUSPECT_IN_DANGER, Verdict, surplus};

/// The rules for all packs with one k, in a group as it is now. A [`Planner`](crate::Planner) works them out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upkeep {
    pub(crate) policy: RepairPolicy,
    /// An n below this is worth a download to raise.
    pub(crate) needed: usize,
    /// The n that meets the targets. A pack is raised to it when that takes no download of its own.
    pub(crate) wanted: usize,
    /// An n above this may fall to it.
    pub(crate) ample: usize,
    pub(crate) headroom: usize,
    /// No n that fits the group meets the loss target, so silent holders are given up sooner.
    pub(crate) hurried: bool,
}

impl Upkeep {
    /// The upkeep of a code that the user fixed: it has just its n.
    pub fn fixed(policy: RepairPolicy) -> Self {
        Self { policy, needed: 0, wanted: 0, ample: usize::MAX, headroom: 0, hurried: false }
    }

    /// The same, but it never raises n.
    pub fn without_growth(self) -> Self {
        Self { needed: 0, wanted: 0, ..self }
    }

    /// The same, but repairs stop at n.
    pub fn without_headroom(self) -> Self {
        Self { headroom: 0, ..self }
    }

    /// The n that a pack with this code should grow to, or else its own.
    pub fn wanted(&self, code: Code) -> usize {
        code.fragments.max(self.wanted)
    }

    /// The fragments that a repair brings a pack with this code up to, if there are peers for them.
    pub fn top(&self, code: Code) -> usize {
        self.wanted(code).saturating_add(self.headroom).min(MAX_FRAGMENTS)
    }

    /// [`RepairPolicy::judge`], with growth and headroom counted in what to make, and left out of what to trim.
    pub fn judge(&self, code: Code, holders: &[Holder], cached: bool, rng: &mut impl Rng) -> Verdict {
        let hurried: Vec<Holder>;
        let holders = if self.hurried {
            hurried = holders.iter().map(|holder| Holder { gone: hurry(holder.gone), ..*holder }).collect();
            &hurried
        } else {
            holders
        };
        let floor = code.fragments.max(if cached { self.wanted } else { self.needed });
        let mut verdict = self.policy.judge(Code { fragments: floor, ..code }, holders, cached, rng);
        let (top, fragments) = (self.top(code), Fragments::of(holders));
        let living = fragments.online + fragments.silent.iter().filter(|&&gone| gone < SUSPECT).count();
        // However lazy the policy is about deaths, it does not put off growth.
        verdict.replace = verdict.replace.max(floor.saturating_sub(living.max(code.fragments)));
        if verdict.replace > 0 && top > floor {
            // Growth from the cache has no download to share, and so needs no headroom.
            let aim = if cached && living >= code.fragments { floor } else { top };
            verdict.replace = verdict.replace.max(aim.saturating_sub(living));
        }
        verdict.trim = surplus(holders, fragments.online, code.fragments.max(code.data), top.max(code.data));
        verdict
    }

    /// The n that a pack has from now on, when `present` of its fragments are known to exist.
    ///
    /// It rises over fragments that are there and wanted, and falls when the group has become smaller or more reliable.
    /// It is never below `written`, the n in the pack's header, because a restore goes by that.
    pub fn settle(&self, code: Code, written: usize, present: usize) -> usize {
        code.fragments.min(self.ample.max(written)).max(self.wanted.min(present))
    }

    pub(crate) fn regime(&self, code: Code, peers: usize) -> Regime {
        let fragments = code.fragments.min(MAX_FRAGMENTS);
        let floor = match self.policy {
            RepairPolicy::Threshold(threshold) => fragments.min(threshold.max(code.data).saturating_add(1)),
            _ => fragments,
        };
        let top = fragments.saturating_add(self.headroom).min(peers);
        Regime { data: code.data.max(1), floor: floor.min(peers), top, hurried: self.hurried }
    }
}

/// A hurried pack gives a holder up as soon as an endangered one would.
fn hurry(gone: f64) -> f64 {
    if gone >= SUSPECT_IN_DANGER { 1.0 } else { gone }
}
