//! Where a thread waits for its turn, and how the turn passes from one thread to the next.
//!
//! In general each thread sleeps in the kernel until the one before it wakes it. Where [`context`] is supported, the
//! kernel is left out. Both ways give the same history.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicU32};

use nix::unistd::gettid;

#[cfg(target_arch = "x86_64")]
use super::context::{self, Context};
use super::futex::real_futex;

#[derive(Default)]
pub struct Gate {
    is_open: AtomicU32,
    task: AtomicI32,
    #[cfg(target_arch = "x86_64")]
    context: Context,
}

impl Gate {
    /// The gate of the calling thread, which has the turn.
    pub fn of_first_thread() -> Self {
        Self {
            is_open: 0.into(),
            task: gettid().as_raw().into(),
            #[cfg(target_arch = "x86_64")]
            context: Context::running(),
        }
    }

    /// The kernel's id of the thread, once that has had a turn.
    pub fn task(&self) -> i32 {
        self.task.load(Relaxed)
    }

    /// A new thread waits for its first turn.
    ///
    /// # Safety
    /// Only the gate's thread may call it, once.
    pub unsafe fn arrive(&'static self) {
        self.task.store(gettid().as_raw(), Relaxed);
        #[cfg(target_arch = "x86_64")]
        if context::is_supported() {
            // SAFETY: the caller promises it.
            return unsafe { self.context.lend() };
        }
        self.pass();
    }

    /// Gives the turn to `next`, and waits until it comes back.
    ///
    /// # Safety
    /// This gate's thread must be the caller and have the turn, and `next` must be of another that has not left.
    pub unsafe fn yield_to(&'static self, next: &'static Self) {
        #[cfg(target_arch = "x86_64")]
        if context::is_supported() {
            // SAFETY: the caller promises it.
            return unsafe { self.context.switch_to(&next.context, false) };
        }
        next.open();
        self.pass();
    }

    /// Gives the turn to `next` for good. The caller then runs freely, and should only exit.
    ///
    /// # Safety
    /// As for [`Self::yield_to`], and the caller must not be the first thread.
    pub unsafe fn leave_for(&'static self, next: &'static Self) {
        #[cfg(target_arch = "x86_64")]
        if context::is_supported() {
            // SAFETY: the caller promises it.
            return unsafe { self.context.switch_to(&next.context, true) };
        }
        next.open();
    }

    fn open(&self) {
        self.is_open.store(1, Release);
        real_futex(&self.is_open, libc::FUTEX_WAKE, 1);
    }

    fn pass(&self) {
        while self.is_open.swap(0, Acquire) == 0 {
            real_futex(&self.is_open, libc::FUTEX_WAIT, 0);
        }
    }
}
