//! Whom to ping, at a cost that does not grow with the group.

use std::collections::BTreeSet;

const PINGS_PER_ROUND: usize = 64;
/// The part of a round that goes to holders first. The rest goes round the whole group, so nobody is starved.
const PINGS_FOR_HOLDERS: usize = 48;

/// Takes turns through a group that is too large to ping at once.
#[derive(Clone, Debug)]
pub struct Heartbeats<P> {
    last_holder: Option<P>,
    last_peer: Option<P>,
}

impl<P: Copy + Ord> Heartbeats<P> {
    /// A rotation that starts at the lowest id.
    pub fn new() -> Self {
        Self { last_holder: None, last_peer: None }
    }

    /// The peers to ping this heartbeat: all of up to 64, or else 64 in turn, with `holders` more often.
    pub fn round(&mut self, peers: &[P], holders: &[P]) -> Vec<P> {
        let peers: BTreeSet<P> = peers.iter().copied().collect();
        let holders = holders.iter().copied().filter(|holder| peers.contains(holder)).collect();
        let mut round = BTreeSet::new();
        take_turns(&holders, &mut self.last_holder, &mut round, PINGS_FOR_HOLDERS);
        take_turns(&peers, &mut self.last_peer, &mut round, PINGS_PER_ROUND);
        round.into_iter().collect()
    }
}

impl<P: Copy + Ord> Default for Heartbeats<P> {
    fn default() -> Self {
        Self::new()
    }
}

/// Fills `round` up to `limit` with the peers after `last`. An id keeps its place when members come and go.
fn take_turns<P: Copy + Ord>(peers: &BTreeSet<P>, last: &mut Option<P>, round: &mut BTreeSet<P>, limit: usize) {
    let done = peers.iter().take_while(|&&peer| Some(peer) <= *last).count();
    for &peer in peers.iter().skip(done).chain(peers.iter().take(done)) {
        if round.len() >= limit {
            break;
        }
        round.insert(peer);
        *last = Some(peer);
    }
}
