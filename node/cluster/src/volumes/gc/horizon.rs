//! The rule for when packs may be deleted on the peers.
//!
//! A witness is a peer that would know of a restore. The horizon is the newest generation whose head all witnesses have
//! accepted, and a pack that was marked as unused by then can go.

use p2pfs_proto::identity::NodeId;

#[derive(Clone, Copy)]
pub struct Witness {
    pub peer: NodeId,
    /// That of the newest of the owner's heads which it has accepted.
    pub generation: Option<u64>,
    pub is_gone: bool,
}

/// Which of the `silent` among so many witnesses must still be heard. Those that are presumed gone need not be, unless
/// half are silent: then it may be this node that is cut off.
pub fn still_awaited<T: Copy>(mut silent: Vec<T>, witnesses: usize, is_gone: impl Fn(T) -> bool) -> Vec<T> {
    if silent.len() * 2 < witnesses {
        silent.retain(|&witness| !is_gone(witness));
    }
    silent
}

/// The witnesses to wait for before a pack that was marked in `generation` can be deleted.
pub fn awaited(witnesses: &[Witness], generation: u64) -> Vec<NodeId> {
    let silent = witnesses.iter().filter(|witness| witness.generation < Some(generation)).collect();
    still_awaited(silent, witnesses.len(), |witness| witness.is_gone).iter().map(|witness| witness.peer).collect()
}

/// The newest generation for which nobody is awaited.
pub fn horizon(witnesses: &[Witness]) -> Option<u64> {
    let reached: std::collections::BTreeSet<u64> = witnesses.iter().filter_map(|witness| witness.generation).collect();
    reached.into_iter().rev().find(|&generation| awaited(witnesses, generation).is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn horizon_of(states: &[(Option<u64>, bool)]) -> Option<u64> {
        let witness = |(&(generation, is_gone), id)| Witness { peer: NodeId([id; 32]), generation, is_gone };
        horizon(&states.iter().zip(0..).map(witness).collect::<Vec<_>>())
    }

    #[test]
    fn the_slowest_living_witness_sets_the_horizon() {
        assert_eq!(horizon_of(&[]), None);
        assert_eq!(horizon_of(&[(Some(9), false), (Some(9), false), (Some(4), false)]), Some(4));
        assert_eq!(horizon_of(&[(Some(9), false), (Some(9), false), (None, false)]), None);
    }

    #[test]
    fn witnesses_that_are_presumed_gone_are_passed_over_only_while_they_are_a_minority() {
        assert_eq!(horizon_of(&[(Some(9), false), (Some(9), false), (Some(4), true)]), Some(9));
        assert_eq!(horizon_of(&[(Some(9), false), (Some(4), true)]), Some(4));
        assert_eq!(horizon_of(&[(Some(9), false), (None, true), (None, true)]), None);
    }
}
