//! The p2pfs filesystem: one volume's tree, its chunks and their local cache.
//!
//! [`Volume`] has a plain method for each file operation, and [`fuse`] only translates. Nothing here touches the
//! network: what the volume needs from other machines it asks of [`Peers`].

mod acl;
mod attributes;
mod cache;
mod caller;
mod check;
mod chunker;
mod collect;
mod commit;
mod crypto;
pub mod db;
pub mod disk;
mod error;
mod extents;
mod fetch;
mod follow;
mod frozen;
pub mod fuse;
mod holds;
mod ids;
mod layout;
mod lineage;
mod namespace;
mod pace;
pub mod pack;
mod packing;
mod peers;
mod pins;
mod pool;
mod ranges;
mod read;
mod rechunk;
mod reclaim;
pub mod record;
mod restore;
mod rows;
mod secret;
mod shelves;
mod snapshots;
mod tree;
mod txn;
mod upkeep;
mod volume;
mod walk;
mod write;
mod xattr;

pub use attributes::{Attributes, Changes, Space};
pub use cache::Cache;
pub use caller::Caller;
pub use check::{CheckReport, Problem};
pub use collect::{Inventory, PackUse};
pub use error::{Error, Result};
pub use ids::{ChunkId, Ino, PackId};
pub use lineage::Foreign;
pub use namespace::{Listed, NewFile, Rename};
pub use peers::{Fetched, PackState, Peers};
pub use pins::Evicted;
pub use ranges::{Allocate, Seek};
pub use restore::Restore;
pub use rows::{Commit, FileKind, Inode, Origin, PackKind, Pending, Snapshot, SnapshotKind, Time};
pub use secret::{PhraseError, Secret};
pub use volume::{Backlog, Volume};
pub use walk::FileChunk;
pub use xattr::SetXattr;
