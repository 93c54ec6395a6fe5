//! Merging another writer's tree into this volume.
//!
//! The `p2pfs-merge` crate decides what the merged tree is. This folder [shows it both trees](sides),
//! [plans](plan) the rows that follow from its decision, [gets](supply) the chunks that those need, and
//! [writes](apply) them in one transaction. So a crash leaves either state whole, and a program sees no mixture.

mod apply;
mod catalogue;
mod open_files;
mod plan;
mod sides;
mod supply;

use std::collections::BTreeSet;

use parking_lot::MutexGuard;

use self::catalogue::Catalogue;
pub(crate) use self::open_files::{OpenFiles, Openers};
use self::plan::Plan;
pub(crate) use self::plan::rows_in;
use self::sides::Side;
pub(crate) use self::supply::Importer;
pub use self::supply::Supply;
use crate::base::{ChunkId, Error, Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{Counters, SnapshotKind, Store, Txn, View, go_on};
use crate::history::{Change, Committer, Foreign, Snapshots, add_snapshot, free_name};
use crate::io::Writers;
use crate::packs::Packer;
use crate::posix::Files;
use crate::tree::{KernelRefs, NodeSupply, Trees, differing_keys};

/// How often a merge starts again because a change was already under way when the gate closed.
const ATTEMPTS: usize = 6;

/// A merge that is asked for.
pub struct Merge<'a> {
    pub theirs: Foreign,
    /// Identifies the other machine, for [`crate::Volume::last_merged`].
    pub machine: &'a [u8],
    /// Only the owner's commits remove snapshots, and only its heads change properties.
    pub is_from_owner: bool,
    /// The names for the snapshots of our side and of theirs, if there is a conflict.
    pub snapshot_names: [&'a str; 2],
    /// Where to get what their commit has not yet placed.
    pub supply: Option<&'a dyn Supply>,
    /// A program waits for a lock, so even a file that is open for writing changes, unless it has changes of its own.
    pub is_for_lock: bool,
    /// Every pack on the peers is in the index, so a chunk that is in none is lost. Waiting for it would hold up that
    /// writer's other changes for ever, so the file is merged as it is, and `check` lists it.
    pub is_index_complete: bool,
}

#[derive(Debug)]
pub enum MergeOutcome {
    Merged(Merged),
    /// Nothing was changed, because a program has the file at this path open for writing.
    OpenFile(Vec<u8>),
    /// Nothing was changed, because a mount from before the volume was shared cannot tell which files are open.
    NeedsRemount,
}

/// What a merge did. A kernel that has the volume mounted must be told to forget the stale names and inodes.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Merged {
    pub paths: Vec<(Vec<u8>, Change)>,
    /// How many files had a change set aside or overruled.
    pub conflicts: usize,
    pub stale_names: Vec<(Ino, Vec<u8>)>,
    pub stale_inodes: Vec<Ino>,
    /// The new paths of the moved or joined directories that the kernel knows.
    pub moved_directories: Vec<Vec<u8>>,
}

pub(crate) struct Merger<'a> {
    pub store: &'a Store,
    pub kernel_refs: &'a KernelRefs,
    pub trees: &'a Trees,
    pub writers: &'a Writers,
    pub files: &'a Files,
    pub packer: &'a Packer,
    pub committer: &'a Committer,
    pub snapshots: &'a Snapshots,
    pub open_files: &'a OpenFiles,
    pub importer: Importer<'a>,
}

