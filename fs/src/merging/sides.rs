//! One tree, as the merge reads it.

use std::cell::RefCell;
use std::num::NonZeroUsize;

use lru::LruCache;
use p2pfs_merge::{File, Seen};

use crate::base::{Error, Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{Entry, Version};
use crate::stamps::read_seen;
use crate::tree::Tree;

/// The directories above the changed files are read again and again.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(super) struct Side<'a> {
    pub rows: Tree<'a>,
    pub stamps: Tree<'a>,
    pub seen: Seen,
    versions: RefCell<LruCache<Ino, Option<Version>>>,
}

impl<'a> Side<'a> {
    pub fn new(rows: Tree<'a>, stamps: Tree<'a>) -> Result<Self> {
        let side = Self { rows, seen: read_seen(&stamps)?, stamps, versions: LruCache::sparse(REMEMBERED).into() };
        match side.version(Ino::ROOT)? {
            Some(_) => Ok(side),
            None => Err(Error::Unreachable("one of the two trees is from before the volume was shared".into())),
        }
    }

    pub fn version(&self, ino: Ino) -> Result<Option<Version>> {
        self.versions.borrow_mut().try_get_or_insert(ino, || self.stamps.get(&layout::version(ino))).cloned()
    }

    /// The version of a file that exists.
    pub fn live(&self, ino: Ino) -> Result<Option<Version>> {
        Ok(self.version(ino)?.filter(|version| version.file.is_live()))
    }

    pub fn entry(&self, dir: Ino, name: &[u8]) -> Result<Option<Entry>> {
        self.rows.get(&layout::row(dir, Part::Entry, name))
    }
}

impl p2pfs_merge::Tree for Side<'_> {
    type Error = Error;

    fn seen(&self) -> &Seen {
        &self.seen
    }

    fn file(&self, ino: p2pfs_merge::Ino) -> Result<Option<File>> {
        Ok(self.version(ino.into())?.map(|version| version.file))
    }

    fn lookup(&self, dir: p2pfs_merge::Ino, name: &[u8]) -> Result<Option<p2pfs_merge::Ino>> {
        Ok(self.entry(dir.into(), name)?.map(|entry| entry.ino.into()))
    }

    fn entries(&self, dir: p2pfs_merge::Ino) -> Result<Vec<(Vec<u8>, p2pfs_merge::Ino)>> {
        let prefix = layout::row(dir.into(), Part::Entry, &[]);
        let entries = self.rows.page::<Entry>(&prefix, &[], usize::MAX)?.into_iter();
        Ok(entries.map(|(key, entry)| (key[prefix.len()..].to_vec(), entry.ino.into())).collect())
    }
}
