//! Estimates, and the verdicts that follow from them.

use p2pfs_policy::{Code, Estimate, Estimator, Holder, Method, Priors, RepairPolicy, Rule, Verdict, Watch};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

const DAY: f64 = 86_400.0;
const CODE: Code = Code { data: 4, fragments: 8 };

/// `online` holders that answer, then silent ones with these odds of being gone.
fn holders(online: usize, silent: &[f64]) -> Vec<Holder> {
    let states = std::iter::repeat_n((true, 0.0), online).chain(silent.iter().map(|&gone| (false, gone)));
    states.zip(0..).map(|((online, gone), index)| Holder { index, online, gone }).collect()
}

fn judge(policy: RepairPolicy, code: Code, holders: &[Holder], cached: bool) -> Verdict {
    policy.judge(code, holders, cached, &mut ChaCha8Rng::seed_from_u64(1))
}

/// Keeps `away` of a pack's holders off for `time`, judging it `checks` times. Returns the size of each repair.
fn repairs(priors: Priors, code: Code, away: usize, time: f64, checks: u32, cached: bool) -> Vec<usize> {
    let mut watch = Watch::new(priors);
    (0..100).for_each(|peer| watch.saw(peer, true));
    (0..away).for_each(|peer| watch.saw(peer, false));
    let mut made = Vec::new();
    for _ in 0..checks {
        watch.advance(time / f64::from(checks));
        let holder = |peer| {
            let standing = watch.standing(peer);
            Holder { index: peer as u8, online: standing.online, gone: standing.gone }
        };
        let holders: Vec<_> = (0..code.fragments + made.iter().sum::<usize>()).map(holder).collect();
        let verdict = judge(RepairPolicy::Default, code, &holders, cached);
        made.extend(Some(verdict.replace).filter(|&count| count > 0));
    }
    made
}

fn quick_priors() -> impl Iterator<Item = (Priors, bool)> {
    let times = [(10.0, 600.0), (30.0, 600.0), (10.0, 3600.0), (30.0, 58.0 * DAY)];
    let flags = [(false, false), (false, true), (true, false), (true, true)];
    times.into_iter().flat_map(move |(mttr, lifetime)| {
        flags.map(|(learn, cached)| (Priors { mttf: 60.0, mttr, lifetime, learn }, cached))
    })
}

#[test]
fn the_exact_estimate_agrees_with_a_sum_over_subsets() {
    let silent = [0.1, 0.35, 0.6, 0.8, 0.97];
    let mut mass = [0.0; 8];
    for subset in 0..32_u32 {
        let odds = |(bit, gone): (usize, &f64)| if subset >> bit & 1 == 1 { 1.0 - gone } else { *gone };
        mass[2 + subset.count_ones() as usize] += silent.iter().enumerate().map(odds).product::<f64>();
    }
    let estimate = Estimate::of(4, &holders(2, &silent));
    assert_eq!(estimate.online, 2);
    assert!(mass.iter().all(|&other| other <= mass[estimate.remaining]));
    assert!((estimate.loss_probability - mass[..4].iter().sum::<f64>()).abs() < 1e-12);
    assert!((estimate.mean - (7.0 - silent.iter().sum::<f64>())).abs() < 1e-12);
}

#[test]
fn the_hybrid_estimator_turns_approximate_above_seven_fragments() {
    let silent = [0.01, 0.02, 0.7];
    let estimate = |method, online| Estimator { method, rule: Rule::Map }.estimate(1, &holders(online, &silent));
    // Protector's equation 10: the mode of a binomial with the mean odds.
    let mode = (4.0 * (1.0 - silent.iter().sum::<f64>() / 3.0)) as usize;
    assert_eq!(estimate(Method::Approximate, 4).remaining, 4 + mode);
    assert_ne!(estimate(Method::Exact, 4).remaining, 4 + mode);
    assert_eq!(estimate(Method::Hybrid, 4), estimate(Method::Exact, 4));
    assert_eq!(estimate(Method::Hybrid, 5), estimate(Method::Approximate, 5));
}

#[test]
fn the_rules_differ_on_a_skewed_distribution() {
    let estimate = |rule, gone| Estimator { method: Method::Exact, rule }.estimate(1, &holders(0, &[gone; 10]));
    let all = |gone| [Rule::Map, Rule::Median, Rule::Mean].map(|rule| estimate(rule, gone).remaining);
    assert_eq!(all(0.08), [10, 9, 9]);
    assert_eq!(all(0.06), [10, 10, 9]);
}

