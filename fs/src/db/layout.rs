//! The key layout of a volume's database. Numbers are big-endian, so keys sort as the numbers do.
//!
//! Keys under [`ROWS`] are the volume's tree and travel in commits. All others are this machine's own.

use super::records::SegmentAddress;
use crate::base::{ChunkId, Error, Ino, PackId, PackKind, Result, SegmentId, Slot};

pub type Key = Vec<u8>;

pub const JOURNAL: &[u8] = b"!";
pub const COUNTERS: &[u8] = b"#";
pub const LAST_COMMIT: &[u8] = b"$";
pub const FOLLOWED: &[u8] = b"%";
pub const STAMPED: &[u8] = b"&";
const MERGED: &[u8] = b"+";
pub const CONFLICTS: &[u8] = b"a";
pub const BURIED: &[u8] = b"b";
pub const CHUNKS: &[u8] = b"c";
pub const LISTINGS: &[u8] = b"d";
pub const CONDEMNED: &[u8] = b"e";
pub const FOLLOWED_SNAPSHOTS: &[u8] = b"f";
pub const GARBAGE: &[u8] = b"g";
pub const SPREADING: &[u8] = b"h";
pub const RETRACTING: &[u8] = b"i";
pub const DELETED_SNAPSHOTS: &[u8] = b"j";
const PACKS: &[u8] = b"k";
pub const LIVE: &[u8] = b"l";
const CHANGES: &[u8] = b"m";
pub const SUMMARIES: &[u8] = b"n";
pub const UNFINISHED: &[u8] = b"o";
pub const PINS: &[u8] = b"p";
const QUEUES: &[u8] = b"q";
pub const ROWS: &[u8] = b"r";
pub const SLOTS: &[u8] = b"s";
const NODES: &[u8] = b"t";
pub const PENDING: &[u8] = b"u";
pub const VALUES: &[u8] = b"v";
const PENDING_BY_ID: &[u8] = b"w";
pub const SPANS: &[u8] = b"x";
pub const RELIEF_ROOTS: &[u8] = b"y";
pub const EDITS: &[u8] = b"z";

/// What a row says about its inode. Its key is [`ROWS`], the inode number, this byte, and a name or an offset.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Inode = 0,
    Entry = 1,
    Extent = 2,
    Xattr = 3,
    Target = 4,
    Snapshot = 5,
    Writer = 6,
    /// Only a shared volume has this part and those after it.
    Condemned = 7,
    Released = 8,
    /// Stamping writes this part and those after it.
    Seen = 9,
    SnapshotStamp = 10,
    Version = 11,
}

pub fn row(ino: Ino, part: Part, rest: &[u8]) -> Key {
    [ROWS, &ino.0.to_be_bytes(), &[part as u8], rest].concat()
}

pub fn parse_row(key: &[u8]) -> Result<(Ino, Part, &[u8])> {
    let parsed = || {
        let (ino, rest) = key.strip_prefix(ROWS)?.split_first_chunk()?;
        let (&part, rest) = rest.split_first()?;
        let parts = [
            Part::Inode,
            Part::Entry,
            Part::Extent,
            Part::Xattr,
            Part::Target,
            Part::Snapshot,
            Part::Writer,
            Part::Condemned,
            Part::Released,
            Part::Seen,
            Part::SnapshotStamp,
            Part::Version,
        ];
        Some((Ino(u64::from_be_bytes(*ino)), *parts.get(usize::from(part))?, rest))
    };
    parsed().ok_or_else(|| Error::damaged("a row's key"))
}

pub fn inode(ino: Ino) -> Key {
    row(ino, Part::Inode, &[])
}

/// Extents are keyed by their end, so the first one past an offset is the one that covers or follows it.
pub fn extent(ino: Ino, end: u64) -> Key {
    row(ino, Part::Extent, &end.to_be_bytes())
}

pub fn snapshot(name: &str) -> Key {
    row(Ino::CATALOGUE, Part::Snapshot, name.as_bytes())
}

/// How far the volume descends from a writer.
pub fn writer(writer: u64) -> Key {
    row(Ino::CATALOGUE, Part::Writer, &writer.to_be_bytes())
}

/// The last stamp of a writer that the tree has merged. Every shared volume has the row of writer 0.
pub fn seen(writer: u64) -> Key {
    row(Ino::CATALOGUE, Part::Seen, &writer.to_be_bytes())
}

/// A pack that the owner of a shared volume wants to collect.
pub fn announced(pack: PackId) -> Key {
    row(Ino::CATALOGUE, Part::Condemned, &pack.0)
}

/// Such a pack, which this writer has promised never to need.
pub fn released(pack: PackId) -> Key {
    row(Ino::CATALOGUE, Part::Released, &pack.0)
}

pub fn snapshot_stamp(name: &[u8]) -> Key {
    row(Ino::CATALOGUE, Part::SnapshotStamp, name)
}

/// A file's stamps. They lie apart from its other rows, which differ between writers without any edit.
pub fn version(ino: Ino) -> Key {
    row(Ino::CATALOGUE, Part::Version, &ino.0.to_be_bytes())
}

