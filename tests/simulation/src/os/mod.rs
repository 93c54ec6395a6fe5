//! The operating system as the nodes see it: threads, clocks, randomness and disks, all decided by a seed.
//!
//! A node blocks on real threads and holds locks while it waits, so a paused async clock cannot drive it. Instead the
//! linker sends the calls listed in `build.rs` here. Only one thread runs at a time, the seed picks the next whenever
//! it blocks, and the clock jumps when all are blocked. Threads that the scheduler does not know, such as RocksDB's,
//! get the real calls.
#![expect(unsafe_code, reason = "it replaces functions of libc")]

mod clock;
#[cfg(target_arch = "x86_64")]
mod context;
mod disk;
mod futex;
mod gate;
mod heap;
mod process;
mod random;
mod scheduler;
mod threads;

use std::time::Duration;

pub use disk::{Space, wait_for_rocksdb};
pub use process::{disable_address_randomization, exit, prepare_process};
pub use scheduler::HostId;
use threads::scheduler;
pub use threads::{start, unscheduled};

/// The virtual time since the simulation began.
pub fn now() -> Duration {
    Duration::from_millis(scheduler().now)
}

/// A digest of every choice that the scheduler has made.
pub fn schedule_digest() -> u64 {
    scheduler().digest
}

/// Lets the nodes' timers fire late, at multiples of `grid`, so that their polling costs little in a quiet stretch.
pub fn set_timer_grid(grid: Duration) {
    scheduler().grid = (grid.as_millis() as u64).max(1);
}

fn fail_with(errno: libc::c_int) -> libc::c_int {
    nix::errno::Errno::set_raw(errno);
    -1
}

impl HostId {
    pub fn create(name: &str) -> Self {
        scheduler().add_host(name)
    }

    pub fn name(self) -> String {
        scheduler().host(self).name.clone()
    }

    /// The host of the calling thread.
    pub fn current() -> Self {
        scheduler().current_host()
    }

    /// Starts a thread on this host. The threads that it starts belong to the host too.
    pub fn spawn(self, work: impl FnOnce() + Send + 'static) {
        std::thread::spawn(move || {
            scheduler().move_current_to(self);
            // The host may be paused.
            threads::block(None, Some(Duration::ZERO));
            work();
        });
    }

    pub fn pause(self) {
        scheduler().host(self).paused = true;
    }

    pub fn resume(self) {
        scheduler().resume(self);
    }

    /// None of its threads runs again.
    pub fn crash(self) {
        scheduler().host(self).crashed = true;
    }

    pub fn has_crashed(self) -> bool {
        scheduler().host(self).crashed
    }

    /// Has the host crash after so many more steps on its disk.
    pub fn crash_after(self, steps: Option<u32>) {
        scheduler().host(self).steps_until_crash = steps;
    }

    pub fn set_clock_offset(self, seconds: i64) {
        scheduler().host(self).clock_offset = seconds;
    }

    pub fn set_space(self, space: Space) {
        scheduler().host(self).space = space;
    }
}
