//! The records of a volume's database. docs/formats.md describes their stored form.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::ids::{SegmentId, Slot};
use crate::record::Record;
use crate::{ChunkId, Ino, PackId, records};

/// A moment, as in `timespec`: the nanoseconds count forward, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self { seconds: nanos.div_euclid(1_000_000_000) as i64, nanos: nanos.rem_euclid(1_000_000_000) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH.checked_sub(seconds) } else { UNIX_EPOCH.checked_add(seconds) };
        whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileKind {
    Regular,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: FileKind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    pub size: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// The bytes that extents with data cover.
    pub(crate) data_bytes: u64,
    /// The bytes that `fallocate` reserved and nothing has written.
    pub(crate) reserved_bytes: u64,
    /// Extents past `size` are left over from a truncation, and still to be removed.
    pub(crate) truncating: bool,
    /// The length of the list of extended attributes' names.
    pub(crate) xattr_list: u32,
    /// Of a directory: where `..` leads, how many entries it has, and the cookie of the next one.
    pub(crate) parent: Ino,
    pub(crate) entries: u64,
    pub(crate) next_cookie: u64,
}

impl Inode {
    pub(crate) fn is_directory(&self) -> bool {
        self.kind == FileKind::Directory
    }

    pub(crate) fn touch(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }

    pub(crate) fn is_unfinished(&self) -> bool {
        self.links == 0 || self.truncating
    }
}

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub ino: Ino,
    pub kind: FileKind,
    /// Its place in a listing. It never changes, so a listing that resumes skips nothing.
    pub cookie: u64,
}

/// The same entry, found by its cookie.
#[derive(Serialize, Deserialize)]
pub(crate) struct Listing {
    pub ino: Ino,
    pub kind: FileKind,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

/// A range of a file. Its end is in its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ExtentRow {
    pub start: u64,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Source {
    /// A chunk's bytes, after the first `skip`.
    Chunk { id: ChunkId, skip: u32 },
    /// Zeros that count as allocated.
    Reserved,
}

/// An extended attribute's value, or a symlink's target.
#[derive(Serialize, Deserialize)]
pub(crate) struct Blob(#[serde(with = "serde_bytes")] pub Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ChunkKind {
    Data,
    /// A node of the metadata tree.
    Node,
    /// A data pack's table of contents.
    Contents,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PackKind {
    Data = 0,
    Metadata = 1,
}

impl ChunkKind {
    pub fn pack_kind(self) -> PackKind {
        if self == Self::Data { PackKind::Data } else { PackKind::Metadata }
    }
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
    /// Without one, the bytes are in the database.
    pub place: Option<Place>,
}

/// Where a segment has a chunk's sealed bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub segment: SegmentId,
    pub offset: u64,
    /// CRC-32C, so that decayed bytes are not sent to the peers.
    pub checksum: u32,
}

impl Place {
    pub fn holds(&self, sealed: &[u8]) -> bool {
        crc32c::crc32c(sealed) == self.checksum
    }
}

/// The length of a part of a segment that is in use.
#[derive(Serialize, Deserialize)]
pub(crate) struct Span(pub u32);

/// All that is known of a chunk. One that is cached and has no location waits for a pack.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ChunkRow {
    pub kind: ChunkKind,
    /// How many extents, or nodes of the tree, refer to it.
    pub references: u64,
    /// How many snapshots, or nodes that they hold, refer to it.
    pub holds: u64,
    /// Of a node: its children have its hold.
    pub spread: bool,
    pub cached: Option<Cached>,
    pub location: Option<Location>,
    /// Other packs that have it, oldest first. One that seemed lost may yet be the one that comes back.
    pub spares: Vec<Location>,
}

impl Record for ChunkRow {
    const NAME: &'static str = "a chunk's index row";
    const VERSION: u8 = 2;

