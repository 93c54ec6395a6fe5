//! Finding the repositories and databases that a change belongs to. Their stamps stand for all their members.

use std::collections::HashMap;

use p2pfs_merge::{COMPANION_SUFFIXES, Kind, Link, database_of, is_repository};

use crate::base::{Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{Entry, FileKind, Inode, Version, View};

const MAX_REMEMBERED: usize = 65_536;

pub(super) struct Units<'a> {
    rows: &'a View<'a>,
    /// The repositories at and above each directory.
    repositories: HashMap<Ino, Vec<Ino>>,
}

impl<'a> Units<'a> {
    pub fn new(rows: &'a View<'a>) -> Self {
        Self { rows, repositories: HashMap::new() }
    }

    /// The heads of the units that change with a file that has, or had, this link.
    pub fn heads_over(&mut self, kind: Kind, link: &Link) -> Result<Vec<Ino>> {
        let mut heads = self.repositories_over(link.dir.into())?;
        if let Some(database) = database_of(&link.name).filter(|_| kind == Kind::Other) {
            heads.extend(self.file_named(link, database)?);
        }
        Ok(heads)
    }

    /// Whether a file under this link is the head of a unit, so that it gains or loses members with the link.
    pub fn makes_a_head(&self, kind: Kind, link: &Link) -> Result<bool> {
        if kind == Kind::Directory {
            return Ok(is_repository(&link.name));
        }
        let has = |suffix: &[u8]| Ok(self.file_named(link, &[&link.name, suffix].concat())?.is_some());
        COMPANION_SUFFIXES.into_iter().map(has).find(|found| *found != Ok(false)).unwrap_or(Ok(false))
    }

    fn file_named(&self, beside: &Link, name: &[u8]) -> Result<Option<Ino>> {
        let entry = self.rows.get::<Entry>(&layout::row(beside.dir.into(), Part::Entry, name))?;
        Ok(entry.filter(|entry| entry.kind != FileKind::Directory).map(|entry| entry.ino))
    }

    fn repositories_over(&mut self, mut dir: Ino) -> Result<Vec<Ino>> {
        if self.repositories.len() > MAX_REMEMBERED {
            self.repositories.clear();
        }
        let mut path = Vec::new();
        // Marking each directory at once also ends a loop in a damaged tree.
        while dir != Ino::ROOT && !self.repositories.contains_key(&dir) {
            self.repositories.insert(dir, Vec::new());
            let Some(inode) = self.rows.get::<Inode>(&layout::inode(dir))?.filter(|inode| inode.links > 0) else {
                break;
            };
            path.push(dir);
            dir = inode.parent;
        }
        let mut found = self.repositories.get(&dir).cloned().unwrap_or_default();
        for dir in path.into_iter().rev() {
            // The name that it had at the last stamp will do. One that is new or renamed gets this stamp anyway.
            let version = self.rows.get::<Version>(&layout::version(dir))?;
            found
                .extend(version.filter(|it| it.file.links.values().any(|link| is_repository(&link.name))).map(|_| dir));
            self.repositories.insert(dir, found.clone());
        }
        Ok(found)
    }
}
