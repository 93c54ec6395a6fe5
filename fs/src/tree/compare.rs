//! Finding the rows in which two states differ.
//!
//! Equal subtrees have equal ids and are skipped, so a comparison costs only as much as what differs.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::node::{HEIGHT, Node};
use super::reader::{Tree, Trees};
use crate::base::record::Record;
use crate::base::{ChunkId, Ino, Result};
use crate::db::layout::{self, Key, Part};
use crate::db::{Inode, Rows, View, after, go_on};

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

/// The keys under `prefix` at which two committed trees differ. It reads no node that lies wholly outside the prefix.
pub(crate) fn differing_keys(trees: [&Tree<'_>; 2], prefix: &[u8]) -> Result<Vec<Key>> {
    let prefix = &prefix[layout::ROWS.len()..];
    let (mut nodes, end) = (trees.map(|tree| Vec::from_iter(tree.root())), after(prefix));
    let mut rows = BTreeMap::new();
    for level in (0..HEIGHT).rev() {
        let sets = nodes.each_ref().map(|side| side.iter().copied().collect::<HashSet<_>>());
        for ((side, other), tree) in nodes.iter_mut().zip(sets.iter().rev()).zip(trees) {
            for id in std::mem::take(side).into_iter().filter(|id| !other.contains(id)) {
                for (key, value) in tree.node(id, level)?.rows.iter().skip_while(|(key, _)| key.as_slice() < prefix) {
                    if level > 0 {
                        side.push(ChunkId::decode(value)?);
                    }
                    if key.as_slice() >= end.as_slice() {
                        break;
                    }
                    // A row that both sides have cancels out.
                    let hash = || blake3::hash(value);
                    if level == 0 && rows.insert(key.to_vec(), hash()) == Some(hash()) {
                        rows.remove(key.as_slice());
                    }
                }
            }
        }
    }
    Ok(rows.into_keys().map(|key| [layout::ROWS, &key].concat()).collect())
}

/// Reads the rows of a list of leaves in order.
struct LeafCursor<'a> {
    trees: &'a Trees,
    leaves: std::vec::IntoIter<ChunkId>,
    leaf: Arc<Node>,
    index: usize,
}

impl LeafCursor<'_> {
    fn row(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        while self.index == self.leaf.rows.len() {
            let Some(next) = self.leaves.next() else { return Ok(None) };
            (self.leaf, self.index) = (self.trees.node(next, 0)?, 0);
        }
        let (key, value) = &self.leaf.rows[self.index];
        Ok(Some((key, value)))
    }
}

impl Trees {
    /// The inodes that have a row which differs between two trees.
    pub fn changed_inodes(&self, old: ChunkId, new: ChunkId) -> Result<HashSet<Ino>> {
        let mut changed = HashSet::new();
        self.visit_differing_rows(old, new, |key, _| {
            changed.insert(layout::parse_row(key)?.0);
            Ok(())
        })?;
        changed.remove(&Ino::CATALOGUE);
        Ok(changed)
    }

    /// Visits each key at which two trees differ, with the value that the old tree has there.
    pub fn visit_differing_rows(
        &self,
        old: ChunkId,
        new: ChunkId,
        mut visit: impl FnMut(&[u8], Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let [mut old, mut new] = self.differing_leaves(Some(old), new)?.map(|leaves| LeafCursor {
            trees: self,
            leaves: leaves.into_iter(),
            leaf: Arc::new(Node { level: 0, rows: Vec::new() }),
            index: 0,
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
            old.index += usize::from(order.is_le());
            new.index += usize::from(order.is_ge());
        }
    }

    /// The leaves that only the old tree has, and those that only the new one has, each in the order of their keys.
    pub(super) fn differing_leaves(&self, old: Option<ChunkId>, new: ChunkId) -> Result<[Vec<ChunkId>; 2]> {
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
