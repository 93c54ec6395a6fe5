//! The records that travel to peers, in the tree's nodes and in packs.
//!
//! Other machines read these, and may run another release, so a change here is a change to the wire format.

use std::hash::Hash;

use serde::{Deserialize, Serialize};

use super::local::Location;
use crate::base::{ChunkId, ChunkKind, Ino, PackId, Time};
use crate::records;

/// The cookie of a directory's first entry. `.` and `..` have the cookies before it.
pub(crate) const FIRST_COOKIE: u64 = 3;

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
    /// These three are for a directory: where `..` leads, how many entries it has, and the cookie of the next one.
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
    /// The entry's position in a listing. It never changes, so a listing that resumes skips nothing.
    pub cookie: u64,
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

/// Who made a commit, a pack or a snapshot, and in which generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Origin {
    /// A random number that is new each time that a database is opened.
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
    /// When the snapshot's row was written, which is later than the commit of its root.
    pub(crate) made: Origin,
}

impl Snapshot {
    /// A number that rises in the order in which the volume got its snapshots, whatever the clock said.
    pub fn sequence(&self) -> u64 {
        self.made.generation
    }
}

records! {
    Known => "a writer's record",
    Snapshot => "a snapshot",
    Inode => "an inode",
    Entry => "a directory entry",
    ExtentRow => "an extent",
    Blob => "an attribute or link target",
    ChunkId => "a chunk reference",
    Contents => "a pack's table of contents",
}
