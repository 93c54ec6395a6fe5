//! Appending to a file whose size a rollback has changed.
//!
//! The kernel appends at the size that it has cached, even after it was told to forget that, until somebody asks for
//! the file's attributes. Such a write would leave a hole in a file that has shrunk, and overwrite part of one that has
//! grown.

use std::collections::HashSet;

use super::Files;
use crate::base::{Ino, Result};

impl Files {
    pub fn note_stale_sizes(&self, sizes: Vec<(Ino, u64)>) {
        let mut stale = self.stale_sizes.lock();
        stale.extend(sizes);
        stale.retain(|&(ino, _)| self.kernel_refs.is_held(ino));
    }

    pub fn export_stale_sizes(&self) -> HashSet<(Ino, u64)> {
        self.stale_sizes.lock().clone()
    }

    /// Accepts a write that the kernel appends at `offset`, and puts it at the file's true end.
    pub fn append_with_ack(&self, ino: Ino, offset: u64, data: &[u8], ack: impl FnOnce()) -> Result<()> {
        self.store.gate().pass();
        if !self.stale_sizes.lock().contains(&(ino, offset)) {
            return self.writers.write_with_ack(ino, offset, data, ack);
        }
        let end = self.attributes(ino)?.inode.size;
        self.writers.write_with_ack(ino, end, data, || {
            let mut stale = self.stale_sizes.lock();
            stale.remove(&(ino, offset));
            stale.extend((end != offset).then_some((ino, offset.saturating_add(data.len() as u64))));
            drop(stale);
            ack();
        })
    }
}
