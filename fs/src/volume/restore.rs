//! Restoring a volume on a machine that has none of it, from its metadata packs.

use std::path::Path;
use std::sync::Arc;

use super::Volume;
use crate::base::{ChunkId, Keyring, Peers, Result};
use crate::cache::Cache;
use crate::history::Foreign;
use crate::tree::HEIGHT;

/// A volume that is being restored. Give it metadata packs until it [has the tree](Restore::has_tree), then finish it.
pub struct Restore(Arc<Volume>);

impl Restore {
    pub fn begin(dir: &Path, keyring: impl Into<Keyring>, peers: Arc<dyn Peers>, cache: Arc<Cache>) -> Result<Self> {
        Volume::empty(dir, keyring, peers, cache).map(Self)
    }

    /// The volume so far, to [add packs](Volume::add_pack) to.
    pub fn volume(&self) -> &Arc<Volume> {
        &self.0
    }

    /// Whether every node under `root` has arrived.
    pub fn has_tree(&self, root: ChunkId) -> Result<bool> {
        self.0.tree_loader().has_subtree(root, HEIGHT - 1)
    }

    /// How many names in the tree under `root` are not directories.
    pub fn count_files(&self, root: ChunkId) -> Result<u64> {
        self.0.tree_loader().count_files_under(root, HEIGHT - 1)
    }

    /// Makes `base` the volume's state, and keeps it as the snapshot `name`: on disk, ready for [`Volume::open`].
    /// `progress` hears the files done, counted as by [`Restore::count_files`].
    pub fn finish(self, base: Foreign, name: &str, progress: impl FnMut(u64)) -> Result<()> {
        self.0.tree_loader().load_tree(base, Some(name), progress)
    }

    /// The same for a new writer of a shared volume, which needs no snapshot.
    pub fn finish_as_writer(self, base: Foreign, progress: impl FnMut(u64)) -> Result<()> {
        self.0.tree_loader().load_tree(base, None, progress)
    }

    /// Makes a volume that shows the tree under `root`, and [follows](Volume::follow) later ones.
    pub fn finish_as_follower(self, root: ChunkId) -> Result<()> {
        self.0.trees.follow(root)?;
        self.0.store.db().sync()
    }
}
