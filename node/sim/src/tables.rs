//! The observer's weekly tables of the simulated peers.

use std::sync::Arc;

use p2pfs_policy::{Attendance, Week};

use crate::duration::DAY;
use crate::trace::Trace;
use crate::world::{PeerId, World};

/// The node fits a table again every hour. That would take most of a simulation's time, and change little.
const REFIT_AFTER: f64 = 2.0 * DAY;
/// In a run of years, the tables of peers that have been known for months are fitted less often, down to this.
const SETTLED_AFTER: f64 = 14.0 * DAY;

pub(crate) struct Tables<'a> {
    trace: &'a Trace,
    /// For each peer that has been met: what was seen of it, up to when, and the table.
    known: Vec<Option<(Attendance, f64, Arc<Week>)>>,
    unknown: Arc<Week>,
}

impl<'a> Tables<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        Self { trace, known: vec![None; trace.hosts.len()], unknown: Week::flat(0.0).into() }
    }

    pub fn update(&mut self, world: &World) {
        let now = world.now();
        for peer in world.watch.peers() {
            let (host, known) = (&self.trace.hosts[peer], &mut self.known[peer]);
            let joined = host.sessions.first().map_or(now, |first| first.0);
            let refit_after = ((now - joined) / 30.0).clamp(REFIT_AFTER, SETTLED_AFTER);
            if known.as_ref().is_none_or(|known| now - known.1 >= refit_after) {
                let (mut attendance, since) =
                    known.take().map_or((Attendance::default(), joined), |old| (old.0, old.1));
                host.attend(&mut attendance, since..now, |time| world.observer_is_on_at(time));
                let week = attendance.week(now as u64, world.peers[peer].availability, None);
                *known = Some((attendance, now, week.into()));
            }
        }
    }

    pub fn week(&self, peer: PeerId) -> Arc<Week> {
        self.known[peer].as_ref().map_or(&self.unknown, |known| &known.2).clone()
    }
}
