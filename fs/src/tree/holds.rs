//! Holds are the reference counts by which a snapshot keeps every chunk under its root. They cost only as much as the
//! snapshot does not share with another.
//!
//! A held node holds its children, and a held leaf the chunks of its extents. Holding a root only queues it, and the
//! holds spread later. So whatever drops a chunk must [spread](Holds::spread_holds) them first.

use std::sync::Arc;

use super::node::Node;
use super::reader::Trees;
use super::snapshot_inodes::SnapshotInodes;
use crate::base::{ChunkId, ChunkKind, Error, Ino, Result, Signals};
use crate::cache::CHUNKS_PER_STEP;
use crate::db::{Mark, Store, layout, successor};

pub(crate) struct Holds {
    store: Arc<Store>,
    signals: Arc<Signals>,
    snapshot_inodes: Arc<SnapshotInodes>,
    trees: Arc<Trees>,
}

impl Holds {
    pub fn new(
        store: &Arc<Store>,
        signals: &Arc<Signals>,
        snapshot_inodes: &Arc<SnapshotInodes>,
        trees: &Arc<Trees>,
    ) -> Self {
        Self {
            store: store.clone(),
            signals: signals.clone(),
            snapshot_inodes: snapshot_inodes.clone(),
            trees: trees.clone(),
        }
    }

    /// Adds every new hold to the node's children, and then removes those that have ended. Without `fetch` it skips
    /// nodes that are not cached. On success with `fetch`, every held root has been read in full.
    pub fn spread_holds(&self, fetch: bool) -> Result<()> {
        self.drain(layout::SPREADING, fetch)?;
        // A hold that cannot be removed only wastes space.
        match self.drain(layout::RETRACTING, fetch) {
            Err(Error::Unreachable(_) | Error::Damaged(_)) => Ok(()),
            drained => drained,
        }
    }

    /// Whether some held tree has nodes that have not been read.
    pub fn has_unread_trees(&self) -> Result<bool> {
        Ok(!self.store.handle()?.live().page::<Mark>(layout::SPREADING, &[], 1)?.is_empty())
    }

    fn drain(&self, queue: &[u8], fetch: bool) -> Result<()> {
        // Children join the queue anywhere, so it goes round until a whole pass finds nothing that it can do.
        let (mut from, mut worked, mut failure) = (Vec::new(), false, None);
        loop {
            let page = self.store.handle()?.live().page::<Mark>(queue, &from, CHUNKS_PER_STEP)?;
            match page.last() {
                _ if self.signals.is_stopping() => return Err(Error::stopping()),
                Some((last, _)) => from = successor(last),
                None if std::mem::take(&mut worked) => from.clear(),
                None => return failure.map_or(Ok(()), Err),
            }
            for (key, _) in &page {
                let id = ChunkId(layout::tail(key)?);
                // After one fetch has failed, the rest would wait just as long, so skip them.
                match self.trees.load_node(id, fetch && failure.is_none()) {
                    Ok(Some(node)) => worked = self.update_children(id, &node).map(|()| true)?,
                    Ok(None) => {}
                    Err(error) => failure = Some(error),
                }
            }
        }
    }

    fn update_children(&self, id: ChunkId, node: &Node) -> Result<()> {
        let children = node.children()?;
        let mut txn = self.store.txn()?;
        let Some(row) = txn.chunk(id)?.as_mut().filter(|row| row.spread != (row.holds > 0)) else { return Ok(()) };
        row.spread = !row.spread;
        let change = if row.spread { 1 } else { -1 };
        children.into_iter().try_for_each(|(child, kind)| txn.hold(child, kind, change))?;
        txn.commit()
    }

    /// Releases the holds of the deleted snapshots that nobody has open.
    pub fn release_deleted_snapshots(&self) -> Result<()> {
        if self.store.handle()?.live().page::<ChunkId>(layout::DELETED_SNAPSHOTS, &[], 1)?.is_empty() {
            return Ok(());
        }
        let mut txn = self.store.txn()?;
        let deleted = txn.view().page::<ChunkId>(layout::DELETED_SNAPSHOTS, &[], usize::MAX)?;
        for (key, root) in deleted {
            if self.snapshot_inodes.clear(Ino(layout::number(&key)?)) {
                txn.delete(&key);
                txn.hold(root, ChunkKind::Node, -1)?;
                (txn.counters.gc_changed, txn.released) = (true, true);
            }
        }
        txn.commit()
    }

    /// Holds a tree until [`Holds::release_relief_roots`]. The hold is recorded, so that it is also released after a
    /// crash.
    pub fn hold_relief_root(&self, root: ChunkId) -> Result<()> {
        let mut txn = self.store.txn()?;
        if txn.view().bytes(&layout::relief_root(root))?.is_none() {
            txn.put(&layout::relief_root(root), &Mark);
            txn.hold(root, ChunkKind::Node, 1)?;
        }
        txn.commit()
    }

    pub fn release_relief_roots(&self) -> Result<()> {
        let mut txn = self.store.txn()?;
        let roots = txn.view().page::<Mark>(layout::RELIEF_ROOTS, &[], usize::MAX)?;
        for (key, Mark) in roots {
            txn.delete(&key);
            txn.hold(ChunkId(layout::tail(&key)?), ChunkKind::Node, -1)?;
        }
        txn.commit()
    }
}
