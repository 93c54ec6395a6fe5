//! What was seen of one machine, slot by slot, and the weekly table that follows from it.
//!
//! A few weeks give each slot only a few observations. So a slot is shrunk toward the same time on all days, and that
//! toward the machine's mean. How far is worked out from the machine's own record: one that keeps strict hours keeps
//! its pattern, and one that comes and goes at random ends up flat.

use serde::{Deserialize, Serialize};

use crate::distribution::probability;
use crate::week::{SLOT_SECONDS, WEEK_SLOTS, Week, WeekReport};

const DAY_SLOTS: usize = WEEK_SLOTS / 7;
/// Unix time starts on a Thursday.
const FIRST_SLOT: u64 = 3 * DAY_SLOTS as u64;
const BLOCK_SLOTS: u64 = u64::BITS as u64;
/// Six weeks of watching are kept.
const KEPT_SLOTS: u64 = 6 * WEEK_SLOTS as u64;
/// Last week counts half as much as this one.
const HALF_LIFE_SLOTS: f64 = WEEK_SLOTS as f64;
/// What is assumed of a machine weighs as much as half a day of watching it.
const PRIOR_SLOTS: f64 = DAY_SLOTS as f64 / 2.0;
/// However regular a machine has been, the broader pattern weighs as much as this many observations.
const LEAST_SHRINKAGE: f64 = 0.25;

/// The slots in which a machine was watched, and those in which it was on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Attendance {
    /// In order.
    blocks: Vec<Block>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Block {
    number: u64,
    watched: u64,
    on: u64,
}

/// Weighted observations of one slot, one time of day, or all time.
#[derive(Clone, Copy, Default)]
struct Tally {
    weight: f64,
    squares: f64,
    on: f64,
}

impl Attendance {
    /// Notes whether the machine was on at this Unix time. The first word on a slot stands.
    pub fn note(&mut self, time: u64, on: bool) {
        let slot = time / SLOT_SECONDS;
        let (number, bit) = (slot / BLOCK_SLOTS, 1 << (slot % BLOCK_SLOTS));
        let place = self.blocks.binary_search_by_key(&number, |block| block.number).unwrap_or_else(|place| {
            self.blocks.insert(place, Block { number, watched: 0, on: 0 });
            place
        });
        let block = &mut self.blocks[place];
        if on && block.watched & bit == 0 {
            block.on |= bit;
        }
        block.watched |= bit;
        if self.blocks.len() as u64 > KEPT_SLOTS / BLOCK_SLOTS {
            // The farthest goes, and not the oldest, so that a clock that was wrong for a while erases little.
            let last = self.blocks.len() - 1;
            let distance = |place: usize| self.blocks[place].number.abs_diff(number);
            self.blocks.remove(if distance(0) >= distance(last) { 0 } else { last });
        }
    }

    /// Notes that the machine was off in the slots between these two times.
    pub fn note_absence(&mut self, from: u64, to: u64) {
        let end = to / SLOT_SECONDS;
        for slot in (from / SLOT_SECONDS + 1).max(end.saturating_sub(KEPT_SLOTS))..end {
            self.note(slot * SLOT_SECONDS, false);
        }
    }

    /// For how many seconds of the kept record the machine was watched.
    pub fn watched(&self) -> u64 {
        self.blocks.iter().map(|block| u64::from(block.watched.count_ones())).sum::<u64>() * SLOT_SECONDS
    }

