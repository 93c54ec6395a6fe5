//! The odds of loss, and the codes and upkeep that follow from them.

use p2pfs_policy::{
    Churn, Code, DEFAULT_LOSS_TARGET, Dispersal, Hazard, Holder, Odds, Planner, Priors, RepairPolicy, Site, Upkeep,
    Watch, YEAR,
};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

const DAY: f64 = 86_400.0;
const RELIABLE: Priors = Priors { mttf: 49.0 * DAY, mttr: DAY, lifetime: 2.0 * YEAR, learn: false };

fn code(data: usize, fragments: usize) -> Code {
    Code { data, fragments }
}

fn planner(priors: Priors, peers: usize) -> Planner {
    let hazard = Hazard { churn: Watch::<u8>::new(priors).churn(), peers, interval: 300.0 };
    Planner { hazard, sites: Dispersal::default(), packs: 0, target: 0.99, loss_target: DEFAULT_LOSS_TARGET }
}

fn fixed() -> Upkeep {
    Upkeep::fixed(RepairPolicy::Default)
}

/// So many holders that are on, and then so many that are known to be dead.
fn holders(on: usize, dead: usize) -> Vec<Holder> {
    (0..on + dead)
        .map(|index| Holder { index: index as u8, online: index < on, gone: f64::from(index >= on) })
        .collect()
}

#[test]
fn two_copies_are_lost_as_often_as_the_textbook_says() {
    // A mirror with a mean life of L and a repair time of R loses data at the rate 2R / L².
    let (lifetime, repair) = (3.0 * YEAR, 5.0 * DAY);
    let churn = Churn { lifetime, availability: 1.0, uptime: lifetime, detection: repair, hurried_detection: repair };
    let mut odds = Odds::new(Hazard { churn, peers: 2, interval: 0.0 });
    odds.add(code(1, 2), &fixed(), &Dispersal::default());
    let textbook = 2.0 * repair * YEAR / (lifetime * lifetime);
    assert!((odds.per_year() / textbook - 1.0).abs() < 0.01, "{} against {textbook}", odds.per_year());
}

#[test]
fn more_sets_of_holders_raise_the_odds_until_the_group_has_no_others() {
    let of_sets = |sets| {
        let mut odds = Odds::new(planner(RELIABLE, 8).hazard);
        (0..sets).for_each(|_| odds.add(code(2, 4), &fixed(), &Dispersal::default()));
        odds.per_year()
    };
    assert!(of_sets(2) > 1.9 * of_sets(1) && of_sets(2) < 2.0 * of_sets(1));
    // Any three deaths lose a pack then. Eight peers have 56 such triples, and one set of holders has 4.
    assert!((of_sets(5000) / of_sets(1) - 14.0).abs() < 0.5);
}

#[test]
fn a_site_counts_as_one_failure() {
    let at = |sites: [u64; 6]| {
        let mut odds = Odds::new(planner(RELIABLE, 6).hazard);
        odds.add(code(2, 6), &fixed(), &Dispersal::of(sites.map(|site| Some(Site(site)))));
        odds.per_year()
    };
    assert!(at([1, 1, 2, 2, 3, 3]) > 100.0 * at([1, 2, 3, 4, 5, 6]));
    assert!(at([1, 1, 1, 2, 2, 2]) > 10.0 * at([1, 1, 2, 2, 3, 3]));
    assert!(at([1, 1, 1, 1, 1, 2]) > 0.04);
}

#[test]
fn holders_that_are_dead_already_raise_the_odds() {
    let with_dead = |dead| {
        let mut odds = Odds::new(planner(RELIABLE, 8).hazard);
        odds.add(code(4, 8), &fixed(), &Dispersal::default());
        odds.add_present_state(code(4, 8), &fixed(), &holders(8 - dead, dead));
        odds.per_year()
    };
    assert!(with_dead(0) < 1e-4 && with_dead(4) > 0.01);
    assert_eq!(with_dead(5), 1.0);
}

#[test]
fn the_chosen_code_meets_both_targets_wherever_copies_on_every_peer_do() {
    for peers in [3, 5, 7, 10, 16, 33, 200] {
        for (on, off, years) in [(200.0, 0.1, 10.0), (49.0, 1.0, 1.0), (27.0, 3.0, 5.0), (1.0, 1.0, 3.0)] {
            for loss_target in [1e-2, 1e-4, 1e-7] {
                let priors = Priors { mttf: on * DAY, mttr: off * DAY, lifetime: years * YEAR, learn: false };
                let planner = Planner { loss_target, ..planner(priors, peers) };
                let (chosen, copies) = (planner.choose().unwrap(), code(1, (peers - 1).min(32)));
                let case = format!("{chosen} for {peers} peers, {priors:?} and {loss_target}");
                assert!(chosen.fragments <= peers, "{case}");
                if planner.loss_per_year(copies, &fixed()) <= loss_target {
                    assert!(planner.loss_when_topped_up(chosen) <= loss_target, "{case}");
                }
                if copies.availability(priors.availability()) >= 0.995 {
                    assert!(chosen.availability(priors.availability()) >= 0.99, "{case}");
                }
            }
        }
    }
}

