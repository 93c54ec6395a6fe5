//! The calls on the file locks of a shared volume. The kernel keeps those of any other.

use std::sync::Arc;

use super::Volume;
use crate::base::{Ino, Result};
use crate::locks::{Lock, LockPeers, Locker, Obstacle};

impl Volume {
    pub fn set_lock_peers(&self, peers: Arc<dyn LockPeers>) {
        self.locks.set_peers(peers);
    }

    /// A lock that is in the way, with the id of its process. That is 0 on another machine.
    pub fn test_lock(&self, ino: Ino, owner: u64, lock: Lock) -> Option<(Lock, u32)> {
        self.locks.test(ino, owner, lock)
    }

    /// Takes a lock, and returns whether it did. With `waits` it goes on trying for as long as it `is_wanted`.
    pub fn lock(
        &self,
        ino: Ino,
        locker: Locker,
        lock: Lock,
        waits: bool,
        is_wanted: impl Fn() -> bool,
    ) -> Result<bool> {
        self.locks.take(ino, locker, lock, waits, is_wanted)
    }

    /// Frees a range of the locks of those lockers that are `meant`.
    pub fn unlock(&self, ino: Ino, meant: impl Fn(&Locker) -> bool, start: u64, end: u64) {
        self.locks.unlock(ino, meant, start, end);
    }

    /// What is in the way of another machine's lock, and a number that changes whenever a write lock is given up.
    pub fn answer_about_lock(&self, ino: Ino, lock: Lock) -> (Option<Obstacle>, u64) {
        let table = self.locks.table();
        (table.obstacle(ino, None, lock), table.writes)
    }
}
