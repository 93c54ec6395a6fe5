//! The POSIX rules: names, attributes, ACLs, extended attributes, and operations on ranges of a file.
//!
//! [`Files`] has a method for each such call. Most check their arguments, flush the file's buffered writes if order
//! matters, and make their change in one transaction.

pub(crate) mod acl;
mod append;
mod attributes;
mod caller;
mod names;
mod orphans;
mod ranges;
mod snapshot_dir;
mod xattr;

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use self::attributes::BLOCK;
pub use self::attributes::{Attributes, Changes};
pub use self::caller::Caller;
pub(crate) use self::names::{MAX_NAME, attach, detach};
pub use self::names::{NewFile, Rename};
pub(crate) use self::orphans::Orphans;
pub use self::ranges::{Allocate, Seek};
pub use self::xattr::SetXattr;
use crate::base::Ino;
use crate::cache::Capacity;
use crate::db::Store;
use crate::io::Writers;
use crate::tree::{KernelRefs, SnapshotInodes, Trees};

pub(crate) struct Files {
    store: Arc<Store>,
    capacity: Arc<Capacity>,
    snapshot_inodes: Arc<SnapshotInodes>,
    kernel_refs: Arc<KernelRefs>,
    trees: Arc<Trees>,
    writers: Arc<Writers>,
    /// Files that the kernel knows, each with a size that it may still believe.
    stale_sizes: Mutex<HashSet<(Ino, u64)>>,
}

impl Files {
    pub fn new(
        store: &Arc<Store>,
        capacity: &Arc<Capacity>,
        snapshot_inodes: &Arc<SnapshotInodes>,
        kernel_refs: &Arc<KernelRefs>,
        trees: &Arc<Trees>,
        writers: &Arc<Writers>,
    ) -> Self {
        Self {
            store: store.clone(),
            capacity: capacity.clone(),
            snapshot_inodes: snapshot_inodes.clone(),
            kernel_refs: kernel_refs.clone(),
            trees: trees.clone(),
            writers: writers.clone(),
            stale_sizes: Mutex::default(),
        }
    }
}
