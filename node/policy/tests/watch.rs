//! What a watch concludes from what it sees.

use p2pfs_policy::{GONE_AFTER, Priors, Watch};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const HOUR: f64 = 3600.0;
const DAY: f64 = 24.0 * HOUR;
const QUICK: Priors = Priors { mttf: 60.0, mttr: 10.0, lifetime: HOUR, learn: true };
const FILE_SHARING: Priors = Priors { mttf: 4.6 * HOUR, mttr: 12.3 * HOUR, lifetime: 58.0 * DAY, learn: false };

fn all_on(priors: Priors, peers: u32) -> Watch<u32> {
    let mut watch = Watch::new(priors);
    (0..peers).for_each(|peer| watch.saw(peer, true));
    watch
}

/// The odds that the watch would give a peer that went off now and stayed away for `silence`.
fn gone_after(watch: &Watch<u32>, silence: f64) -> f64 {
    let (mut watch, witness, leaver) = (watch.clone(), u32::MAX, u32::MAX - 1);
    watch.saw(witness, true);
    watch.saw(leaver, true);
    watch.saw(leaver, false);
    watch.advance(silence);
    watch.standing(leaver).gone
}

/// Watches file-sharing peers from the default priors, for `hours` of each day. Returns the watch, and for each
/// time that it judged a silent peer, its odds and whether the peer was really dead.
fn observe(hours: u32, days: u32) -> (Watch<u32>, Vec<(f64, bool)>) {
    let rng = &mut ChaCha8Rng::seed_from_u64(7);
    let mut watch = Watch::new(Priors::default());
    let mut living: Vec<(u32, bool)> = (0..300).map(|peer| (peer, true)).collect();
    let mut dead = Vec::new();
    let mut judgements = Vec::new();
    for hour in 0..days * 24 {
        for (peer, online) in &mut living {
            *online ^= rng.random_bool(HOUR / if *online { FILE_SHARING.mttf } else { FILE_SHARING.mttr });
            if *online && rng.random_bool(FILE_SHARING.permanent_share() * HOUR / FILE_SHARING.mttf) {
                dead.push(std::mem::replace(peer, 300 + dead.len() as u32));
            }
        }
        if hour % 24 >= hours {
            watch.resume(HOUR);
            continue;
        }
        dead.iter().for_each(|&peer| watch.saw(peer, false));
        living.iter().for_each(|&(peer, online)| watch.saw(peer, online));
        watch.advance(HOUR);
        if hour > days * 12 {
            let silent = living.iter().filter(|(_, online)| !online);
            judgements.extend(silent.map(|&(peer, _)| (watch.standing(peer).gone, false)));
            judgements.extend(dead.iter().map(|&peer| (watch.standing(peer).gone, true)));
        }
    }
    (watch, judgements)
}

#[test]
fn without_history_the_odds_are_protectors_formula() {
    for learn in [false, true] {
        let watch = Watch::new(Priors { learn, ..QUICK });
        for silence in [1.0, 10.0, 40.0, 100.0] {
            let p = 70.0 / HOUR;
            let expected = p / (p + (1.0 - p) * f64::exp(-silence / 10.0));
            let tolerance = if learn { 0.02 } else { 1e-12 };
            assert!((gone_after(&watch, silence) - expected).abs() < tolerance);
        }
    }
}

#[test]
fn thirty_days_of_silence_count_as_gone() {
    assert_eq!(gone_after(&Watch::new(Priors::default()), GONE_AFTER), 1.0);
}

#[test]
fn the_model_is_learned_from_wrong_priors() {
    let (learned, _) = observe(24, 120);
    let truth = Watch::new(FILE_SHARING);
    for hours in [6.0, 24.0, 48.0, 72.0, 120.0] {
        let error = gone_after(&learned, hours * HOUR) - gone_after(&truth, hours * HOUR);
        assert!(error.abs() < 0.1, "off by {error} at {hours} hours");
    }
    assert!((learned.group_availability() - FILE_SHARING.availability()).abs() < 0.02);
}

#[test]
fn a_part_time_observer_learns_odds_that_come_true() {
    let (watch, judgements) = observe(8, 240);
    for band in [0.0..0.2, 0.2..0.8, 0.8..1.1] {
        let within = || judgements.iter().filter(|(gone, _)| band.contains(gone));
        let expected: f64 = within().map(|(gone, _)| gone).sum();
        let dead = within().filter(|(_, dead)| *dead).count();
        let error = (expected - dead as f64) / within().count() as f64;
        assert!(error.abs() < 0.1, "off by {error} in {band:?}");
    }
    assert!((watch.group_availability() - FILE_SHARING.availability()).abs() < 0.02);
}

