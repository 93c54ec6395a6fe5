//! Song's availability table: the odds that a machine is on in each five minutes of the week.

use serde::{Deserialize, Serialize};

use crate::distribution::probability;

/// The length of a slot.
pub const SLOT_SECONDS: u64 = 300;
/// The slots of a week. The first starts on Monday at 00:00 UTC.
pub const WEEK_SLOTS: usize = 2016;
/// The hours of a week, counted in the same way.
pub const WEEK_HOURS: usize = 168;

const HOUR_SLOTS: usize = WEEK_SLOTS / WEEK_HOURS;

/// When a machine can be expected to be on.
#[derive(Clone, Debug, PartialEq)]
pub struct Week {
    /// A node keeps a table for each peer, so the slots are held in 255ths.
    slots: [u8; WEEK_SLOTS],
    hours: [f32; WEEK_HOURS],
    worst_hour: f32,
}

/// A machine's own table as it tells it to others: a byte for each hour, 168 in all. Any bytes are a valid report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WeekReport([[u8; 24]; 7]);

fn to_byte(odds: f64) -> u8 {
    (odds * 255.0).round() as u8
}

fn from_byte(byte: u8) -> f64 {
    f64::from(byte) / 255.0
}

impl Week {
    /// A table with the given odds in each slot.
    pub fn from_fn(odds: impl Fn(usize) -> f64) -> Self {
        let mut week = Self { slots: [0; WEEK_SLOTS], hours: [0.0; WEEK_HOURS], worst_hour: 0.0 };
        for slot in 0..WEEK_SLOTS {
            let odds = probability(odds(slot));
            week.slots[slot] = to_byte(odds);
            week.hours[slot / HOUR_SLOTS] += odds as f32;
        }
        week.hours.iter_mut().for_each(|sum| *sum /= HOUR_SLOTS as f32);
        week.worst_hour = week.hours.iter().copied().fold(1.0, f32::min);
        week
    }

    /// A machine that keeps no particular hours.
    pub fn flat(availability: f64) -> Self {
        Self::from_fn(|_| availability)
    }

    /// The odds in each slot, from Monday at 00:00 UTC.
    pub fn slots(&self) -> impl Iterator<Item = f64> {
        self.slots.iter().copied().map(from_byte)
    }

    /// The mean odds in each hour, from Monday at 00:00 UTC.
    pub fn hours(&self) -> &[f32; WEEK_HOURS] {
        &self.hours
    }

    /// The lowest of the hourly odds.
    pub(crate) fn worst_hour(&self) -> f64 {
        f64::from(self.worst_hour)
    }

    /// The share of the week that the machine is on.
    pub fn mean(&self) -> f64 {
        self.hours.iter().map(|&odds| f64::from(odds)).sum::<f64>() / WEEK_HOURS as f64
    }

    /// Song's similarity, scaled to the share of the week that both machines are on.
    pub fn similarity(&self, other: &Self) -> f64 {
        let both: u32 = self.slots.iter().zip(&other.slots).map(|(&a, &b)| u32::from(a) * u32::from(b)).sum();
        f64::from(both) / (255.0 * 255.0 * WEEK_SLOTS as f64)
    }

    /// The form that is sent to peers.
    pub fn report(&self) -> WeekReport {
        WeekReport(std::array::from_fn(|day| std::array::from_fn(|hour| to_byte(self.hours[day * 24 + hour].into()))))
    }
}

impl WeekReport {
    /// The odds that it claims for a slot of the week.
    pub fn claim(&self, slot: usize) -> f64 {
        from_byte(self.0.as_flattened()[slot / HOUR_SLOTS % WEEK_HOURS])
    }
}
