//! Choosing codes that meet both the target for availability and the target for loss.

use crate::code::{
    Code, MAX_CHOSEN_DATA, MAX_FRAGMENTS, MIN_PLANNED_AVAILABILITY, MIN_SPARE_FRAGMENTS, fewer_fragments,
    fragments_for, reaches, widest, within_reach,
};
use crate::loss::{Hazard, odds_of};
use crate::repair::RepairPolicy;
use crate::sites::Dispersal;
use crate::upkeep::Upkeep;

/// The default for the highest yearly odds of losing any of a volume's data.
pub const DEFAULT_LOSS_TARGET: f64 = 1e-4;
/// A pack's k is for good and volumes grow, so codes are planned for at least this many packs: 16 GiB.
const PLANNED_PACKS: usize = 1024;
/// When the loss target is out of reach, this many times the least odds will do: the rest costs whole copies.
const NEAR_ENOUGH: f64 = 2.0;
/// n falls only to where the odds are this many times below the target, since the measured rate of deaths wavers.
const AMPLE: f64 = 10.0;
/// Measured availability wavers too, so a download is worth it only when packs fail this much too often.
const CLEARLY_UNAVAILABLE: f64 = 1.25;
/// Topping up cannot change k, so a k must be able to fail this many times less often than the target allows.
const RESERVE: f64 = 2.0;
/// Coding a pack again sends all of it, so the odds must be this many times too high, and fall by as much.
const WORTH_RECODING: f64 = 2.0;

/// A group and a volume's targets, from which codes follow.
#[derive(Clone, Debug, PartialEq)]
pub struct Planner {
    /// The group.
    pub hazard: Hazard,
    /// Where its peers are.
    pub sites: Dispersal,
    /// How many packs the volume has.
    pub packs: usize,
    /// The share of the time that a pack must be readable.
    pub target: f64,
    /// The highest yearly odds of losing any of the volume's data.
    pub loss_target: f64,
}

impl Planner {
    /// The cheapest code that meets both targets, or comes as near as the group allows. `None` if it has no peers.
    pub fn choose(&self) -> Option<Code> {
        let widest = widest(Some(self.hazard.peers).filter(|&peers| peers > 0)?);
        let copies = Code { data: 1, fragments: widest };
        let availability = self.availability();
        let (target, allowed) = (within_reach(copies, availability, self.target), self.allowed_loss(copies));
        let suffices = |&code: &Code| {
            self.sites.allows(code) && reaches(code, availability, target) && self.planned_loss(code) <= allowed
        };
        let has_reserve =
            |data| reaches(Code { data, fragments: widest }, availability, 1.0 - (1.0 - target) / RESERVE);
        let cheapest = (1..=MAX_CHOSEN_DATA)
            .filter(|&data| data == 1 || has_reserve(data))
            .filter_map(|data| {
                (data + MIN_SPARE_FRAGMENTS..=widest).map(|fragments| Code { data, fragments }).find(suffices)
            })
            // At equal cost the wider code survives more losses.
            .min_by(|a, b| a.overhead().total_cmp(&b.overhead()).then(b.data.cmp(&a.data)));
        let chosen = cheapest.unwrap_or(copies);
        // Whole copies cost so much more that the thinnest real code is preferred even if it needs hurried repair.
        let halves = Code { data: 2, fragments: widest };
        let do_halves = halves.overhead() < chosen.overhead()
            && widest >= halves.data + MIN_SPARE_FRAGMENTS
            && has_reserve(halves.data)
            && self.sites.allows(halves)
            && self.loss_when_topped_up(halves) <= self.loss_target;
        Some(if do_halves { halves } else { chosen })
    }

    /// How existing packs with this k are kept, if their code is automatic.
    pub fn upkeep(&self, policy: RepairPolicy, data: usize) -> Upkeep {
        let (data, peers, availability) = (data.clamp(1, MAX_FRAGMENTS), self.hazard.peers, self.availability());
        let code = |fragments| Code { data, fragments };
        let least = fragments_for(data, peers, availability, 1.0 - CLEARLY_UNAVAILABLE * (1.0 - self.target));
        let most = widest(peers).max(least);
        let safe_from = |least: usize, allowed: f64| {
            (least..most).find(|&fragments| self.planned_loss(code(fragments)) <= allowed).unwrap_or(most)
        };
        let allowed = self.allowed_loss(code(most));
        let needed = safe_from(least, allowed);
        let wanted = needed.max(fragments_for(data, peers, availability, self.target));
        let ample = fewer_fragments(code(MAX_FRAGMENTS), wanted, peers, availability, self.target);
        let is_default = policy == RepairPolicy::Default;
        Upkeep {
            policy,
            needed,
            wanted,
            ample: ample.max(safe_from(needed, allowed / AMPLE)),
            headroom: if is_default { headroom(data) } else { 0 },
            hurried: is_default && allowed > self.loss_target,
        }
    }

    /// The yearly odds that the volume loses data if all its packs have this code and upkeep.
    pub fn loss_per_year(&self, code: Code, upkeep: &Upkeep) -> f64 {
        let regime = upkeep.regime(code, self.hazard.peers);
        let by_sites = self.hazard.site_rate(regime, &self.sites.spread(regime.floor));
        odds_of(self.hazard.rate(regime, self.packs.max(PLANNED_PACKS)) + by_sites)
    }

    /// The yearly odds of a volume with this automatic code, once repair has topped it up as far as it should.
    pub fn loss_when_topped_up(&self, code: Code) -> f64 {
        let upkeep = self.upkeep(RepairPolicy::Default, code.data);
        self.loss_per_year(Code { fragments: upkeep.wanted(code), ..code }, &upkeep)
    }

    /// Whether packs with the `old` code should be coded again as `new`, because no topping up makes them safe enough.
    pub fn is_too_thin(&self, old: Code, new: Code) -> bool {
        new.data < old.data && {
            let odds = self.loss_when_topped_up(old) / WORTH_RECODING;
            odds > self.loss_target && odds > self.loss_when_topped_up(new)
        }
    }

    /// Whether any code that fits the group meets the loss target.
    pub fn is_within_reach(&self) -> bool {
        self.choose().is_some_and(|code| self.loss_when_topped_up(code) <= self.loss_target)
    }

    /// The planner for the same group with more peers like its own, each at a site of its own.
    pub fn with_more_peers(&self, more: usize) -> Self {
        let mut larger = self.clone();
        larger.hazard.peers = larger.hazard.peers.saturating_add(more);
        (0..more).for_each(|_| larger.sites.add(None));
        larger
    }

    /// The odds by which codes are chosen. Hurrying is left out, as the reserve for a group that turns out worse.
    fn planned_loss(&self, code: Code) -> f64 {
        self.loss_per_year(code, &Upkeep { headroom: headroom(code.data), ..Upkeep::fixed(RepairPolicy::Default) })
    }

    fn allowed_loss(&self, safest: Code) -> f64 {
        let least = self.planned_loss(safest);
        if least <= self.loss_target { self.loss_target } else { least * NEAR_ENOUGH }
    }

    fn availability(&self) -> f64 {
        self.hazard.holder_availability().max(MIN_PLANNED_AVAILABILITY)
    }
}

/// A third of k. On average half of it is there, which adds about a sixth of a byte for each byte stored.
fn headroom(data: usize) -> usize {
    data.saturating_add(1) / 3
}
