//! A network in memory, which delays, loses and repeats messages and can be cut in either direction.

mod connection;
mod endpoint;
mod stream;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use endpoint::Endpoint;
use parking_lot::{Condvar, Mutex};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{history, os};

/// That is 100 Mbit/s.
const BYTES_PER_MILLISECOND: u64 = 12_500;
/// It is longer than any of a node's timeouts.
const LATEST_MILLISECONDS: u64 = 90_000;

/// A machine's number, which is also its place on the network.
pub type Address = usize;

type Delivery = Box<dyn FnOnce() + Send>;

/// The odds of each mishap, for each message.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mishaps {
    pub lost: f64,
    /// Only a part of it arrives.
    pub truncated: f64,
    pub late: f64,
    /// A request arrives again later.
    pub repeated: f64,
    /// Its connection breaks.
    pub reset: f64,
}

pub struct Network {
    state: Mutex<State>,
    scheduled: Condvar,
}

struct State {
    rng: ChaCha8Rng,
    mishaps: Mishaps,
    /// Nothing gets from the first of a pair to the second.
    cuts: BTreeSet<(Address, Address)>,
    /// The latest run of each machine that has ever been on.
    endpoints: BTreeMap<Address, Arc<Endpoint>>,
    /// By time, and then in the order of sending.
    deliveries: BTreeMap<(Duration, u64), Delivery>,
    sent: u64,
}

impl Network {
    /// Must be called on the simulator's host, where its thread then runs.
    pub fn start(seed: u64) -> &'static Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(2);
        let (mishaps, cuts, endpoints, deliveries) = Default::default();
        let state = Mutex::new(State { rng, mishaps, cuts, endpoints, deliveries, sent: 0 });
        let network: &Self = Box::leak(Box::new(Self { state, scheduled: Condvar::new() }));
        std::thread::spawn(|| network.keep_delivering());
        network
    }

    pub fn set_mishaps(&self, mishaps: Mishaps) {
        self.state.lock().mishaps = mishaps;
    }

    pub fn cut(&self, from: Address, to: Address) {
        self.state.lock().cuts.insert((from, to));
    }

    pub fn heal(&self) {
        let mut state = self.state.lock();
        (state.cuts, state.mishaps) = Default::default();
    }

    fn happens(&self, odds: fn(&Mishaps) -> f64) -> bool {
        let mut state = self.state.lock();
        let odds = odds(&state.mishaps);
        odds > 0.0 && state.rng.random_bool(odds)
    }

    /// Calls `deliver` when `bytes` would arrive, which may be late or never. It must not block.
    fn send(&self, (from, to): (Address, Address), bytes: &[u8], deliver: impl FnOnce() + Send + 'static) {
        history::absorb(&[from as u8, to as u8]);
        history::absorb(bytes);
        let (lost, late) = (self.happens(|odds| odds.lost), self.happens(|odds| odds.late));
        let mut state = self.state.lock();
        if lost || state.cuts.contains(&(from, to)) {
            return;
        }
        let latency = state.rng.random_range(1..if late { LATEST_MILLISECONDS } else { 20 });
        let due = os::now() + Duration::from_millis(latency + bytes.len() as u64 / BYTES_PER_MILLISECOND);
        state.sent += 1;
        let key = (due, state.sent);
        state.deliveries.insert(key, Box::new(deliver));
        if state.deliveries.first_key_value().is_some_and(|(first, _)| *first == key) {
            self.scheduled.notify_one();
        }
    }

    fn keep_delivering(&self) {
        let mut state = self.state.lock();
        loop {
            match state.deliveries.first_entry() {
                Some(next) if next.key().0 <= os::now() => {
                    let deliver = next.remove();
                    parking_lot::MutexGuard::unlocked(&mut state, deliver);
                }
                Some(next) => {
                    let wait = next.key().0 - os::now();
                    self.scheduled.wait_for(&mut state, wait);
                }
                None => self.scheduled.wait(&mut state),
            }
        }
    }
}
