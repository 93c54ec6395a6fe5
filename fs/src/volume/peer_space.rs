//! Relief: freeing space on peers that are full.
//!
//! Ordinary collection waits for a head that has all the latest changes, and those may be what does not fit. Relief
//! works from the last head instead. It holds that tree as a snapshot would, so that a pack which is not live is needed
//! neither by the head nor by the files as they are now. Its own packs go into the room that holders keep in reserve.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Volume;
use crate::base::{ChunkId, Ino, PackId, PackKind, Result};
use crate::db::layout::Part;
use crate::db::{Origin, Pending};
use crate::history::REWRITE_TIME;
use crate::merging::rows_in;

/// One round of relief. No head may be signed while it lasts, except for a tree that it has made.
///
/// Dropping it releases its holds, and takes apart those of its packs that were not placed.
pub struct Relief(Arc<Volume>);

impl Relief {
    pub fn begin(volume: &Arc<Volume>) -> Result<Self> {
        volume.store.ensure_writable()?;
        volume.end_relief()?;
        Ok(Self(volume.clone()))
    }

    /// Keeps all that a head with this root needs, its snapshots included.
    pub fn hold(&self, root: ChunkId) -> Result<()> {
        let volume = &self.0;
        let snapshots = volume.trees.tree_at(volume.store.handle()?.live(), Some(root)).snapshots()?;
        snapshots
            .iter()
            .map(|(_, snapshot)| snapshot.root)
            .chain([root])
            .try_for_each(|root| volume.holds.hold_relief_root(root))?;
        volume.holds.spread_holds(true)
    }

    /// A tree like `root` that gives up the data of at most `most_files` files, the largest first, with the packs that
    /// it needs placed. `None` if there is nothing to give up.
    ///
    /// Afterwards only the new tree is held, or else `root`. Nothing may be buried until the witnesses have the new
    /// one.
    pub fn trim(&self, root: ChunkId, most_files: usize) -> Result<Option<(ChunkId, Vec<Pending>)>> {
        // A hold on the head would make all of its data look used.
        self.0.end_relief()?;
        self.0.holds.spread_holds(true)?;
        if self.0.is_shared() {
            self.0.committer.stamp(&self.0.packer.lock(), &self.0.store.handle()?)?;
        }
        let (mut edits, passed_over) = self.0.trimmer().choose_edits(root, most_files)?;
        if edits.is_empty() && passed_over {
            std::thread::sleep(REWRITE_TIME);
            edits = self.0.trimmer().choose_edits(root, most_files)?.0;
        }
        let trimmed = if edits.is_empty() { None } else { self.0.tree_rewriter().rewrite(root, edits)? };
        if trimmed.is_none() {
            self.hold(root)?;
        }
        Ok(trimmed)
    }

    /// In a shared volume, a tree like that of the held head with the announcements and releases as they are now, and the
    /// packs that it needs placed. `None` if they have no news about file data: each such tree leaves a little garbage.
    pub fn update_answers(&self, root: ChunkId, head: Origin) -> Result<Option<(ChunkId, Vec<Pending>)>> {
        let (volume, mut edits, mut has_news) = (&self.0, BTreeMap::new(), false);
        let db = volume.store.handle()?;
        let tree = volume.trees.tree_at(db.live(), Some(root));
        let parts = [Part::Condemned, Part::Released];
        let mut old = BTreeMap::from_iter(rows_in(&tree, Ino::CATALOGUE, &parts, Ino::CATALOGUE)?);
        drop(tree);
        drop(db);
        for (pack, key, value) in volume.collector.rows_for_held_head()? {
            if old.remove(&key).as_ref() != Some(&value) {
                has_news |= volume.collector.kind_of(pack)? != Some(PackKind::Metadata);
                edits.insert(key, Some(value));
            }
        }
        if !has_news {
            return Ok(None);
        }
        edits.extend(old.into_keys().map(|key| (key, None)));
        // A commit from before these rows would take them back, were it to get a head later.
        volume.collector.abandon_commits_after(head.generation)?;
        volume.tree_rewriter().rewrite(root, edits)
    }

    /// The copies that [`Relief::repack`] has made of condemned packs.
    pub fn awaited_copies(&self) -> Result<Vec<PackId>> {
        self.0.collector.copies_in_reserves()
    }

    /// The packs that the caller must place so that other writers learn what is in these.
    pub fn pack_contents(&self, packs: &[PackId]) -> Result<Vec<Pending>> {
        self.0.tree_rewriter().pack_contents(packs)
    }

    /// Moves the needed chunks of a placed pack into a new one, which the caller places. `None` if there are none.
    pub fn repack(&self, pack: PackId) -> Result<Option<Pending>> {
        self.0.compactor.repack(pack)
    }

    /// Takes apart the packs that it has made and that are not placed.
    pub fn discard_packs(&self) -> Result<()> {
        self.0.compactor.discard_reserve_packs()
    }

    /// Buries a pack unless a held tree or a file needs it, and returns whether it did.
    pub fn bury(&self, pack: PackId) -> Result<bool> {
        self.0.collector.condemn(&[pack])?;
        self.0.collector.bury(pack, self.0.store.counters().generation)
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
    /// Undoes what a round of relief has left, also one that a crash cut short.
    pub(super) fn end_relief(&self) -> Result<()> {
        self.compactor.discard_reserve_packs()?;
        self.holds.release_relief_roots()
    }
}
