//! Trimming the last head's tree, to free space on peers that are full. The new tree leaves out what has been deleted
//! since, and has no change that is not yet placed.
//!
//! A deleted file or snapshot is left out. A file that was rewritten, or whose name another has taken, gets its new
//! contents if those are all placed, and otherwise keeps its old ones. So does a file whose data is mostly still in
//! use: giving it up would free little, and the copy or the snapshot that uses it may not be on the peers. All else
//! stays as the head has it.
//!
//! In a shared volume the other writers merge that tree. Its vector is the head's, so a file that it lacks counts as
//! deleted. New contents would need a stamp, so there no file gets any.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap};
use std::time::Duration;

use extents::Extent;
use p2pfs_merge::{database_of, is_repository};

use super::rewrite::Edits;
use crate::base::record::Record;
use crate::base::{ChunkId, Error, Ino, PackState, Peers, Result, Time};
use crate::db::layout::{self, Key, Part};
use crate::db::{ChunkRow, Entry, FileKind, Inode, Rows, Snapshot, Store, Version, extents, go_on, pending};
use crate::io::Writers;
use crate::tree::{Tree, Trees, rows_of};

/// A program that rewrites a file empties it first. So for this long, an empty file is taken to be on its way to new
/// contents, and keeps its old ones.
pub(crate) const REWRITE_TIME: Duration = Duration::from_secs(2);

pub(crate) struct Trimmer<'a> {
    pub store: &'a Store,
    pub peers: &'a dyn Peers,
    pub trees: &'a Trees,
    pub writers: &'a Writers,
}

/// The head's tree, and the files as they are now.
struct Sides<'a> {
    head: Tree<'a>,
    now: Tree<'a>,
}

impl Trimmer<'_> {
    /// The edits that give up the data of at most `most_files` files of the tree `root`, the largest first.
    /// It also says whether it passed over a file that has only just been emptied.
    pub fn choose_edits(&self, root: ChunkId, most_files: usize) -> Result<(Edits, bool)> {
        let db = self.store.handle()?;
        let sides =
            Sides { head: self.trees.tree_at(db.live(), Some(root)), now: self.trees.tree_at(db.snapshot(), None) };
        let (mut edits, mut passed_over) = (Edits::new(), false);
        let (mut largest, mut successors) = (BinaryHeap::new(), HashMap::new());
        // Entries come first, to learn which names have passed to other files.
        sides.head.scan_rows(layout::ROWS, &[], &mut |key, value| {
            match layout::parse_row(key)?.1 {
                Part::Snapshot if sides.now.get::<Snapshot>(key)? != Some(Snapshot::decode(value)?) => {
                    edits.insert(key.to_vec(), None);
                    edits.insert(layout::snapshot_stamp(layout::parse_row(key)?.2), None);
                }
                Part::Entry => {
                    let (old, new) = (Entry::decode(value)?, sides.now.get::<Entry>(key)?);
                    let is_file = |entry: &Entry| entry.kind == FileKind::Regular;
                    successors
                        .extend(new.filter(|new| new.ino != old.ino && is_file(new)).map(|new| (old.ino, new.ino)));
                }
                _ => {}
            }
            Ok(go_on(true))
        })?;
        sides.head.scan_rows(layout::ROWS, &[], &mut |key, value| {
            if let (ino, Part::Inode, _) = layout::parse_row(key)? {
                let old = Inode::decode(value)?;
                let own = sides.now.get::<Inode>(key)?.filter(|inode| inode.links > 0);
                let source = own.as_ref().map(|_| ino).or(successors.get(&ino).copied());
                let contents = |inode: &Inode| (inode.size, inode.modified, inode.data_bytes);
                let may_differ =
                    old.kind == FileKind::Regular && own.is_none_or(|new| contents(&new) != contents(&old));
                if may_differ && old.size > 0 && source.map_or(Ok(false), |source| sides.was_just_emptied(source))? {
                    passed_over = true;
                    return Ok(go_on(true));
                }
                let may_replace =
                    |source| Ok::<_, Error>(sides.stands_for(source, ino)? && self.is_placed(&sides.now, source)?);
                let may_go = || match self.store.is_shared() {
                    true => Ok(source.is_none() && old.data_bytes > 0 && sides.may_tell_writers_of_deletion(ino)?),
                    false => source.map_or(Ok(true), may_replace),
                };
                if may_differ && sides.is_mostly_unused(ino)? && may_go()? {
                    largest.push(Reverse((old.data_bytes, ino, source)));
                }
                if largest.len() > most_files {
                    largest.pop();
                }
            }
            Ok(go_on(true))
        })?;
        let chosen: HashMap<Ino, Option<Ino>> = largest.into_iter().map(|Reverse((_, ino, new))| (ino, new)).collect();
        for (&ino, source) in &chosen {
            match *source {
                Some(source) => sides.replace_contents(ino, source, &mut edits)?,
                None => sides.remove_file(ino, &mut edits)?,
            }
        }
        sides.remove_names(|ino| chosen.get(&ino) == Some(&None), &mut edits)?;
        Ok((edits, passed_over))
    }

    /// Whether a file is not being written, and all of its data is in placed packs.
    fn is_placed(&self, now: &Tree<'_>, ino: Ino) -> Result<bool> {
        let mut placed = self.writers.unstored(ino).is_none();
        extents::visit(now, ino, 0..u64::MAX, |extent| {
            if let Some(id) = extent.chunk() {
                let location = now.view.get::<ChunkRow>(&layout::chunk(id))?.and_then(|row| row.location);
                placed &= match location {
                    Some(at) => {
                        pending(&now.view, at.pack)?.is_none() && self.peers.state(at.pack) >= PackState::Placed
                    }
                    None => false,
                };
            }
            Ok(placed)
        })?;
        Ok(placed)
    }
}

