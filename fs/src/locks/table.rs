//! The locks that this machine's programs hold, with the rules of `fcntl`. An `flock` is a lock on the whole file.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::base::{Error, Ino, Result};

/// Beyond this many, a further lock is refused.
const MAX_LOCKS: usize = 1 << 16;

/// A lock on the bytes from `start` to `end`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub start: u64,
    pub end: u64,
    pub exclusive: bool,
}

impl Lock {
    fn overlaps(&self, start: u64, end: u64) -> bool {
        self.start <= end && start <= self.end
    }

    fn excludes(&self, other: &Self) -> bool {
        self.overlaps(other.start, other.end) && (self.exclusive || other.exclusive)
    }
}

/// A lock that is in the way of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    Held(Lock),
    /// Another machine is asking for it at this moment. Both give way, and try again after a random time.
    Claimed,
}

/// Who asks for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Locker {
    /// The kernel's name for a process, or for an open file in the case of `flock` and of open file description locks.
    pub owner: u64,
    pub pid: u32,
    /// The open file that the lock is taken through.
    pub handle: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct LockTable {
    held: HashMap<Ino, Vec<(Locker, Lock)>>,
    count: usize,
    /// The locks that the other writers are being asked about.
    #[serde(skip)]
    claims: Vec<(Ino, Locker, Lock)>,
    /// How many write locks have been given up.
    pub writes: u64,
}

impl LockTable {
    /// A lock that is held in the way of `wanted`, by anyone but `owner`.
    pub fn holder_of(&self, ino: Ino, owner: Option<u64>, wanted: Lock) -> Option<(Locker, Lock)> {
        let held = self.held.get(&ino)?.iter();
        held.copied().find(|(locker, lock)| Some(locker.owner) != owner && lock.excludes(&wanted))
    }

    pub fn obstacle(&self, ino: Ino, owner: Option<u64>, wanted: Lock) -> Option<Obstacle> {
        let is_in_the_way = |(at, locker, lock): &(Ino, Locker, Lock)| {
            *at == ino && Some(locker.owner) != owner && lock.excludes(&wanted)
        };
        let held = self.holder_of(ino, owner, wanted).map(|(_, lock)| Obstacle::Held(lock));
        held.or_else(|| self.claims.iter().any(is_in_the_way).then_some(Obstacle::Claimed))
    }

    /// Whether a lock that this machine holds already keeps every other machine out of the way of `wanted`.
    pub fn covers(&self, ino: Ino, wanted: Lock) -> bool {
        let covers =
            |lock: &Lock| lock.start <= wanted.start && wanted.end <= lock.end && lock.exclusive >= wanted.exclusive;
        self.held.get(&ino).is_some_and(|held| held.iter().any(|(_, lock)| covers(lock)))
    }

    pub fn claim(&mut self, ino: Ino, locker: Locker, lock: Lock) {
        self.claims.push((ino, locker, lock));
    }

    pub fn drop_claim(&mut self, ino: Ino, locker: Locker, lock: Lock) {
        if let Some(place) = self.claims.iter().position(|claim| *claim == (ino, locker, lock)) {
            self.claims.swap_remove(place);
        }
    }

    /// Gives a lock to its owner, in the place of whatever that one had in the range.
    pub fn grant(&mut self, ino: Ino, locker: Locker, mut lock: Lock) -> Result<()> {
        if self.count >= MAX_LOCKS {
            return Err(Error::NoSpace);
        }
        let touches = |other: &Lock| {
            other.exclusive == lock.exclusive
                && other.overlaps(lock.start.saturating_sub(1), lock.end.saturating_add(1))
        };
        let own = self.held.get(&ino).into_iter().flatten().filter(|(other, _)| other.owner == locker.owner);
        let joined: Vec<Lock> = own.map(|(_, other)| *other).filter(touches).collect();
        for other in joined {
            (lock.start, lock.end) = (lock.start.min(other.start), lock.end.max(other.end));
        }
        let writes = self.writes;
        self.unlock(ino, |other| other.owner == locker.owner, lock.start, lock.end);
        if lock.exclusive {
            // Nothing has been given up.
            self.writes = writes;
        }
        self.held.entry(ino).or_default().push((locker, lock));
        self.count += 1;
        Ok(())
    }

    /// Frees a range of the locks of those lockers that are `meant`, and returns whether there were any.
    pub fn unlock(&mut self, ino: Ino, meant: impl Fn(&Locker) -> bool, start: u64, end: u64) -> bool {
        let Some(held) = self.held.get_mut(&ino) else { return false };
        let cut: Vec<_> = held.extract_if(.., |(locker, lock)| meant(locker) && lock.overlaps(start, end)).collect();
        self.count -= cut.len();
        for &(locker, lock) in &cut {
            let before = (lock.start < start).then(|| Lock { end: start - 1, ..lock });
            let after = (lock.end > end).then(|| Lock { start: end + 1, ..lock });
            for kept in before.into_iter().chain(after) {
                held.push((locker, kept));
                self.count += 1;
            }
            self.writes = self.writes.wrapping_add(lock.exclusive.into());
        }
        if held.is_empty() {
            self.held.remove(&ino);
        }
        !cut.is_empty()
    }

    pub fn unlock_all(&mut self) {
        *self = Self { writes: self.writes.wrapping_add(1), ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_table_agrees_with_one_that_has_a_cell_for_each_byte() {
        const BYTES: u64 = 12;
        let (mut rng, mut table) = (rand_chacha::ChaCha8Rng::seed_from_u64(0), LockTable::default());
        let mut cells = [[None; BYTES as usize]; 3];
        for _ in 0..20_000 {
            let (owner, start) = (rng.random_range(0..cells.len()), rng.random_range(0..BYTES));
            let lock = Lock { start, end: rng.random_range(start..BYTES), exclusive: rng.random() };
            let (locker, range) =
                (Locker { owner: owner as u64, pid: 0, handle: 0 }, start as usize..=lock.end as usize);
            let others = cells.iter().enumerate().filter(|(other, _)| *other != owner);
            let mut theirs = others.flat_map(|(_, cells)| cells[range.clone()].iter().flatten());
            let is_blocked = theirs.any(|&exclusive| exclusive || lock.exclusive);
            assert_eq!(table.obstacle(Ino::ROOT, Some(locker.owner), lock).is_some(), is_blocked);
            if rng.random() {
                table.unlock(Ino::ROOT, |it| *it == locker, start, lock.end);
                cells[owner][range].fill(None);
            } else if !is_blocked {
                table.grant(Ino::ROOT, locker, lock).unwrap();
                cells[owner][range].fill(Some(lock.exclusive));
            }
            let runs = cells.iter().flat_map(|cells| cells.chunk_by(|a, b| a == b)).filter(|run| run[0].is_some());
            assert_eq!(table.count, runs.count());
        }
    }
}
