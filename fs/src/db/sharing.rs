//! What changes in the database once a volume is shared: where new inode numbers come from.
//!
//! Writers cannot agree on numbers while they are apart, and a machine that is put back from a backup does not know
//! which it has used. So each opening of a database counts on from a random place among four trillion.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::layout;
use super::store::Store;
use super::txn::Txn;
use crate::base::{Ino, Result};

/// A volume that is not shared counts from 1, and the numbers of conflict copies lie above these.
const NUMBERS: Range<u64> = 1 << 32..p2pfs_merge::Ino::FIRST_COPY.0;

impl Store {
    pub fn is_shared(&self) -> bool {
        self.shared.load(Ordering::Acquire)
    }

    pub fn note_shared(&self, shared: bool) {
        self.shared.store(shared, Ordering::Release);
    }
}

impl Txn<'_> {
    /// A number that no file has.
    pub fn new_ino(&mut self) -> Result<Ino> {
        if !self.store.is_shared() {
            self.counters.last_ino += 1;
            return Ok(Ino(self.counters.last_ino));
        }
        let mut next = self.store.next_shared_ino.load(Ordering::Relaxed);
        while !NUMBERS.contains(&next) || self.view().bytes(&layout::inode(Ino(next)))?.is_some() {
            next = rand::random_range(NUMBERS);
        }
        self.store.next_shared_ino.store(next + 1, Ordering::Relaxed);
        Ok(Ino(next))
    }

    /// Keeps [`Self::new_ino`] from giving out this number.
    pub fn note_ino(&mut self, ino: Ino) {
        if !(self.store.is_shared() && ino.0 >= NUMBERS.start) {
            self.counters.last_ino = self.counters.last_ino.max(ino.0);
        }
    }
}
