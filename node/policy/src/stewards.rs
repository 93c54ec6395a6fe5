//! Who watches a volume while its owner is off.

use crate::distribution::probability;
use crate::placement::Candidate;

/// A new steward must be sent the whole contract list, so it has to be this much more available to take a place.
const HYSTERESIS: f64 = 0.1;

/// Up to `count` of the most available candidates, in order of succession. `current` is the order until now.
pub fn choose_stewards<P: Copy + Ord>(candidates: &[Candidate<P>], current: &[P], count: usize) -> Vec<P> {
    let rank = |peer: P| current.iter().position(|&steward| steward == peer);
    let score = |candidate: &Candidate<P>| {
        probability(candidate.availability) + rank(candidate.peer).map_or(0.0, |_| HYSTERESIS)
    };
    let mut ranked: Vec<_> = candidates.iter().collect();
    ranked.sort_by(|a, b| score(b).total_cmp(&score(a)).then(a.peer.cmp(&b.peer)));
    let mut stewards = Vec::new();
    for candidate in ranked {
        if stewards.len() < count && !stewards.contains(&candidate.peer) {
            stewards.push(candidate.peer);
        }
    }
    // Those who stay keep their order, so that peers with an older list still agree on who acts.
    stewards.sort_by_key(|&peer| rank(peer).unwrap_or(usize::MAX));
    stewards
}

/// The steward that should repair now: the first that is online, and none while the owner is.
pub fn acting_steward<P: Copy>(succession: &[P], owner_online: bool, online: impl Fn(P) -> bool) -> Option<P> {
    if owner_online {
        return None;
    }
    succession.iter().copied().find(|&steward| online(steward))
}
