//! Where new fragments go, and which fragments they are.

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use crate::code::Code;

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
