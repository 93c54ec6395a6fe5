//! The p2pfs filesystem: one volume's tree, its chunks and their local cache.
//!
//! [`Volume`] has a plain method for each file operation, and [`fuse`] only translates. Nothing here touches the
//! network: what the volume needs from other machines it asks of [`Peers`].
//!
//! Each folder imports only from those that come before it in this table.
//!
//! | folder | job |
//! |---|---|
//! | `base` | identifiers, errors, keys, the record envelope, plain file I/O and threads |
//! | `db` | RocksDB, the journal, the key layout, records and transactions |
//! | `cache` | chunks on this disk: segments, fetching, pins, eviction and back-pressure |
//! | `tree` | reading the live tree or a committed one, and keeping it readable while it is in use |
//! | `io` | reading, writing, prefetching and rechunking |
//! | `posix` | names, attributes, ACLs, extended attributes and ranges of files |
//! | `locks` | `flock` and `fcntl` locks among the writers of a shared volume |
//! | `packs` | filling, indexing, compacting and collecting packs |
//! | `stamps` | recording which commit wrote what, in a shared volume |
//! | `history` | building the Merkle tree, commits, snapshots, restore, diff and rollback |
//! | `merging` | merging another writer's tree into this one |
//! | `healing` | finding local damage, and salvaging unsent changes |
//! | `volume` | the public facade over the parts, and the background threads |
//! | `fuse` | the adapter between the kernel and a volume |

mod base;
mod cache;
pub mod db;
pub mod fuse;
mod healing;
mod history;
mod io;
mod locks;
mod merging;
mod packs;
mod posix;
mod stamps;
mod tree;
mod volume;

pub use base::{
    ChunkId, Error, Fetched, Ino, Keyring, MAX_KEY_CHANGES, PackId, PackKind, PackState, Peers, PhraseError, Result,
    Secret, Slice, Time, direct, disk, disk_watch, record,
};
pub use cache::{Cache, Evicted, Space};
pub use db::{Commit, FileKind, Inode, Origin, Pending, Snapshot, SnapshotKind};
pub use healing::{CheckReport, Problem, Salvaged, Scrub, Stale};
pub use history::{Change, Foreign, MAX_ROLLBACK_ROWS, RolledBack, SnapshotBytes};
pub use locks::{Lock, LockPeers, Locker, Obstacle};
pub use merging::{Merge, MergeOutcome, Merged, Supply};
pub use packs::{Answer, Inventory, PackUse, format as pack};
pub use posix::{Allocate, Attributes, Caller, Changes, NewFile, Rename, Seek, SetXattr};
pub use stamps::Conflict;
pub use tree::{FileChunk, Listed};
pub use volume::{Backlog, KernelState, LocalCopy, Relief, Replacement, Restore, Volume};
