//! Deciding what a rollback writes.
//!
//! A file of the snapshot keeps its inode number where it can, so that open descriptors and pins stay with it. It gets
//! a new one if the number now belongs to another file, to a deleted file that is still open, or to a file with a name
//! outside the path, since nothing outside the path may change.

use std::collections::btree_map::Entry as MapEntry;
use std::collections::{BTreeMap, HashMap, HashSet};

use super::MAX_ROLLBACK_ROWS;
use crate::base::record::Record;
use crate::base::{ChunkId, Error, Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{Entry, FileKind, Inode, Rows, Store, View, go_on};
use crate::tree::{KernelRefs, RowList, Tree, Trees, look_alike, rows_of, visit_uncommitted};

const ROOT: Entry = Entry { ino: Ino::ROOT, kind: FileKind::Directory, cookie: 0 };

/// Where a path leads in the snapshot and in the present: the root, and then an entry for each name that exists.
pub(super) struct Located {
    past: Vec<Entry>,
    present: Vec<Entry>,
}

pub(super) fn locate(past: &Tree<'_>, present: &Tree<'_>, path: &[&[u8]]) -> Result<Located> {
    let follow = |tree: &Tree<'_>| {
        let mut entries = vec![ROOT];
        for name in path {
            match tree.get(&layout::row(entries[entries.len() - 1].ino, Part::Entry, name))? {
                Some(entry) => entries.push(entry),
                None => break,
            }
        }
        Ok::<_, Error>(entries)
    };
    let (past, present) = (follow(past)?, follow(present)?);
    if present.len() <= path.len() {
        if past.len() <= path.len() {
            return Err(Error::NotFound);
        }
        if present[present.len() - 1].kind != FileKind::Directory {
            return Err(Error::NotDirectory);
        }
    }
    Ok(Located { past, present })
}

/// The inodes at and under one entry.
#[derive(Default)]
struct Subtree {
    /// How many names each has in it.
    names: HashMap<Ino, u32>,
    /// Each directory with each of its entries' inodes.
    edges: Vec<(Ino, Ino)>,
}

impl Subtree {
    fn read(tree: &Tree<'_>, top: Option<Entry>) -> Result<Self> {
        let mut subtree = Self { names: top.iter().map(|top| (top.ino, 1)).collect(), edges: Vec::new() };
        let mut pending = Vec::from_iter(top.filter(|top| top.kind == FileKind::Directory).map(|top| top.ino));
        while let Some(dir) = pending.pop() {
            tree.scan_rows(&layout::row(dir, Part::Entry, &[]), &[], &mut |_, value| {
                let Entry { ino, kind, .. } = Entry::decode(value)?;
                let names = subtree.names.entry(ino).or_default();
                *names += 1;
                match kind {
                    FileKind::Directory if *names > 1 => return Err(Error::damaged("the tree of directories")),
                    FileKind::Directory => pending.push(ino),
                    _ => {}
                }
                subtree.edges.push((dir, ino));
                Ok(go_on(true))
            })?;
        }
        Ok(subtree)
    }

    fn names_of(&self, ino: Ino) -> u32 {
        self.names.get(&ino).copied().unwrap_or(0)
    }
}

/// An inode of the snapshot that has to be written.
pub(super) struct Restored {
    pub rows: RowList,
    /// How many names it has under the path.
    pub names: u32,
}

/// The one directory entry outside the rolled-back tree that leads to it.
pub(super) struct Graft {
    /// The deepest directory above the path that exists now.
    pub dir: Ino,
    /// The directories between that and the path, which have to be made again: their names, and their rows in the
    /// snapshot without the entries.
    pub missing: Vec<(Vec<u8>, RowList)>,
    pub name: Vec<u8>,
    pub past: Option<Entry>,
    pub present: Option<Entry>,
}

#[derive(Default)]
pub(super) struct Plan {
    /// The inodes to write, by their numbers in the snapshot.
    pub restored: BTreeMap<Ino, Restored>,
    /// The restored inodes that need new numbers.
    pub renumbered: Vec<Ino>,
    /// The highest number that the snapshot has under the path.
    pub last_ino: u64,
    /// Files whose contents stay, with the number of names that each gains or loses.
    pub relinked: BTreeMap<Ino, i64>,
    /// This is `None` when the whole volume is rolled back.
    pub graft: Option<Graft>,
}

