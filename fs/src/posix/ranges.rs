//! Operations on a file's extents that move no data: truncate, `fallocate`, `copy_file_range` and seeking holes.

use std::ops::Range;

use super::Files;
use super::attributes::BLOCK;
use crate::base::{Error, Ino, Result, Time};
use crate::db::extents::{self, EXTENTS_PER_STEP, Extent, ensure_regular, file_range};
use crate::db::{Source, Txn};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocate {
    /// Counts the range's holes as allocated.
    Reserve {
        keep_size: bool,
    },
    PunchHole,
    /// Punches a hole and reserves it.
    Zero {
        keep_size: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

impl Files {
    /// Sets the size at once. Extents that do not fit this transaction are left to `Writers::finish_truncating`.
    pub fn resize(&self, txn: &mut Txn<'_>, ino: Ino, size: u64) -> Result<()> {
        ensure_regular(txn.inode(ino)?)?;
        file_range(size, 0)?;
        if size <= txn.inode(ino)?.size {
            let end = extents::clear(txn, ino, size..u64::MAX, EXTENTS_PER_STEP)?;
            txn.inode(ino)?.truncating = end < u64::MAX;
        }
        txn.inode(ino)?.size = size;
        Ok(())
    }

    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocate) -> Result<()> {
        self.store.ensure_changeable(ino)?;
        ensure_regular(&self.store.inode(ino)?)?;
        let range = file_range(offset, len)?;
        if how != Allocate::PunchHole
            && len > self.capacity.space()?.free_bytes + self.attributes(ino)?.allocated_bytes()
        {
            return Err(Error::NoSpace);
        }
        self.writers.with_flushed_file(ino, || {
            let mut rest = range.clone();
            while !rest.is_empty() {
                let mut txn = self.store.txn()?;
                let (end, kept) = if let Allocate::Reserve { .. } = how {
                    let found = extents::overlapping(&txn.view(), ino, rest.clone(), EXTENTS_PER_STEP)?;
                    (extents::reach(&found, &rest, EXTENTS_PER_STEP), found)
                } else {
                    (extents::clear(&mut txn, ino, rest.clone(), EXTENTS_PER_STEP)?, Vec::new())
                };
                if let Allocate::Reserve { keep_size } | Allocate::Zero { keep_size } = how {
                    reserve_between(&mut txn, ino, rest.start..end, &kept)?;
                    let inode = txn.inode(ino)?;
                    inode.size = inode.size.max(if keep_size { 0 } else { end });
                }
                txn.inode(ino)?.touch(Time::now());
                txn.commit()?;
                rest.start = end;
            }
            Ok(())
        })
    }

    /// Makes a range of one file refer to the chunks of another, and returns how many bytes that covered.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u64> {
        self.store.ensure_changeable(to.0)?;
        self.capacity.ensure_room_for_metadata()?;
        self.writers.flush(from.0)?;
        let source = self.attributes(from.0)?.inode;
        ensure_regular(&source)?;
        ensure_regular(&self.store.inode(to.0)?)?;
        let len = len.min(source.size.saturating_sub(from.1));
        file_range(to.1, len)?;
        if from.0 == to.0 && from.1.abs_diff(to.1) < len {
            return Err(Error::Invalid);
        }
        self.writers.with_flushed_file(to.0, || {
            let mut done = 0;
            while done < len {
                done += self.copy_step(from.0, from.1 + done..from.1 + len, to.0, to.1 + done)?;
            }
            Ok(len)
        })
    }

    fn copy_step(&self, from: Ino, range: Range<u64>, to: Ino, offset: u64) -> Result<u64> {
        let extents = || {
            let db = self.store.handle()?;
            let (tree, from) = self.trees.tree(db.live(), from)?;
            extents::overlapping(&tree, from, range.clone(), EXTENTS_PER_STEP)
        };
        // A snapshot's tree may have to be fetched, which must not happen under the write lock.
        let in_snapshot = from.is_shelved().then(extents).transpose()?;
        let mut txn = self.store.txn()?;
        let found = in_snapshot.map_or_else(extents, Ok)?;
        for id in found.iter().filter_map(Extent::chunk) {
            // The snapshot has been deleted, or its holds have not spread. The caller falls back on reading.
            if txn.chunk(id)?.as_ref().is_none_or(|row| !row.is_needed()) {
                return Err(Error::Unsupported);
            }
        }
        let len = extents::reach(&found, &range, EXTENTS_PER_STEP) - range.start;
        let len = extents::clear(&mut txn, to, offset..offset + len, EXTENTS_PER_STEP)? - offset;
        let data = found.iter().filter(|extent| extent.chunk().is_some());
        for extent in data.filter_map(|extent| extent.clip(range.start..range.start + len)) {
            let start = extent.start - range.start + offset;
            extents::add(&mut txn, to, Extent { start, end: start + extent.len(), ..extent })?;
        }
        let inode = txn.inode(to)?;
        inode.size = inode.size.max(offset + len);
        inode.touch(Time::now());
        txn.commit()?;
        Ok(len)
    }

    /// `SEEK_DATA` and `SEEK_HOLE`, in blocks of 4 KiB as programs expect from a disk.
    pub fn seek(&self, ino: Ino, offset: u64, what: Seek) -> Result<u64> {
        self.writers.flush(ino)?;
        let db = self.store.handle()?;
        let (tree, ino) = self.trees.tree(db.live(), ino)?;
        let inode = tree.inode(ino)?;
        if offset >= inode.size {
            return Err(Error::PastEnd);
        }
        if inode.data_bytes == inode.size && !inode.truncating {
            return Ok(if what == Seek::Data { offset } else { inode.size });
        }
        let (mut data, mut hole) = (None, offset);
        extents::visit(&tree, ino, offset - offset % BLOCK..inode.size, |extent| {
            let start = extent.start - extent.start % BLOCK;
            if extent.chunk().is_some() {
                data.get_or_insert(start.max(offset));
                if what == Seek::Data || start > hole {
                    return Ok(false);
                }
                hole = extent.end.next_multiple_of(BLOCK);
            }
            Ok(true)
        })?;
        match what {
            Seek::Data => data.ok_or(Error::PastEnd),
            Seek::Hole => Ok(hole.min(inode.size)),
        }
    }
}

/// Reserves the parts of `range` that `kept` leaves open.
fn reserve_between(txn: &mut Txn<'_>, ino: Ino, range: Range<u64>, kept: &[Extent]) -> Result<()> {
    let mut start = range.start;
    for (end, next) in kept.iter().map(|extent| (extent.start, extent.end)).chain([(range.end, range.end)]) {
        if start < end {
            extents::add(txn, ino, Extent { start, end, source: Source::Reserved })?;
        }
        start = next;
    }
    Ok(())
}
