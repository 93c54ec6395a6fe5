//! Finishing removals and truncations in the background.
//!
//! `unlink` only removes a name, because the file may still be open and may be too large for one transaction. The inode
//! is marked, and its rows are deleted here in steps once the kernel has forgotten it.

use std::sync::Arc;

use crate::base::{Error, Ino, Result, Signals};
use crate::cache::CHUNKS_PER_STEP;
use crate::db::extents::{self, EXTENTS_PER_STEP};
use crate::db::layout::{self, Part};
use crate::db::{FileKind, Mark, Store, go_on, successor};
use crate::io::Writers;
use crate::tree::{Holds, KernelRefs};

pub(crate) struct Orphans {
    store: Arc<Store>,
    signals: Arc<Signals>,
    kernel_refs: Arc<KernelRefs>,
    holds: Arc<Holds>,
    writers: Arc<Writers>,
}

impl Orphans {
    pub fn new(
        store: &Arc<Store>,
        signals: &Arc<Signals>,
        kernel_refs: &Arc<KernelRefs>,
        holds: &Arc<Holds>,
        writers: &Arc<Writers>,
    ) -> Self {
        Self {
            store: store.clone(),
            signals: signals.clone(),
            kernel_refs: kernel_refs.clone(),
            holds: holds.clone(),
            writers: writers.clone(),
        }
    }

    /// Completes the removals and truncations that were begun, and returns whether there were any.
    pub fn finish_removals(&self) -> Result<bool> {
        self.holds.release_deleted_snapshots()?;
        let (mut from, mut worked) = (Vec::new(), false);
        loop {
            let page = self.store.handle()?.live().page::<Mark>(layout::UNFINISHED, &from, CHUNKS_PER_STEP)?;
            let Some((last, _)) = page.last().filter(|_| !self.signals.is_stopping()) else { return Ok(worked) };
            from = successor(last);
            for (key, _) in &page {
                let ino = Ino(layout::number(key)?);
                match self.writers.with_flushed_file(ino, || self.remove_if_gone(ino)) {
                    Err(Error::NotFound) => {}
                    removed => worked |= removed?,
                }
            }
        }
    }

    fn remove_if_gone(&self, ino: Ino) -> Result<bool> {
        let mut from = 0;
        loop {
            let mut txn = self.store.txn()?;
            let inode = txn.inode(ino)?.clone();
            if inode.links > 0 || self.kernel_refs.is_held(ino) {
                return Ok(false);
            }
            from = extents::clear(&mut txn, ino, from..u64::MAX, EXTENTS_PER_STEP)?;
            if from < u64::MAX {
                txn.commit()?;
                continue;
            }
            let mut rows =
                Vec::from_iter((inode.kind == FileKind::Symlink).then(|| layout::row(ino, Part::Target, &[])));
            if inode.xattr_list > 0 {
                txn.view().scan(&layout::row(ino, Part::Xattr, &[]), &[], |key, _| {
                    rows.push(key.to_vec());
                    Ok(go_on(true))
                })?;
            }
            rows.iter().for_each(|key| txn.delete_row(key));
            if txn.view().bytes(&layout::pin(ino))?.is_some() {
                txn.delete(&layout::pin(ino));
            }
            txn.delete_inode(ino)?;
            return txn.commit().map(|()| true);
        }
    }
}