impl Plan {
    /// `present` is the root of a commit that has the same names as the database.
    pub fn new(
        store: &Store,
        trees: &Trees,
        kernel_refs: &KernelRefs,
        past: ChunkId,
        present: ChunkId,
        path: &[&[u8]],
    ) -> Result<Self> {
        let changed = trees.changed_inodes(past, present)?;
        let db = store.handle()?;
        let (past, present) = (trees.tree_at(db.snapshot(), Some(past)), trees.tree_at(db.snapshot(), None));
        let located = locate(&past, &present, path)?;
        let (past_top, present_top) = (located.past.get(path.len()).copied(), located.present.get(path.len()).copied());
        let (wanted, inside) = (Subtree::read(&past, past_top)?, Subtree::read(&present, present_top)?);

        let mut plan = Self { last_ino: wanted.names.keys().map(|ino| ino.0).max().unwrap_or(0), ..Self::default() };
        let mut relinked: HashMap<Ino, i64> =
            inside.names.iter().map(|(&ino, &names)| (ino, -i64::from(names))).collect();
        // In the order of their numbers, inodes that follow each other share the nodes of the tree.
        let mut inodes: Vec<(Ino, u32)> = wanted.names.iter().map(|(&ino, &names)| (ino, names)).collect();
        inodes.sort_unstable();
        let mut row_count = 0;
        let mut restore = |ino| {
            if let MapEntry::Vacant(entry) = plan.restored.entry(ino) {
                row_count +=
                    entry.insert(Restored { rows: rows_of(&past, ino)?, names: wanted.names_of(ino) }).rows.len();
            }
            if row_count > MAX_ROLLBACK_ROWS { Err(Error::FileTooLarge) } else { Ok(()) }
        };
        for (ino, names) in inodes {
            let is_top = past_top.is_some_and(|top| top.ino == ino);
            if names == inside.names_of(ino) && !changed.contains(&ino) && !is_top {
                relinked.remove(&ino);
                continue;
            }
            match fate(kernel_refs, [&past, &present], ino, [names, inside.names_of(ino)])? {
                Fate::Shared => *relinked.entry(ino).or_default() += i64::from(names),
                Fate::InPlace => {
                    relinked.remove(&ino);
                    restore(ino)?;
                }
                Fate::Renumbered => {
                    plan.renumbered.push(ino);
                    restore(ino)?;
                }
            }
        }
        // A new number also changes the entries that name it, and the `..` of its subdirectories.
        let renumbered: HashSet<Ino> = plan.renumbered.iter().copied().collect();
        let directories: HashSet<Ino> = wanted.edges.iter().map(|(dir, _)| *dir).collect();
        for &(dir, child) in &wanted.edges {
            if renumbered.contains(&child) {
                restore(dir)?;
            } else if renumbered.contains(&dir) && (directories.contains(&child) || past.inode(child)?.is_directory()) {
                restore(child)?;
            }
        }
        plan.relinked = relinked.into_iter().filter(|(_, change)| *change != 0).collect();
        if row_count + 2 * plan.relinked.len() > MAX_ROLLBACK_ROWS {
            return Err(Error::FileTooLarge);
        }

        if let Some((name, above)) = path.split_last() {
            let depth = (located.present.len() - 1).min(above.len());
            let mut missing = Vec::new();
            for (name, dir) in above[depth..].iter().zip(located.past.iter().skip(depth + 1)) {
                let mut rows = rows_of(&past, dir.ino)?;
                rows.retain(|(key, _)| layout::parse_row(key).is_ok_and(|(_, part, _)| part != Part::Entry));
                missing.push((name.to_vec(), rows));
            }
            let dir = located.present[depth].ino;
            plan.graft = Some(Graft { dir, missing, name: name.to_vec(), past: past_top, present: present_top });
        }
        Ok(plan)
    }

    /// Whether a change that was under way when the gate closed has landed since the snapshot of the present, and
    /// either makes this plan wrong or would be overwritten by it.
    pub fn is_overtaken(&self, view: &View<'_>) -> Result<bool> {
        let (mut renamed, mut written) = (false, HashSet::new());
        visit_uncommitted(view, |ino, part| {
            renamed |= part == Part::Entry;
            written.extend((self.restored.contains_key(&ino) || self.relinked.contains_key(&ino)).then_some(ino));
        })?;
        // Deleted files go on being reclaimed in the background, which loses nothing.
        for ino in written {
            if view.get::<Inode>(&layout::inode(ino))?.is_some_and(|inode| inode.links > 0) {
                return Ok(true);
            }
        }
        Ok(renamed)
    }
}

/// What becomes of an inode of the snapshot.
enum Fate {
    InPlace,
    /// It is a hard link to a file outside the path, and that has not changed.
    Shared,
    Renumbered,
}

/// `wanted` and `inside` are how many names the number has under the path, in the snapshot and now.
fn fate(
    kernel_refs: &KernelRefs,
    [past, present]: [&Tree<'_>; 2],
    ino: Ino,
    [wanted, inside]: [u32; 2],
) -> Result<Fate> {
    let Some(now) = present.get::<Inode>(&layout::inode(ino))? else { return Ok(Fate::InPlace) };
    let then = past.inode(ino).map_err(|error| match error {
        Error::NotFound => Error::damaged("an inode of the snapshot"),
        error => error,
    })?;
    let names_now = if now.is_directory() { now.links.min(1) } else { now.links };
    // A restore starts numbering after the highest inode that exists, so the numbers of deleted files come round again.
    let is_another = (now.born, now.kind) != (then.born, then.kind);
    Ok(if is_another || (names_now == 0 && kernel_refs.is_held(ino)) {
        Fate::Renumbered
    } else if names_now <= inside {
        Fate::InPlace
    } else if !now.is_directory() && (inside > 0 || then.links > wanted) && look_alike([(past, ino), (present, ino)])? {
        Fate::Shared
    } else {
        Fate::Renumbered
    })
}