    /// The table at Unix time `now`. `assumed` is the availability to go by until enough has been seen.
    ///
    /// The machine's own `report` fills the slots that were never watched, as far as it was true of those that were.
    pub fn week(&self, now: u64, assumed: f64, report: Option<&WeekReport>) -> Week {
        let assumed = probability(assumed);
        let slots = self.tallies(now);
        let mut times = [Tally::default(); DAY_SLOTS];
        slots.iter().enumerate().for_each(|(slot, tally)| times[slot % DAY_SLOTS].add(tally));
        let mut all = Tally::default();
        times.iter().for_each(|tally| all.add(tally));

        let daily = shrink(&times, |_| all.mean().unwrap_or(assumed));
        let weekly = shrink(&slots, |slot| daily[slot % DAY_SLOTS]);
        let watched = (self.watched() / SLOT_SECONDS) as f64;
        let known = watched / (watched + PRIOR_SLOTS);
        let honesty = report.map_or(0.0, |report| honesty(report, &slots, &weekly));
        Week::from_fn(|slot| match report.filter(|_| slots[slot].weight == 0.0).map(|report| report.claim(slot)) {
            Some(claim) => known * honesty * claim + (1.0 - known) * claim.min(assumed),
            None => known * weekly[slot] + (1.0 - known) * assumed,
        })
    }

    fn tallies(&self, now: u64) -> Vec<Tally> {
        let mut slots = vec![Tally::default(); WEEK_SLOTS];
        for block in &self.blocks {
            let first = block.number.saturating_mul(BLOCK_SLOTS);
            let age = first.abs_diff(now / SLOT_SECONDS).min(2 * KEPT_SLOTS);
            let weight = (-(age as f64) / HALF_LIFE_SLOTS).exp2();
            for bit in (0..BLOCK_SLOTS).filter(|bit| (block.watched >> bit) & 1 == 1) {
                let slot = (first % WEEK_SLOTS as u64 + FIRST_SLOT + bit) as usize % WEEK_SLOTS;
                let on = weight * ((block.on >> bit) & 1) as f64;
                slots[slot].add(&Tally { weight, squares: weight * weight, on });
            }
        }
        slots
    }
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.weight += other.weight;
        self.squares += other.squares;
        self.on += other.on;
    }

    fn mean(&self) -> Option<f64> {
        (self.weight > 0.0).then(|| self.on / self.weight)
    }

    /// How many observations of equal weight would say as much.
    fn count(&self) -> f64 {
        self.weight * self.weight / self.squares
    }
}

/// Each tally's mean, drawn toward `broader` by the ratio of the noise within tallies to the real differences among
/// them: an analysis of variance.
fn shrink(tallies: &[Tally], broader: impl Fn(usize) -> f64) -> Vec<f64> {
    let (mut within, mut freedom, mut around, mut weight) = (0.0, 0.0, 0.0, 0.0);
    for (place, tally) in tallies.iter().enumerate() {
        let Some(mean) = tally.mean() else { continue };
        let scatter = tally.weight * mean * (1.0 - mean);
        within += scatter;
        freedom += tally.weight * (1.0 - 1.0 / tally.count());
        around += scatter + tally.weight * (mean - broader(place)).powi(2);
        weight += tally.weight;
    }
    // Until a good part has been seen twice, a habit cannot be told from chance.
    let repeated = freedom > weight / 10.0;
    let noise = within / freedom;
    let signal = around / weight - noise;
    let shrunk = |(place, tally): (usize, &Tally)| match tally.mean().filter(|_| repeated && signal > 0.0) {
        Some(mean) => {
            let kept = tally.count() / (tally.count() + (noise / signal).max(LEAST_SHRINKAGE));
            kept * mean + (1.0 - kept) * broader(place)
        }
        None => broader(place),
    };
    tallies.iter().enumerate().map(shrunk).collect()
}

/// The share of the time claimed in watched slots that was borne out, squared so that boasting does not pay.
fn honesty(report: &WeekReport, slots: &[Tally], seen: &[f64]) -> f64 {
    // An hour's grace, so that a machine that claims next to nothing in those slots is not judged on rounding.
    let (mut claimed, mut borne_out) = (12.0, 12.0);
    for (slot, tally) in slots.iter().enumerate() {
        let claim = report.claim(slot);
        claimed += tally.weight * claim;
        borne_out += tally.weight * claim.min(seen[slot].max(tally.mean().unwrap_or(0.0)));
    }
    (borne_out / claimed).powi(2)
}
