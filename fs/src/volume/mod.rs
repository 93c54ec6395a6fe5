//! [`Volume`], the one type through which the node and the FUSE adapter use a filesystem.
//!
//! A volume is made of parts from the folders below. Each part keeps its state to itself and is given only the parts
//! that it uses. The methods here forward to a part, which documents the details, or put the steps of several parts in
//! order.

mod background;
mod cache;
mod files;
mod handover;
mod healing;
mod history;
mod io;
mod lifecycle;
mod local_copy;
mod locks;
mod packs;
mod peer_space;
mod properties;
mod restore;
mod sharing;
mod status;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

pub use self::handover::KernelState;
pub use self::healing::Replacement;
pub use self::local_copy::LocalCopy;
pub use self::peer_space::Relief;
pub use self::restore::Restore;
pub use self::status::Backlog;
use crate::base::{Keyring, Keys, Peers, Result, Signals};
use crate::cache::{Cache, CacheAccounting, Capacity, ChunkCache, Fetcher, Pins, Segments};
use crate::db::{Db, Store};
use crate::healing::{Checker, LostWrites, SalvageTarget, Scrubber};
use crate::history::{
    Committer, Differ, Lineage, Rollback, SnapshotSpace, Snapshots, TreeLoader, TreeRewriter, Trimmer,
};
use crate::io::{Readers, Throughput, Writers};
use crate::locks::Locks;
use crate::merging::{Importer, Merger, OpenFiles};
use crate::packs::{Collector, Compactor, Packer};
use crate::posix::{Files, Orphans};
use crate::tree::{Holds, KernelRefs, SnapshotInodes, Trees};

/// One directory tree.
///
/// Locks are taken in this order: the packing lock, a file's writer, the store's write lock, any other.
pub struct Volume {
    store: Arc<Store>,
    keys: Arc<Keys>,
    peers: Arc<dyn Peers>,
    signals: Arc<Signals>,
    segments: Arc<Segments>,
    capacity: Arc<Capacity>,
    cache: Arc<ChunkCache>,
    fetcher: Arc<Fetcher>,
    pins: Pins,
    kernel_refs: Arc<KernelRefs>,
    trees: Arc<Trees>,
    holds: Arc<Holds>,
    throughput: Arc<Throughput>,
    writers: Arc<Writers>,
    readers: Readers,
    files: Files,
    orphans: Orphans,
    packer: Arc<Packer>,
    compactor: Compactor,
    collector: Collector,
    committer: Arc<Committer>,
    snapshots: Snapshots,
    lineage: Lineage,
    lost_writes: LostWrites,
    open_files: OpenFiles,
    locks: Locks,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Volume {
    /// Opens the database in `dir` and builds the parts on it, each from those before it.
    fn in_directory(
        dir: &Path,
        create: bool,
        keyring: impl Into<Keyring>,
        peers: Arc<dyn Peers>,
        limit: Arc<Cache>,
    ) -> Result<Arc<Self>> {
        let (db, segments) = (Db::open(dir, create)?, Arc::new(Segments::new(dir)?));
        let store = Arc::new(Store::new(db, Box::new(CacheAccounting::new(&segments, &limit))));
        let keys = Arc::new(Keys::new(keyring));
        let signals = Arc::new(Signals::default());
        let capacity = Arc::new(Capacity::new(&store, &peers, &signals, &limit));
        let cache = Arc::new(ChunkCache::new(&store, &keys, &peers, &signals, &segments, &capacity));
        let fetcher = Arc::new(Fetcher::new(&store, &keys, &peers, &capacity, &cache));
        let pins = Pins::new(&store);
        let snapshot_inodes = Arc::new(SnapshotInodes::default());
        let kernel_refs = Arc::new(KernelRefs::new(&snapshot_inodes));
        let trees = Arc::new(Trees::new(&store, &cache, &fetcher, &snapshot_inodes, &kernel_refs));
        let holds = Arc::new(Holds::new(&store, &signals, &snapshot_inodes, &trees));
        let throughput = Arc::new(Throughput::default());
        let writers = Arc::new(Writers::new(&store, &keys, &capacity, &cache, &throughput));
        let readers = Readers::new(&store, &capacity, &cache, &fetcher, &trees, &throughput, &writers);
        let files = Files::new(&store, &capacity, &snapshot_inodes, &kernel_refs, &trees, &writers);
        let orphans = Orphans::new(&store, &signals, &kernel_refs, &holds, &writers);
        let packer = Arc::new(Packer::new(&store, &keys, &peers, &cache, &holds));
        let compactor = Compactor::new(&store, &keys, &capacity, &cache, &fetcher, &packer);
        let collector = Collector::new(&store, &keys, &peers, &trees, &holds, &packer);
        let committer = Arc::new(Committer::new(&store, &keys, &cache, &packer, &holds));
        let snapshots = Snapshots::new(&store, &capacity, &snapshot_inodes, &trees, &packer, &committer);
        let lineage = Lineage::new(&store, &trees, &packer);
        let lost_writes = LostWrites::new(&store, &kernel_refs, &trees);
        Ok(Arc::new(Self {
            store,
            keys,
            peers,
            signals,
            segments,
            capacity,
            cache,
            fetcher,
            pins,
            kernel_refs,
            trees,
            holds,
            throughput,
            writers,
            readers,
            files,
            orphans,
            packer,
            compactor,
            collector,
            committer,
            snapshots,
            lineage,
            lost_writes,
            open_files: OpenFiles::default(),
            locks: Locks::default(),
            threads: Mutex::default(),
        }))
    }

    // The operations below keep no state between calls, so they only borrow the parts that they use.

    fn snapshot_space(&self) -> SnapshotSpace<'_> {
        SnapshotSpace { store: &self.store, signals: &self.signals, trees: &self.trees }
    }

