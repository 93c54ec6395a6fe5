//! Volumes that several machines write.
//!
//! The owner lists the writers and readers in its lease (`members`), and each of them takes the volume up (`accept`).
//! A writer uploads and signs heads as an owner does. The `merge` job brings in the other writers' heads, or their
//! commits straight from them (`direct`) when those cannot be placed or a lock needs them (`locks`).

pub mod accept;
pub mod changes;
pub mod conflicts;
mod departures;
mod direct;
mod heads;
mod locks;
pub mod members;
mod merge;
mod roles;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use p2pfs_proto::head::Head;
use p2pfs_proto::identity::{NodeId, Signed};
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::changes::ChangeLog;

/// What a node knows of the other writers of one volume.
#[derive(Default)]
pub struct Merging {
    started: AtomicBool,
    due: Notify,
    /// Held during a merge, until the kernel has been told of it.
    running: Mutex<()>,
    /// The newest head that has been heard of from each machine, merged or not.
    newest: Mutex<BTreeMap<NodeId, Signed<Head>>>,
    /// The roots of heads whose trees have been collected. They are not waited for until the node next starts.
    outdated: Mutex<BTreeSet<p2pfs_fs::ChunkId>>,
    /// One more than the greatest sequence number that any head of this writer's has been seen to have.
    next_sequence: AtomicU64,
    merged_heads: AtomicU64,
    /// Why a machine's changes are not merged yet.
    obstacles: Mutex<BTreeMap<NodeId, String>>,
    /// The writers that have offered changes which they cannot place.
    offered: Mutex<BTreeSet<NodeId>>,
    asked: Mutex<BTreeMap<NodeId, locks::Asked>>,
    changes: ChangeLog,
    /// Since when this run of the node has known each snapshot of a conflict.
    conflict_snapshots: Mutex<BTreeMap<String, tokio::time::Instant>>,
}

impl Merging {
    /// How many heads this run of the node has merged.
    pub fn merged_heads(&self) -> u64 {
        self.merged_heads.load(Ordering::Acquire)
    }

    pub fn wake(&self) {
        self.due.notify_one();
    }
}
