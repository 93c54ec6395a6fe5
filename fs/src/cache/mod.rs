//! The chunks on this disk.
//!
//! The cache has the only copy of a chunk until its pack is placed, and afterwards saves a download. [`ChunkCache`]
//! stores, reads and evicts chunks, [`Fetcher`] gets missing ones from peers, and [`Capacity`] makes writers wait when
//! it is full.

mod bulk_read;
mod capacity;
mod chunks;
mod evict;
mod fetch;
mod limit;
mod listener;
mod opened;
mod pins;
mod reclaim;
mod segments;

pub(crate) use self::capacity::Capacity;
pub use self::capacity::Space;
pub(crate) use self::chunks::ChunkCache;
pub use self::evict::Evicted;
pub(crate) use self::fetch::{Fetcher, Waiter};
pub use self::limit::Cache;
pub(crate) use self::listener::CacheAccounting;
pub(crate) use self::pins::{Pinned, Pins};
pub(crate) use self::segments::{Run, Segments};

/// The most chunks that one transaction or one page of a scan takes on.
pub(crate) const CHUNKS_PER_STEP: usize = 256;
