//! Weekly tables: what they learn, what they forget, and how far they believe a machine's own word.

use p2pfs_policy::{Attendance, SLOT_SECONDS, WEEK_SLOTS, Week};
use rand::{RngExt, SeedableRng};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
const WEEK: u64 = 7 * DAY;
const MONDAY: u64 = 2800 * WEEK + 4 * DAY;

/// `seen` is given the seconds since the first Monday, and says `None` while the observer is off.
fn watch(weeks: u64, mut seen: impl FnMut(u64) -> Option<bool>) -> Attendance {
    let mut attendance = Attendance::default();
    for time in (0..weeks * WEEK).step_by(SLOT_SECONDS as usize) {
        seen(time).into_iter().for_each(|on| attendance.note(MONDAY + time, on));
    }
    attendance
}

fn by_day(time: u64) -> bool {
    (8..20).contains(&(time % DAY / HOUR))
}

fn table(on: impl Fn(u64) -> bool) -> Week {
    Week::from_fn(|slot| f64::from(on(slot as u64 * SLOT_SECONDS)))
}

fn at(week: &Week, day: usize, hour: usize) -> f32 {
    week.hours()[day * 24 + hour]
}

#[test]
fn strict_hours_are_kept_with_their_weekend() {
    let week = watch(3, |time| Some(by_day(time) && time % WEEK < 5 * DAY)).week(MONDAY + 3 * WEEK, 0.5, None);
    assert!(at(&week, 0, 8) > 0.9 && at(&week, 4, 19) > 0.9);
    assert!(at(&week, 0, 7) < 0.1 && at(&week, 5, 12) < 0.1);
    assert_eq!(week.slots().count(), WEEK_SLOTS);
}

#[test]
fn chance_is_shrunk_to_the_mean() {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let week = watch(3, |_| Some(rng.random_bool(0.3))).week(MONDAY + 3 * WEEK, 0.3, None);
    assert!(week.slots().all(|odds| (odds - 0.3).abs() < 0.1));
}

#[test]
fn recent_days_count_more() {
    let mean = |on: fn(u64) -> bool| watch(4, |time| Some(on(time))).week(MONDAY + 4 * WEEK, 0.5, None).mean();
    assert!(mean(|time| time >= 2 * WEEK) > 0.75 && mean(|time| time < 2 * WEEK) < 0.25);
}

#[test]
fn similarity_is_the_time_on_together() {
    let (day, night) = (table(by_day), table(|time| !by_day(time)));
    assert_eq!([day.similarity(&day), day.similarity(&night), day.similarity(&Week::flat(1.0))], [0.5, 0.0, 0.5]);
}

#[test]
fn a_report_fills_unwatched_hours_only_as_far_as_it_was_true_of_watched_ones() {
    let (now, night) = (MONDAY + 3 * WEEK, table(|time| !by_day(time)).report());
    let never_seen = watch(3, |time| by_day(time).then_some(false));
    let honest = never_seen.week(now, 0.1, Some(&night));
    assert!(at(&honest, 2, 2) > 0.9 && at(&honest, 2, 12) < 0.05);
    let boast = Week::flat(1.0).report();
    assert!(never_seen.week(now, 0.1, Some(&boast)).mean() < 0.05);
    assert!(Attendance::default().week(now, 0.6, Some(&boast)).mean() < 0.61);
    assert_eq!(postcard::to_stdvec(&boast).unwrap().len(), 168);
}

#[test]
fn a_wrong_clock_erases_little_and_the_record_stays_bounded() {
    let mut attendance = watch(20, |time| Some(by_day(time)));
    assert!(attendance.watched() <= 6 * WEEK);
    for time in [0, u64::MAX] {
        attendance.note(time, false);
        assert!((0.0..=1.0).contains(&attendance.week(time, f64::NAN, None).mean()));
    }
    attendance.note_absence(0, MONDAY + 20 * WEEK);
    assert!(at(&attendance.week(MONDAY + 20 * WEEK, 0.5, None), 3, 12) > 0.9);
}
