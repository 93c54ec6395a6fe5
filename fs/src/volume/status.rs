//! What a volume reports about itself.

use super::Volume;
use crate::base::{Ino, Result};
use crate::db::Snapshot;

/// What this machine has that its peers may not.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    /// The bytes that are written and not yet in a placed pack.
    pub unplaced_bytes: u64,
    /// The part of those bytes that is in no pack at all.
    pub queued_bytes: u64,
    /// Whether some writes are only in memory.
    pub buffered: bool,
    /// Whether the last commit is out of date.
    pub uncommitted: bool,
    /// A commit of this generation or later holds all that has been closed.
    pub generation: u64,
    /// A commit of this generation also holds what garbage collection has done.
    pub chores_generation: u64,
    /// Chunks that files need and that are in no known pack, nor in the cache.
    pub lost_chunks: u64,
    /// A number that rises whenever a chunk leaves a failing pack for the queue, and so needs another commit to be
    /// safe.
    pub healed: u64,
}

impl Volume {
    pub fn backlog(&self) -> Backlog {
        let healed = self.store.heal_count();
        let buffered = self.capacity.buffered_bytes();
        let counters = self.store.counters();
        Backlog {
            unplaced_bytes: buffered + counters.queued_bytes + counters.pending_bytes,
            queued_bytes: counters.queued_bytes,
            buffered: buffered > 0,
            uncommitted: counters.changed || counters.gc_changed || counters.committing,
            generation: if counters.changed { counters.generation } else { counters.last_changed },
            chores_generation: counters.generation - u64::from(!counters.changed && !counters.gc_changed),
            lost_chunks: counters.lost_chunks,
            healed,
        }
    }

    /// The bytes in its files. A follower does not count those, and gives what its tree takes in packs.
    pub fn size(&self) -> Result<u64> {
        if self.trees.is_follower() {
            return Ok(self.packer.live_pack_sizes()?.iter().map(|(_, bytes)| bytes).sum());
        }
        Ok(self.store.counters().data_bytes)
    }

    /// Whether the root directory has no entries.
    pub fn has_no_files(&self) -> Result<bool> {
        Ok(self.files.attributes(Ino::ROOT)?.inode.entries == 0)
    }

    /// A number that rises with each write to the database, by which to tell whether the volume is busy.
    pub fn write_count(&self) -> Result<u64> {
        Ok(self.store.handle()?.sequence())
    }

    /// Whether any file has changed since this snapshot was taken.
    pub fn has_changed_since(&self, snapshot: &Snapshot) -> bool {
        self.store.counters().edited >= snapshot.made.generation
    }

    /// The generation in which a file or a directory last changed. Snapshots and properties do not count.
    pub fn last_edit(&self) -> u64 {
        self.store.counters().edited
    }

    /// Returns once a change could be made, and so never if the volume is stuck.
    pub fn wait_until_responsive(&self) {
        drop(self.store.lock_writes());
    }

    /// A number that rises whenever files or snapshots stop referring to some data.
    pub fn release_count(&self) -> u64 {
        self.store.release_count()
    }
}
