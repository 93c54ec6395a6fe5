//! When automatic snapshots are taken, and which of them stay.

use std::collections::{BTreeMap, BTreeSet};

const UNITS: [(char, i64); 6] = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400), ('w', 604_800), ('y', 31_557_600)];
const MAX_KEPT: usize = 1000;

/// Such as `24h,7d`: the first snapshot of each of the last 24 hours that have one, and of the last 7 such days.
///
/// Periods without a snapshot do not count, so neither a long absence nor a wrong clock expires anything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Retention(Vec<(usize, i64)>);

impl std::str::FromStr for Retention {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let tier = |text: &str| {
            let (unit, seconds) = UNITS.into_iter().find(|(unit, _)| text.trim().ends_with(*unit))?;
            let count = text.trim().strip_suffix(unit)?.trim().parse().ok()?;
            (1..=MAX_KEPT).contains(&count).then_some((count, seconds))
        };
        let tiers: Option<Vec<_>> = if text == "none" { Some(Vec::new()) } else { text.split(',').map(tier).collect() };
        tiers.filter(|tiers| tiers.iter().map(|(count, _)| count).sum::<usize>() <= MAX_KEPT).map(Self).ok_or_else(
            || format!("write counts of s, m, h, d, w or y, such as 24h,7d,4w, up to {MAX_KEPT} in all, or none"),
        )
    }
}

impl std::fmt::Display for Retention {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let tier = |&(count, period): &(usize, i64)| {
            UNITS.iter().find(|(_, seconds)| *seconds == period).map(|(unit, _)| format!("{count}{unit}"))
        };
        match self.0.is_empty() {
            true => f.write_str("none"),
            false => f.write_str(&self.0.iter().filter_map(tier).collect::<Vec<_>>().join(",")),
        }
    }
}

impl Retention {
    /// The schedule of a new volume: `10m,24h,7d,4w`.
    pub fn standard() -> Self {
        Self(vec![(10, 60), (24, 3600), (7, 86_400), (4, 604_800)])
    }

    /// In seconds. The schedule `none` has no period.
    pub fn shortest_period(&self) -> Option<i64> {
        self.0.iter().map(|&(_, period)| period).min()
    }

    /// Like [`Retention::expired`], for `times` in the order in which the snapshots were taken, whatever the clock said.
    ///
    /// The periods that count are those that were met last, so snapshots that a wrong clock dated in the future age like
    /// any others. It also keeps a period's last snapshot if none followed for a whole period: that state is the result
    /// of somebody's work, and the first changes after the pause must not push it out.
    pub fn expired_in_order(&self, times: &[i64]) -> Vec<usize> {
        let mut kept = BTreeSet::new();
        for &(count, period) in &self.0 {
            let number = |place: usize| times[place].div_euclid(period);
            // A clock that was set back visits a period twice. The first snapshots of its first and last visits stay.
            let mut counted: BTreeMap<i64, [Option<usize>; 3]> = BTreeMap::new();
            for place in (0..times.len()).rev() {
                if counted.len() == count && !counted.contains_key(&number(place)) {
                    continue;
                }
                let [first, first_of_last_visit, before_pause] = counted.entry(number(place)).or_default();
                *first = Some(place);
                if place == 0 || number(place - 1) != number(place) {
                    first_of_last_visit.get_or_insert(place);
                }
                if times.get(place + 1).is_some_and(|next| next.abs_diff(times[place]) >= period.unsigned_abs()) {
                    before_pause.get_or_insert(place);
                }
            }
            kept.extend(counted.into_values().flatten().flatten());
        }
        (0..times.len()).filter(|place| !self.0.is_empty() && !kept.contains(place)).collect()
    }

    /// Whether `now` is in a period that has none of these snapshots. All times are seconds since 1970.
    pub fn is_due(&self, times: &[i64], now: i64) -> bool {
        self.0.iter().any(|&(_, period)| times.iter().all(|time| time.div_euclid(period) != now.div_euclid(period)))
    }

