//! Measuring how much of a file or tree is on this machine.

use std::collections::HashSet;

use super::Volume;
use crate::base::{Ino, Result};
use crate::db::{ChunkRow, FileKind, layout};
use crate::tree::{visit_file, walk};

const MAX_LISTED_PINS: usize = 1000;

/// Bytes are those of the files, without their holes. A file with several names counts once.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct LocalCopy {
    pub files: u64,
    pub bytes: u64,
    pub local_bytes: u64,
    /// The bytes that some pin covers, which may be one above the tree. Some may still have to be fetched.
    pub pinned_bytes: u64,
    pub pin_count: u64,
    /// The paths of the first pins in the tree. Its own is empty, and each other starts with a slash.
    pub pins: Vec<Vec<u8>>,
}

impl Volume {
    /// Counts what is at and under `ino`. It fetches no file data.
    pub fn local_copy(&self, ino: Ino) -> Result<LocalCopy> {
        self.writers.flush_all()?;
        self.cache.wait_for_runs();
        let (pinned, pins) = (self.pinned_chunks()?, HashSet::<Ino>::from_iter(self.pins.pinned_inodes()?));
        let (db, mut copy, mut linked) = (self.store.handle()?, LocalCopy::default(), HashSet::new());
        let (tree, root) = self.trees.tree(db.snapshot(), ino)?;
        walk(&tree, root, |path, ino, inode| {
            let Some(inode) = inode.filter(|it| it.is_directory() || it.links < 2 || linked.insert(ino)) else {
                return Ok(());
            };
            if pins.contains(&tree.outer(ino)) {
                copy.pin_count += 1;
                copy.pins.extend((copy.pins.len() < MAX_LISTED_PINS).then(|| path.to_vec()));
            }
            if inode.kind != FileKind::Regular {
                return Ok(());
            }
            copy.files += 1;
            visit_file(&tree, ino, |chunk| {
                let row = tree.view.get::<ChunkRow>(&layout::chunk(chunk.id))?;
                copy.bytes += chunk.len;
                copy.local_bytes += if row.is_some_and(|row| row.cached.is_some()) { chunk.len } else { 0 };
                copy.pinned_bytes += if pinned.contains(&chunk.id) { chunk.len } else { 0 };
                Ok(())
            })
        })?;
        Ok(copy)
    }
}
