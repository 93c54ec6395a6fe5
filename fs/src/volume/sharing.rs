//! The calls of a volume that several machines write.

use std::sync::Arc;

use p2pfs_merge::Stamp;

use super::Volume;
use crate::base::{ChunkId, Ino, Keyring, PackId, Result};
use crate::db::{ChunkRow, LastMerged, Mark, Stamped, layout};
use crate::history::Foreign;
use crate::merging::{Merge, MergeOutcome};
use crate::packs::{Answer, PackUse};
use crate::stamps::{self, Conflict, read_seen};

impl Volume {
    pub fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// Changes the volume's format for good. The next commit stamps every file, and uploads no file data again.
    pub fn share(&self) -> Result<()> {
        if self.is_shared() {
            return Ok(());
        }
        let _packing = self.packer.lock();
        let mut txn = self.store.txn()?;
        self.store.ensure_writable()?;
        txn.put_row(&layout::seen(0), &Stamp::default());
        txn.put(layout::STAMPED, &Stamped { generation: 0, awaits_all: true });
        txn.commit()?;
        self.store.note_shared(true);
        Ok(())
    }

    /// Sets what conflict copies call this machine.
    pub fn set_writer_name(&self, name: &str) {
        self.committer.stamper.set_name(name);
    }

    /// Seals with the keyring's newest key from now on, unless the volume has a newer one.
    pub fn add_keys(&self, keyring: &Keyring) {
        self.keys.add_ciphers(keyring);
    }

    /// Keeps what is fetched for a merge in the cache, until the result is dropped.
    pub fn prepare_to_merge(&self) -> Arc<impl Send + Sync + use<>> {
        self.collector.pause_sweeping()
    }

    /// Merges another writer's tree into this one. Call [`Volume::note_kernel_told`] once the kernel has been told.
    pub fn merge(&self, merge: &Merge<'_>) -> Result<MergeOutcome> {
        let _kept = self.prepare_to_merge();
        self.merger().merge(merge)
    }

    pub fn note_kernel_told(&self) {
        self.open_files.lock().note_told();
    }

    /// The root and the generation of the head that was last merged from this machine.
    pub fn last_merged(&self, machine: &[u8]) -> Result<Option<(ChunkId, u64)>> {
        Ok(self
            .store
            .handle()?
            .live()
            .get::<LastMerged>(&layout::merged(machine))?
            .map(|last| (last.root, last.generation)))
    }

    /// Counts a merged state of this same machine, and all that it descends from, as explained.
    pub fn absorb_lineage(&self, merged: Foreign) -> Result<()> {
        self.lineage.absorb(merged)
    }

    /// Makes the owner's tree list the condemned packs, so that the writers can release them.
    pub fn announce_condemned(&self) -> Result<()> {
        self.collector.announce_condemned()
    }

    /// Each condemned pack, with what this machine has said of it.
    pub fn answers_of(&self, machine: &[u8]) -> Result<Vec<(PackUse, Answer)>> {
        self.collector.answers_of(machine)
    }

    /// Releases the announced packs that this writer does not need, and returns those that it does. It does not turn to
    /// copies in `outdated` packs for that.
    pub fn release_announced(&self, machine: &[u8], outdated: impl FnOnce() -> Vec<PackId>) -> Result<Vec<PackUse>> {
        self.collector.release_announced(machine, outdated)
    }

    /// Counts on other packs for as many of these packs' chunks as they have.
    pub fn avoid_packs(&self, packs: &[PackId]) -> Result<()> {
        self.collector.avoid(packs)
    }

    /// Fetches the nodes of snapshots that a merge has brought, and counts what they need.
    pub fn count_merged_snapshots(&self) -> Result<()> {
        self.holds.spread_holds(true)
    }

    /// Whether merges wait until the volume has been mounted again.
    pub fn needs_remount(&self) -> bool {
        self.is_shared() && self.open_files.lock().has_blind_mount()
    }

    /// A number that is greater for a tree that has merged all of another's changes, and has more.
    pub fn progress_at(&self, root: ChunkId) -> Result<u64> {
        let seen = read_seen(&self.trees.tree_at(self.store.handle()?.live(), Some(root)))?;
        Ok(seen.stamps().fold(0, |sum: u64, stamp| sum.saturating_add(stamp.generation)))
    }

    /// Commits for a writer that merges straight from this machine, unless the last tree has every change.
    pub fn commit_for_merge(&self) -> Result<Foreign> {
        self.committer.current_tree(&self.packer.lock())
    }

    /// The sealed bytes of the first few of these chunks, as far as they are cached and fit in `limit` bytes.
    pub fn sealed_chunks(&self, ids: &[ChunkId], mut limit: usize) -> Result<Vec<Vec<u8>>> {
        let db = self.store.handle()?;
        let (view, mut chunks) = (db.snapshot(), Vec::new());
        for &id in ids {
            let cached = view.get::<ChunkRow>(&layout::chunk(id))?.and_then(|row| row.cached);
            let Some((cached, left)) = cached.and_then(|it| Some((it, limit.checked_sub(it.len as usize)?))) else {
                break;
            };
            chunks.push(self.cache.read_sealed(&view, cached)?);
            limit = left;
        }
        Ok(chunks)
    }

    /// The conflict copies that exist.
    pub fn conflicts(&self) -> Result<Vec<Conflict>> {
        let db = self.store.handle()?;
        if self.count_conflicts()? > 0 && self.store.ensure_writable().is_ok() {
            // One may have been deleted or renamed since the last commit.
            self.committer.stamp(&self.packer.lock(), &db)?;
        }
        stamps::conflicts(&db.snapshot())
    }

    /// How many conflict copies there were at the last commit or merge.
    pub fn count_conflicts(&self) -> Result<usize> {
        Ok(self.store.handle()?.live().page::<Mark>(layout::CONFLICTS, &[], usize::MAX)?.len())
    }

    /// Records that a program opens a file. One that is opened for writing must be [closed](Volume::close_file).
    /// Returns whether what the kernel has cached of it is current.
    pub fn open_file(&self, ino: Ino, for_writing: bool) -> bool {
        self.open_files.lock().open(ino, for_writing)
    }

    pub fn close_file(&self, ino: Ino) {
        self.open_files.lock().close(ino);
    }

    pub(crate) fn note_blind_mount(&self) {
        self.open_files.lock().note_blind_mount();
    }
}
