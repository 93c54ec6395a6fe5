//! An owner's side of rebalancing: finding its worst placements, answering proposals, and committing moves.
//!
//! A proposal that is taken makes a *tentative* contract, which moves nothing. After the move interval the owner weighs
//! it again, by the loads as they are then, and only then *commits* it. So a pack moves at most once in that time, and
//! owners that all fled one busy holder do not leave it empty.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::utility::{Profile, Score, Shape, Utility};

/// How many packs an owner takes its turn through in a round, beside the worst that it knows.
pub const EXAMINED_PER_ROUND: usize = 64;
/// The most contracts that a volume has open, in all and with one peer.
pub const MAX_MOVES: usize = 1024;
/// See [`MAX_MOVES`].
pub const MAX_MOVES_TO_PEER: usize = 256;
/// The most packs that one proposal gets, and the most that are kept in view for the next.
const MOVES_PER_PROPOSAL: usize = 8;
const WORST_KEPT: usize = 32;
/// A contract lapses if the two sides have not met for this many seconds since it fell due.
const PATIENCE: u64 = 7 * 86_400;
/// For how many more move intervals a contract that is due waits for the old holder.
const AWAITED_INTERVALS: u64 = 3;

/// What rebalancing needs to know of a volume and its group. `P` names a peer and `K` a pack.
pub trait Placements<P, K> {
    /// The volume's utility.
    fn utility(&self) -> &Utility;
    /// A pack's holders, if it has all its fragments, each once, and is otherwise fit to move.
    fn holders(&self, pack: K) -> Option<(Shape, Vec<P>)>;
    /// A peer as it is now, with no open contract counted.
    fn profile(&self, peer: P) -> Profile;
}

/// A contract to take over one fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move<P> {
    /// The holder that gives way.
    pub from: P,
    /// The peer that proposed.
    pub to: P,
    /// The fragment's length.
    pub len: u64,
    /// The Unix time of the pack's first contract since it last moved.
    pub agreed: u64,
    /// The transfer has been decided on, and may have begun.
    pub committed: bool,
}

/// A volume's open contracts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Moves<P, K: Ord> {
    open: BTreeMap<K, Move<P>>,
    /// The packs that a move could improve, worst first.
    #[serde(skip, default = "Vec::new")]
    worst: Vec<K>,
}

impl<P, K: Ord> Default for Moves<P, K> {
    fn default() -> Self {
        Self { open: BTreeMap::new(), worst: Vec::new() }
    }
}

impl<P> Move<P> {
    /// Whether it is time to commit it.
    pub fn is_due(&self, now: u64, interval: u64) -> bool {
        self.committed || now.saturating_sub(self.agreed) >= interval
    }

    /// Whether it should wait for an old holder that is off, rather than download k fragments to move one.
    pub fn awaits_old_holder(&self, now: u64, interval: u64) -> bool {
        let wait = interval.saturating_mul(AWAITED_INTERVALS).min(PATIENCE / 2);
        now.saturating_sub(self.agreed) < interval.saturating_add(wait)
    }

    /// For how many seconds after it was agreed a contract stands.
    pub fn lifetime(interval: u64) -> u64 {
        interval.saturating_add(PATIENCE)
    }
}

impl<P: Copy + Ord, K: Copy + Ord> Moves<P, K> {
    /// The open contracts.
    pub fn open(&self) -> impl Iterator<Item = (K, Move<P>)> {
        self.open.iter().map(|(&pack, &contract)| (pack, contract))
    }

    /// Tries `packs`, and the worst known, against a sample of peers that might propose.
    ///
    /// Returns the worst score that one of them could improve, and that pack's fragment length: the volume's complaint.
    /// A placement that nobody can improve makes none, so it cannot clog the queue, and a settled group is silent.
    pub fn examine(
        &mut self,
        volume: &impl Placements<P, K>,
        packs: impl IntoIterator<Item = K>,
        sample: &[P],
        (now, interval): (u64, u64),
    ) -> Option<(Score, u64)> {
        self.open.retain(|_, contract| contract.agreed.abs_diff(now) < Move::<P>::lifetime(interval));
        let mut packs: Vec<K> = self.worst.drain(..).chain(packs).collect();
        packs.sort();
        packs.dedup();
        packs.retain(|&pack| self.is_negotiable(pack, now, interval));
        let mut plan = Plan::of(self, volume);
        let mut found: Vec<_> =
            packs.into_iter().filter_map(|pack| Some((pack, plan.best_move(pack, sample)?))).collect();
        found.sort_by(|a, b| b.1.before.compare(&a.1.before));
        self.worst = found.iter().take(WORST_KEPT).map(|(pack, _)| *pack).collect();
        found.first().map(|(_, worst)| (worst.before, worst.len))
    }

