//! Holds: how a snapshot keeps every chunk under its root, at a cost of what it does not share with another.
//!
//! A held node holds its children, and a held leaf the chunks of its extents. Holding a root only queues it, and the
//! holds spread later. So whatever drops a chunk must [spread](Volume::spread_holds) them first.

use crate::cache::CHUNKS_PER_STEP;
use crate::db::successor;
use crate::extents::Extent;
use crate::layout::{self, Part};
use crate::record::Record;
use crate::rows::{ChunkKind, ChunkRow, Mark};
use crate::tree::Node;
use crate::txn::Txn;
use crate::{ChunkId, Error, Result, Volume};

impl Node {
    /// The chunks that it names. A leaf's snapshots are not among them: deleting one must free it.
    pub(crate) fn children(&self) -> Result<Vec<(ChunkId, ChunkKind)>> {
        let mut children = Vec::new();
        for (key, value) in &self.rows {
            let key = [layout::ROWS, key].concat();
            if self.level > 0 {
                children.push((ChunkId::decode(value)?, ChunkKind::Node));
            } else if layout::parse_row(&key)?.1 == Part::Extent {
                children.extend(Extent::decode(&key, value)?.chunk().map(|id| (id, ChunkKind::Data)));
            }
        }
        Ok(children)
    }
}

impl Txn<'_> {
    pub fn hold(&mut self, id: ChunkId, kind: ChunkKind, change: i64) -> Result<()> {
        let row = self.chunk(id)?.get_or_insert_with(|| ChunkRow::new(kind));
        row.holds = row.holds.saturating_add_signed(change);
        Ok(())
    }
}

impl Volume {
    /// Passes on every new hold, and then takes back those that have ended. Without `fetch` it skips nodes that are
    /// not cached. On success with `fetch`, every held root has been read in full.
    pub(crate) fn spread_holds(&self, fetch: bool) -> Result<()> {
        self.drain(layout::SPREADING, fetch)?;
        // A hold that cannot be taken back only keeps space.
        match self.drain(layout::RETRACTING, fetch) {
            Err(Error::Unreachable(_) | Error::Damaged(_)) => Ok(()),
            drained => drained,
        }
    }

    /// Whether some held tree has nodes that have not been read.
    pub fn has_unread_trees(&self) -> Result<bool> {
        Ok(!self.db.handle()?.live().page::<Mark>(layout::SPREADING, &[], 1)?.is_empty())
    }

    fn drain(&self, queue: &[u8], fetch: bool) -> Result<()> {
        // Children join the queue anywhere, so it goes round until a whole pass finds nothing that it can do.
        let (mut from, mut worked, mut failure) = (Vec::new(), false, None);
        loop {
            let page = self.db.handle()?.live().page::<Mark>(queue, &from, CHUNKS_PER_STEP)?;
            match page.last() {
                _ if self.upkeep.is_stopping() => return Err(Error::stopping()),
                Some((last, _)) => from = successor(last),
                None if std::mem::take(&mut worked) => from.clear(),
                None => return failure.map_or(Ok(()), Err),
            }
            for (key, _) in &page {
                let id = ChunkId(layout::tail(key)?);
                // After one wait for peers in vain, the rest would wait as long.
                match self.load_node(id, fetch && failure.is_none()) {
                    Ok(Some(node)) => worked = self.settle_holds(id, &node).map(|()| true)?,
                    Ok(None) => {}
                    Err(error) => failure = Some(error),
                }
            }
        }
    }

    fn settle_holds(&self, id: ChunkId, node: &Node) -> Result<()> {
        let children = node.children()?;
        let mut txn = self.txn()?;
        let Some(row) = txn.chunk(id)?.as_mut().filter(|row| row.spread != (row.holds > 0)) else { return Ok(()) };
        row.spread = !row.spread;
        let change = if row.spread { 1 } else { -1 };
        children.into_iter().try_for_each(|(child, kind)| txn.hold(child, kind, change))?;
        txn.commit()
    }
}
