//! Turning the merge's decision into the rows that each file gets.

use std::collections::{BTreeMap, BTreeSet};

use p2pfs_merge::{File, Kind, Link, MAX_NAME, Stamp, is_repository};

use super::sides::Side;
use crate::base::{ChunkId, Error, Ino, Result};
use crate::db::extents::Extent;
use crate::db::layout::{self, Part};
use crate::db::{Inode, Rows, Version, go_on};
use crate::history::Change;
use crate::stamps::path_of;
use crate::tree::RowList;

/// Another machine's cookie above this is not taken over, so that counting on from it cannot overflow.
const MAX_COOKIE: u64 = 1 << 48;
/// Larger numbers belong to the files of snapshots.
const MAX_INO: u64 = 2 * p2pfs_merge::Ino::FIRST_COPY.0 - 1;

pub(super) const CONTENTS: &[Part] = &[Part::Extent, Part::Target];
pub(super) const ATTRIBUTES: &[Part] = &[Part::Xattr];

/// The inode that some fields are taken from, and the rows that go with those.
pub(super) type Taken = (Inode, RowList);

/// What becomes of one file.
pub(super) struct Write {
    pub before: Option<Version>,
    pub after: Option<Version>,
    pub contents: Option<Taken>,
    pub attributes: Option<Taken>,
    /// The other side's inode, for its change time.
    pub theirs: Option<Inode>,
    /// What a program has open would be changed or deleted.
    pub replaces_contents: bool,
    /// One of its paths, for messages.
    pub path: Vec<u8>,
}

impl Write {
    pub fn survives(&self) -> bool {
        live(&self.after).is_some()
    }
}

/// A directory, the cookie that the other side has for the name, the name, and the file.
pub(super) type NewName = (Ino, u64, Vec<u8>, Ino);

#[derive(Default)]
pub(super) struct Plan {
    pub writes: BTreeMap<Ino, Write>,
    pub removed_names: Vec<(Ino, Vec<u8>)>,
    pub new_names: BTreeSet<NewName>,
    /// The stamps that our tree has not seen.
    pub seen: Vec<Stamp>,
    pub paths: Vec<(Vec<u8>, Change)>,
    pub conflicts: BTreeSet<Ino>,
    /// The new path of each directory that moves.
    pub moved_directories: Vec<(Ino, Vec<u8>)>,
    /// Each directory that goes, with the new one that takes its path. The other side may have joined the two already.
    pub replaced_directories: Vec<(Ino, Ino, Vec<u8>)>,
}

fn live(version: &Option<Version>) -> Option<&File> {
    version.as_ref().map(|version| &version.file).filter(|file| file.is_live())
}

fn places(version: &Option<Version>) -> BTreeSet<(Ino, &[u8])> {
    let links = live(version).into_iter().flat_map(|file| file.links.values());
    links.map(|Link { dir, name, .. }| ((*dir).into(), &name[..])).collect()
}

impl Plan {
    pub fn new(ours: &Side<'_>, theirs: &Side<'_>, mut differing: BTreeSet<p2pfs_merge::Ino>) -> Result<Self> {
        let mut merged = p2pfs_merge::merge(ours, theirs, &differing)?;
        let seen = merged.seen.stamps().filter(|&stamp| !ours.seen.covers(stamp)).collect();
        let mut plan =
            Self { seen, conflicts: merged.conflicts.iter().map(|&ino| ino.into()).collect(), ..Self::default() };
        differing.extend(merged.files.keys());
        for number in differing {
            let (ino, before) = (Ino::from(number), ours.version(number.into())?);
            let sources = match merged.copies.get(&number) {
                Some(&(side, original)) => vec![([ours, theirs][side as usize], original.into())],
                None => vec![(ours, ino), (theirs, ino)],
            };
            let file = merged.files.remove(&number).unwrap_or_else(|| before.clone().map(|version| version.file));
            let mut modified = None;
            for (side, source) in &sources {
                modified = modified.max(side.version(*source)?.map(|version| version.modified));
            }
            let after = file.zip(modified).map(|(file, modified)| Version { file, modified });
            if after != before {
                plan.writes.insert(ino, write(theirs, ino, [before, after], &sources)?);
            }
        }
        plan.name_files(ours, theirs)?;
        Ok(plan)
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.seen.is_empty()
    }

