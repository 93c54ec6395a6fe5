//! Choosing among peers: for fragments, as stewards and for heartbeats.

use std::collections::BTreeSet;

use p2pfs_policy::{Candidate, Code, Heartbeats, acting_steward, choose_holders, choose_stewards, fresh_indices};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

const CODE: Code = Code { data: 2, fragments: 4 };

fn rng() -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(3)
}

fn candidate(peer: usize, free: u64, availability: f64) -> Candidate<usize> {
    Candidate { peer, free, availability }
}

#[test]
fn holders_are_distinct_and_have_room() {
    let candidates =
        [(0, 5), (1, 10), (1, 10), (2, u64::MAX), (3, u64::MAX)].map(|(peer, free)| candidate(peer, free, 1.0));
    let mut chosen = choose_holders(&candidates, 10, usize::MAX, &mut rng());
    chosen.sort();
    assert_eq!(chosen, [1, 2, 3]);
}

#[test]
fn load_follows_free_space() {
    let (candidates, rng) = ([candidate(0, 100, 1.0), candidate(1, 300, 1.0)], &mut rng());
    let to_roomier: usize = (0..1000).map(|_| choose_holders(&candidates, 1, 1, rng)[0]).sum();
    assert!((700..800).contains(&to_roomier));
}

#[test]
fn a_first_upload_takes_the_low_indices_in_order() {
    assert_eq!(fresh_indices(CODE, &[1], 9, true, &mut rng()), [0, 2, 3]);
}

#[test]
fn a_repair_takes_high_indices_until_they_run_out() {
    let rng = &mut rng();
    let first = fresh_indices(CODE, &[], 3, false, rng);
    assert!(first.iter().all(|&index| index >= 4));
    assert_ne!(first, fresh_indices(CODE, &[], 3, false, rng));
    let used: Vec<u8> = (1..255).collect();
    assert_eq!(fresh_indices(CODE, &used, 3, false, rng), [255, 0]);
}

#[test]
fn stewards_give_way_only_to_a_clearly_better_peer() {
    let group = |newcomer| {
        [0.5, 0.7, 0.6, newcomer].into_iter().zip(0..).map(|(a, peer)| candidate(peer, 0, a)).collect::<Vec<_>>()
    };
    let stewards = choose_stewards(&group(0.1), &[], 3);
    assert_eq!(stewards, [1, 2, 0]);
    assert_eq!(choose_stewards(&group(0.55), &stewards, 3), stewards);
    assert_eq!(choose_stewards(&group(0.9), &stewards, 3), [1, 2, 3]);
}

#[test]
fn the_first_steward_that_is_on_acts_while_the_owner_is_off() {
    assert_eq!(acting_steward(&[7, 8, 9], true, |_| true), None);
    assert_eq!(acting_steward(&[7, 8, 9], false, |peer| peer != 7), Some(8));
    assert_eq!(acting_steward(&[7, 8, 9], false, |_| false), None);
}

#[test]
fn a_small_group_is_pinged_whole_every_time() {
    let (peers, mut heartbeats) = (Vec::from_iter(0..64), Heartbeats::new());
    for holders in [0, 10, 50, 64] {
        assert_eq!(heartbeats.round(&peers, &peers[..holders]), peers);
    }
}

#[test]
fn a_large_group_is_pinged_in_turn_and_holders_more_often() {
    let (peers, mut heartbeats) = (Vec::from_iter(0..1000), Heartbeats::new());
    let holders = &peers[400..496];
    let rounds: Vec<_> = (0..63).map(|_| heartbeats.round(&peers, holders)).collect();
    assert!(rounds.iter().all(|round| round.len() == 64));
    assert_eq!(BTreeSet::from_iter(rounds.concat()).len(), 1000);
    assert!(rounds.windows(2).all(|pair| holders.iter().all(|holder| pair.concat().contains(holder))));
}
