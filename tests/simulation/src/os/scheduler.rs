//! Decides which thread runs next and what the time is. Times are milliseconds since the start.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Space;

/// Threads that only wake each other would stop the clock, so this many switches take a millisecond.
const SWITCHES_PER_MILLISECOND: u64 = 4096;

/// After this many switches without a moment in which all threads wait, some are spinning.
const LIVELOCK_SWITCHES: u64 = 64 * SWITCHES_PER_MILLISECOND;

pub type ThreadId = usize;

/// One run of a machine, from its start to its crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostId(usize);

impl HostId {
    /// Runs the workload and the network. It never fails, and its timers are exact.
    pub const SIMULATOR: Self = Self(0);
}

#[derive(Default)]
pub struct Host {
    pub name: String,
    pub paused: bool,
    pub crashed: bool,
    pub steps_until_crash: Option<u32>,
    /// The seconds by which its wall clock is ahead.
    pub clock_offset: i64,
    pub space: Space,
    /// The threads that would run if the host did.
    held: Vec<ThreadId>,
}

struct Thread {
    host: HostId,
    address: Option<usize>,
    deadline: Option<u64>,
    timed_out: bool,
}

pub struct Scheduler {
    pub now: u64,
    pub grid: u64,
    pub digest: u64,
    pub rng: ChaCha8Rng,
    pub current: ThreadId,
    /// Since all threads last waited.
    switches: u64,
    hosts: Vec<Host>,
    threads: Vec<Thread>,
    runnable: Vec<ThreadId>,
    waiters: BTreeMap<usize, VecDeque<ThreadId>>,
    exact_timers: BTreeSet<(u64, ThreadId)>,
    /// These fire at the next multiple of `grid`.
    coarse_timers: BTreeSet<(u64, ThreadId)>,
}

impl Scheduler {
    /// The caller becomes thread 0, on the simulator's host.
    pub fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(1);
        Self {
            now: 0,
            grid: 1,
            digest: 0,
            rng,
            current: 0,
            switches: 0,
            hosts: vec![Host { name: "the simulator".into(), ..Host::default() }],
            threads: vec![Thread { host: HostId::SIMULATOR, address: None, deadline: None, timed_out: false }],
            runnable: Vec::new(),
            waiters: BTreeMap::new(),
            exact_timers: BTreeSet::new(),
            coarse_timers: BTreeSet::new(),
        }
    }

    pub fn add_host(&mut self, name: &str) -> HostId {
        self.hosts.push(Host { name: name.into(), ..Host::default() });
        HostId(self.hosts.len() - 1)
    }

    pub fn host(&mut self, id: HostId) -> &mut Host {
        &mut self.hosts[id.0]
    }

    pub fn current_host(&self) -> HostId {
        self.threads[self.current].host
    }

    pub fn move_current_to(&mut self, host: HostId) {
        self.threads[self.current].host = host;
    }

    pub fn resume(&mut self, id: HostId) {
        let host = &mut self.hosts[id.0];
        host.paused = false;
        self.runnable.append(&mut host.held);
    }

    /// Adds a runnable thread to the current host.
    pub fn add_thread(&mut self) -> ThreadId {
        self.threads.push(Thread { host: self.current_host(), address: None, deadline: None, timed_out: false });
        self.runnable.push(self.threads.len() - 1);
        self.threads.len() - 1
    }

    /// Has the current thread wait until `address` is woken or `timeout` has passed.
    pub fn wait(&mut self, address: Option<usize>, timeout: Option<u64>, exact: bool) {
        let (id, deadline) = (self.current, timeout.map(|timeout| self.now.saturating_add(timeout)));
        (self.threads[id].address, self.threads[id].deadline) = (address, deadline);
        if let Some(address) = address {
            self.waiters.entry(address).or_default().push_back(id);
        }
        match deadline {
            Some(deadline) if deadline == self.now => self.make_runnable(id, true),
            Some(deadline) if exact || self.current_host() == HostId::SIMULATOR => {
                self.exact_timers.insert((deadline, id));
            }
            Some(deadline) => _ = self.coarse_timers.insert((deadline, id)),
            None => {}
        }
    }

    /// Whether the current thread's last wait ended by its timeout.
    pub fn timed_out(&self) -> bool {
        self.threads[self.current].timed_out
    }

    /// Wakes up to `most` of the threads that wait for `address`, and returns how many that was.
    pub fn wake(&mut self, address: usize, most: usize) -> usize {
        let mut woken = 0;
        while woken < most
            && let Some(&id) = self.waiters.get(&address).and_then(VecDeque::front)
        {
            self.make_runnable(id, false);
            woken += 1;
        }
        woken
    }

    fn make_runnable(&mut self, id: ThreadId, timed_out: bool) {
        let thread = &mut self.threads[id];
        thread.timed_out = timed_out;
        if let Some(deadline) = thread.deadline.take() {
            self.exact_timers.remove(&(deadline, id));
            self.coarse_timers.remove(&(deadline, id));
        }
        if let Some(address) = thread.address.take()
            && let Some(waiters) = self.waiters.get_mut(&address)
        {
            waiters.retain(|&waiter| waiter != id);
            if waiters.is_empty() {
                self.waiters.remove(&address);
            }
        }
        self.runnable.push(id);
    }

    /// Chooses the next thread, moving the clock on if none can run. It fails if the simulation is stuck.
    pub fn switch(&mut self) -> Result<ThreadId, String> {
        self.switches += 1;
        if self.switches > LIVELOCK_SWITCHES {
            return Err(format!("livelock: {} never stops running", self.hosts[self.current_host().0].name));
        }
        if self.switches.is_multiple_of(SWITCHES_PER_MILLISECOND) {
            self.advance_to(self.now + 1);
        }
        loop {
            while self.runnable.is_empty() {
                let next = self.next_exact().into_iter().chain(self.next_coarse()).min();
                self.advance_to(next.ok_or("deadlock: every thread waits, and none has a timeout")?.0);
                self.switches = 0;
            }
            let id = self.runnable.swap_remove(self.rng.random_range(0..self.runnable.len()));
            let host = &mut self.hosts[self.threads[id].host.0];
            if host.paused || host.crashed {
                host.held.push(id);
                continue;
            }
            self.digest = (self.digest.rotate_left(5) ^ id as u64 ^ self.now << 20).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            self.current = id;
            return Ok(id);
        }
    }

    fn next_exact(&self) -> Option<(u64, ThreadId)> {
        self.exact_timers.first().copied()
    }

    fn next_coarse(&self) -> Option<(u64, ThreadId)> {
        let &(deadline, id) = self.coarse_timers.first()?;
        Some((deadline.checked_next_multiple_of(self.grid)?, id))
    }

    fn advance_to(&mut self, time: u64) {
        self.now = self.now.max(time);
        for next in [Self::next_exact, Self::next_coarse] {
            while let Some((_, id)) = next(self).filter(|(due, _)| *due <= self.now) {
                self.make_runnable(id, true);
            }
        }
    }
}