#[test]
fn two_holders_of_one_index_are_one_fragment() {
    let twice = [Holder { index: 3, online: false, gone: 0.5 }; 2];
    assert_eq!(Estimate::of(1, &twice).mean, 0.75);
    assert_eq!(Estimate::of(1, &[holders(1, &[]), holders(1, &[])].concat()).remaining, 1);
}

#[test]
fn three_holders_off_for_the_mean_time_off_cause_no_repair() {
    for (priors, cached) in quick_priors() {
        assert_eq!(repairs(priors, CODE, 3, priors.mttr, 50, cached), [], "{priors:?}");
    }
}

#[test]
fn every_holder_that_stays_away_is_replaced_once() {
    for (priors, cached) in quick_priors() {
        for away in 1..=4 {
            let made = repairs(priors, CODE, away, 20.0 * priors.mttr, 200, cached);
            assert_eq!(made.iter().sum::<usize>(), away, "{priors:?}");
        }
    }
}

#[test]
fn a_weeks_holiday_with_both_weekends_causes_no_repair() {
    for (data, fragments) in [(1, 2), (4, 6), (4, 8), (8, 10), (8, 32)] {
        for away in 1..=fragments {
            let code = Code { data, fragments };
            assert_eq!(repairs(Priors::default(), code, away, 9.7 * DAY, 20, true), []);
        }
    }
}

#[test]
fn judging_more_often_costs_no_more() {
    for away in 1..=4 {
        let made = |checks| repairs(Priors::default(), CODE, away, 30.0 * DAY, checks, false);
        assert_eq!(made(720), made(7200));
    }
}

#[test]
fn fragments_known_to_be_missing_are_made_at_once() {
    for policy in [RepairPolicy::Default, RepairPolicy::Protector, RepairPolicy::Eager] {
        for held in 0..=8 {
            assert_eq!(judge(policy, CODE, &holders(held, &[]), false).replace, 8 - held);
        }
    }
    assert_eq!(judge(RepairPolicy::Default, CODE, &holders(5, &[0.1, 0.1]), false).replace, 1);
}

#[test]
fn a_repair_that_needs_a_download_waits_until_it_is_surer() {
    let holders = holders(7, &[0.8]);
    assert_eq!(judge(RepairPolicy::Default, CODE, &holders, true).replace, 1);
    assert_eq!(judge(RepairPolicy::Default, CODE, &holders, false).replace, 0);
}

#[test]
fn an_endangered_pack_goes_first_and_is_repaired_in_full() {
    let thin = Code { data: 4, fragments: 6 };
    let endangered = judge(RepairPolicy::Default, thin, &holders(4, &[0.45, 0.7]), false);
    let depleted = judge(RepairPolicy::Default, Code { data: 4, fragments: 32 }, &holders(6, &[]), false);
    assert_eq!(endangered.replace, 2);
    assert!(endangered.urgency > 1.0 && depleted.urgency < 1.0);
    assert!(depleted.urgency > judge(RepairPolicy::Default, CODE, &holders(7, &[]), false).urgency);
}

#[test]
fn only_holders_that_answer_justify_a_trim() {
    let trim = |holders: &[Holder]| judge(RepairPolicy::Default, CODE, holders, true).trim;
    assert_eq!(trim(&holders(8, &[0.0, 0.0, 0.0])), None);
    assert_eq!(trim(&holders(9, &[0.0])), Some(8));
    assert_eq!(trim(&[holders(1, &[]), holders(8, &[])].concat()), Some(1));
}

#[test]
fn threshold_repair_waits_and_then_repairs_everything() {
    let replace =
        |online| judge(RepairPolicy::Threshold(5), CODE, &holders(online, &vec![0.0; 8 - online]), true).replace;
    assert_eq!([replace(6), replace(5)], [0, 3]);
}

#[test]
fn policies_read_back_as_they_print() {
    for text in ["default", "protector", "eager", "threshold:16", "sampled:12"] {
        assert_eq!(text.parse::<RepairPolicy>().unwrap().to_string(), text);
    }
    for text in ["", "lazy", "threshold", "sampled:0", "sampled:-1", "threshold:999", "eager:1"] {
        assert!(text.parse::<RepairPolicy>().is_err(), "{text}");
    }
}
