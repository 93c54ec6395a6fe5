//! A limit on bytes a second.

/// An idle budget saves up at most this many seconds' worth, unless it is told otherwise.
const BURST_SECONDS: f64 = 1.0;
/// Keeps a wait small enough to add to any clock.
const LONGEST_WAIT: f64 = 1e9;

/// A token bucket that may go into debt, so a transfer larger than the bucket waits longer but is never refused.
#[derive(Clone, Debug)]
pub struct Budget {
    rate: Option<f64>,
    burst_seconds: f64,
    /// Bytes in hand, or owed if negative.
    balance: f64,
    updated: Option<f64>,
}

impl Budget {
    /// A full bucket. `None`, or a rate that is not positive and finite, means no limit.
    pub fn new(bytes_per_second: Option<f64>) -> Self {
        Self::with_burst(bytes_per_second, BURST_SECONDS)
    }

    /// The same with a bucket that holds so many seconds' worth.
    pub fn with_burst(bytes_per_second: Option<f64>, burst_seconds: f64) -> Self {
        let rate = bytes_per_second.filter(|rate| rate.is_finite() && *rate > 0.0);
        Self { rate, burst_seconds, balance: rate.map_or(0.0, |rate| rate * burst_seconds), updated: None }
    }

    /// The limit in bytes a second, if there is one.
    pub fn rate(&self) -> Option<f64> {
        self.rate
    }

    /// Changes the limit. Bytes that are owed stay owed, unless the limit is lifted.
    pub fn set_rate(&mut self, bytes_per_second: Option<f64>) {
        let fresh = Self::with_burst(bytes_per_second, self.burst_seconds);
        if self.rate.is_some() && fresh.rate.is_some() {
            self.rate = fresh.rate;
        } else {
            *self = fresh;
        }
    }

    /// Takes `bytes` at time `now`, and returns the seconds to wait before moving them.
    pub fn spend(&mut self, bytes: u64, now: f64) -> f64 {
        let Some(rate) = self.rate else {
            return 0.0;
        };
        if now.is_finite() {
            let updated = self.updated.unwrap_or(now);
            self.balance += (now - updated).max(0.0) * rate;
            self.updated = Some(now.max(updated));
        }
        self.balance = self.balance.min(rate * self.burst_seconds) - bytes as f64;
        (-self.balance / rate).clamp(0.0, LONGEST_WAIT).abs()
    }
}
