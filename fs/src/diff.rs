//! Comparing two states of a volume: by rows, at the cost of what differs, and from those by paths.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use crate::db::{View, go_on};
use crate::frozen::{Rows, Tree};
use crate::layout::{self, Key, Part};
use crate::record::Record;
use crate::rows::Entry;
use crate::tree::{END, HEIGHT, Node};
use crate::{ChunkId, FileKind, Ino, Inode, Result, Volume};

/// What happened to a path between two states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    Added,
    Removed,
    Modified,
}

/// Keys and encoded values, in order.
pub(crate) type RowList = Vec<(Key, Vec<u8>)>;

/// All the rows of one inode.
pub(crate) fn rows_of(rows: &impl Rows, ino: Ino) -> Result<RowList> {
    let mut found = Vec::new();
    rows.scan_rows(&[layout::ROWS, &ino.0.to_be_bytes()].concat(), &[], &mut |key, value| {
        found.push((key.to_vec(), value.to_vec()));
        Ok(go_on(true))
    })?;
    Ok(found)
}

/// Visits the keys of the rows that have been written since the tree was last brought up to date.
pub(crate) fn visit_uncommitted(view: &View<'_>, mut visit: impl FnMut(Ino, Part)) -> Result<()> {
    let prefix_len = layout::changes_in(0, 0).len();
    view.scan(&layout::changes(0), &[], |marker, _| {
        let key = [layout::ROWS, marker.get(prefix_len..).unwrap_or_default()].concat();
        // An interrupted commit also leaves markers that lie between rows.
        layout::parse_row(&key).into_iter().for_each(|(ino, part, _)| visit(ino, part));
        Ok(go_on(true))
    })
}

/// Whether two files look the same to a program, apart from their names, their entries and the times that follow from
/// those or from reading.
pub(crate) fn look_alike(sides: [(&Tree<'_>, Ino); 2]) -> Result<bool> {
    let [old, new] = sides.map(|(tree, ino)| tree.get::<Inode>(&layout::inode(ino)));
    let (Some(old), Some(new)) = (old?, new?) else { return Ok(false) };
    let summary = |inode: &Inode| {
        let contents = (!inode.is_directory()).then_some((inode.size, inode.modified));
        (inode.kind, inode.mode, inode.uid, inode.gid, inode.device, inode.xattr_list, contents)
    };
    if summary(&old) != summary(&new) {
        return Ok(false);
    }
    // Cutting a file into chunks again changes its extents, but not its change time.
    if (old.born, old.changed) == (new.born, new.changed) {
        return Ok(true);
    }
    let [old, new] = sides.map(|(tree, ino)| {
        let (prefix, mut hasher) = ([layout::ROWS, &ino.0.to_be_bytes()].concat(), blake3::Hasher::new());
        let hashed = tree.scan_rows(&prefix, &layout::row(ino, Part::Extent, &[]), &mut |key, value| {
            for bytes in [&key[prefix.len()..], value] {
                hasher.update(&bytes.len().to_le_bytes()).update(bytes);
            }
            Ok(go_on(true))
        });
        hashed.map(|()| hasher.finalize())
    });
    Ok(old? == new?)
}

/// Reads the rows of a list of leaves in order.
struct LeafCursor<'a> {
    volume: &'a Volume,
    leaves: std::vec::IntoIter<ChunkId>,
    leaf: Arc<Node>,
    place: usize,
}

impl LeafCursor<'_> {
    fn row(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        while self.place == self.leaf.rows.len() {
            let Some(next) = self.leaves.next() else { return Ok(None) };
            (self.leaf, self.place) = (self.volume.node(next, 0)?, 0);
        }
        let (key, value) = &self.leaf.rows[self.place];
        Ok(Some((key, value)))
    }
}

