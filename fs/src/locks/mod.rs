//! `flock` and `fcntl` locks among the writers of a shared volume.
//!
//! Each machine knows only its own programs' locks. To take one, it claims it here and then asks every writer that is
//! on. Of two machines that do so at once, at least one meets the other's claim. No machine remembers another's locks,
//! so those of a machine that is killed or cut off end as soon as it stops answering.

mod table;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub(crate) use self::table::LockTable;
pub use self::table::{Lock, Locker, Obstacle};
use crate::base::{Ino, Result};

/// After meeting a claim, the next try comes within this time, which doubles up to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(4);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// The other writers, as far as locks concern them. The node implements it.
pub trait LockPeers: Send + Sync {
    /// Asks the writers that are on whether one of their locks is in the way.
    fn obstacle(&self, ino: Ino, lock: Lock) -> Option<Obstacle>;

    /// Merges what the writers that were asked last have written under their locks.
    fn catch_up(&self);
}

pub(crate) struct Locks {
    table: Mutex<LockTable>,
    freed: Condvar,
    peers: Mutex<Option<Arc<dyn LockPeers>>>,
}

impl Default for Locks {
    fn default() -> Self {
        let mut table = LockTable::default();
        // Other machines compare it with what an earlier run of this one has told them.
        table.writes = rand::random();
        Self { table: table.into(), freed: Condvar::new(), peers: Mutex::default() }
    }
}

impl Locks {
    pub fn set_peers(&self, peers: Arc<dyn LockPeers>) {
        *self.peers.lock() = Some(peers);
    }

    pub fn table(&self) -> MutexGuard<'_, LockTable> {
        self.table.lock()
    }

    fn peers(&self) -> Option<Arc<dyn LockPeers>> {
        self.peers.lock().clone()
    }

    /// A lock that is in the way, with the id of its process. That is 0 on another machine.
    pub fn test(&self, ino: Ino, owner: u64, lock: Lock) -> Option<(Lock, u32)> {
        let local = self.table().holder_of(ino, Some(owner), lock).map(|(locker, lock)| (lock, locker.pid));
        local.or_else(|| match self.peers()?.obstacle(ino, lock)? {
            Obstacle::Held(lock) => Some((lock, 0)),
            Obstacle::Claimed => None,
        })
    }

    /// Takes a lock, and returns whether it did. With `waits` it goes on trying for as long as it `is_wanted`.
    pub fn take(
        &self,
        ino: Ino,
        locker: Locker,
        lock: Lock,
        waits: bool,
        is_wanted: impl Fn() -> bool,
    ) -> Result<bool> {
        let mut pause = FIRST_PAUSE;
        while is_wanted() {
            match self.try_once(ino, locker, lock, &is_wanted)? {
                None => return Ok(true),
                // The kernel reports the `close` that ends an `flock` only after the call has returned, so it may be on its way.
                Some(Obstacle::Held(_)) if !waits && pause > FIRST_PAUSE => break,
                Some(_) => drop(self.freed.wait_for(&mut self.table(), pause.mul_f64(rand::random()))),
            }
            pause = LONGEST_PAUSE.min(pause * 2);
        }
        Ok(false)
    }

    fn try_once(&self, ino: Ino, locker: Locker, lock: Lock, is_wanted: impl Fn() -> bool) -> Result<Option<Obstacle>> {
        let mut table = self.table();
        let mut obstacle = table.obstacle(ino, Some(locker.owner), lock);
        if let Some(peers) = self.peers().filter(|_| obstacle.is_none() && !table.covers(ino, lock)) {
            table.claim(ino, locker, lock);
            obstacle = MutexGuard::unlocked(&mut table, || peers.obstacle(ino, lock));
            if obstacle.is_none() {
                MutexGuard::unlocked(&mut table, || peers.catch_up());
            }
            table.drop_claim(ino, locker, lock);
        }
        // A program that was killed meanwhile has closed its files already, and would never give the lock up.
        obstacle = obstacle.or((!is_wanted()).then_some(Obstacle::Claimed));
        if obstacle.is_none() {
            table.grant(ino, locker, lock)?;
            self.freed.notify_all();
        }
        Ok(obstacle)
    }

    /// Frees a range of the locks of those lockers that are `meant`.
    pub fn unlock(&self, ino: Ino, meant: impl Fn(&Locker) -> bool, start: u64, end: u64) {
        if self.table().unlock(ino, meant, start, end) {
            self.freed.notify_all();
        }
    }
}
