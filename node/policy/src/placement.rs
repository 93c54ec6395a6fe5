//! Where new fragments go, and which fragments they are.

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use crate::code::Code;
use crate::sites::{Dispersal, Site};
use crate::utility::Shape;

/// Song and others found that more candidates than this gain nothing...
const CANDIDATES: usize = 15;
/// ...but a wide code needs this many beyond its n, or there is no choice.
const SPARE_CANDIDATES: usize = 7;

/// A peer that could take on a fragment or a duty.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate<P> {
    /// Who it is.
    pub peer: P,
    /// Bytes of its offer that are unused.
    pub free: u64,
    /// The share of the time that it is on.
    pub availability: f64,
}

/// Draws up to `count` distinct peers with room for a fragment, each with odds in proportion to its free space.
///
/// Always taking the emptiest would send every owner's fragments to the same newcomer at once.
pub fn choose_holders<P: Copy + Ord>(
    candidates: &[Candidate<P>],
    fragment_len: u64,
    count: usize,
    rng: &mut impl Rng,
) -> Vec<P> {
    let mut left: Vec<_> = candidates
        .iter()
        .filter(|candidate| candidate.free >= fragment_len.max(1))
        .map(|candidate| (candidate.peer, u128::from(candidate.free)))
        .collect();
    let mut chosen = Vec::new();
    while chosen.len() < count && !left.is_empty() {
        let byte = rng.random_range(0..left.iter().map(|(_, free)| free).sum::<u128>());
        let mut passed = 0;
        let drawn = left.iter().find_map(|&(peer, free)| {
            passed += free;
            (passed > byte).then_some(peer)
        });
        left.retain(|&(peer, _)| Some(peer) != drawn);
        chosen.extend(drawn);
    }
    chosen
}

/// The peers to weigh for `count` places: about 15, drawn by [`choose_holders`].
///
/// A small site might be missed, so up to as many again are drawn from sites that have fewer than k on the list.
pub fn shortlist<P: Copy + Ord>(
    candidates: &[Candidate<P>],
    site: impl Fn(P) -> Option<Site>,
    shape: Shape,
    count: usize,
    rng: &mut impl Rng,
) -> Vec<P> {
    let len = CANDIDATES.max(count.saturating_add(SPARE_CANDIDATES));
    let mut list = choose_holders(candidates, shape.fragment_len, len, rng);
    let sited = candidates.iter().map(|candidate| (*candidate, site(candidate.peer)));
    let mut rest: Vec<_> = sited.filter(|(_, site)| site.is_some()).collect();
    for _ in 0..len.min(rest.len()) {
        let listed = Dispersal::of(list.iter().map(|&peer| site(peer)));
        rest.retain(|(candidate, site)| listed.at(*site) < shape.data && !list.contains(&candidate.peer));
        let scarce: Vec<_> = rest.iter().map(|(candidate, _)| *candidate).collect();
        let Some(drawn) = choose_holders(&scarce, shape.fragment_len, 1, rng).pop() else { break };
        list.push(drawn);
    }
    list
}

/// Up to `count` fragment indices that are not in `used`.
///
/// A first upload takes those below n, in order. A repair draws from n upwards, so that a holder which returns is no
/// duplicate and two repairers rarely make the same fragment. It falls back on the low ones when those run out.
pub fn fresh_indices(code: Code, used: &[u8], count: usize, first_upload: bool, rng: &mut impl Rng) -> Vec<u8> {
    let (low, mut high): (Vec<u8>, Vec<u8>) =
        (0..=u8::MAX).filter(|index| !used.contains(index)).partition(|&index| usize::from(index) < code.fragments);
    let drawn = if first_upload { 0 } else { count.min(high.len()) };
    let (drawn, _) = high.partial_shuffle(rng, drawn);
    drawn.iter().copied().chain(low).take(count).collect()
}
