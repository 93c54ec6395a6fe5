//! The records that stay in this machine's database: the chunk and pack indexes, the queues and the counters.
//!
//! A restore builds them again from the replicated records and the packs.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::replicated::{Contents, FileKind, Origin};
use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Ino, PackId, PackKind, SegmentId, Slot, Time};
use crate::records;

/// A copy of a directory entry that is keyed by its cookie, for `readdir`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Listing {
    pub ino: Ino,
    pub kind: FileKind,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

/// Where a chunk's sealed bytes are in a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Location {
    pub pack: PackId,
    pub offset: u32,
    pub len: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cached {
    pub slot: Slot,
    pub len: u32,
    /// Where a segment has the bytes. Without an address, they are in the database.
    pub address: Option<SegmentAddress>,
}

/// Where a segment has a chunk's sealed bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentAddress {
    pub segment: SegmentId,
    pub offset: u64,
    /// A CRC-32C, so that corrupt bytes are not sent to the peers.
    pub checksum: u32,
}

impl SegmentAddress {
    pub fn matches(&self, sealed: &[u8]) -> bool {
        crc32c::crc32c(sealed) == self.checksum
    }
}

/// The length of a part of a segment that is in use.
#[derive(Serialize, Deserialize)]
pub(crate) struct Span(pub u32);

/// A chunk's row in the index. A chunk that is cached and has no location is queued for a pack.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ChunkRow {
    pub kind: ChunkKind,
    /// How many extents, or nodes of the tree, refer to it.
    pub references: u64,
    /// How many snapshots, or nodes that they hold, refer to it.
    pub holds: u64,
    /// For a node, whether its hold has been added to its children.
    pub spread: bool,
    pub cached: Option<Cached>,
    pub location: Option<Location>,
    /// Other packs that have it, oldest first. One that seemed lost may yet be the one that comes back.
    pub spares: Vec<Location>,
}

impl Record for ChunkRow {
    const NAME: &'static str = "a chunk's index row";
    const VERSION: u8 = 2;

    /// Version 1 had no addresses in segments.
    fn migrate(version: u8, body: &[u8]) -> Option<Self> {
        let (1, Ok(((kind, references, holds, spread, cached, location, spares), []))) =
            (version, postcard::take_from_bytes::<(_, _, _, _, Option<_>, _, _)>(body))
        else {
            return None;
        };
        let cached = cached.map(|(slot, len)| Cached { slot, len, address: None });
        Some(Self { kind, references, holds, spread, cached, location, spares })
    }
}

impl ChunkRow {
    const MAX_SPARES: usize = 4;

    pub fn new(kind: ChunkKind) -> Self {
        Self { kind, references: 0, holds: 0, spread: false, cached: None, location: None, spares: Vec::new() }
    }

    pub fn is_needed(&self) -> bool {
        self.references > 0 || self.holds > 0 || self.spread
    }

    /// Whether `pack` has the chunk's primary copy.
    pub fn is_in(&self, pack: PackId) -> bool {
        self.location.is_some_and(|location| location.pack == pack)
    }

    pub fn locations(&self) -> impl DoubleEndedIterator<Item = Location> {
        self.spares.iter().copied().chain(self.location)
    }

    pub fn add_spare(&mut self, location: Location) {
        if self.spares.len() == Self::MAX_SPARES {
            self.spares.remove(0);
        }
        self.spares.push(location);
    }

    /// Makes the primary location a spare, so that a cached chunk is queued for another pack.
    pub fn unpack(&mut self) {
        if let Some(location) = self.location.take() {
            self.add_spare(location);
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PackRow {
    pub contents: Contents,
    /// What this machine put after the chunks. A pack that another machine made has none.
    pub ending: Option<Ending>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Summary {
    pub kind: PackKind,
    pub bytes: u64,
    pub made: Origin,
    /// Whether the pack was made from this database.
    pub own: bool,
}

/// The first generation whose commit does not need a pack.
#[derive(Serialize, Deserialize)]
pub(crate) struct Condemned(pub u64);

/// The sealed parts at a pack's end. Their nonces are random, so they are kept to make the same pack again.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ending {
    #[serde(with = "serde_bytes")]
    pub contents: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub trailer: Vec<u8>,
}

/// A pack that is not yet placed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pending {
    pub(crate) sequence: u64,
    pub pack: PackId,
    pub kind: PackKind,
    pub len: u32,
}

/// The sealed bytes in a pack that something refers to.
#[derive(Serialize, Deserialize)]
pub(crate) struct Live(pub u64);

/// The empty value of a row that needs only its key.
#[derive(Serialize, Deserialize)]
pub(crate) struct Mark;

/// One state of the volume, as a tree whose chunks are all in packs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    pub root: ChunkId,
    pub time: Time,
    /// The commit holds every change of this generation and before.
    pub generation: u64,
    pub writer: u64,
    /// The commit needs no pack from this sequence number on.
    pub(crate) packs_before: u64,
}

impl Commit {
    pub fn origin(&self) -> Origin {
        Origin { writer: self.writer, generation: self.generation }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counters {
    pub last_ino: u64,
    pub next_slot: u64,
    pub next_pack: u64,
    /// Changes made now belong to this generation. Each commit starts the next.
    pub generation: u64,
    /// This generation has a change that deserves a commit.
    pub changed: bool,
    /// Garbage collection needs a commit of this generation, though no data would be lost without one.
    pub gc_changed: bool,
    /// The last generation that was `changed` when its commit began.
    pub last_changed: u64,
    /// An earlier generation's commit has not finished.
    pub committing: bool,
    /// The last generation in which a file changed.
    pub edited: u64,
    pub writer: u64,
    /// Whether some commit or pack has this writer as its origin.
    pub writer_is_named: bool,
    pub files: u64,
    pub data_bytes: u64,
    pub cached_bytes: u64,
    pub queued_bytes: u64,
    pub pending_bytes: u64,
    /// Chunks that files need and that are in no known pack, nor in the cache.
    pub lost_chunks: u64,
}

/// This record's version stands for the whole layout, so that a build which knows no segments or journal leaves the
/// database alone.
impl Record for Counters {
    const NAME: &'static str = "the volume's database";
    const VERSION: u8 = 2;

    fn migrate(version: u8, body: &[u8]) -> Option<Self> {
        let (counters, rest) = postcard::take_from_bytes(body).ok()?;
        (version == 1 && rest.is_empty()).then_some(counters)
    }
}

impl Counters {
    pub fn origin(&self) -> Origin {
        Origin { writer: self.writer, generation: self.generation }
    }
}

impl Location {
    pub fn range(&self) -> Range<u32> {
        self.offset..self.offset.saturating_add(self.len)
    }
}

records! {
    Summary => "a pack's summary",
    Condemned => "a condemned pack",
    Listing => "a directory listing",
    Span => "a part of a segment",
    PackRow => "a pack's index row",
    Pending => "a pending pack",
    Live => "a pack's live size",
    Mark => "a marker",
    Commit => "a commit",
}