impl Sides<'_> {
    fn was_just_emptied(&self, ino: Ino) -> Result<bool> {
        let is_recent = |time: Time| time.seconds.abs_diff(Time::now().seconds) < REWRITE_TIME.as_secs();
        Ok(self.now.get::<Inode>(&layout::inode(ino))?.is_some_and(|inode| inode.size == 0 && is_recent(inode.changed)))
    }

    /// Whether at least half of the data that a file has in the head is in no file and no snapshot now.
    fn is_mostly_unused(&self, ino: Ino) -> Result<bool> {
        let (mut used, mut unused) = (0, 0);
        extents::visit(&self.head, ino, 0..u64::MAX, |extent| {
            if let Some(id) = extent.chunk() {
                let is_used = self.now.view.get::<ChunkRow>(&layout::chunk(id))?.is_some_and(|row| row.is_needed());
                *(if is_used { &mut used } else { &mut unused }) += extent.len();
            }
            Ok(true)
        })?;
        Ok(unused >= used)
    }

    /// The deletion must be stamped, so that a rollback could only bring the file back as a new write. And it must not
    /// take a part out of a repository or a database that still exists.
    fn may_tell_writers_of_deletion(&self, ino: Ino) -> Result<bool> {
        let version = |tree: &Tree<'_>, ino| tree.get::<Version>(&layout::version(ino));
        if version(&self.now, ino)?.is_some_and(|version| version.file.is_live()) {
            return Ok(false);
        }
        for mut link in version(&self.head, ino)?.into_iter().flat_map(|version| version.file.links.into_values()) {
            if let Some(database) = database_of(&link.name)
                && self.now.get::<Entry>(&layout::row(link.dir.into(), Part::Entry, database))?.is_some()
            {
                return Ok(false);
            }
            let mut visited = BTreeSet::new();
            while visited.insert(link.dir)
                && let Some((_, above)) =
                    version(&self.head, link.dir.into())?.and_then(|mut it| it.file.links.pop_first())
            {
                if is_repository(&above.name)
                    && version(&self.now, link.dir.into())?.is_some_and(|it| it.file.is_live())
                {
                    return Ok(false);
                }
                link = above;
            }
        }
        Ok(true)
    }

    fn remove_file(&self, ino: Ino, edits: &mut Edits) -> Result<()> {
        edits.extend(rows_of(&self.head, ino)?.into_iter().map(|(key, _)| (key, None)));
        if let Some(mut version) = self.head.get::<Version>(&layout::version(ino))? {
            // The record of a conflict copy stays, so that no other writer makes the copy again.
            version.file.copy.iter_mut().for_each(|copy| copy.deleted = true);
            edits.insert(layout::version(ino), version.file.copy.map(|_| version.encode()));
        }
        Ok(())
    }

    /// Whether the contents of `source` may appear under the names and the permissions that `ino` has in the head.
    fn stands_for(&self, source: Ino, ino: Ino) -> Result<bool> {
        let (old, new) = (self.head.inode(ino)?, self.now.get::<Inode>(&layout::inode(source))?);
        let access = |inode: &Inode| (inode.mode, inode.uid, inode.gid, inode.xattr_list);
        Ok(new.is_some_and(|new| access(&new) == access(&old)) && (source == ino || old.links == 1))
    }

    fn replace_contents(&self, ino: Ino, source: Ino, edits: &mut Edits) -> Result<()> {
        let (old, Some(new)) = (self.head.inode(ino)?, self.now.get::<Inode>(&layout::inode(source))?) else {
            return Ok(());
        };
        let Inode { size, modified, changed, data_bytes, reserved_bytes, truncating, .. } = new;
        let inode = Inode { size, modified, changed, data_bytes, reserved_bytes, truncating, ..old };
        edits.insert(layout::inode(ino), Some(inode.encode()));
        for (tree, from, keep) in [(&self.head, ino, false), (&self.now, source, true)] {
            tree.scan_rows(&layout::row(from, Part::Extent, &[]), &[], &mut |key, value| {
                edits.insert(layout::extent(ino, Extent::decode(key, value)?.end), keep.then(|| value.to_vec()));
                Ok(go_on(true))
            })?;
        }
        Ok(())
    }

    fn remove_names(&self, is_removed: impl Fn(Ino) -> bool, edits: &mut Edits) -> Result<()> {
        let mut names: HashMap<Ino, Vec<Key>> = HashMap::new();
        self.head.scan_rows(layout::ROWS, &[], &mut |key, value| {
            if let (dir, Part::Entry, _) = layout::parse_row(key)?
                && is_removed(Entry::decode(value)?.ino)
            {
                names.entry(dir).or_default().push(key.to_vec());
            }
            Ok(go_on(true))
        })?;
        for (dir, names) in names {
            let mut inode = self.head.inode(dir)?;
            inode.entries = inode.entries.saturating_sub(names.len() as u64);
            edits.insert(layout::inode(dir), Some(inode.encode()));
            edits.extend(names.into_iter().map(|key| (key, None)));
        }
        Ok(())
    }
}
