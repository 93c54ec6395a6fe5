//! The calls on commits, snapshots and the states that other writers committed.

use super::Volume;
use crate::base::{ChunkId, Ino, PackId, Result};
use crate::db::{Commit, Origin, Snapshot, SnapshotKind};
use crate::history::{Change, Foreign, RolledBack, SnapshotBytes};

impl Volume {
    /// Commits everything that has been closed. Work on the volume goes on meanwhile.
    pub fn commit(&self) -> Result<Commit> {
        self.committer.commit()
    }

    /// The last commit, and whether all the packs that it needs are placed.
    pub fn last_commit(&self) -> Result<Option<(Commit, bool)>> {
        self.committer.last_commit()
    }

    /// Takes an automatic snapshot. It leaves alone what open files still have in memory, since storing that early
    /// would stall a stream and shift its chunks.
    pub fn take_automatic_snapshot(&self, name: &str) -> Result<(String, Snapshot)> {
        self.snapshots.take_automatic_snapshot(name)
    }

    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        self.snapshots.delete_snapshot(name)
    }

    /// Starts writing under a new writer id. With `commit`, the volume counts as changed, so that a commit with that id
    /// follows.
    pub fn renew_writer(&self, commit: bool) -> Result<()> {
        self.lineage.renew_writer(commit)
    }

    /// Whether a commit has the writer id that this opening of the database uses.
    pub fn is_writer_of(&self, commit: Origin) -> bool {
        self.lineage.is_writer_of(commit)
    }

    /// Whether this commit is an ancestor of the volume as it is now, or was kept as a snapshot.
    pub fn explains(&self, commit: Origin) -> Result<bool> {
        self.lineage.explains(commit)
    }

    /// Discards the unsent changes for which another writer made these packs, so that the packs can be collected.
    pub fn dismiss_packs(&self, packs: &[PackId]) -> Result<()> {
        self.lineage.dismiss_packs(packs)
    }

    /// Discards another writer's state, which then counts as explained.
    pub fn dismiss_fork(&self, fork: Origin) -> Result<()> {
        self.lineage.dismiss_fork(fork)
    }

    /// Keeps another writer's state as a snapshot, along with the snapshots that only it has. Returns the name given.
    pub fn adopt_fork(&self, name: &str, fork: Foreign) -> Result<String> {
        self.lineage.adopt_fork(name, fork)
    }

    /// The snapshots with their names, oldest first.
    pub fn snapshots(&self) -> Result<Vec<(String, Snapshot)>> {
        self.trees.snapshots()
    }

    /// The inode number of a snapshot's root directory.
    pub fn snapshot_root(&self, name: &[u8]) -> Result<Ino> {
        self.trees.snapshot_root(name)
    }

    pub fn is_follower(&self) -> bool {
        self.trees.is_follower()
    }

    /// Shows the tree under `root` from now on, unless part of it cannot be fetched. Returns the inodes that the kernel
    /// has and that differ.
    pub fn follow(&self, root: ChunkId) -> Result<Vec<Ino>> {
        self.trees.follow(root)
    }

    /// Like [`Volume::follow`], but lets the kernel cache names and attributes until the next call. `tell` must make it
    /// drop these names and inodes.
    pub fn follow_and_tell(&self, root: ChunkId, tell: impl Fn(&[(Ino, Vec<u8>)], &[Ino])) -> Result<()> {
        self.trees.follow_and_tell(root, tell)
    }

    /// Promises that the followed tree will next change through [`Volume::follow_and_tell`].
    pub fn let_kernel_cache(&self) {
        self.trees.let_kernel_cache();
    }

    pub(crate) fn kernel_may_cache(&self) -> parking_lot::RwLockReadGuard<'_, bool> {
        self.trees.kernel_may_cache()
    }

    /// Counts all that a follower's snapshots need, and fetches those of their nodes that are not cached.
    pub fn count_followed_snapshots(&self) -> Result<()> {
        self.trees.hold_followed_snapshots()?;
        self.holds.spread_holds(true)
    }

    /// Visits the paths that differ between the snapshot `old` and the snapshot `new`, or the present, while `visit`
    /// returns true. Paths start with `/` at the root, and a directory comes before what is in it.
    pub fn diff(&self, old: &str, new: Option<&str>, visit: impl FnMut(&[u8], Change) -> bool) -> Result<()> {
        self.differ().diff(old, new, visit)
    }

    /// Fails as `roll_back` would for this snapshot and path, and changes nothing.
    pub fn check_rollback(&self, snapshot: &str, path: &[u8]) -> Result<()> {
        self.rollback().check_rollback(snapshot, path)
    }

    /// Makes `path` as it was in `snapshot`, after keeping the present as the snapshot `before`, or under the next name
    /// that is free. An empty path is the whole volume, and one that the snapshot lacks is removed.
    pub fn roll_back(&self, snapshot: &str, path: &[u8], before: &str) -> Result<RolledBack> {
        self.rollback().roll_back(snapshot, path, before)
    }

    /// For each snapshot, the stored bytes of file data that deleting it alone would free.
    pub fn unique_bytes<'a>(&self, snapshots: impl Iterator<Item = &'a Snapshot>) -> Result<Vec<Option<u64>>> {
        if self.trees.is_follower() {
            return Ok(snapshots.map(|_| None).collect());
        }
        // The list must work on a full disk, where the counts cannot be written. Its sizes then lag behind.
        let _ = self.update_counts();
        self.snapshot_space().unique_bytes(snapshots)
    }

    /// The stored bytes of file data that some snapshot has and no file has now. It reads the whole chunk index.
    pub fn bytes_only_in_snapshots(&self) -> Result<u64> {
        let _ = self.update_counts();
        self.snapshot_space().bytes_only_in_snapshots()
    }

    /// Measures a series of snapshots, and reads each node that they share once.
    pub fn measure_snapshots(&self, series: &[Snapshot]) -> Result<Vec<SnapshotBytes>> {
        let _ = self.update_counts();
        self.snapshot_space().measure_snapshots(series)
    }

    /// Keeps all that has been written so far under `name`, or with `renumber` under the next name that is free.
    pub fn take_snapshot(&self, name: &str, kind: SnapshotKind, renumber: bool) -> Result<(String, Snapshot)> {
        self.store.ensure_writable()?;
        self.writers.flush_all()?;
        // A file that was just deleted still has its rows, and the snapshot would keep its data where nobody can see
        // it.
        self.orphans.finish_removals()?;
        self.snapshots.take_snapshot_with(&self.packer.lock(), name, kind, renumber)
    }

    /// Brings the counts of references and holds up to date, which the background does only within seconds.
    pub fn update_counts(&self) -> Result<()> {
        self.orphans.finish_removals()?;
        self.holds.spread_holds(false)
    }
}