#[test]
fn an_observer_that_is_mostly_off_still_finds_a_dead_peer() {
    let mut watch = all_on(QUICK, 2);
    for _ in 0..40 {
        watch.resume(DAY);
        watch.saw(0, true);
        watch.advance(2.0);
    }
    assert!(watch.standing(1).gone > 0.95);
}

#[test]
fn the_observers_absence_is_no_evidence() {
    let mut watch = all_on(QUICK, 3);
    watch.saw(2, false);
    watch.advance(20.0);
    let before = watch.standing(2);
    watch.resume(100.0 * DAY);
    assert!(!watch.standing(0).online);
    assert_eq!(watch.standing(0).gone, 0.0);
    assert_eq!(watch.standing(2).gone, before.gone);
    assert_eq!(watch.standing(2).downtime, 20.0 + 100.0 * DAY);
}

#[test]
fn being_cut_off_is_no_evidence() {
    let mut watch = all_on(QUICK, 3);
    watch.advance(100.0);
    let availability = watch.group_availability();
    (0..3).for_each(|peer| watch.saw(peer, false));
    watch.advance(100.0 * DAY);
    assert_eq!(watch.standing(1).gone, 0.0);
    assert_eq!(watch.group_availability(), availability);
}

#[test]
fn a_group_that_comes_back_one_by_one_raises_no_suspicion() {
    let mut watch = all_on(QUICK, 10);
    watch.advance(100.0);
    watch.resume(DAY);
    for peer in 0..10 {
        watch.saw(peer, true);
        watch.advance(5.0);
        assert_eq!(watch.standing(9).gone, 0.0);
    }
}

#[test]
fn short_outages_do_not_make_a_long_one_look_like_a_death() {
    let mut watch = all_on(Priors::default(), 2);
    let before = gone_after(&watch, 7.0 * DAY);
    for _ in 0..200 {
        watch.saw(1, false);
        watch.advance(15.0 * HOUR);
        watch.saw(1, true);
        watch.advance(9.0 * HOUR);
    }
    assert!((gone_after(&watch, 7.0 * DAY) - before).abs() < 1e-9);
    assert!(watch.standing(1).availability < 0.45);
}

#[test]
fn a_new_group_counts_as_nine_tenths_available() {
    assert_eq!(Watch::<u32>::new(Priors::default()).group_availability(), 0.9);
    let mut watch = all_on(Priors::default(), 100);
    watch.advance(HOUR);
    assert!((watch.group_availability() - 0.9).abs() < 0.01);
}

#[test]
fn saying_the_same_again_changes_nothing() {
    let mut watch = all_on(QUICK, 2);
    watch.saw(1, false);
    watch.advance(30.0);
    let before = watch.standing(1);
    watch.add(1);
    watch.saw(1, false);
    watch.saw(0, true);
    assert_eq!(watch.standing(1), before);
}

#[test]
fn a_saved_watch_judges_the_same_and_stays_small() {
    let (watch, _) = observe(24, 20);
    let bytes = postcard::to_stdvec(&watch).unwrap();
    let loaded: Watch<u32> = postcard::from_bytes(&bytes).unwrap();
    assert!(watch.peers().all(|peer| loaded.standing(peer) == watch.standing(peer)));
    assert!(bytes.len() < 2048 + 64 * watch.peers().count());
}

#[test]
fn steady_availability_ignores_the_weekly_round_and_follows_a_real_change() {
    let mut watch = Watch::new(Priors { learn: false, ..Priors::default() });
    watch.saw(0, true);
    let mut week = |hours_on: usize| {
        let hourly = (0..168).map(|hour| {
            watch.saw(1, hour < hours_on);
            watch.advance(3600.0);
            watch.standing(1)
        });
        hourly.collect::<Vec<_>>()
    };
    let swing = |all: Vec<f64>| all.iter().copied().fold(0.0, f64::max) / all.iter().copied().fold(1.0, f64::min);
    let settled = (0..40).map(|_| week(48)).last().unwrap();
    assert!(swing(settled.iter().map(|it| it.availability).collect()) > 1.1);
    assert!(swing(settled.iter().map(|it| it.steady_availability).collect()) < 1.001);
    let later = (0..20).map(|_| week(160)).last().unwrap();
    assert!(settled[0].steady_availability < 0.4 && later[0].steady_availability > 0.8);
}
