//! Reading any state of the volume, and keeping a state readable while something uses it.
//!
//! The live state is rows in the database. A snapshot, or the head that a follower shows, is a committed Merkle tree
//! with the same rows. [`Trees`] gives out either as a [`Tree`], so the operations above need not tell them apart.
//! `history` builds the committed trees.

mod aliases;
mod catalogue;
mod compare;
mod follow;
mod holds;
mod kernel_refs;
mod node;
mod reader;
mod snapshot_inodes;
mod walk;

pub(crate) use self::aliases::Aliases;
pub(crate) use self::compare::{RowList, differing_keys, look_alike, rows_of, visit_uncommitted};
pub(crate) use self::follow::Followed;
pub(crate) use self::holds::Holds;
pub(crate) use self::kernel_refs::KernelRefs;
#[cfg(test)]
pub(crate) use self::node::LEAF_SIZE;
pub(crate) use self::node::{END, HEIGHT, Node, ends_node};
pub use self::reader::Listed;
pub(crate) use self::reader::{NodeSupply, Tree, Trees};
pub(crate) use self::snapshot_inodes::{InodeRanges, SnapshotInodes};
pub use self::walk::FileChunk;
pub(crate) use self::walk::{visit_chunks, visit_file, walk};