/// A file whose contents a program has changed in this generation.
pub fn edit(generation: u64, ino: Ino) -> Key {
    numbered(&numbered(EDITS, generation), ino.0)
}

/// A file that has the name of a conflict copy.
pub fn conflict(ino: Ino) -> Key {
    numbered(CONFLICTS, ino.0)
}

/// The head that was last merged from another machine.
pub fn merged(machine: &[u8]) -> Key {
    [MERGED, machine].concat()
}

fn numbered(prefix: &[u8], number: u64) -> Key {
    [prefix, &number.to_be_bytes()].concat()
}

/// The last `N` bytes of a key: its identifier or number.
pub fn tail<const N: usize>(key: &[u8]) -> Result<[u8; N]> {
    key.last_chunk().copied().ok_or_else(|| Error::damaged("a key of the local database"))
}

pub fn number(key: &[u8]) -> Result<u64> {
    tail(key).map(u64::from_be_bytes)
}

/// A directory's entries in the order of their cookies.
pub fn listings(dir: Ino) -> Key {
    numbered(LISTINGS, dir.0)
}

pub fn listing(dir: Ino, cookie: u64) -> Key {
    numbered(&listings(dir), cookie)
}

pub fn chunk(id: ChunkId) -> Key {
    [CHUNKS, &id.0].concat()
}

/// A cached chunk that nothing refers to.
pub fn garbage(slot: Slot) -> Key {
    numbered(GARBAGE, slot.0)
}

/// The cached chunks that wait for a pack of this kind.
pub fn queue(kind: PackKind) -> Key {
    [QUEUES, &[kind as u8]].concat()
}

pub fn queued(kind: PackKind, slot: Slot) -> Key {
    numbered(&queue(kind), slot.0)
}

/// A cached chunk of file data, for eviction to find.
pub fn slot(slot: Slot) -> Key {
    numbered(SLOTS, slot.0)
}

/// A chunk's sealed bytes, unless a segment has them.
pub fn value(slot: Slot) -> Key {
    numbered(VALUES, slot.0)
}

/// The parts of a segment that are in use.
pub fn spans(segment: SegmentId) -> Key {
    [SPANS, &segment.0].concat()
}

pub fn span(address: SegmentAddress) -> Key {
    numbered(&spans(address.segment), address.offset)
}

pub fn parse_span(key: &[u8]) -> Result<(SegmentId, u64)> {
    let segment = key.get(SPANS.len()..).and_then(<[u8]>::first_chunk).ok_or_else(|| Error::damaged("a key"))?;
    Ok((SegmentId(*segment), number(key)?))
}

pub fn pack(id: PackId) -> Key {
    [PACKS, &id.0].concat()
}

/// What garbage collection needs to know of a pack, without its long table of contents.
pub fn summary(id: PackId) -> Key {
    [SUMMARIES, &id.0].concat()
}

pub fn condemned(id: PackId) -> Key {
    [CONDEMNED, &id.0].concat()
}

pub fn buried(id: PackId) -> Key {
    [BURIED, &id.0].concat()
}

/// A node whose hold has yet to be added to its children, or removed from them.
pub fn hold_queue(id: ChunkId, held: bool) -> Key {
    [if held { SPREADING } else { RETRACTING }, &id.0].concat()
}

/// A deleted snapshot that still has its hold, by the inode number of its root.
pub fn deleted_snapshot(root: Ino) -> Key {
    numbered(DELETED_SNAPSHOTS, root.0)
}

/// The root of a snapshot that a follower holds.
pub fn followed_snapshot(root: ChunkId) -> Key {
    [FOLLOWED_SNAPSHOTS, &root.0].concat()
}

/// The root of a tree that is held while space is freed on full peers.
pub fn relief_root(root: ChunkId) -> Key {
    [RELIEF_ROOTS, &root.0].concat()
}

/// How much of a pack the volume still refers to.
pub fn live(id: PackId) -> Key {
    [LIVE, &id.0].concat()
}

/// A pack that is not yet placed.
pub fn pending(sequence: u64) -> Key {
    numbered(PENDING, sequence)
}

pub fn pending_by_id(id: PackId) -> Key {
    [PENDING_BY_ID, &id.0].concat()
}

/// An inode whose removal or truncation is not complete.
pub fn unfinished(ino: Ino) -> Key {
    numbered(UNFINISHED, ino.0)
}

pub fn pin(ino: Ino) -> Key {
    numbered(PINS, ino.0)
}

/// The tree's nodes at one level, each under the last key that it covers.
pub fn nodes(level: u8) -> Key {
    [NODES, &[level]].concat()
}

/// The keys whose nodes at this level are out of date, in all generations.
pub fn changes(level: u8) -> Key {
    [CHANGES, &[level]].concat()
}

pub fn changes_in(level: u8, generation: u64) -> Key {
    numbered(&changes(level), generation)
}

/// Marks `key`, given without its prefix, as changed.
pub fn change(level: u8, generation: u64, key: &[u8]) -> Key {
    [CHANGES, &[level], &generation.to_be_bytes(), key].concat()
}
