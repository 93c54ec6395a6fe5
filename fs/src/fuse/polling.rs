//! Busy-polling /dev/fuse, to keep one thread awake between the requests of a program that sends one after another.
//!
//! Waking a sleeping core costs more than answering most requests. So after a short request, a thread polls for the
//! next for a moment. The other threads are parked meanwhile, or the kernel would wake them all the same.
//!
//! Measured on two cores, `rsync` copies about 13% more small files a second with it.

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

use crate::base::pool;

/// How long a thread polls. After `MAX_EMPTY_POLLS` polls in a row have found nothing, it polls only now and then.
const POLL_TIME: Duration = Duration::from_micros(80);
const MAX_EMPTY_POLLS: u32 = 8;
/// Parked threads resume once no request has been taken for this long.
const PARK_TIME: Duration = Duration::from_millis(1);
/// If a request was already waiting this many times in a row, one thread is not enough.
const BACKLOG: u32 = 8;

pub struct Pollers {
    /// This is `None` with one core, where polling would only keep the program from sending.
    device: Option<OwnedFd>,
    state: Mutex<State>,
    unparked: Condvar,
}

#[derive(Default)]
struct State {
    /// How many threads are neither working nor parked.
    listening: usize,
    taken: u64,
    backlog: u32,
    empty_polls: u32,
}

/// A thread's work on one request. Drop it after the reply.
pub struct Turn<'a> {
    pollers: &'a Pollers,
    long: bool,
}

impl Pollers {
    pub fn new(device: OwnedFd, threads: usize) -> Self {
        let device = (pool::cores() > 1).then_some(device);
        Self { device, state: Mutex::new(State { listening: threads, ..State::default() }), unparked: Condvar::new() }
    }

    /// A `long` request keeps a core busy, so another thread takes over the listening.
    pub fn turn(&self, long: bool) -> Turn<'_> {
        let mut state = self.state.lock();
        state.listening -= 1;
        state.taken += 1;
        if state.listening == 0 && (long || state.backlog >= BACKLOG) {
            state.backlog = 0;
            self.unparked.notify_one();
        }
        Turn { pollers: self, long }
    }
}

fn has_request(device: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let Pollers { device, state: shared, unparked } = self.pollers;
        let device = device.as_ref().filter(|_| !self.long);
        let idle = device.filter(|device| !has_request(device));
        let mut state = shared.lock();
        state.backlog = if device.is_some() && idle.is_none() { state.backlog + 1 } else { 0 };
        let polls = idle.is_some()
            && (state.empty_polls < MAX_EMPTY_POLLS || state.taken.is_multiple_of(MAX_EMPTY_POLLS.into()));
        let parks = polls && state.listening > 0;
        let mut seen = None;
        while parks && seen.replace(state.taken) != seen && unparked.wait_for(&mut state, PARK_TIME).timed_out() {}
        state.listening += 1;
        drop(state);
        if let Some(device) = idle.filter(|_| polls && !parks) {
            let started = Instant::now();
            let mut found = false;
            while !found && started.elapsed() < POLL_TIME {
                found = has_request(device);
            }
            let mut state = shared.lock();
            state.empty_polls = if found { 0 } else { MAX_EMPTY_POLLS.min(state.empty_polls + 1) };
        }
    }
}
