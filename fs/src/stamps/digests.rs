//! The digests by which a merge tells that two writers have written the same thing.

use p2pfs_merge::{Digest, Stamp};

use crate::base::{Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{FileKind, Inode, Source, View, extents, go_on};

/// A file with more extents than this, which is about 10 GiB, never passes for the same as another.
const MAX_EXTENTS: usize = 65_536;

/// Equal digests mean equal bytes. The same bytes in other chunks have another digest, and so count as different.
pub(super) fn of_contents(rows: &View<'_>, ino: Ino, inode: &Inode, stamp: Stamp) -> Result<Digest> {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&[inode.kind as u8]).update(&inode.device.to_le_bytes()).update(&inode.size.to_le_bytes());
    if inode.kind == FileKind::Symlink {
        hasher.update(rows.bytes(&layout::row(ino, Part::Target, &[]))?.as_deref().unwrap_or_default());
    }
    let (mut count, range) = (0, 0..if inode.data_bytes > 0 { inode.size } else { 0 });
    extents::visit(rows, ino, range.clone(), |extent| {
        if let Some(extent) = extent.clip(range.clone())
            && let Source::Chunk { id, skip } = extent.source
        {
            hasher.update([extent.start, extent.end, skip.into()].map(u64::to_le_bytes).as_flattened()).update(&id.0);
        }
        count += 1;
        Ok(count <= MAX_EXTENTS)
    })?;
    if count > MAX_EXTENTS {
        hasher.update([ino.0, stamp.writer, stamp.generation].map(u64::to_le_bytes).as_flattened());
    }
    Ok(hasher.finalize().into())
}

pub(super) fn of_attributes(rows: &View<'_>, ino: Ino, inode: &Inode) -> Result<Digest> {
    let mut hasher = blake3::Hasher::new();
    hasher.update([inode.mode.into(), inode.uid, inode.gid].map(u32::to_le_bytes).as_flattened());
    if inode.xattr_list > 0 {
        let prefix = layout::row(ino, Part::Xattr, &[]);
        rows.scan(&prefix, &[], |key, value| {
            for bytes in [&key[prefix.len()..], value] {
                hasher.update(&(bytes.len() as u64).to_le_bytes()).update(bytes);
            }
            Ok(go_on(true))
        })?;
    }
    Ok(hasher.finalize().into())
}
