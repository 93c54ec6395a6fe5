//! The values in a volume's database. docs/internals/formats.md describes their stored form.
//!
//! Postcard stores fields and variants by position, so their order is part of the format.

mod local;
mod replicated;
mod stamps;

pub(crate) use self::local::{
    Cached, ChunkRow, Condemned, Counters, Ending, Listing, Live, Location, Mark, PackRow, SegmentAddress, Span,
    Summary,
};
pub use self::local::{Commit, Pending};
pub(crate) use self::replicated::{Blob, Contents, Entry, ExtentRow, FIRST_COOKIE, Known, Packed, Source};
pub use self::replicated::{FileKind, Inode, Origin, Snapshot, SnapshotKind};
pub(crate) use self::stamps::{LastMerged, Release, Stamped, Token, Version};
