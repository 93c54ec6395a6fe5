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

impl Retention {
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
