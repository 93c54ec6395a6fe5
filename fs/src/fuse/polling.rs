//! Keeping one FUSE thread awake between the requests of a program that sends one after another.
//!
//! Waking a sleeping core costs more than answering most requests. So after a short one a thread looks for the next for
//! a moment, while the others stand aside, or the kernel would wake them all the same.

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

use crate::base::pool;

/// How long it looks. Once that has been in vain this many times running, it looks only now and then.
const LOOK: Duration = Duration::from_micros(80);
const IN_VAIN: u32 = 8;
/// Threads that stand aside come back once no request has been taken for this long.
const ASIDE: Duration = Duration::from_millis(1);
/// With a request already waiting this many times running, one thread is not enough.
const BACKLOG: u32 = 8;

pub struct Pollers {
    /// Absent with one core, where looking would only keep the program from sending.
    device: Option<OwnedFd>,
    state: Mutex<State>,
    called: Condvar,
}

#[derive(Default)]
struct State {
    /// Threads that are neither at work nor aside.
    listening: usize,
    taken: u64,
    backlog: u32,
    in_vain: u32,
}

/// A thread's work on one request. Drop it after the reply.
pub struct Turn<'a> {
    pollers: &'a Pollers,
    long: bool,
}

impl Pollers {
    pub fn new(device: OwnedFd, threads: usize) -> Self {
        let device = (pool::cores() > 1).then_some(device);
        Self { device, state: Mutex::new(State { listening: threads, ..State::default() }), called: Condvar::new() }
    }

    /// A `long` request keeps a core busy, so another thread takes over the listening.
    pub fn turn(&self, long: bool) -> Turn<'_> {
        let mut state = self.state.lock();
        state.listening -= 1;
        state.taken += 1;
        if state.listening == 0 && (long || state.backlog >= BACKLOG) {
            state.backlog = 0;
            self.called.notify_one();
        }
        Turn { pollers: self, long }
    }
}

fn has_request(device: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let Pollers { device, state: shared, called } = self.pollers;
        let device = device.as_ref().filter(|_| !self.long);
        let idle = device.filter(|device| !has_request(device));
        let mut state = shared.lock();
        state.backlog = if device.is_some() && idle.is_none() { state.backlog + 1 } else { 0 };
        let looks = idle.is_some() && (state.in_vain < IN_VAIN || state.taken.is_multiple_of(IN_VAIN.into()));
        let aside = looks && state.listening > 0;
        let mut seen = None;
        while aside && seen.replace(state.taken) != seen && called.wait_for(&mut state, ASIDE).timed_out() {}
        state.listening += 1;
        drop(state);
        if let Some(device) = idle.filter(|_| looks && !aside) {
            let started = Instant::now();
            let mut found = false;
            while !found && started.elapsed() < LOOK {
                found = has_request(device);
            }
            let mut state = shared.lock();
            state.in_vain = if found { 0 } else { IN_VAIN.min(state.in_vain + 1) };
        }
    }
}