impl Volume {
    /// Visits the paths that differ between the snapshot `old` and the snapshot `new`, or the present, while `visit`
    /// returns true. Paths start with `/` at the root, and a directory comes before what is in it.
    ///
    /// A renamed file is one path removed and one added. A directory is modified only if its own attributes differ.
    pub fn diff(&self, old: &str, new: Option<&str>, mut visit: impl FnMut(&[u8], Change) -> bool) -> Result<()> {
        let old = self.snapshot_named(old)?.root;
        let new = new.map(|name| self.snapshot_named(name)).transpose()?.map(|snapshot| snapshot.root);
        let (new, db) = (new.or_else(|| self.followed_root()), self.db.handle()?);
        let (view, changed) = match new {
            Some(new) => (db.snapshot(), Some(self.changed_inodes(old, new)?)),
            None => {
                self.flush_all()?;
                let _packing = self.packing.lock();
                let view = db.snapshot();
                let changed = self.changed_inodes_since(old, &view)?;
                (view, changed)
            }
        };
        if changed.as_ref().is_some_and(HashSet::is_empty) {
            return Ok(());
        }
        let trees = [self.tree_at(db.snapshot(), Some(old)), self.tree_at(view, new)];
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

    /// The inodes whose rows may differ between `root` and `view`, or `None` if any may. The caller holds `packing`.
    fn changed_inodes_since(&self, root: ChunkId, view: &View<'_>) -> Result<Option<HashSet<Ino>>> {
        let committed = view.get::<ChunkId>(&[&layout::nodes(HEIGHT - 1), END].concat())?;
        let Some(committed) = committed.filter(|_| !self.counters().committing) else { return Ok(None) };
        let mut changed = self.changed_inodes(root, committed)?;
        visit_uncommitted(view, |ino, _| changed.extend((ino != Ino::CATALOGUE).then_some(ino)))?;
        Ok(Some(changed))
    }

    /// The inodes that have a row which differs between two trees.
    pub(crate) fn changed_inodes(&self, old: ChunkId, new: ChunkId) -> Result<HashSet<Ino>> {
        let mut changed = HashSet::new();
        self.visit_differing_rows(old, new, |key, _| {
            changed.insert(layout::parse_row(key)?.0);
            Ok(())
        })?;
        changed.remove(&Ino::CATALOGUE);
        Ok(changed)
    }

    /// Visits each key at which two trees differ, with the value that the old tree has there.
    pub(crate) fn visit_differing_rows(
        &self,
        old: ChunkId,
        new: ChunkId,
        mut visit: impl FnMut(&[u8], Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let [mut old, mut new] = self.differing_leaves(Some(old), new)?.map(|leaves| LeafCursor {
            volume: self,
            leaves: leaves.into_iter(),
            leaf: Arc::new(Node { level: 0, rows: Vec::new() }),
            place: 0,
        });
        loop {
            let (order, key, before, after) = match (old.row()?, new.row()?) {
                (None, None) => return Ok(()),
                (Some((key, a)), Some((other, b))) if key == other => (Ordering::Equal, key, Some(a), Some(b)),
                (Some((key, value)), other) if other.is_none_or(|(other, _)| key < other) => {
                    (Ordering::Less, key, Some(value), None)
                }
                (_, row) => (Ordering::Greater, row.unwrap_or_default().0, None, row.map(|(_, value)| value)),
            };
            if before != after {
                visit(&[layout::ROWS, key].concat(), before)?;
            }
            old.place += usize::from(order.is_le());
            new.place += usize::from(order.is_ge());
        }
    }

    /// The leaves that only the old tree has, and those that only the new one has, each in the order of their keys.
    pub(crate) fn differing_leaves(&self, old: Option<ChunkId>, new: ChunkId) -> Result<[Vec<ChunkId>; 2]> {
        let mut sides = [Vec::from_iter(old), vec![new]];
        for level in (0..HEIGHT).rev() {
            let sets = sides.each_ref().map(|side| side.iter().copied().collect::<HashSet<_>>());
            for (side, other) in sides.iter_mut().zip(sets.iter().rev()) {
                side.retain(|id| !other.contains(id));
                for id in if level > 0 { std::mem::take(side) } else { Vec::new() } {
                    for (_, child) in &self.node(id, level)?.rows {
                        side.push(ChunkId::decode(child)?);
                    }
                }
            }
        }
        Ok(sides)
    }
}