    /// The places in `times` of the snapshots to delete. `none` takes no snapshots, and deletes none either.
    pub fn expired(&self, times: &[i64]) -> Vec<usize> {
        let mut kept = BTreeSet::new();
        for &(count, period) in &self.0 {
            let mut firsts = BTreeMap::new();
            for (place, &time) in times.iter().enumerate() {
                let first = firsts.entry(time.div_euclid(period)).or_insert((time, place));
                *first = (time, place).min(*first);
            }
            kept.extend(firsts.into_values().rev().take(count).map(|(_, place)| place));
        }
        (0..times.len()).filter(|place| !self.0.is_empty() && !kept.contains(place)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_year_of_changes_leaves_the_last_hours_days_and_weeks_and_a_jump_of_the_clock_expires_one_of_each() {
        let retention: Retention = "24h, 7d,4w".parse().unwrap();
        let mut times = Vec::new();
        let mut tick = |now| {
            times.extend(retention.is_due(&times, now).then_some(now));
            retention.expired(&times).into_iter().rev().for_each(|place| _ = times.remove(place));
            times.clone()
        };
        let year = (0..364 * 86_400).step_by(600).map(&mut tick).last().unwrap();
        let hours: Vec<i64> = year.iter().map(|time| 364 * 24 - time / 3600).collect();
        let expected: Vec<i64> = [672, 504, 336, 168, 144, 120, 96, 72, 48].into_iter().chain((1..=24).rev()).collect();
        assert_eq!(hours, expected);
        assert!(tick(9000 * 86_400).len() >= year.len() - 2);
    }

    /// The times that are left after a change at each of `moments`.
    fn left_after(moments: impl IntoIterator<Item = i64>) -> Vec<i64> {
        let (retention, mut times) = (Retention::standard(), Vec::new());
        for now in moments {
            times.extend(retention.is_due(times.last().map_or(&[], std::slice::from_ref), now).then_some(now));
            retention.expired_in_order(&times).into_iter().rev().for_each(|place| _ = times.remove(place));
        }
        times
    }

    fn minutes(from: i64, count: i64) -> impl Iterator<Item = i64> {
        (0..count).map(move |minute| from + minute * 60)
    }

    #[test]
    fn the_state_before_a_pause_outlasts_hours_of_overwriting() {
        let left = left_after(minutes(0, 50).chain(minutes(3 * 86_400, 600)));
        assert!(left.contains(&(49 * 60)), "{left:?}");
        assert!(left_after(minutes(0, 60 * 24 * 40)).len() <= 10 + 24 + 7 + 4);
    }

    #[test]
    fn a_clock_that_was_wrong_neither_stops_snapshots_nor_pushes_out_the_old_ones() {
        const NOW: i64 = 1000 * 604_800;
        for wrong in [0, 2 * NOW] {
            let left = left_after(minutes(NOW, 30).chain(minutes(wrong, 30)).chain(minutes(NOW + 1800, 20)));
            assert!(minutes(NOW + 2400, 10).chain([NOW, NOW + 29 * 60]).all(|time| left.contains(&time)), "{left:?}");
        }
        let flapping = (0..500).map(|step| step % 2 * (NOW + 604_800));
        let left = left_after([NOW].into_iter().chain(flapping));
        assert!(left[0] == NOW && left.len() < 10, "{left:?}");
    }

    #[test]
    fn a_schedule_reads_back_as_it_is_written() {
        assert_eq!(Retention::standard().to_string(), "10m,24h,7d,4w");
        for text in ["none", "2s", "10m,24h,7d,4w,3y"] {
            assert_eq!(text.parse::<Retention>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn none_takes_and_deletes_nothing_and_nonsense_is_refused() {
        let none: Retention = "none".parse().unwrap();
        assert!(!none.is_due(&[], 0) && none.expired(&[1, 2]).is_empty());
        assert!(
            ["", "h", "0h", "-1d", "24", "1h,,2d", "600h,600d", "1.5h"]
                .iter()
                .all(|text| text.parse::<Retention>().is_err())
        );
    }
}
