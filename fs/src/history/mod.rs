//! The volume's past: commits, snapshots, and the operations that compare or bring back earlier states.
//!
//! A commit turns the live rows into a Merkle tree whose nodes are chunks. A snapshot names the root of such a tree.
//! `tree` reads those trees, and this folder writes them.

mod commit;
mod diff;
mod lineage;
mod merkle;
mod restore;
mod rewrite;
mod rollback;
mod snapshot_space;
mod snapshots;
mod trim;

pub(crate) use self::commit::Committer;
pub use self::diff::Change;
pub(crate) use self::diff::Differ;
pub use self::lineage::Foreign;
pub(crate) use self::lineage::{Lineage, learn};
#[cfg(test)]
pub(crate) use self::merkle::interrupt;
pub(crate) use self::restore::TreeLoader;
pub(crate) use self::rewrite::TreeRewriter;
pub(crate) use self::rollback::Rollback;
pub use self::rollback::{MAX_ROLLBACK_ROWS, RolledBack};
pub use self::snapshot_space::SnapshotBytes;
pub(crate) use self::snapshot_space::SnapshotSpace;
pub(crate) use self::snapshots::{Snapshots, add_snapshot, free_name};
pub(crate) use self::trim::{REWRITE_TIME, Trimmer};
