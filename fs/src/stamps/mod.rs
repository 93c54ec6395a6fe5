//! Stamping: recording which commit wrote each name, and each file's contents and attributes.
//!
//! Programs' changes cost nothing extra while they are made. A commit of a shared volume then compares what changed
//! with the files' [versions](crate::db::Version), and stamps what differs. Only stamping and merging write those rows,
//! and both hold the packing lock.

mod conflicts;
mod digests;
mod rows;
mod stamper;
mod units;

pub use self::conflicts::Conflict;
pub(crate) use self::conflicts::{conflicts, index_conflict, path_of};
pub(crate) use self::rows::{StampedRows, read_seen};
pub(crate) use self::stamper::Stamper;
