//! Replays a trace to one observer, and keeps the truth beside what the observer believes.

use p2pfs_policy::{Churn, GONE_AFTER, Holder, Priors, Watch};

use crate::detector::Detector;
use crate::duration::DAY;
use crate::error::{Error, require};
use crate::trace::Trace;

/// Heartbeats are this much finer than checks, which is enough to measure downtimes well.
const HEARTBEATS_PER_CHECK: u32 = 6;
/// Bounds the time and memory that a run takes.
const MOST_CHECKS: f64 = 1e6;

/// A position in [`World::peers`].
pub(crate) type PeerId = usize;

/// One fragment, and the peer that was given it.
#[derive(Clone, Copy)]
pub(crate) struct Contract {
    pub peer: PeerId,
    pub index: u8,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Peer {
    pub joined: bool,
    pub online: bool,
    pub dead: bool,
    /// The detector's odds that it is dead, as of the last check.
    pub gone: f64,
    /// The watch's measure, as of the last check.
    pub availability: f64,
    pub steady_availability: f64,
    /// It has been away for so long that its contracts are dropped.
    pub written_off: bool,
}

/// Who watches, how, and how often.
pub(crate) struct Observer {
    pub priors: Priors,
    pub detector: Detector,
    /// Seconds between checks.
    pub interval: f64,
    /// For how many seconds of each day it is on.
    pub daily_uptime: f64,
}

struct Event {
    time: f64,
    peer: PeerId,
    online: bool,
    dead: bool,
}

pub(crate) struct World {
    pub peers: Vec<Peer>,
    pub watch: Watch<PeerId>,
    /// What the watch expects of the peers, as of the last check.
    pub churn: Churn,
    observer: Observer,
    /// Those still to come, the next one last.
    events: Vec<Event>,
    heartbeats: u32,
    /// For how long the observer has been off.
    absence: f64,
}

/// How many checks fit into `length` seconds.
pub(crate) fn checks_in(length: f64, interval: f64) -> Result<usize, Error> {
    let checks = (length / interval).floor();
    require(checks <= MOST_CHECKS, "that is over a million checks: use fewer --days or a longer --interval")?;
    Ok(checks as usize)
}

impl World {
    pub fn new(trace: &Trace, observer: Observer) -> Self {
        let mut events = Vec::new();
        for (peer, host) in trace.hosts.iter().enumerate() {
            for (session, &(start, end)) in (1..).zip(&host.sessions) {
                let dead = host.dies && session == host.sessions.len();
                events.push(Event { time: start, peer, online: true, dead: false });
                events.push(Event { time: end, peer, online: false, dead });
            }
        }
        events.sort_by(|a, b| a.time.total_cmp(&b.time));
        events.reverse();
        let watch = Watch::new(observer.priors);
        let mut world = Self {
            peers: vec![Peer::default(); trace.hosts.len()],
            churn: watch.churn(),
            watch,
            observer,
            events,
            heartbeats: 0,
            absence: 0.0,
        };
        world.heartbeat(0.0);
        world.detect();
        world
    }

    /// Moves on to the next check.
    pub fn step(&mut self) {
        for _ in 0..HEARTBEATS_PER_CHECK {
            self.heartbeats += 1;
            self.heartbeat(self.observer.interval / f64::from(HEARTBEATS_PER_CHECK));
        }
        self.detect();
    }

    pub fn now(&self) -> f64 {
        f64::from(self.heartbeats) * self.observer.interval / f64::from(HEARTBEATS_PER_CHECK)
    }

    pub fn observer_is_on(&self) -> bool {
        self.observer_is_on_at(self.now())
    }

    pub fn observer_is_on_at(&self, time: f64) -> bool {
        time % DAY < self.observer.daily_uptime
    }

    pub fn online(&self) -> Vec<PeerId> {
        (0..self.peers.len()).filter(|&peer| self.peers[peer].online).collect()
    }

    /// A pack's holders, as the observer sees them.
    pub fn holders(&self, contracts: &[Contract]) -> Vec<Holder> {
        let holder =
            |&Contract { peer, index }| Holder { index, online: self.peers[peer].online, gone: self.peers[peer].gone };
        contracts.iter().map(holder).collect()
    }

    /// How many of a pack's holders pass a test of their true state.
    pub fn count(&self, contracts: &[Contract], test: impl Fn(&Peer) -> bool) -> usize {
        contracts.iter().filter(|contract| test(&self.peers[contract.peer])).count()
    }

    fn heartbeat(&mut self, elapsed: f64) {
        let now = self.now();
        let mut changed = Vec::new();
        while let Some(event) = self.events.pop_if(|event| event.time <= now) {
            let peer = &mut self.peers[event.peer];
            (peer.joined, peer.online, peer.dead) = (true, event.online, event.dead);
            peer.written_off = false;
            changed.push(event.peer);
        }
        if !self.observer_is_on() {
            self.absence += elapsed;
            return;
        }
        self.watch.advance(elapsed);
        if self.absence > 0.0 {
            self.watch.resume(std::mem::take(&mut self.absence));
            changed = self.online();
        }
        for peer in changed {
            self.watch.saw(peer, self.peers[peer].online);
        }
    }

    fn detect(&mut self) {
        self.churn = self.watch.churn();
        let mut written_off = Vec::new();
        for id in self.watch.peers() {
            let (peer, standing) = (&mut self.peers[id], self.watch.standing(id));
            peer.gone = self.observer.detector.gone(standing, peer.dead);
            (peer.availability, peer.steady_availability) = (standing.availability, standing.steady_availability);
            if !peer.online && standing.downtime > GONE_AFTER && standing.gone.min(peer.gone) >= 1.0 {
                peer.written_off = true;
                written_off.push(id);
            }
        }
        for id in written_off {
            self.watch.forget(id);
        }
    }
}