    /// Works out the names and the paths that come and go.
    fn name_files(&mut self, ours: &Side<'_>, theirs: &Side<'_>) -> Result<()> {
        let merged_version = |ino| self.writes.get(&ino).map_or_else(|| ours.version(ino), |it| Ok(it.after.clone()));
        let (mut paths, mut old_paths) = (BTreeMap::new(), Vec::new());
        let (mut gone_directories, mut new_directories) = (Vec::new(), BTreeMap::new());
        let mut note =
            |path, change| *paths.entry(path).and_modify(|known| *known = Change::Modified).or_insert(change);
        for (&ino, write) in &self.writes {
            let (before, after) = (places(&write.before), places(&write.after));
            let is_directory = |version| live(version).is_some_and(|file| file.kind == Kind::Directory);
            let is_modified = write.contents.is_some() || write.attributes.is_some();
            for &(dir, name) in &before {
                let path = path_of((dir, name), |ino| ours.version(ino))?;
                old_paths.extend(write.replaces_contents.then(|| (ino, path.clone())));
                if after.is_empty() && is_directory(&write.before) {
                    gone_directories.push((ino, path.clone()));
                }
                if !after.contains(&(dir, name)) {
                    self.removed_names.push((dir, name.into()));
                    note(path, Change::Removed);
                } else if is_modified {
                    note(path_of((dir, name), merged_version)?, Change::Modified);
                }
            }
            for &(dir, name) in after.difference(&before) {
                let is_usable = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0);
                if !is_usable || name.len() > MAX_NAME || !(2..=MAX_INO).contains(&ino.0) {
                    return Err(Error::damaged("a name in the other tree"));
                }
                let cookie = theirs.entry(dir, name)?.map(|entry| entry.cookie).filter(|&cookie| cookie < MAX_COOKIE);
                self.new_names.insert((dir, cookie.unwrap_or(MAX_COOKIE), name.into(), ino));
                let path = path_of((dir, name), merged_version)?;
                if is_directory(&write.after) && before.is_empty() {
                    new_directories.insert(path.clone(), ino);
                } else if is_directory(&write.after) {
                    self.moved_directories.push((ino, path.clone()));
                }
                note(path, Change::Added);
            }
        }
        self.paths = paths.into_iter().collect();
        // A program that is at work in a repository must not go on in another version of it.
        gone_directories.retain(|(_, path)| !path.split(|&byte| byte == b'/').any(is_repository));
        let replaced =
            gone_directories.into_iter().filter_map(|(old, path)| Some((old, *new_directories.get(&path)?, path)));
        self.replaced_directories = replaced.collect();
        for (ino, path) in old_paths {
            self.writes.entry(ino).and_modify(|write| write.path = path);
        }
        Ok(())
    }

    /// The chunks that the new extents refer to.
    pub fn chunks(&self) -> Result<Vec<ChunkId>> {
        Ok(self.extents()?.iter().filter_map(Extent::chunk).collect())
    }

    pub fn extents(&self) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for (key, value) in self.writes.values().filter_map(|write| write.contents.as_ref()).flat_map(|(_, rows)| rows)
        {
            if layout::parse_row(key)?.1 == Part::Extent {
                extents.push(Extent::decode(key, value)?);
            }
        }
        Ok(extents)
    }
}

/// The cookie that a new name gets in a directory whose next one is `next`. Where it can be the other side's, both
/// trees have the same rows.
pub(super) fn cookie(theirs: u64, next: u64) -> u64 {
    if theirs < MAX_COOKIE { theirs.max(next) } else { next }
}

/// `sources` are the files that its contents and attributes can come from.
fn write(
    theirs: &Side<'_>,
    ino: Ino,
    [before, after]: [Option<Version>; 2],
    sources: &[(&Side<'_>, Ino)],
) -> Result<Write> {
    let (old, new) = (live(&before), live(&after));
    let take = |parts: &[Part], digest: fn(&File) -> p2pfs_merge::Digest| {
        let Some(new) = new.filter(|new| old.is_none_or(|old| digest(old) != digest(new))) else { return Ok(None) };
        for &(side, source) in sources {
            if side.live(source)?.is_some_and(|version| digest(&version.file) == digest(new)) {
                let inode = side.rows.get::<Inode>(&layout::inode(source))?;
                let inode = inode.filter(|inode| inode.is_directory() == (new.kind == Kind::Directory));
                let inode = inode.ok_or_else(|| Error::damaged("an inode of the other tree"))?;
                return Ok(Some((inode, rows_in(&side.rows, source, parts, ino)?)));
            }
        }
        Err(Error::damaged("a file's version"))
    };
    let (contents, attributes) =
        (take(CONTENTS, |file| file.contents.digest)?, take(ATTRIBUTES, |file| file.attributes.digest)?);
    let replaces_contents = old.map(|file| &file.contents) != new.map(|file| &file.contents);
    let theirs = if old.is_some() && new.is_some() { theirs.rows.get(&layout::inode(ino))? } else { None };
    Ok(Write { before, after, contents, attributes, theirs, replaces_contents, path: Vec::new() })
}

/// The rows that `source` has in these parts, with the keys that they would have in `target`.
pub(crate) fn rows_in(rows: &impl Rows, source: Ino, parts: &[Part], target: Ino) -> Result<RowList> {
    let mut found = Vec::new();
    for &part in parts {
        let prefix = layout::row(source, part, &[]);
        rows.scan_rows(&prefix, &[], &mut |key, value| {
            found.push((layout::row(target, part, &key[prefix.len()..]), value.to_vec()));
            Ok(go_on(true))
        })?;
    }
    Ok(found)
}