impl Merger<'_> {
    pub fn merge(&self, merge: &Merge<'_>) -> Result<MergeOutcome> {
        self.store.ensure_writable()?;
        // A rehearsal does all the fetching while programs go on, and often shows that there is nothing to do.
        let (plan, catalogue) = self.rehearse(merge)?;
        if plan.is_empty() && catalogue.is_empty() {
            let mut txn = self.store.txn()?;
            catalogue.note_merged(&mut txn, merge);
            return txn.commit().map(|()| MergeOutcome::Merged(Merged::default()));
        }
        if let Some(obstacle) = self.obstacle(merge, &plan, &self.open_files.lock()) {
            return Ok(obstacle);
        }
        let mut has_conflict = !plan.conflicts.is_empty();
        if has_conflict {
            // This does most of the work for the snapshot of our side before programs have to wait.
            self.committer.current_tree(&self.packer.lock())?;
        }
        self.importer.import(&plan, &catalogue, merge)?;
        drop((plan, catalogue));
        let packing = self.packer.lock();
        let _closed = self.store.gate().close();
        for _ in 0..ATTEMPTS {
            if let Some(outcome) = self.attempt(merge, &packing, &mut has_conflict)? {
                return Ok(outcome);
            }
        }
        Err(Error::Unreachable("programs kept changing the same files".into()))
    }

    fn rehearse(&self, merge: &Merge<'_>) -> Result<(Plan, Catalogue)> {
        let (packing, db) = (self.packer.lock(), self.store.handle()?);
        let built = self.built_root(&packing)?;
        let rows = self.committer.stamp(&packing, &db)?;
        let stamps = db.snapshot();
        drop(packing);
        self.plan(merge, built, rows, stamps)
    }

    fn built_root(&self, packing: &MutexGuard<'_, ()>) -> Result<ChunkId> {
        self.committer.built_root()?.map_or_else(|| Ok(self.committer.commit_aside(packing)?.root), Ok)
    }

    /// `built` is the root of our last tree, and `stamps` is a later view with the stamps for `rows`.
    fn plan(&self, merge: &Merge<'_>, built: ChunkId, rows: View<'_>, stamps: View<'_>) -> Result<(Plan, Catalogue)> {
        let db = self.store.handle()?;
        let supply_node = |id| self.importer.import_node(id, merge.supply);
        let supply = merge.supply.map(|_| &supply_node as &NodeSupply<'_>);
        let their_tree = || self.trees.tree_at(db.live(), Some(merge.theirs.root)).supplied_by(supply);

        let versions = layout::row(Ino::CATALOGUE, Part::Version, &[]);
        let mut keys = differing_keys([&self.trees.tree_at(db.live(), Some(built)), &their_tree()], &versions)?;
        visit_markers(&stamps, 0, |key| keys.extend(key.starts_with(&versions).then(|| key.to_vec())))?;
        let differing: BTreeSet<_> =
            keys.iter().map(|key| layout::number(key).map(p2pfs_merge::Ino)).collect::<Result<_>>()?;
        let ours = Side::new(self.trees.tree_at(rows, None), self.trees.tree_at(stamps, None))?;
        let theirs = Side::new(their_tree(), their_tree())?;
        Ok((Plan::new(&ours, &theirs, differing)?, Catalogue::new(&ours, &theirs, merge)?))
    }

    fn obstacle(&self, merge: &Merge<'_>, plan: &Plan, openers: &Openers) -> Option<MergeOutcome> {
        if openers.has_blind_mount() && !plan.writes.is_empty() {
            return Some(MergeOutcome::NeedsRemount);
        }
        let may_change = |ino| merge.is_for_lock && !plan.conflicts.contains(&ino);
        let is_in_use = |ino| self.writers.unstored(ino).is_some() || (openers.is_open(ino) && !may_change(ino));
        let blocked = plan.writes.iter().find(|(ino, write)| write.replaces_contents && is_in_use(**ino));
        blocked.map(|(_, write)| MergeOutcome::OpenFile(write.path.clone()))
    }

    /// Returns `None` if it has to start again.
    fn attempt(
        &self,
        merge: &Merge<'_>,
        packing: &MutexGuard<'_, ()>,
        has_conflict: &mut bool,
    ) -> Result<Option<MergeOutcome>> {
        let db = self.store.handle()?;

        let ours = has_conflict.then(|| self.committer.current_tree(packing)).transpose()?;
        let built = self.built_root(packing)?;
        let rows = self.committer.stamp(packing, &db)?;
        let unstamped = rows.get::<Counters>(layout::COUNTERS)?.map_or(0, |it| it.generation + u64::from(it.changed));
        let (plan, catalogue) = self.plan(merge, built, rows, db.snapshot())?;
        *has_conflict = !plan.conflicts.is_empty();
        if *has_conflict && ours.is_none() {
            return Ok(None);
        }
        self.importer.import(&plan, &catalogue, merge)?;
        // The owner has deleted these, whatever becomes of this attempt.
        catalogue.removed.iter().try_for_each(|name| self.snapshots.delete_behind_gate(name))?;
        let mut names: Vec<String> = self.trees.snapshots()?.into_iter().map(|(name, _)| name).collect();
        let mut txn = self.store.txn()?;
        self.store.ensure_writable()?;
        let mut openers = self.open_files.lock();
        if let Some(obstacle) = self.obstacle(merge, &plan, &openers) {
            return Ok(Some(obstacle));
        }
        if is_overtaken(&txn, &plan, unstamped)? {
            return Ok(None);
        }
        catalogue.apply(&mut txn, &mut names)?;
        if let Some(ours) = ours.filter(|_| *has_conflict) {
            for (name, (root, time)) in
                merge.snapshot_names.into_iter().zip([(ours.root, ours.time), (merge.theirs.root, merge.theirs.time)])
            {
                names.push(free_name(name, |name| names.iter().any(|taken| taken == name)));
                add_snapshot(&mut txn, &names[names.len() - 1], root, time, SnapshotKind::Automatic)?;
            }
        }
        catalogue.note_merged(&mut txn, merge);
        let mut merged = apply::apply(self.files, self.kernel_refs, txn, plan)?;
        openers.note_untold(&merged.stale_inodes);
        merged.stale_names.extend(catalogue.removed.iter().map(|name| (Ino::SNAPSHOTS, name.clone().into())));
        Ok(Some(MergeOutcome::Merged(merged)))
    }
}

/// Visits the keys of the rows that have changed from `generation` on, and that the built tree lacks.
fn visit_markers(view: &View<'_>, generation: u64, mut visit: impl FnMut(&[u8])) -> Result<()> {
    let first = layout::changes_in(0, generation);
    view.scan(&layout::changes(0), &first, |marker, _| {
        visit(&[layout::ROWS, marker.get(first.len()..).unwrap_or_default()].concat());
        Ok(go_on(true))
    })
}

/// Whether a change that was under way when the gate closed has landed since, and may make the plan wrong.
fn is_overtaken(txn: &Txn<'_>, plan: &Plan, unstamped: u64) -> Result<bool> {
    let mut overtaken = false;
    if txn.counters.edited >= unstamped {
        visit_markers(&txn.view(), unstamped, |key| {
            overtaken |= layout::parse_row(key)
                .is_ok_and(|(ino, part, _)| part == Part::Entry || plan.writes.contains_key(&ino));
        })?;
    }
    Ok(overtaken)
}
