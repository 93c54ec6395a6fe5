//! Salvaging inodes with their contents and attributes. Their names come afterwards.

use super::Salvage;
use crate::base::record::Record;
use crate::base::{ChunkKind, Error, Ino, Result};
use crate::db::extents::{self, EXTENTS_PER_STEP, Extent};
use crate::db::layout::{self, Part};
use crate::db::{Blob, FileKind, Inode, go_on};

/// Without a readable count of inodes, the search ends after this many unreadable ones in a row.
const MAX_UNREADABLE: u64 = 100_000;

impl Salvage<'_> {
    pub fn copy_changed_inodes(&mut self) -> Result<()> {
        let (mut ino, mut unreadable) = (Ino::ROOT, 0);
        while unreadable < MAX_UNREADABLE || ino.0 <= self.new.store.counters().last_ino {
            // A damaged table can stop every seek, and still let through the lookup of a row that is newer.
            let found = match self.next_inode(ino) {
                Ok(None) => break,
                Ok(Some(next)) => {
                    ino = next;
                    self.old.get::<Inode>(&layout::inode(ino))
                }
                Err(_) => self.old.get::<Inode>(&layout::inode(ino)),
            };
            self.complete &= found.is_ok();
            unreadable = if matches!(found, Ok(Some(_))) { 0 } else { unreadable + 1 };
            if let Ok(Some(inode)) = found {
                self.copy_if_changed(ino, inode)?;
            }
            ino.0 += 1;
        }
        Ok(())
    }

    /// The first inode from `ino` on that has any row.
    fn next_inode(&self, ino: Ino) -> Result<Option<Ino>> {
        let mut next = None;
        self.old.scan(layout::ROWS, &layout::inode(ino), |key, _| {
            next = Some(layout::parse_row(key)?.0);
            Ok(go_on(false))
        })?;
        Ok(next)
    }

    pub fn new_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        self.new.store.handle()?.live().get(&layout::inode(ino))
    }

    fn copy_if_changed(&mut self, ino: Ino, theirs: Inode) -> Result<()> {
        let ours = self.new_inode(ino)?;
        let changed = match &ours {
            Some(ours) if self.exact => *ours != Inode { accessed: ours.accessed, ..theirs.clone() },
            Some(ours) => theirs.changed > ours.changed,
            None => self.exact || theirs.changed > self.since,
        };
        if !changed {
            return Ok(());
        }
        let same_file =
            |ours: &Inode| ours.kind == theirs.kind && (ours.born == theirs.born || self.exact || ino == Ino::ROOT);
        if ours.as_ref().is_none_or(same_file) && self.is_whole(ino, &theirs)? {
            self.copy_inode(ino, ino, &theirs)?;
            self.maybe_orphans.extend(ours.is_none().then_some(ino));
            self.copied.insert(ino, theirs);
        } else if theirs.links > 0 {
            self.complete = false;
            if theirs.kind == FileKind::Regular {
                self.partial.insert(ino, theirs);
            }
        }
        Ok(())
    }

    /// Whether all of a file can be recovered. A directory is worth recovering even without its attributes.
    fn is_whole(&self, ino: Ino, inode: &Inode) -> Result<bool> {
        if inode.kind == FileKind::Symlink {
            return Ok(matches!(self.old.get::<Blob>(&layout::row(ino, Part::Target, &[])), Ok(Some(_))));
        }
        let (mut bytes, mut has_chunks) = (0, true);
        let readable = self.old_extents(ino, inode, |extent| {
            bytes += extent.len();
            has_chunks &= extent.chunk().map_or(Ok(true), |id| self.copy_chunk(id, ChunkKind::Data))?;
            Ok(())
        })?;
        Ok(readable && has_chunks && bytes == inode.data_bytes + inode.reserved_bytes)
    }

    /// Visits the extents that can be read and fit the file, and returns whether that was all of them.
    fn old_extents(&self, ino: Ino, inode: &Inode, mut visit: impl FnMut(Extent) -> Result<()>) -> Result<bool> {
        if inode.data_bytes + inode.reserved_bytes == 0 {
            return Ok(true);
        }
        let (mut end, mut fits) = (0, true);
        let readable = self.scan_old(&layout::row(ino, Part::Extent, &[]), |key, value| {
            let in_file = |extent: &Extent| extent.end <= inode.size || extent.chunk().is_none() || inode.truncating;
            match Extent::decode(key, value).ok().filter(|extent| extent.start >= end && in_file(extent)) {
                Some(extent) => {
                    end = extent.end;
                    visit(extent)
                }
                None => {
                    fits = false;
                    Ok(())
                }
            }
        })?;
        Ok(readable && fits)
    }

    /// Copies the old database's inode `from` to `to`, without its names. Data that cannot be recovered becomes a hole.
    pub fn copy_inode(&mut self, from: Ino, to: Ino, theirs: &Inode) -> Result<()> {
        self.empty_or_create(to, theirs)?;
        let mut batch = Vec::new();
        let store = |batch: &mut Vec<Extent>| {
            let mut txn = self.new.store.txn()?;
            batch.drain(..).try_for_each(|extent| extents::add(&mut txn, to, extent))?;
            txn.commit()
        };
        self.old_extents(from, theirs, |extent| {
            let available = extent.chunk().map_or(Ok(true), |id| self.copy_chunk(id, ChunkKind::Data))?;
            batch.extend(available.then_some(extent));
            if batch.len() >= EXTENTS_PER_STEP { store(&mut batch) } else { Ok(()) }
        })?;
        store(&mut batch)?;

        let (mut txn, mut xattr_list) = (self.new.store.txn()?, 0);
        let mut copy = |key: &[u8], value: &[u8]| {
            let (_, part, name) = layout::parse_row(key)?;
            txn.put_row(&layout::row(to, part, name), &Blob::decode(value)?);
            xattr_list += if part == Part::Xattr { name.len() as u32 + 1 } else { 0 };
            Ok(())
        };
        if theirs.xattr_list > 0 {
            self.scan_old(&layout::row(from, Part::Xattr, &[]), &mut copy)?;
        }
        let target = layout::row(from, Part::Target, &[]);
        if theirs.kind == FileKind::Symlink {
            copy(&target, &self.old.bytes(&target)?.ok_or_else(|| Error::damaged(Blob::NAME))?)?;
        }
        let inode = txn.inode(to)?;
        let Inode { links, parent, entries, data_bytes, reserved_bytes, .. } = *inode;
        let next_cookie = inode.next_cookie.max(theirs.next_cookie);
        *inode =
            Inode { links, parent, entries, next_cookie, data_bytes, reserved_bytes, xattr_list, ..theirs.clone() };
        txn.commit()?;
        self.complete &= xattr_list == theirs.xattr_list;
        Ok(())
    }

    fn empty_or_create(&self, ino: Ino, like: &Inode) -> Result<()> {
        if self.new_inode(ino)?.is_none() {
            let (links, parent) = if like.is_directory() { (1, Ino::ROOT) } else { (0, Ino(0)) };
            let mut txn = self.new.store.txn()?;
            txn.add_inode(ino, Inode { links, parent, entries: 0, data_bytes: 0, reserved_bytes: 0, ..like.clone() });
            return txn.commit();
        }
        let mut cleared = 0;
        while cleared < u64::MAX {
            let mut txn = self.new.store.txn()?;
            cleared = extents::clear(&mut txn, ino, cleared..u64::MAX, EXTENTS_PER_STEP)?;
            txn.commit()?;
        }
        let mut txn = self.new.store.txn()?;
        let xattrs = txn.view().page::<Blob>(&layout::row(ino, Part::Xattr, &[]), &[], usize::MAX)?;
        xattrs.iter().for_each(|(key, _)| txn.delete_row(key));
        txn.commit()
    }
}
