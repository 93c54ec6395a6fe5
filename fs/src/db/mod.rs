//! The local database: RocksDB, the layout of its keys, the records under them, and transactions.
//!
//! [`Db`] is RocksDB set up for this job, and the node uses it for its own state too. `Store` is one volume's database,
//! and every change to a volume goes through one of its transactions.

mod database;
pub(crate) mod extents;
mod gate;
mod integrity;
mod journal;
pub(crate) mod layout;
mod log_files;
mod options;
mod queries;
mod records;
mod sharing;
mod store;
mod txn;
mod view;

pub use rocksdb::WriteBatch as Batch;

pub use self::database::Db;
pub(crate) use self::database::{Blobs, Reopened};
pub(crate) use self::integrity::Remains;
pub(crate) use self::journal::DAMAGED_JOURNAL;
pub(crate) use self::queries::{chunk_row, known, pending};
pub(crate) use self::records::{
    Blob, Cached, ChunkRow, Condemned, Contents, Counters, Ending, Entry, ExtentRow, FIRST_COOKIE, Known, LastMerged,
    Listing, Live, Location, Mark, PackRow, Packed, Release, SegmentAddress, Source, Span, Stamped, Summary, Token,
    Version,
};
pub use self::records::{Commit, FileKind, Inode, Origin, Pending, Snapshot, SnapshotKind};
pub(crate) use self::store::{CacheListener, Store};
pub(crate) use self::txn::{Sealed, Txn};
pub use self::view::{Handle, View, after, go_on, successor};
pub(crate) use self::view::{Rows, Visit};
