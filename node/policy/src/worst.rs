//! The group's queue of worst placements, as one node knows it, and that node's choice of whom to offer its room.

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::utility::Score;

/// How many complaints a node keeps, and so the most that it sends.
pub const QUEUE_LEN: usize = 16;
/// α: the proposals that the owner of a listed volume gets in a round, however large the group.
const PROPOSALS_PER_ROUND: f64 = 3.0;
/// A complaint ages by one with each round and each hop. This lets it reach most of a large group.
const MAX_AGE: u8 = 32;
/// For how many rounds an owner that declined, or did not answer, is left alone.
const TABOO_ROUNDS: u8 = 12;

/// An owner's word that a volume has a placement which another peer could improve.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Complaint<P, V> {
    /// Whom to propose to.
    pub owner: P,
    /// The volume.
    pub volume: V,
    /// Its worst such placement.
    pub score: Score,
    /// The room that a fragment of that pack takes.
    pub fragment_len: u64,
    /// 0 when the owner makes it.
    pub age: u8,
}

/// The worst complaints that a node has heard, and the volumes that it leaves alone for now.
#[derive(Clone, Debug)]
pub struct Worst<P, V> {
    /// Worst first.
    queue: Vec<Complaint<P, V>>,
    /// With the rounds left. A node proposes once a round, so this is short.
    taboo: Vec<(P, V, u8)>,
}

impl<P, V> Default for Worst<P, V> {
    fn default() -> Self {
        Self { queue: Vec::new(), taboo: Vec::new() }
    }
}

impl<P: Copy + Eq, V: Copy + Eq> Worst<P, V> {
    /// What to tell a peer. When it is empty there is nothing to send.
    pub fn complaints(&self) -> &[Complaint<P, V>] {
        &self.queue
    }

    /// Takes in the node's own complaint or a peer's queue. The newer word on a volume stands.
    pub fn hear(&mut self, complaints: &[Complaint<P, V>]) {
        for heard in complaints.iter().take(QUEUE_LEN).filter(|heard| heard.score.cost.is_finite()) {
            // Without a cost for the hop, two nodes could keep handing each other the younger copy.
            let heard = Complaint { age: heard.age.saturating_add(1), ..*heard };
            match self.queue.iter_mut().find(|known| (known.owner, known.volume) == (heard.owner, heard.volume)) {
                Some(known) if heard.age <= known.age => *known = heard,
                None if heard.age < MAX_AGE => self.queue.push(heard),
                _ => {}
            }
        }
        self.queue.sort_by(|a, b| b.score.compare(&a.score));
        self.queue.truncate(QUEUE_LEN);
    }

    /// Lets a round pass.
    pub fn age(&mut self) {
        self.queue.iter_mut().for_each(|complaint| complaint.age += 1);
        self.queue.retain(|complaint| complaint.age < MAX_AGE);
        self.taboo.iter_mut().for_each(|(_, _, rounds)| *rounds -= 1);
        self.taboo.retain(|&(_, _, rounds)| rounds > 0);
    }

    /// Whom a node with `room` bytes proposes to this round, if anyone, in a group with `peers` on.
    ///
    /// It goes down the queue, and takes each complaint with odds α/N.
    pub fn pick(&self, own: P, room: u64, peers: usize, rng: &mut impl Rng) -> Option<Complaint<P, V>> {
        let odds = (PROPOSALS_PER_ROUND / peers.max(1) as f64).min(1.0);
        let is_open = |complaint: &&Complaint<P, V>| {
            let taboo =
                self.taboo.iter().any(|&(owner, volume, _)| (owner, volume) == (complaint.owner, complaint.volume));
            complaint.owner != own && complaint.fragment_len <= room && !taboo
        };
        self.queue.iter().filter(is_open).find(|_| rng.random_bool(odds)).copied()
    }

    /// Notes that a proposal came to nothing.
    pub fn declined(&mut self, complaint: &Complaint<P, V>) {
        self.taboo.push((complaint.owner, complaint.volume, TABOO_ROUNDS));
    }
}
