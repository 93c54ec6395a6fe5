//! Choosing k and n from a group's size and availability, by the exact binomial.

use serde::{Deserialize, Serialize};

use crate::distribution::{Distribution, probability};
use crate::sites::Dispersal;

/// Reed-Solomon over bytes has this many distinct fragments.
pub const MAX_FRAGMENTS: usize = 256;
/// A cold read or a repair talks to k peers, so k stays small.
pub(crate) const MAX_CHOSEN_DATA: usize = 8;
/// Each fragment costs a contract, so n stays small too.
const MAX_CHOSEN_FRAGMENTS: usize = 32;
/// With three peers or more, any two may be lost.
pub(crate) const MIN_SPARE_FRAGMENTS: usize = 2;
/// Larger groups keep one peer free of each pack, so that a repair has somewhere to go.
const SMALL_GROUP: usize = 6;
/// When the target is out of reach, this share of the best availability will do: the rest costs whole copies.
const NEAR_ENOUGH: f64 = 0.999;
/// With peers that are never on, all codes would tie and the thinnest would win.
pub(crate) const MIN_PLANNED_AVAILABILITY: f64 = 0.01;
/// n falls only to where packs fail this many times less often than the target allows, or it would soon rise again.
const AMPLE: f64 = 4.0;

/// An erasure code: any `data` of a pack's `fragments` rebuild it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Code {
    /// k, the fragments needed to read.
    pub data: usize,
    /// n, the fragments to keep.
    pub fragments: usize,
}

impl Code {
    /// How many peers must have synced their fragments before a pack is placed.
    pub fn placed_at(&self) -> usize {
        self.fragments.min(self.data.saturating_add(1))
    }

    /// The least estimate at which a pack's chunks may leave the cache.
    pub fn evictable_at(&self) -> usize {
        self.fragments.min(self.data.saturating_add(2))
    }

    /// The sturdier code for metadata packs, without which no data can be found.
    pub fn for_metadata(&self) -> Self {
        Self { data: (self.data / 2).max(1), ..*self }
    }

    /// The odds that k holders are on at once, if each is on independently. At most [`MAX_FRAGMENTS`] count.
    pub fn availability(&self, peer_availability: f64) -> f64 {
        Distribution::binomial(self.fragments.min(MAX_FRAGMENTS), peer_availability).at_least(self.data)
    }

    /// Bytes stored for each byte of data.
    pub fn overhead(&self) -> f64 {
        self.fragments as f64 / self.data.max(1) as f64
    }
}

impl std::fmt::Display for Code {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-of-{}", self.data, self.fragments)
    }
}

/// The least n, up to [`MAX_FRAGMENTS`], whose availability reaches `target`.
pub fn least_fragments(data: usize, availability: f64, target: f64) -> Option<usize> {
    (data.max(1)..=MAX_FRAGMENTS).find(|&fragments| reaches(Code { data, fragments }, availability, target))
}

/// The cheapest code that reaches `target` on this many peers, or comes as near as they allow.
pub fn choose_code(peers: usize, availability: f64, target: f64) -> Option<Code> {
    choose_code_across(&Dispersal::default(), peers, availability, target)
}

/// [`choose_code`], among the codes with which peers at these `sites` can outlive the loss of any one site.
pub fn choose_code_across(sites: &Dispersal, peers: usize, availability: f64, target: f64) -> Option<Code> {
    if peers == 0 {
        return None;
    }
    let widest = widest(peers);
    let copies = Code { data: 1, fragments: widest };
    let availability = availability.max(MIN_PLANNED_AVAILABILITY);
    let target = within_reach(copies, availability, target);
    let cheapest = (1..=MAX_CHOSEN_DATA)
        .filter_map(|data| {
            (data + MIN_SPARE_FRAGMENTS..=widest)
                .map(|fragments| Code { data, fragments })
                .find(|&code| sites.allows(code) && reaches(code, availability, target))
        })
        // At equal cost the wider code survives more losses.
        .min_by(|a, b| a.overhead().total_cmp(&b.overhead()).then(b.data.cmp(&a.data)));
    Some(cheapest.unwrap_or(copies))
}

/// The n that an existing pack with this k should have in the group as it is now. Never less than k.
pub fn fragments_for(data: usize, peers: usize, availability: f64, target: f64) -> usize {
    let data = data.clamp(1, MAX_FRAGMENTS);
    let least = (data + MIN_SPARE_FRAGMENTS).min(peers).clamp(data, MAX_FRAGMENTS);
    let most = widest(peers).max(least);
    let code = |fragments| Code { data, fragments };
    let availability = availability.max(MIN_PLANNED_AVAILABILITY);
    let target = within_reach(code(most), availability, target);
    (least..most).find(|&fragments| reaches(code(fragments), availability, target)).unwrap_or(most)
}

/// The n to which a pack may fall back, because the group has become more available or smaller.
///
/// It is never below `written`, the n in the pack's header: stewards and a restore go by that, and would undo it.
pub fn fewer_fragments(code: Code, written: usize, peers: usize, availability: f64, target: f64) -> usize {
    let least = code.data.saturating_add(MIN_SPARE_FRAGMENTS).max(written).min(code.fragments);
    let most = peers.min(code.fragments).min(MAX_FRAGMENTS).max(least);
    let ample = 1.0 - (1.0 - target) / AMPLE;
    (least..most).find(|&fragments| reaches(Code { fragments, ..code }, availability, ample)).unwrap_or(most)
}

pub(crate) fn widest(peers: usize) -> usize {
    (peers - usize::from(peers > SMALL_GROUP)).min(MAX_CHOSEN_FRAGMENTS)
}

pub(crate) fn within_reach(best: Code, availability: f64, target: f64) -> f64 {
    if reaches(best, availability, target) { target } else { best.availability(availability) * NEAR_ENOUGH }
}

/// Compares the odds of failure, which keep their precision near a target of 1, and forgives rounding so that
/// two copies at 0.9 do reach 0.99.
pub(crate) fn reaches(code: Code, availability: f64, target: f64) -> bool {
    let online = Distribution::binomial(code.fragments, availability);
    if target >= 1.0 {
        return probability(availability) == 1.0 && code.fragments >= code.data;
    }
    online.fewer_than(code.data) <= (1.0 - target) * (1.0 + 1e-9)
}
