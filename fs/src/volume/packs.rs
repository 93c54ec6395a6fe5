//! The calls by which the node uploads, indexes and collects packs.

use std::sync::Arc;

use super::Volume;
use crate::base::{Ino, PackId, Result};
use crate::db::{Pending, chunk_row};
use crate::packs::{Inventory, PackUse};
use crate::tree::{FileChunk, visit_chunks};

impl Volume {
    /// Each pack that a file or a snapshot needs, with the bytes that are needed of it.
    pub fn live_pack_sizes(&self) -> Result<Vec<(PackId, u64)>> {
        self.packer.live_pack_sizes()
    }

    /// Whether the cache has all the file data that is needed of these packs.
    pub fn has_cached(&self, packs: &[PackId]) -> Result<bool> {
        self.packer.has_cached(packs)
    }

    /// The pack's bytes, if the cache has all of its chunks.
    pub fn assemble(&self, pack: PackId) -> Result<Option<Vec<u8>>> {
        self.packer.assemble(pack)
    }

    /// Makes as many full packs of file data as the queue gives, so that uploads need not wait for a commit.
    pub fn pack_full(&self) -> Result<()> {
        self.packer.pack_full()
    }

    /// The first `limit` packs that are not yet placed, oldest first.
    pub fn pending_packs(&self, limit: usize) -> Result<Vec<Pending>> {
        self.packer.pending_packs(limit)
    }

    pub fn mark_placed(&self, pack: PackId) -> Result<()> {
        self.packer.mark_placed(pack)
    }

    /// The packs that hold something which the volume needs now.
    pub fn live_packs(&self) -> Result<Vec<PackId>> {
        self.packer.live_packs()
    }

    pub fn is_live(&self, pack: PackId) -> Result<bool> {
        self.packer.is_live(pack)
    }

    /// Abandons a pack. Its needed chunks are queued for a new one if they are cached. If the pack is lost, the others
    /// get another pack that has them as their primary location.
    pub fn store_again(&self, pack: PackId) -> Result<()> {
        self.packer.store_again(pack)
    }

    /// Whether the index has this pack's table of contents.
    pub fn knows_pack(&self, pack: PackId) -> Result<bool> {
        self.packer.knows_pack(pack)
    }

    /// Indexes a data pack from its own table of contents, for when the metadata pack with the copy is out of reach.
    pub fn index_data_pack(&self, pack: PackId, len: u32) -> Result<()> {
        self.packer.index_data_pack(pack, len)
    }

    /// Takes in the nodes and the tables of contents that another writer's metadata pack holds.
    pub fn add_pack(&self, pack: PackId, bytes: &[u8]) -> Result<()> {
        self.packer.add_pack(pack, bytes)
    }

    /// The packs that wait to be placed and that have chunks which nothing needs any more.
    pub fn wasteful_pending_packs(&self) -> Result<Vec<PackId>> {
        self.packer.wasteful_pending_packs()
    }

    /// Queues what is needed of a pack for new ones, fetching what the cache lacks.
    pub fn compact(self: &Arc<Self>, pack: PackId) -> Result<()> {
        self.compactor.compact(pack)
    }

    /// Reads every root in full, and then says what is needed of each pack.
    pub fn inventory(&self) -> Result<Inventory> {
        self.orphans.finish_removals()?;
        self.collector.inventory()
    }

    /// Also returns the earlier owners' packs that are in use. They may be copied, but not collected.
    pub fn inventory_with_inherited(&self) -> Result<(Inventory, Vec<PackUse>)> {
        self.orphans.finish_removals()?;
        self.collector.inventory_with_inherited()
    }

    /// Condemns those of `packs` that nothing needs, and returns how many that was.
    pub fn condemn(&self, packs: &[PackId]) -> Result<usize> {
        self.collector.condemn(packs)
    }

    /// Each condemned pack, with the first generation whose commit does not need it.
    pub fn condemned(&self) -> Result<Vec<(PackId, u64)>> {
        self.collector.condemned()
    }

    /// Buries a pack that was condemned by `generation`, unless a chunk still depends on it. Returns whether it did.
    pub fn bury(&self, pack: PackId, generation: u64) -> Result<bool> {
        self.collector.bury(pack, generation)
    }

    /// Every pack that the index has.
    pub fn known_packs(&self) -> Result<Vec<PackId>> {
        self.collector.known_packs()
    }

    /// Drops from the index a pack that is gone from the peers, unless a chunk is known nowhere else. One that was made
    /// after `generation` stays, since it may still be on its way.
    pub fn forget_pack(&self, pack: PackId, generation: u64) -> Result<()> {
        self.collector.forget_pack(pack, generation)
    }

    /// The buried packs that the node has not taken over, each with the generation of a commit that does not need it.
    /// Their burial is on disk on return.
    pub fn buried(&self) -> Result<Vec<(PackId, u64)>> {
        self.collector.buried()
    }

    pub fn clear_buried(&self, packs: &[PackId]) -> Result<()> {
        self.collector.clear_buried(packs)
    }

    pub fn is_pending(&self, pack: PackId) -> Result<bool> {
        self.store.is_pending(pack)
    }

    /// Whether some held tree has nodes that have not been read.
    pub fn has_unread_trees(&self) -> Result<bool> {
        self.holds.has_unread_trees()
    }

    /// Visits the chunks of the file or tree at `ino`, each with its pack if it has one.
    pub fn chunks_under(&self, ino: Ino, mut visit: impl FnMut(FileChunk, Option<PackId>)) -> Result<()> {
        self.files.attributes(ino)?;
        self.writers.flush_all()?;
        let db = self.store.handle()?;
        let (tree, ino) = self.trees.tree(db.snapshot(), ino)?;
        visit_chunks(&tree, ino, |chunk| {
            let row = chunk_row(&tree.view, chunk.id)?;
            visit(chunk, self.fetcher.best_location(&row).map(|location| location.pack));
            Ok(())
        })
    }
}