#[test]
fn a_group_that_is_too_small_gets_its_safest_code_and_gains_from_one_more_peer() {
    let small = Planner { loss_target: 1e-5, ..planner(RELIABLE, 3) };
    assert_eq!(small.choose(), Some(code(1, 3)));
    assert!(!small.is_within_reach() && small.with_more_peers(1).is_within_reach());
}

#[test]
fn four_peers_avoid_whole_copies_by_giving_up_a_silent_holder_sooner() {
    let (four, rng) = (planner(Priors::default(), 4), &mut ChaCha8Rng::seed_from_u64(1));
    assert_eq!(four.choose(), Some(code(2, 4)));
    assert!(four.loss_when_topped_up(code(2, 4)) <= 1e-4 && four.loss_per_year(code(2, 4), &fixed()) > 1e-4);
    let mut replaces = |upkeep: Upkeep, gone| {
        let mut holders = holders(3, 1);
        holders[3].gone = gone;
        upkeep.judge(code(2, 4), &holders, false, rng).replace > 0
    };
    let hurried = four.upkeep(RepairPolicy::Default, 2);
    assert!(replaces(hurried, 0.4) && !replaces(hurried, 0.3) && !replaces(fixed(), 0.4));
}

#[test]
fn a_repair_adds_headroom_which_is_kept_and_spares_the_next_repairs() {
    let (planner, rng) = (planner(RELIABLE, 20), &mut ChaCha8Rng::seed_from_u64(1));
    let chosen = planner.choose().unwrap();
    let (upkeep, n) = (planner.upkeep(RepairPolicy::Default, chosen.data), chosen.fragments);
    let top = upkeep.top(chosen);
    let mut judge = |upkeep: Upkeep, on, dead| upkeep.judge(chosen, &holders(on, dead), false, rng);
    assert!(top >= n + 2);
    assert_eq!(judge(upkeep, n - 1, 1).replace, top - n + 1);
    assert_eq!((judge(upkeep, n, top - n).replace, judge(upkeep, top, 0).trim), (0, None));
    assert!(judge(upkeep, top + 2, 0).trim.is_some());
    assert_eq!(judge(fixed(), n - 1, 1).replace, 1);
}

#[test]
fn a_thin_pack_is_topped_up_unless_its_code_is_fixed() {
    let (planner, rng) = (planner(RELIABLE, 20), &mut ChaCha8Rng::seed_from_u64(1));
    let (thin, upkeep) = (code(8, 10), planner.upkeep(RepairPolicy::Default, 8));
    let present = 10 + upkeep.judge(thin, &holders(10, 0), false, rng).replace;
    let topped_up = code(8, upkeep.settle(thin, 10, present));
    assert!(planner.loss_per_year(thin, &upkeep) > 0.01 && planner.loss_per_year(topped_up, &upkeep) <= 1e-4);
    assert_eq!((fixed().judge(thin, &holders(10, 0), true, rng).replace, fixed().settle(thin, 10, 14)), (0, 10));
}

#[test]
fn the_rate_of_deaths_is_learned_and_survives_saving() {
    let mut watch = Watch::new(Priors::default());
    (0..20).for_each(|peer| watch.saw(peer, true));
    // One of twenty dies every 18 days, so that a machine lasts a year.
    for dead in 0..60 {
        watch.saw(dead, false);
        watch.saw(dead + 20, true);
        (0..18).for_each(|_| watch.advance(DAY));
    }
    let years = watch.churn().lifetime / YEAR;
    assert!((0.9..1.3).contains(&years), "{years}");
    let mut loaded: Watch<u32> = postcard::from_bytes(&postcard::to_stdvec(&watch).unwrap()).unwrap();
    loaded.set_turnover(watch.turnover());
    assert_eq!(loaded.churn(), watch.churn());
}

#[test]
fn a_group_that_keeps_office_hours_believes_a_death_about_as_soon_by_the_calendar() {
    let days_until_believed = |is_on: fn(u32) -> bool| {
        let mut watch = Watch::new(Priors { learn: false, ..Priors::default() });
        (0..3).for_each(|peer| watch.saw(peer, true));
        watch.saw(2, false);
        let believed = (9..2400).find(|&hour| {
            if is_on(hour) {
                (0..2).for_each(|peer| watch.saw(peer, true));
                watch.advance(3600.0);
            } else {
                watch.resume(3600.0);
            }
            watch.standing(2).gone > 0.75
        });
        f64::from(believed.unwrap()) / 24.0
    };
    let (always, office) =
        (days_until_believed(|_| true), days_until_believed(|hour| (9..17).contains(&(hour % 24)) && hour % 168 < 120));
    assert!(office >= always && office < always + 3.0, "{office} against {always}");
}