    /// Answers a proposal from a peer that has `promised` bytes to other volumes. Returns how many packs it gets.
    pub fn negotiate(
        &mut self,
        volume: &impl Placements<P, K>,
        (peer, promised): (P, u64),
        (now, interval): (u64, u64),
    ) -> usize {
        let room = MAX_MOVES_TO_PEER.saturating_sub(self.open.values().filter(|contract| contract.to == peer).count());
        let mut plan = Plan::of(self, volume);
        plan.shift(peer, signed(promised));
        let mut taken = 0;
        for pack in self.worst.clone() {
            if taken < room.min(MOVES_PER_PROPOSAL)
                && self.is_negotiable(pack, now, interval)
                && let Some(Found { from, len, .. }) = plan.best_move(pack, &[peer])
            {
                // A peer that takes over an overdue contract takes over its time too.
                let agreed = self.open.get(&pack).map_or(now, |overdue| overdue.agreed);
                self.open.insert(pack, Move { from, to: peer, len, agreed, committed: false });
                plan.shift(from, -signed(len));
                plan.shift(peer, signed(len));
                taken += 1;
            }
        }
        taken
    }

    /// Commits a pack's contract if it still gains enough, and ends it if not. Returns it if it is committed.
    pub fn commit(&mut self, volume: &impl Placements<P, K>, pack: K) -> Option<Move<P>> {
        let contract = self.open.remove(&pack)?;
        let gains = || {
            let (shape, holders) = volume.holders(pack).filter(|(_, holders)| !holders.contains(&contract.to))?;
            let from = holders.iter().position(|&holder| holder == contract.from)?;
            let profiles: Vec<_> = holders.iter().map(|&holder| volume.profile(holder)).collect();
            volume.utility().best_move(shape, &profiles, Some(from), &[volume.profile(contract.to)])
        };
        gains()?;
        Some(*self.open.entry(pack).or_insert(Move { committed: true, ..contract }))
    }

    /// Forgets a contract that is fulfilled or given up.
    pub fn end(&mut self, pack: K) {
        self.open.remove(&pack);
    }

    fn is_negotiable(&self, pack: K, now: u64, interval: u64) -> bool {
        match self.open.get(&pack) {
            Some(contract) => !contract.committed && contract.is_due(now, interval),
            None => self.open.len() < MAX_MOVES,
        }
    }
}

struct Found<P> {
    from: P,
    len: u64,
    before: Score,
}

/// The peers as they will be once the open contracts are fulfilled.
struct Plan<'a, P, V> {
    volume: &'a V,
    shifts: BTreeMap<P, i64>,
    profiles: BTreeMap<P, Profile>,
}

impl<'a, P: Copy + Ord, V> Plan<'a, P, V> {
    fn of<K: Ord>(moves: &Moves<P, K>, volume: &'a V) -> Self {
        let mut plan = Self { volume, shifts: BTreeMap::new(), profiles: BTreeMap::new() };
        for contract in moves.open.values() {
            plan.shift(contract.from, -signed(contract.len));
            plan.shift(contract.to, signed(contract.len));
        }
        plan
    }

    fn shift(&mut self, peer: P, bytes: i64) {
        let shift = self.shifts.entry(peer).or_default();
        *shift = shift.saturating_add(bytes);
    }

    fn best_move<K>(&mut self, pack: K, takers: &[P]) -> Option<Found<P>>
    where
        V: Placements<P, K>,
    {
        let volume = self.volume;
        let (shape, holders) = volume.holders(pack)?;
        let mut profile = |&peer: &P| {
            let now = self.profiles.entry(peer).or_insert_with(|| volume.profile(peer)).clone();
            Profile { load: now.load.shifted(self.shifts.get(&peer).copied().unwrap_or(0)), ..now }
        };
        let takers: Vec<_> = takers.iter().filter(|taker| !holders.contains(taker)).map(&mut profile).collect();
        let best =
            volume.utility().best_move(shape, &holders.iter().map(profile).collect::<Vec<_>>(), None, &takers)?;
        Some(Found { from: holders[best.from], len: shape.fragment_len, before: best.before })
    }
}

fn signed(bytes: u64) -> i64 {
    bytes.try_into().unwrap_or(i64::MAX)
}
