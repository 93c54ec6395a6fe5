//! The choice of k and n.

use p2pfs_policy::{Code, choose_code, fragments_for, least_fragments};

#[test]
fn availability_is_the_exact_binomial() {
    for (data, fragments, peer, expected) in [
        (1, 7, 4.6 / 16.9, 0.8918),
        (6, 32, 4.6 / 16.9, 0.9032),
        (1, 4, 8.5 / 12.0, 0.9928),
        (6, 14, 8.5 / 12.0, 0.9932),
    ] {
        assert!((Code { data, fragments }.availability(peer) - expected).abs() < 5e-5);
        assert_eq!(least_fragments(data, peer, expected - 1e-3), Some(fragments));
    }
}

#[test]
fn rounding_neither_misses_a_target_nor_reaches_certainty() {
    assert_eq!(least_fragments(1, 0.9, 0.99), Some(2));
    assert_eq!(least_fragments(1, 0.999, 1.0), None);
    assert_eq!(least_fragments(3, 1.0, 1.0), Some(3));
}

#[test]
fn one_or_two_peers_get_whole_copies() {
    assert_eq!(choose_code(0, 0.9, 0.99), None);
    for fragments in [1, 2] {
        assert_eq!(choose_code(fragments, 0.9, 0.99), Some(Code { data: 1, fragments }));
        assert_eq!(fragments_for(1, fragments, 0.9, 0.99), fragments);
    }
}

#[test]
fn the_chosen_code_is_the_cheapest_that_fits_and_reaches_the_target() {
    for peers in (3..=40).chain([1000]) {
        for availability in [0.0, 0.3, 0.7, 0.9, 1.0] {
            let widest = (if peers > 6 { peers - 1 } else { peers }).min(32);
            let fitting: Vec<_> =
                (1..=8).flat_map(|data| (data + 2..=widest).map(move |fragments| Code { data, fragments })).collect();
            let chosen = choose_code(peers, availability, 0.99).unwrap();
            assert!(fitting.contains(&chosen));
            for rival in fitting.iter().filter(|code| code.availability(availability) >= 0.99) {
                assert!(chosen.availability(availability) >= 0.99);
                assert!(chosen.overhead() <= rival.overhead());
                assert_eq!(fragments_for(chosen.data, peers, availability, 0.99), chosen.fragments);
            }
        }
    }
}

#[test]
fn an_unreachable_target_gets_the_best_code_worth_its_cost() {
    assert_eq!(choose_code(5, 0.3, 0.99), Some(Code { data: 1, fragments: 5 }));
    assert!(choose_code(100, 0.9, 1.0).unwrap().overhead() < 2.0);
}

#[test]
fn a_pack_is_topped_up_as_the_group_grows() {
    let wanted = [0, 5, 6, 7, 9, 100].map(|peers| fragments_for(4, peers, 0.7, 0.99));
    assert_eq!(wanted, [4, 5, 6, 6, 8, least_fragments(4, 0.7, 0.99).unwrap()]);
}