    /// Version 1 had no places.
    fn migrate(version: u8, body: &[u8]) -> Option<Self> {
        let (1, Ok(((kind, references, holds, spread, cached, location, spares), []))) =
            (version, postcard::take_from_bytes::<(_, _, _, _, Option<_>, _, _)>(body))
        else {
            return None;
        };
        let cached = cached.map(|(slot, len)| Cached { slot, len, place: None });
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

    /// Whether this is the pack that it counts as being in.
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

    /// Gives up on its pack, so that a cached chunk joins the queue for another.
    pub fn unpack(&mut self) {
        if let Some(location) = self.location.take() {
            self.add_spare(location);
        }
    }
}

/// A chunk in a pack's table of contents. Chunks lie end to end, so their lengths give their offsets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Packed {
    pub id: ChunkId,
    pub kind: ChunkKind,
    pub len: u32,
}

/// A pack's table of contents.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub pack: PackId,
    pub made: Time,
    pub origin: Origin,
    pub chunks: Vec<Packed>,
}

impl Contents {
    pub fn bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| u64::from(chunk.len)).sum()
    }

    pub fn locations(&self) -> impl Iterator<Item = (Packed, Location)> {
        self.chunks.iter().scan(0u32, |offset, &chunk| {
            let location = Location { pack: self.pack, offset: *offset, len: chunk.len };
            *offset = offset.checked_add(chunk.len)?;
            Some((chunk, location))
        })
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
    /// It was made from this database.
    pub own: bool,
}

/// The first generation whose commit does not need a pack.
#[derive(Serialize, Deserialize)]
pub(crate) struct Condemned(pub u64);

/// Who made a commit, a pack or a snapshot, and in which generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Origin {
    /// Random, and new each time that a database is opened.
    pub writer: u64,
    pub generation: u64,
}

/// The generations up to which a writer's commits, and its packs, are accounted for.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Known {
    pub commits: u64,
    pub packs: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SnapshotKind {
    Named,
    Automatic,
    /// The head that a restore began from.
    Restored,
    /// Another machine's changes that a restore left out.
    Fork,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub(crate) root: ChunkId,
    pub time: Time,
    pub kind: SnapshotKind,
    /// Of the row, which is later than that of the root.
    pub(crate) made: Origin,
}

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

/// The value of a row whose key says it all.
#[derive(Serialize, Deserialize)]
pub(crate) struct Mark;

/// One state of the volume, as a tree whose chunks are all in packs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    pub root: ChunkId,
    pub time: Time,
    /// It holds every change of this generation and before.
    pub generation: u64,
    pub writer: u64,
    /// It needs no pack from this sequence number on.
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
    /// This generation needs a commit for collection's sake, though nothing would be lost without one.
    pub chores: bool,
    /// The last generation that was `changed` when its commit began.
    pub last_changed: u64,
    /// An earlier generation's commit has not finished.
    pub committing: bool,
    /// The last generation in which a file changed.
    pub edited: u64,
    pub writer: u64,
    /// Some commit or pack bears the writer's name.
    pub writer_is_named: bool,
    pub files: u64,
    pub data_bytes: u64,
    pub cached_bytes: u64,
    pub queued_bytes: u64,
    pub pending_bytes: u64,
    /// Chunks that files need and that are in no known pack, nor in the cache.
    pub lost_chunks: u64,
}

/// Its version is the whole layout's, so that a build which knows no segments or journal leaves the database alone.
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

records! {
    Summary => "a pack's summary",
    Condemned => "a condemned pack",
    Known => "a writer's record",
    Snapshot => "a snapshot",
    Inode => "an inode",
    Entry => "a directory entry",
    Listing => "a directory listing",
    ExtentRow => "an extent",
    Blob => "an attribute or link target",
    Span => "a part of a segment",
    ChunkId => "a chunk reference",
    Contents => "a pack's table of contents",
    PackRow => "a pack's index row",
    Pending => "a pending pack",
    Live => "a pack's live size",
    Mark => "a marker",
    Commit => "a commit",
}
