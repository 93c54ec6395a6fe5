//! Walking a directory tree, in memory that grows only with its depth.

use super::reader::Tree;
use crate::base::{ChunkId, Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{Entry, FileKind, Inode, extents, successor};

const ENTRIES_PER_STEP: usize = 64;

/// The part of a file that one chunk holds.
#[derive(Clone, Copy, Debug)]
pub struct FileChunk {
    pub ino: Ino,
    pub offset: u64,
    pub len: u64,
    pub id: ChunkId,
}

/// Visits `root` and all under it, parents first, with paths relative to `root`. A missing inode is passed as `None`.
pub(crate) fn walk(
    tree: &Tree<'_>,
    root: Ino,
    mut visit: impl FnMut(&[u8], Ino, Option<&Inode>) -> Result<()>,
) -> Result<()> {
    struct Level {
        dir: Ino,
        path_len: usize,
        /// The entries read ahead, last first, and the key to go on from.
        ahead: Vec<(Vec<u8>, Entry)>,
        from: Option<Vec<u8>>,
    }
    let mut path = Vec::new();
    let mut levels: Vec<Level> = Vec::new();
    let mut next = Some(root);
    loop {
        if let Some(ino) = next.take() {
            let inode = tree.get::<Inode>(&layout::inode(ino))?;
            visit(&path, ino, inode.as_ref())?;
            // A damaged tree may have a loop.
            if inode.is_some_and(|inode| inode.is_directory()) && levels.iter().all(|level| level.dir != ino) {
                levels.push(Level { dir: ino, path_len: path.len(), ahead: Vec::new(), from: Some(Vec::new()) });
            }
        }
        let Some(level) = levels.last_mut() else { return Ok(()) };
        if level.ahead.is_empty()
            && let Some(from) = level.from.take()
        {
            level.ahead = tree.page(&layout::row(level.dir, Part::Entry, &[]), &from, ENTRIES_PER_STEP)?;
            level.from = level.ahead.get(ENTRIES_PER_STEP - 1).map(|(key, _)| successor(key));
            level.ahead.reverse();
        }
        match level.ahead.pop() {
            Some((key, entry)) => {
                path.truncate(level.path_len);
                path.push(b'/');
                path.extend(layout::parse_row(&key)?.2);
                next = Some(entry.ino);
            }
            None => drop(levels.pop()),
        }
    }
}

pub(crate) fn visit_file(tree: &Tree<'_>, ino: Ino, mut visit: impl FnMut(FileChunk) -> Result<()>) -> Result<()> {
    extents::visit(tree, ino, 0..u64::MAX, |extent| {
        if let Some(id) = extent.chunk() {
            visit(FileChunk { ino: tree.outer(ino), offset: extent.start, len: extent.len(), id })?;
        }
        Ok(true)
    })
}

pub(crate) fn visit_chunks(tree: &Tree<'_>, root: Ino, mut visit: impl FnMut(FileChunk) -> Result<()>) -> Result<()> {
    walk(tree, root, |_, ino, inode| match inode {
        Some(inode) if inode.kind == FileKind::Regular && inode.data_bytes > 0 => visit_file(tree, ino, &mut visit),
        _ => Ok(()),
    })
}
