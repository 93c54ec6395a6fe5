//! The node's environment: its clocks, its randomness, and threads that may block.
//!
//! `clippy.toml` forbids the rest of the crate to get these anywhere else, so this is all that a simulation has to
//! control. Timers and intervals use [`tokio::time`], whose clock belongs to the runtime.
#![expect(clippy::disallowed_methods, reason = "this module is the one way to the clocks and to randomness")]

pub mod suspend;

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use p2pfs_fs::Time;
use rand::distr::{Distribution, StandardUniform};

/// The wall clock. It may jump, so it decides nothing that can lose data.
pub fn wall_time() -> Time {
    Time::now()
}

/// The wall clock in seconds since 1970.
pub fn unix_now() -> u64 {
    wall_time().seconds.try_into().unwrap_or(0)
}

/// The clock that counts time in suspend and never jumps.
pub fn since_boot() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default()
}

pub fn rng() -> impl rand::CryptoRng {
    rand::rng()
}

pub fn random<T>() -> T
where
    StandardUniform: Distribution<T>,
{
    rand::random()
}

/// Runs work that blocks, away from the threads that serve the network.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        // A panic aborts the process, so this is the runtime shutting down.
        Err(_) => std::future::pending().await,
    }
}
