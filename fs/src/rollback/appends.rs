//! Appending to a file whose size a rollback has changed.
//!
//! The kernel appends at the size that it has cached, even after it was told to forget that, until somebody asks for the
//! file's attributes. Such a write would leave a hole in a file that has shrunk, and overwrite part of one that has grown.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Ino, Result, Volume};

/// Files that the kernel knows, each with a size that it may still believe.
#[derive(Default)]
pub(crate) struct StaleSizes(Mutex<HashSet<(Ino, u64)>>);

impl Volume {
    pub(super) fn note_stale_sizes(&self, sizes: Vec<(Ino, u64)>) {
        let mut stale = self.stale_sizes.0.lock();
        stale.extend(sizes);
        stale.retain(|&(ino, _)| self.is_held(ino));
    }

    /// Takes a write that the kernel appends at `offset`, and puts it at the file's true end.
    pub(crate) fn append_telling(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        data: &[u8],
        taken: impl FnOnce(),
    ) -> Result<()> {
        self.gate.pass();
        if !self.stale_sizes.0.lock().contains(&(ino, offset)) {
            return self.write_telling(ino, offset, data, taken);
        }
        let end = self.attributes(ino)?.inode.size;
        self.write_telling(ino, end, data, || {
            let mut stale = self.stale_sizes.0.lock();
            stale.remove(&(ino, offset));
            stale.extend((end != offset).then_some((ino, offset.saturating_add(data.len() as u64))));
            drop(stale);
            taken();
        })
    }
}
