//! Salvaging directory entries, so that whatever could be read ends up in one valid tree.

use std::collections::BTreeMap;

use super::Salvage;
use crate::base::record::Record;
use crate::base::{Error, Ino, Result, Time};
use crate::db::layout::{self, Part};
use crate::db::{Entry, FileKind, Inode};
use crate::history::free_name;
use crate::posix::{MAX_NAME, NewFile, attach, detach};

/// The directory for what has lost its name or part of its contents. A number follows if the name is taken.
const RECOVERED: &str = "lost+found";

impl Salvage<'_> {
    /// Returns the name of the directory that took what has no place, if anything needed one.
    pub fn repair_names(&mut self) -> Result<Option<String>> {
        let directories: Vec<Ino> =
            self.copied.iter().filter(|(_, inode)| inode.is_directory()).map(|(&ino, _)| ino).collect();
        // Removals go first, since a directory that was moved can have only one name.
        let mut pending = directories.clone();
        while let Some(dir) = pending.pop() {
            pending.extend(self.remove_old_names(dir)?);
        }
        directories.into_iter().try_for_each(|dir| self.add_new_names(dir))?;
        let recovered = self.adopt_orphans()?;
        for (&ino, theirs) in &self.copied {
            let mut txn = self.new.store.txn()?;
            let inode = txn.inode(ino)?;
            (inode.modified, inode.changed) = (theirs.modified, theirs.changed);
            txn.commit()?;
        }
        Ok(recovered)
    }

    /// Whether the old database shows for certain that an inode was deleted.
    fn was_deleted(&self, ino: Ino) -> bool {
        self.old.get::<Inode>(&layout::inode(ino)).is_ok_and(|inode| inode.map_or(self.exact, |inode| inode.links == 0))
    }

    /// Returns the deleted directories that it met, whose own entries have yet to go.
    fn remove_old_names(&mut self, dir: Ino) -> Result<Vec<Ino>> {
        let (prefix, mut deleted) = (layout::row(dir, Part::Entry, &[]), Vec::new());
        let entries = self.new.store.handle()?.live().page::<Entry>(&prefix, &[], usize::MAX)?;
        for (key, entry) in entries {
            let goes = match self.old.get::<Entry>(&key) {
                Ok(None) => self.exact,
                // A file is not given up for one that could not be saved.
                Ok(Some(other)) if other.ino != entry.ino => {
                    self.copied.contains_key(&other.ino) || (self.exact && self.new_inode(other.ino)?.is_some())
                }
                Ok(Some(_)) => false,
                Err(_) => {
                    self.complete = false;
                    false
                }
            };
            if goes {
                let mut txn = self.new.store.txn()?;
                detach(&mut txn, dir, &key[prefix.len()..], entry, Time::now())?;
                if entry.kind == FileKind::Directory {
                    txn.inode(entry.ino)?.parent = Ino::ROOT;
                    deleted.extend(self.was_deleted(entry.ino).then_some(entry.ino));
                }
                txn.commit()?;
                self.maybe_orphans.insert(entry.ino);
            }
        }
        Ok(deleted)
    }

    fn add_new_names(&mut self, dir: Ino) -> Result<()> {
        let (prefix, mut added) = (layout::row(dir, Part::Entry, &[]), Vec::new());
        self.complete &= self.scan_old(&prefix, |key, value| {
            if self.new.store.handle()?.live().bytes(key)?.is_none() {
                added.push((key[prefix.len()..].to_vec(), Entry::decode(value)?));
            }
            Ok(())
        })?;
        for (name, Entry { ino, kind, cookie }) in added {
            let is_directory = kind == FileKind::Directory;
            let exists = self.new_inode(ino)?.is_some_and(|inode| inode.kind == kind);
            if !exists || (is_directory && (!self.maybe_orphans.contains(&ino) || self.is_within(dir, ino)?)) {
                self.complete = false;
                continue;
            }
            let mut txn = self.new.store.txn()?;
            let cookie = txn.view().bytes(&layout::listing(dir, cookie))?.is_none().then_some(cookie);
            attach(&mut txn, dir, &name, ino, cookie, Time::now())?;
            txn.commit()?;
            self.maybe_orphans.remove(&ino);
        }
        Ok(())
    }

    fn is_within(&self, mut dir: Ino, ancestor: Ino) -> Result<bool> {
        while dir != ancestor && dir != Ino::ROOT {
            dir = self.new.store.inode(dir)?.parent;
        }
        Ok(dir == ancestor)
    }

    /// Links into `lost+found` all that still exists and has no name, and what is left of partly readable files.
    fn adopt_orphans(&mut self) -> Result<Option<String>> {
        // Each has its number in the new database, and that in the old one.
        let mut orphans = Vec::new();
        for &ino in &self.maybe_orphans {
            let mut txn = self.new.store.txn()?;
            let inode = txn.inode(ino)?;
            if self.was_deleted(ino) && inode.entries == 0 {
                inode.links -= u32::from(inode.is_directory());
            } else if inode.is_directory() || inode.links == 0 {
                orphans.push((ino, ino));
            }
            txn.commit()?;
        }
        for (ino, theirs) in self.partial.clone() {
            let copy = self.new.store.txn()?.new_ino()?;
            self.copy_inode(ino, copy, &theirs)?;
            orphans.push((copy, ino));
        }
        if orphans.is_empty() {
            return Ok(None);
        }
        self.complete = false;
        let (dir, dir_name) = self.make_lost_and_found()?;
        let mut names: BTreeMap<Ino, Vec<u8>> = orphans.iter().map(|&(_, old)| (old, Vec::new())).collect();
        self.scan_old(layout::ROWS, |key, value| {
            if let (_, Part::Entry, name) = layout::parse_row(key)?
                && let Some(known) = names.get_mut(&Entry::decode(value)?.ino)
            {
                *known = [b"-", name].concat();
            }
            Ok(())
        })?;
        for (ino, old) in orphans {
            let mut name = [ino.0.to_string().as_bytes(), &names[&old]].concat();
            name.truncate(MAX_NAME);
            let mut txn = self.new.store.txn()?;
            attach(&mut txn, dir, &name, ino, None, Time::now())?;
            txn.commit()?;
        }
        Ok(Some(dir_name))
    }

    /// Makes `lost+found`. Only the root's owner may enter it, since its files have left the directories that protected
    /// them.
    fn make_lost_and_found(&self) -> Result<(Ino, String)> {
        let root = self.new.store.inode(Ino::ROOT)?;
        let is_taken = |name: &str| self.new.files.lookup(Ino::ROOT, name.as_bytes()).err() != Some(Error::NotFound);
        let name = free_name(RECOVERED, is_taken);
        let made = self.new.files.make(
            Ino::ROOT,
            name.as_bytes(),
            NewFile::new(FileKind::Directory, 0o700, root.uid, root.gid),
        )?;
        Ok((made.ino, name))
    }
}
