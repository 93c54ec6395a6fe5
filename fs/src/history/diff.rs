//! Listing the paths that differ between two states of a volume.
//!
//! The rows say which inodes have changed, and a walk through both directory trees gives those their paths.

use std::collections::{BTreeMap, HashSet};

use crate::base::{ChunkId, Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{Entry, FileKind, Store, View};
use crate::io::Writers;
use crate::packs::Packer;
use crate::tree::{END, HEIGHT, Trees, look_alike, visit_uncommitted};

/// What happened to a path between two states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    Added,
    Removed,
    Modified,
}

pub(crate) struct Differ<'a> {
    pub store: &'a Store,
    pub trees: &'a Trees,
    pub writers: &'a Writers,
    pub packer: &'a Packer,
}

impl Differ<'_> {
    /// Visits the paths that differ between the snapshot `old` and the snapshot `new`, or the present, while `visit`
    /// returns true. Paths start with `/` at the root, and a directory comes before what is in it.
    ///
    /// A renamed file is one path removed and one added. A directory is modified only if its own attributes differ.
    pub fn diff(&self, old: &str, new: Option<&str>, mut visit: impl FnMut(&[u8], Change) -> bool) -> Result<()> {
        let old = self.trees.snapshot_named(old)?.root;
        let new = new.map(|name| self.trees.snapshot_named(name)).transpose()?.map(|snapshot| snapshot.root);
        let (new, db) = (new.or_else(|| self.trees.followed_root()), self.store.handle()?);
        let (view, changed) = match new {
            Some(new) => (db.snapshot(), Some(self.trees.changed_inodes(old, new)?)),
            None => {
                self.writers.flush_all()?;
                let _packing = self.packer.lock();
                let view = db.snapshot();
                let changed = self.changed_inodes_since(old, &view)?;
                (view, changed)
            }
        };
        if changed.as_ref().is_some_and(HashSet::is_empty) {
            return Ok(());
        }
        let trees = [self.trees.tree_at(db.snapshot(), Some(old)), self.trees.tree_at(view, new)];
        let root = Some(Entry { ino: Ino::ROOT, kind: FileKind::Directory, cookie: 0 });
        let (mut path, mut pending) = (Vec::new(), vec![(0, Vec::new(), [root, root])]);
        // A damaged tree may have a loop.
        let mut entered = [HashSet::new(), HashSet::new()];
        while let Some((parent_len, name, entries)) = pending.pop() {
            path.truncate(parent_len);
            path.extend(name);
            let change = match entries {
                [None, _] => Some(Change::Added),
                [_, None] => Some(Change::Removed),
                [Some(old), Some(new)] => {
                    let untouched = old.ino == new.ino && changed.as_ref().is_some_and(|all| !all.contains(&old.ino));
                    let same = untouched || look_alike([(&trees[0], old.ino), (&trees[1], new.ino)])?;
                    (!same).then_some(Change::Modified)
                }
            };
            if change.is_some_and(|change| !visit(if path.is_empty() { b"/" } else { &path }, change)) {
                break;
            }
            let mut children: BTreeMap<Vec<u8>, [Option<Entry>; 2]> = BTreeMap::new();
            for (side, entry) in entries.into_iter().enumerate() {
                let Some(dir) = entry.filter(|it| it.kind == FileKind::Directory && entered[side].insert(it.ino))
                else {
                    continue;
                };
                let prefix = layout::row(dir.ino, Part::Entry, &[]);
                for (key, child) in trees[side].page::<Entry>(&prefix, &[], usize::MAX)? {
                    children.entry([b"/", &key[prefix.len()..]].concat()).or_default()[side] = Some(child);
                }
            }
            pending.extend(children.into_iter().rev().map(|(name, entries)| (path.len(), name, entries)));
        }
        Ok(())
    }

    /// The inodes whose rows may differ between `root` and `view`, or `None` if any may. The caller holds the packing
    /// lock.
    fn changed_inodes_since(&self, root: ChunkId, view: &View<'_>) -> Result<Option<HashSet<Ino>>> {
        let committed = view.get::<ChunkId>(&[&layout::nodes(HEIGHT - 1), END].concat())?;
        let Some(committed) = committed.filter(|_| !self.store.counters().committing) else { return Ok(None) };
        let mut changed = self.trees.changed_inodes(root, committed)?;
        visit_uncommitted(view, |ino, _| changed.extend((ino != Ino::CATALOGUE).then_some(ino)))?;
        Ok(Some(changed))
    }
}
