//! Telling a slow holder from a saturated link.
//!
//! A long wait proves nothing: on a saturated link, asking other holders only adds traffic. So a holder counts as slow
//! only if others have done much better by two measures. One is bytes a second, which is equal among holders that each
//! fill their own uplink. The other divides each second among the holders that are being read, and is equal among
//! holders that share this node's downlink.

use std::collections::HashMap;
use std::time::Duration;

use p2pfs_proto::fragment::BLOCK;
use p2pfs_proto::identity::NodeId;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A shorter wait is no evidence of slowness: it may be a seek, or a busy moment.
pub const EVIDENCE: Duration = Duration::from_millis(100);
const REMEMBERED: Duration = Duration::from_secs(600);
const PROBE_EVERY: Duration = Duration::from_secs(30);
const CLEARLY: f64 = 2.0;
/// Connections share a link only roughly evenly.
const UNFAIRNESS: usize = 3;

/// A moment on both clocks, with all the bytes that one holder had sent by then.
#[derive(Clone, Copy)]
pub struct Mark {
    pub time: Instant,
    shared: f64,
    arrived: u64,
}

/// What a holder sent during one request, to that or to any other.
#[derive(Clone, Copy)]
pub struct Speed {
    bytes: f64,
    seconds: f64,
    shared_seconds: f64,
}

impl Speed {
    pub fn between(from: Mark, to: Mark) -> Self {
        Self {
            bytes: to.arrived.saturating_sub(from.arrived).max(BLOCK as u64) as f64,
            seconds: to.time.saturating_duration_since(from.time).as_secs_f64(),
            shared_seconds: to.shared - from.shared,
        }
    }

    /// Whether it pays to ask `data` holders like this one for `len` bytes each, instead of waiting on for the `other`.
    pub fn outruns(&self, other: &Self, data: usize, len: usize) -> bool {
        // A connection that starts on a full link gets little at first. That passes sooner than a detour would.
        let detour = self.seconds * (len as f64 / self.bytes).max(1.0);
        let more = self.bytes / other.bytes;
        other.seconds >= EVIDENCE.as_secs_f64()
            && other.seconds > CLEARLY * detour
            && more * other.seconds > CLEARLY * self.seconds
            && more * other.shared_seconds > data.max(UNFAIRNESS) as f64 * self.shared_seconds
    }
}

/// One entry for each member that has been read from.
#[derive(Default)]
pub struct Speeds {
    reading: HashMap<NodeId, usize>,
    /// The clock that runs slower the more holders are being read, and when it was last set.
    shared: Option<(f64, Instant)>,
    known: HashMap<NodeId, (Speed, Instant)>,
    probed: HashMap<NodeId, Instant>,
}

impl Speeds {
    pub fn mark(&mut self, arrived: u64, time: Instant) -> Mark {
        let (shared, set) = self.shared.get_or_insert((0.0, time));
        *shared += time.saturating_duration_since(*set).as_secs_f64() / self.reading.len().max(1) as f64;
        *set = time.max(*set);
        Mark { time, shared: *shared, arrived }
    }

    fn begin(&mut self, holder: NodeId, now: Instant) {
        self.mark(0, now);
        *self.reading.entry(holder).or_default() += 1;
    }

    fn end(&mut self, holder: NodeId, now: Instant) {
        self.mark(0, now);
        self.reading.entry(holder).and_modify(|reads| *reads -= 1);
        self.reading.retain(|_, reads| *reads > 0);
    }

    pub fn note(&mut self, holder: NodeId, new: Speed, now: Instant) {
        let old = self.of(holder, now).unwrap_or(new);
        let blend = |part: fn(&Speed) -> f64| (part(&old) * 3.0 + part(&new)) / 4.0;
        let (bytes, seconds) = (blend(|speed| speed.bytes), blend(|speed| speed.seconds));
        self.replace(holder, Speed { bytes, seconds, shared_seconds: blend(|speed| speed.shared_seconds) }, now);
    }

    /// Replaces the speed of a holder that lags. If the link has become saturated, its old speed must not make the next
    /// holder seem to lag too.
    pub fn replace(&mut self, holder: NodeId, new: Speed, now: Instant) {
        self.known.insert(holder, (new, now));
    }