    fn differ(&self) -> Differ<'_> {
        Differ { store: &self.store, trees: &self.trees, writers: &self.writers, packer: &self.packer }
    }

    fn tree_loader(&self) -> TreeLoader<'_> {
        TreeLoader { store: &self.store, trees: &self.trees }
    }

    fn rollback(&self) -> Rollback<'_> {
        Rollback {
            store: &self.store,
            kernel_refs: &self.kernel_refs,
            trees: &self.trees,
            writers: &self.writers,
            files: &self.files,
            packer: &self.packer,
            snapshots: &self.snapshots,
        }
    }

    fn merger(&self) -> Merger<'_> {
        Merger {
            store: &self.store,
            kernel_refs: &self.kernel_refs,
            trees: &self.trees,
            writers: &self.writers,
            files: &self.files,
            packer: &self.packer,
            committer: &self.committer,
            snapshots: &self.snapshots,
            open_files: &self.open_files,
            importer: Importer {
                store: &self.store,
                keys: &self.keys,
                peers: &*self.peers,
                capacity: &self.capacity,
                cache: &self.cache,
                fetcher: &self.fetcher,
                trees: &self.trees,
            },
        }
    }

    fn trimmer(&self) -> Trimmer<'_> {
        Trimmer { store: &self.store, peers: &*self.peers, trees: &self.trees, writers: &self.writers }
    }

    fn tree_rewriter(&self) -> TreeRewriter<'_> {
        TreeRewriter {
            store: &self.store,
            keys: &self.keys,
            cache: &self.cache,
            trees: &self.trees,
            holds: &self.holds,
            packer: &self.packer,
        }
    }

    fn checker(&self) -> Checker<'_> {
        Checker {
            store: &self.store,
            peers: &*self.peers,
            cache: &self.cache,
            fetcher: &self.fetcher,
            trees: &self.trees,
            holds: &self.holds,
        }
    }

    fn scrubber(&self) -> Scrubber<'_> {
        Scrubber {
            store: &self.store,
            keys: &self.keys,
            peers: &*self.peers,
            segments: &self.segments,
            cache: &self.cache,
        }
    }

    fn salvage_target(&self) -> SalvageTarget<'_> {
        SalvageTarget {
            store: &self.store,
            keys: &self.keys,
            peers: &*self.peers,
            trees: &self.trees,
            holds: &self.holds,
            files: &self.files,
            packer: &self.packer,
            lineage: &self.lineage,
        }
    }
}
