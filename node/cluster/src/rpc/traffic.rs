//! Counting and limiting the bytes of fragments that a node moves.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use p2pfs_policy::Budget;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::timeline::Timeline;

/// Since the node's start. Audits and the small messages around fragments are not counted.
#[derive(Default)]
pub struct Traffic {
    pub sent: AtomicU64,
    pub received: AtomicU64,
    pub repaired: AtomicU64,
    pub upload_limit: Arc<Throttle>,
    pub repair_limit: Limit,
}

/// Limits all that a node sends to `upload.limit`.
pub struct Throttle(Mutex<Budget>, Instant);

impl Default for Throttle {
    fn default() -> Self {
        const BURST_SECONDS: f64 = 0.2;
        Self(Budget::with_burst(None, BURST_SECONDS).into(), Instant::now())
    }
}

impl Throttle {
    pub fn set(&self, bytes_per_second: Option<f64>) {
        self.0.lock().set_rate(bytes_per_second);
    }

    /// Grants some of `wanted` bytes, and says how long they must wait.
    pub fn take(&self, wanted: usize) -> (usize, Duration) {
        let mut budget = self.0.lock();
        let Some(rate) = budget.rate() else { return (wanted, Duration::ZERO) };
        // A grant is small enough that each of many streams makes progress before it times out.
        let granted = wanted.min(((rate / 16.0) as usize).clamp(256, 16 << 10));
        let wait = budget.spend(granted as u64, self.1.elapsed().as_secs_f64());
        (granted, Duration::try_from_secs_f64(wait).unwrap_or_default())
    }
}

pub struct Limit {
    budget: Mutex<Budget>,
    started: Instant,
    pub spent: Timeline,
}

impl Default for Limit {
    fn default() -> Self {
        Self { budget: Mutex::new(Budget::new(None)), started: Instant::now(), spent: Timeline::default() }
    }
}

impl Limit {
    pub fn set(&self, bytes_per_second: Option<f64>) {
        self.budget.lock().set_rate(bytes_per_second);
    }

    /// Waits until `bytes` may move.
    pub async fn spend(&self, bytes: usize) {
        // In pieces, so that a limit which is raised takes effect soon.
        const PIECE: usize = 64 << 10;
        for done in (0..bytes).step_by(PIECE) {
            let wait = self.budget.lock().spend(PIECE.min(bytes - done) as u64, self.started.elapsed().as_secs_f64());
            if let Ok(wait) = Duration::try_from_secs_f64(wait)
                && !wait.is_zero()
            {
                tokio::time::sleep(wait).await;
            }
            self.spent.add(PIECE.min(bytes - done) as u64);
        }
    }
}
