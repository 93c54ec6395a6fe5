//! A file's contents as rows: an ordered map of extents, with holes between them.
//!
//! Adding or removing an extent here also updates the file's byte counts and the chunk's reference count.

use std::ops::Range;

use super::layout::{self, Part};
use super::records::{ExtentRow, FileKind, Inode, Source};
use super::txn::Txn;
use super::view::{Rows, go_on};
use crate::base::record::Record;
use crate::base::{ChunkId, Error, Ino, Result};

/// The most extents that one transaction handles, so that no operation holds the write lock for long.
pub(crate) const EXTENTS_PER_STEP: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub start: u64,
    pub end: u64,
    pub source: Source,
}

impl Extent {
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let (ExtentRow { start, source }, end) = (ExtentRow::decode(value)?, layout::number(key)?);
        if start < end { Ok(Self { start, end, source }) } else { Err(Error::damaged(ExtentRow::NAME)) }
    }

    pub fn len(&self) -> u64 {
        self.end - self.start
    }

    pub fn chunk(&self) -> Option<ChunkId> {
        match self.source {
            Source::Chunk { id, .. } => Some(id),
            Source::Reserved => None,
        }
    }

    /// The part that lies in `range`.
    pub fn clip(&self, range: Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        (start < end).then(|| {
            let mut source = self.source;
            if let Source::Chunk { skip, .. } = &mut source {
                *skip = skip.saturating_add((start - self.start) as u32);
            }
            Self { start, end, source }
        })
    }
}

/// Visits, whole and in order, the extents that overlap `range`, while `visit` returns true.
pub(crate) fn visit(
    rows: &impl Rows,
    ino: Ino,
    range: Range<u64>,
    mut visit: impl FnMut(Extent) -> Result<bool>,
) -> Result<()> {
    if range.is_empty() {
        return Ok(());
    }
    rows.scan_rows(&layout::row(ino, Part::Extent, &[]), &layout::extent(ino, range.start + 1), &mut |key, value| {
        let extent = Extent::decode(key, value)?;
        Ok(go_on(extent.start < range.end && visit(extent)? && extent.end < range.end))
    })
}

/// The first `limit` extents that overlap `range`, whole.
pub(crate) fn overlapping(rows: &impl Rows, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    let mut found = Vec::new();
    visit(rows, ino, range, |extent| {
        found.push(extent);
        Ok(found.len() < limit)
    })?;
    Ok(found)
}

/// The offset in `range` that one step reaches, given the at most `limit` extents that it `found` there.
pub(crate) fn reach(found: &[Extent], range: &Range<u64>, limit: usize) -> u64 {
    found.get(limit - 1).map_or(range.end, |last| last.end.min(range.end))
}

/// Makes a hole of `range`, or of as much as `limit` extents cover, and returns where the hole ends.
///
/// A transaction does not see its own extents, so it may clear each part of a file only once, before adding to it.
pub(crate) fn clear(txn: &mut Txn<'_>, ino: Ino, range: Range<u64>, limit: usize) -> Result<u64> {
    let inode = txn.inode(ino)?;
    let nothing_there = range.start >= inode.size && inode.reserved_bytes == 0 && !inode.truncating;
    if nothing_there || inode.data_bytes + inode.reserved_bytes == 0 {
        return Ok(range.end);
    }
    let found = overlapping(&txn.view(), ino, range.clone(), limit)?;
    let end = reach(&found, &range, limit);
    for extent in found {
        txn.delete_row(&layout::extent(ino, extent.end));
        count(txn, ino, extent, -1)?;
        for kept in [extent.clip(0..range.start), extent.clip(end..u64::MAX)].into_iter().flatten() {
            add(txn, ino, kept)?;
        }
    }
    Ok(end)
}

/// Adds an extent where there is a hole.
pub(crate) fn add(txn: &mut Txn<'_>, ino: Ino, extent: Extent) -> Result<()> {
    txn.put_row(&layout::extent(ino, extent.end), &ExtentRow { start: extent.start, source: extent.source });
    count(txn, ino, extent, 1)
}

fn count(txn: &mut Txn<'_>, ino: Ino, extent: Extent, sign: i64) -> Result<()> {
    let inode = txn.inode(ino)?;
    let total = if extent.chunk().is_some() { &mut inode.data_bytes } else { &mut inode.reserved_bytes };
    *total = total.saturating_add_signed(sign * extent.len() as i64);
    extent.chunk().map_or(Ok(()), |id| txn.reference(id, sign))
}

pub(crate) const MAX_FILE: u64 = i64::MAX as u64;

pub(crate) fn file_range(offset: u64, len: u64) -> Result<Range<u64>> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE).map(|end| offset..end).ok_or(Error::FileTooLarge)
}

pub(crate) fn ensure_regular(inode: &Inode) -> Result<()> {
    match inode.kind {
        FileKind::Regular => Ok(()),
        FileKind::Directory => Err(Error::IsDirectory),
        _ => Err(Error::Invalid),
    }
}
