//! No input makes a policy panic, or give a number that its caller cannot use.

use p2pfs_policy::{
    Budget, Churn, Code, Dispersal, Estimate, Hazard, Holder, Odds, Planner, Priors, RepairPolicy, Site, SteadyState,
    Watch, choose_code, fragments_for, fresh_indices, least_fragments,
};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

fn number(rng: &mut impl Rng) -> f64 {
    *[f64::NAN, f64::NEG_INFINITY, -1.0, 0.0, 5e-324, 1e-3, 0.5, 1.0, 60.0, 1e9, f64::MAX, f64::INFINITY]
        .choose(rng)
        .unwrap()
}

fn count(rng: &mut impl Rng) -> usize {
    *[0, 1, 2, 3, 8, 257, usize::MAX].choose(rng).unwrap()
}

fn code(rng: &mut impl Rng) -> Code {
    Code { data: count(rng), fragments: count(rng) }
}

fn policy(rng: &mut impl Rng) -> RepairPolicy {
    use RepairPolicy::{Default, Eager, Protector, Sampled, Threshold};
    *[Default, Protector, Eager, Threshold(count(rng)), Sampled(count(rng))].choose(rng).unwrap()
}

fn repeat(times: usize, mut check: impl FnMut(&mut ChaCha8Rng)) {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    (0..times).for_each(|_| check(&mut rng));
}

#[track_caller]
fn assert_probability(odds: f64) {
    assert!((0.0..=1.0).contains(&odds), "{odds}");
}

#[test]
fn a_watch_gives_probabilities() {
    repeat(1000, |rng| {
        let mut watch =
            Watch::new(Priors { mttf: number(rng), mttr: number(rng), lifetime: number(rng), learn: rng.random() });
        for _ in 0..30 {
            let peer = rng.random_range(0..3);
            match rng.random_range(0..10) {
                0 => watch.forget(peer),
                1 => watch.resume(number(rng)),
                2..6 => watch.advance(number(rng)),
                _ => watch.saw(peer, rng.random()),
            }
            let standing = watch.standing(peer);
            assert!(standing.downtime.is_finite());
            assert_probability(standing.gone);
            assert_probability(standing.availability);
            assert_probability(watch.group_availability());
            assert!(watch.churn().lifetime > 0.0 && watch.churn().detection.is_finite());
        }
    });
}

#[test]
fn verdicts_are_within_bounds() {
    repeat(3000, |rng| {
        let holders: Vec<_> = (0..count(rng).min(2000))
            .map(|_| Holder { index: rng.random(), online: rng.random_bool(0.1), gone: number(rng) })
            .collect();
        let code = code(rng);
        let verdict = policy(rng).judge(code, &holders, rng.random(), rng);
        assert!(verdict.replace <= code.fragments && verdict.urgency.is_finite());
        assert!(verdict.trim.is_none_or(|position| holders[position].online));
        assert_probability(Estimate::of(code.data, &holders).loss_probability);
        assert!(fresh_indices(code, &[], count(rng), rng.random(), rng).len() <= 256);
    });
}

#[test]
fn codes_are_usable() {
    repeat(500, |rng| {
        let (availability, target) = (number(rng), number(rng));
        assert_probability(code(rng).availability(availability));
        assert!(least_fragments(count(rng), availability, target).is_none_or(|n| n <= 256));
        assert!((1..=256).contains(&fragments_for(count(rng), count(rng), availability, target)));
        let chosen = choose_code(count(rng), availability, target);
        assert!(chosen.is_none_or(|code| (1..=code.fragments).contains(&code.data)));
    });
}

#[test]
fn plans_are_usable_and_their_odds_are_probabilities() {
    repeat(300, |rng| {
        let [lifetime, availability, uptime, detection, hurried_detection] = std::array::from_fn(|_| number(rng));
        let churn = Churn { lifetime, availability, uptime, detection, hurried_detection };
        let hazard = Hazard { churn, peers: count(rng), interval: number(rng) };
        let sites = Dispersal::of((0..count(rng).min(9)).map(|_| Some(Site(rng.random_range(0..3)))));
        let planner = Planner { hazard, sites, packs: count(rng), target: number(rng), loss_target: number(rng) };
        assert!(planner.with_more_peers(1).choose().is_some_and(|code| (1..=code.fragments).contains(&code.data)));
        let (code, upkeep) = (code(rng), planner.upkeep(policy(rng), count(rng)));
        assert_probability(planner.loss_per_year(code, &upkeep));
        assert!(upkeep.judge(code, &[], rng.random(), rng).replace <= 256);
        let mut odds = Odds::new(hazard);
        odds.add(code, &upkeep, &planner.sites);
        odds.add_present_state(code, &upkeep, &[]);
        assert_probability(odds.per_year());
    });
}

#[test]
fn steady_states_are_finite() {
    repeat(20_000, |rng| {
        if let Some(state) = SteadyState::of(policy(rng), code(rng), number(rng), number(rng)) {
            assert!(state.mean_live.is_finite() && state.repairs_per_round.is_finite());
            assert_probability(state.below_k_probability);
        }
    });
}

#[test]
fn waits_fit_a_duration() {
    repeat(1000, |rng| {
        let mut budget = Budget::new(Some(number(rng)));
        for _ in 0..5 {
            let wait = budget.spend(count(rng) as u64, number(rng));
            assert!(std::time::Duration::try_from_secs_f64(wait).is_ok(), "{wait}");
            budget.set_rate(Some(number(rng)));
        }
    });
}
