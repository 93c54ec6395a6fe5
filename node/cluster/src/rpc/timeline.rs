//! Bytes over time, in a fixed number of bins that widen as the node runs on.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::env::since_boot;

pub const BINS: usize = 60;
const NARROWEST: u64 = 5;
/// The bins then span a week, and the oldest is dropped for each new one.
const WIDEST: u64 = NARROWEST << 11;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Series {
    pub bin_seconds: u64,
    /// Oldest first. The last is still filling.
    pub bytes: Vec<u64>,
    /// Since the node's start, dropped bins included.
    pub total_bytes: u64,
    dropped: u64,
}

impl Series {
    fn new() -> Self {
        Self { bin_seconds: NARROWEST, bytes: Vec::new(), total_bytes: 0, dropped: 0 }
    }

    /// `now` is in seconds since the start, and never falls.
    fn add(&mut self, now: u64, bytes: u64) {
        while now / self.bin_seconds >= BINS as u64 && self.bin_seconds < WIDEST {
            self.bytes = self.bytes.chunks(2).map(|pair| pair.iter().sum()).collect();
            self.bin_seconds *= 2;
        }
        let bins = now / self.bin_seconds + 1;
        let dropped = bins.saturating_sub(BINS as u64);
        self.bytes.drain(..self.bytes.len().min((dropped - self.dropped) as usize));
        self.bytes.resize((bins - dropped) as usize, 0);
        self.dropped = dropped;
        if let Some(last) = self.bytes.last_mut() {
            *last += bytes;
        }
        self.total_bytes += bytes;
    }
}

pub struct Timeline {
    started: u64,
    series: Mutex<Series>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { started: since_boot().as_secs(), series: Mutex::new(Series::new()) }
    }
}

impl Timeline {
    pub fn add(&self, bytes: u64) {
        // The clock is read under the lock, so that the times arrive in order.
        let mut series = self.series.lock();
        series.add(since_boot().as_secs().saturating_sub(self.started), bytes);
    }

    pub fn until_now(&self) -> Series {
        self.add(0);
        self.series.lock().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_widen_without_losing_bytes_and_then_keep_the_last_week() {
        let mut series = Series::new();
        series.add(0, 1);
        series.add(7, 2);
        assert_eq!(series.bytes, [1, 2]);
        series.add(300, 4);
        assert_eq!((series.bin_seconds, series.bytes[0], series.bytes[30], series.bytes.len()), (10, 3, 4, 31));
        series.add(WIDEST * 59, 8);
        assert_eq!((series.bytes[0], series.bytes[59]), (7, 8));
        series.add(WIDEST * 60, 16);
        assert_eq!((series.bytes[0], series.bytes[58], series.bytes[59]), (0, 8, 16));
        series.add(WIDEST * 1000, 32);
        assert_eq!((series.bytes.len(), series.bytes.iter().sum(), series.total_bytes), (BINS, 32, 63));
    }
}