    pub fn of(&self, holder: NodeId, now: Instant) -> Option<Speed> {
        let fresh = |(_, noted): &&(Speed, Instant)| now.saturating_duration_since(*noted) < REMEMBERED;
        self.known.get(&holder).filter(fresh).map(|(speed, _)| *speed)
    }

    /// Whether to measure a holder now. A probe ends with the read that wanted it, so it may teach nothing each time.
    pub fn take_probe(&mut self, holder: NodeId, now: Instant) -> bool {
        self.probed.retain(|_, probed| now.saturating_duration_since(*probed) < PROBE_EVERY);
        let due = !self.reading.contains_key(&holder) && !self.probed.contains_key(&holder);
        due && self.probed.insert(holder, now).is_none()
    }
}

/// Counts a holder as being read from, until it is dropped.
pub struct Reading<'a>(&'a Mutex<Speeds>, NodeId);

impl<'a> Reading<'a> {
    pub fn new(speeds: &'a Mutex<Speeds>, holder: NodeId) -> Self {
        speeds.lock().begin(holder, Instant::now());
        Self(speeds, holder)
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        self.0.lock().end(self.1, Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: f64 = 1e6;

    /// Four holders send a MB each, together, at `together` bytes a second each. Then a fifth sends `alone` for a
    /// while.
    fn is_gone_around(together: f64, alone: f64, seconds: f64) -> bool {
        let (mut speeds, start) = (Speeds::default(), Instant::now());
        let (others, waited) = ([1, 2, 3, 4].map(|number| NodeId([number; 32])), NodeId([5; 32]));
        let from = speeds.mark(0, start);
        others.iter().for_each(|&holder| speeds.begin(holder, start));
        let done = start + Duration::from_secs_f64(MB / together);
        for holder in others {
            let speed = Speed::between(from, speeds.mark(MB as u64, done));
            speeds.note(holder, speed, done);
            speeds.end(holder, done);
        }
        let (asked, now) = (speeds.mark(0, done), done + Duration::from_secs_f64(seconds));
        speeds.begin(waited, done);
        let speed = Speed::between(asked, speeds.mark((alone * seconds) as u64, now));
        others.iter().all(|&holder| speeds.of(holder, now).unwrap().outruns(&speed, 4, MB as usize))
    }

    #[test]
    fn a_short_sample_justifies_no_long_detour() {
        let sample = Speed { bytes: BLOCK as f64, seconds: 0.1, shared_seconds: 0.05 };
        let starved = |seconds| Speed { bytes: BLOCK as f64, seconds, shared_seconds: seconds / 2.0 };
        assert!(sample.outruns(&starved(1.0), 2, BLOCK) && !sample.outruns(&starved(1.0), 2, 16 * BLOCK));
        assert!(sample.outruns(&starved(4.0), 2, 16 * BLOCK));
    }

    #[test]
    fn a_probe_that_taught_nothing_is_not_repeated_at_once() {
        let (mut speeds, holder, start) = (Speeds::default(), NodeId([1; 32]), Instant::now());
        let probes = (0..90).filter(|&second| speeds.take_probe(holder, start + Duration::from_secs(second)));
        assert_eq!(probes.collect::<Vec<_>>(), [0, 30, 60]);
    }

    #[test]
    fn a_holder_is_gone_around_for_its_own_slowness_and_never_for_the_link_s() {
        assert!(is_gone_around(50.0 * MB, MB, 0.1));
        assert!(is_gone_around(50.0 * MB, 20.0 * MB, 0.1));
        assert!(is_gone_around(50.0 * MB, 0.0, 0.1));
        assert!(is_gone_around(MB, 0.1 * MB, 3.0));
        assert!(!is_gone_around(50.0 * MB, 0.0, 0.09), "a seek");
        assert!(!is_gone_around(MB, 0.0, 1.5), "the others would take as long");
        for seconds in [1.0, 10.0, 100.0] {
            assert!(!is_gone_around(0.5 * MB, 2.0 * MB, seconds), "one downlink");
            assert!(!is_gone_around(0.5 * MB, 0.5 * MB, seconds), "equal uplinks");
        }
    }
}
