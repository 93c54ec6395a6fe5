//! Whom to ping, at a cost that does not grow with the group.

use std::collections::BTreeSet;

use crate::mail::{SYNCHRO_PEERS, synchro_peers};

/// A node with up to this many peers stays in touch with them all.
pub const SMALL_GROUP: usize = 64;
/// The part of a round that goes to the circle. The rest goes round the whole group, so nobody is starved.
const PINGS_FOR_CIRCLE: usize = 48;

/// The peers that the node `own` stays in touch with, sorted: all of a small group, or else its synchro-peers and
/// those that it `deals_with`. `members` is sorted.
pub fn circle<P: Copy + Ord>(members: &[P], own: P, deals_with: impl IntoIterator<Item = P>) -> Vec<P> {
    let is_member = |peer: &P| members.binary_search(peer).is_ok();
    let mut circle = if members.len() - usize::from(is_member(&own)) <= SMALL_GROUP {
        members.to_vec()
    } else {
        deals_with.into_iter().filter(is_member).chain(synchro_peers(members, own, SYNCHRO_PEERS, |_| true)).collect()
    };
    circle.retain(|&peer| peer != own);
    circle.sort_unstable();
    circle.dedup();
    circle
}

/// Takes turns through a group that is too large to ping at once.
#[derive(Clone, Debug)]
pub struct Heartbeats<P> {
    last_of_circle: Option<P>,
    last_peer: Option<P>,
}

impl<P: Copy + Ord> Heartbeats<P> {
    /// A rotation that starts at the lowest id.
    pub fn new() -> Self {
        Self { last_of_circle: None, last_peer: None }
    }

    /// One that starts after a node's own id, so that nodes which start together do not all ping the same peers.
    pub fn after(own: P) -> Self {
        Self { last_of_circle: Some(own), last_peer: Some(own) }
    }

    /// The peers to ping this heartbeat: all of a small group, or else up to 48 of the circle and 16 of anyone, in
    /// turn. Both lists are sorted.
    pub fn round(&mut self, peers: &[P], circle: &[P]) -> Vec<P> {
        if peers.len() <= SMALL_GROUP {
            return peers.to_vec();
        }
        let mut round = BTreeSet::new();
        take_turns(circle, &mut self.last_of_circle, &mut round, PINGS_FOR_CIRCLE);
        take_turns(peers, &mut self.last_peer, &mut round, SMALL_GROUP - PINGS_FOR_CIRCLE);
        round.into_iter().collect()
    }
}

impl<P: Copy + Ord> Default for Heartbeats<P> {
    fn default() -> Self {
        Self::new()
    }
}

/// Adds to `round` up to `count` of the peers after `last`. An id keeps its place when members come and go.
fn take_turns<P: Copy + Ord>(peers: &[P], last: &mut Option<P>, round: &mut BTreeSet<P>, count: usize) {
    let (done, next) = peers.split_at(peers.partition_point(|&peer| Some(peer) <= *last));
    let limit = round.len() + count;
    for &peer in next.iter().chain(done) {
        if round.len() >= limit {
            break;
        }
        round.insert(peer);
        *last = Some(peer);
    }
}
