//! The volume's part in freeing space on peers that are full.
//!
//! Ordinary collection waits for a head that has all the latest changes, and those may be what does not fit. Relief
//! works from the last head instead. It holds that tree as a snapshot would, so that a pack which is not live is needed
//! neither by the head nor by the files as they are now. Its own packs go into the room that holders keep in reserve.

mod repack;
mod rewrite;
mod trim;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::rows::{ChunkKind, Live, Mark, PackRow, Summary};
use crate::{ChunkId, PackId, Result, Volume, layout};

/// The last bytes of the id of a pack that may use the holders' reserves.
const RESERVE_MARK: [u8; 4] = *b"room";

impl PackId {
    /// Whether the pack was made to free space, so that a holder takes it even into its reserve.
    pub fn may_use_reserve(&self) -> bool {
        self.0.ends_with(&RESERVE_MARK)
    }

    fn for_reserve() -> Self {
        let mut id: [u8; 16] = rand::random();
        id[16 - RESERVE_MARK.len()..].copy_from_slice(&RESERVE_MARK);
        Self(id)
    }
}

/// One round of relief. No head may be signed while it lasts, except for a tree that it has made.
///
/// Dropping it lets go of what it holds, and takes apart those of its packs that were not placed.
pub struct Relief(Arc<Volume>);

impl Relief {
    pub fn begin(volume: &Arc<Volume>) -> Result<Self> {
        volume.ensure_writable()?;
        volume.end_relief()?;
        Ok(Self(volume.clone()))
    }

    /// Keeps all that a head with this root needs, its snapshots included.
    pub fn hold(&self, root: ChunkId) -> Result<()> {
        let volume = &self.0;
        let snapshots = volume.tree_at(volume.db.handle()?.live(), Some(root)).snapshots()?;
        snapshots.iter().map(|(_, snapshot)| snapshot.root).chain([root]).try_for_each(|root| self.hold_root(root))?;
        volume.spread_holds(true)
    }

    fn hold_root(&self, root: ChunkId) -> Result<()> {
        let mut txn = self.0.txn()?;
        if txn.view().bytes(&layout::borrowed(root))?.is_none() {
            txn.put(&layout::borrowed(root), &Mark);
            txn.hold(root, ChunkKind::Node, 1)?;
        }
        txn.commit()
    }

    /// Takes apart the packs that it has made and that are not placed.
    pub fn discard_packs(&self) -> Result<()> {
        self.0.discard_reserve_packs()
    }

    /// Buries a pack unless a held tree or a file needs it, and says whether it did.
    pub fn bury(&self, pack: PackId) -> Result<bool> {
        self.0.condemn(&[pack])?;
        self.0.bury(pack, self.0.counters().generation)
    }
}

impl Drop for Relief {
    fn drop(&mut self) {
        if let Err(error) = self.0.end_relief() {
            tracing::warn!("cannot clean up after freeing space on the peers: {error}");
        }
    }
}

impl Volume {
    /// A number that rises whenever files or snapshots let go of data.
    pub fn release_count(&self) -> u64 {
        self.released.load(Ordering::Acquire)
    }

    /// The packs that wait to be placed and that have chunks which nothing needs any more.
    pub fn wasteful_pending_packs(&self) -> Result<Vec<PackId>> {
        let (db, mut wasteful) = (self.db.handle()?, Vec::new());
        for pending in self.pending_packs(usize::MAX)? {
            let bytes = db.live().get::<Summary>(&layout::summary(pending.pack))?.map_or(0, |summary| summary.bytes);
            if db.live().get(&layout::live(pending.pack))?.map_or(0, |Live(bytes)| bytes) < bytes {
                wasteful.push(pending.pack);
            }
        }
        Ok(wasteful)
    }

    fn discard_reserve_packs(&self) -> Result<()> {
        let _packing = self.packing.lock();
        for pending in self.pending_packs(usize::MAX)?.into_iter().filter(|pending| pending.pack.may_use_reserve()) {
            let row = self.db.handle()?.live().get::<PackRow>(&layout::pack(pending.pack))?;
            self.unpack(pending.pack, true)?;
            // Its chunks count as being where they were, so that they do not add to what waits for room.
            let mut txn = self.txn()?;
            for chunk in row.into_iter().flat_map(|row| row.contents.chunks) {
                if let Some(row) = txn.chunk(chunk.id)?.as_mut().filter(|row| row.kind == ChunkKind::Data) {
                    row.location = row.location.or_else(|| row.spares.pop());
                }
            }
            txn.commit()?;
        }
        Ok(())
    }

    /// Undoes what a round of relief has left, also one that a crash cut short.
    pub(crate) fn end_relief(&self) -> Result<()> {
        self.discard_reserve_packs()?;
        let mut txn = self.txn()?;
        let borrowed = txn.view().page::<Mark>(layout::BORROWED, &[], usize::MAX)?;
        for (key, Mark) in borrowed {
            txn.delete(&key);
            txn.hold(ChunkId(layout::tail(&key)?), ChunkKind::Node, -1)?;
        }
        txn.commit()
    }
}
