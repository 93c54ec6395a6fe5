//! Making the volume, or one path in it, as it was in a snapshot.
//!
//! A rollback copies rows from the snapshot's tree and moves no file data. It stops other changes, takes a snapshot of
//! the present, [plans](plan) what to write, and [writes](apply) that in one transaction. So a crash leaves either
//! state whole, and a program sees no mixture.

mod apply;
mod plan;

use self::plan::Plan;
use super::snapshots::Snapshots;
use crate::base::{Error, Ino, Result};
use crate::db::{SnapshotKind, Store};
use crate::io::Writers;
use crate::packs::Packer;
use crate::posix::Files;
use crate::tree::{KernelRefs, Trees};

/// The most rows that one rollback reads from the snapshot or removes, since all are in memory at once. A small file
/// has three.
pub const MAX_ROLLBACK_ROWS: usize = 4_000_000;
/// How often a rollback starts again because a change was already under way when the gate closed.
const ATTEMPTS: usize = 5;

/// What a rollback did. A kernel that has the volume mounted must be told to forget the stale names and inodes.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct RolledBack {
    /// The snapshot of the state before.
    pub before: String,
    pub changed_files: u64,
    pub stale_names: Vec<(Ino, Vec<u8>)>,
    pub stale_inodes: Vec<Ino>,
}

pub(crate) struct Rollback<'a> {
    pub store: &'a Store,
    pub kernel_refs: &'a KernelRefs,
    pub trees: &'a Trees,
    pub writers: &'a Writers,
    pub files: &'a Files,
    pub packer: &'a Packer,
    pub snapshots: &'a Snapshots,
}

/// The names in a path from the volume's root.
fn components(path: &[u8]) -> Result<Vec<&[u8]>> {
    let names: Vec<_> = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
    if names.contains(&&b".."[..]) { Err(Error::Invalid) } else { Ok(names) }
}

impl Rollback<'_> {
    /// Fails as `roll_back` would for this snapshot and path, and changes nothing.
    pub fn check_rollback(&self, snapshot: &str, path: &[u8]) -> Result<()> {
        self.store.ensure_writable()?;
        let db = self.store.handle()?;
        let past = self.trees.tree_at(db.snapshot(), Some(self.trees.snapshot_named(snapshot)?.root));
        plan::locate(&past, &self.trees.tree_at(db.snapshot(), None), &components(path)?).map(drop)
    }

    /// Makes `path` as it was in `snapshot`, after keeping the present as the snapshot `before`, or under the next name
    /// that is free. An empty path is the whole volume, and one that the snapshot lacks is removed.
    ///
    /// It fails with `NotFound` if neither has the path, with `NotDirectory` if a file is now in the way, with
    /// `Invalid` for `..`, and with `FileTooLarge` beyond [`MAX_ROLLBACK_ROWS`].
    pub fn roll_back(&self, snapshot: &str, path: &[u8], before: &str) -> Result<RolledBack> {
        self.check_rollback(snapshot, path)?;
        let path = components(path)?;
        let packing = self.packer.lock();
        let _closed = self.store.gate().close();
        let past = self.trees.snapshot_named(snapshot)?.root;
        for _ in 0..ATTEMPTS {
            self.writers.flush_all()?;
            let (before, present) = self.snapshots.take_snapshot_with(&packing, before, SnapshotKind::Named, true)?;
            let attempt = || {
                // Reading a tree may wait for peers or repair the cache, so it must be done before the transaction.
                let plan = Plan::new(self.store, self.trees, self.kernel_refs, past, present.root, &path)?;
                let txn = self.store.txn()?;
                self.store.ensure_writable()?;
                if plan.is_overtaken(&txn.view())? {
                    Ok(None)
                } else {
                    apply::apply(self.files, self.kernel_refs, txn, plan).map(Some)
                }
            };
            match attempt() {
                Ok(Some(done)) => return self.store.db().sync().map(|()| RolledBack { before, ..done }),
                Ok(None) => self.snapshots.delete_behind_gate(&before)?,
                Err(error) => {
                    // A write that failed may yet turn out to have landed, and then the snapshot is needed.
                    if !self.store.db().has_failed() {
                        self.snapshots.delete_behind_gate(&before)?;
                    }
                    return Err(error);
                }
            }
        }
        Err(Error::Unreachable("programs kept changing the volume; stop them and try again".into()))
    }
}
