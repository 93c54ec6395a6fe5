//! The identifiers of chunks, packs, segments, inodes and cache slots.

use std::hash::Hash;

use serde::{Deserialize, Serialize};

use super::error::Result;

/// Declares an identifier that is a fixed number of bytes and prints as hexadecimal.
#[macro_export]
macro_rules! byte_id {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub struct $name(pub [u8; $len]);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                data_encoding::HEXLOWER.encode_write(&self.0, f)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = ();

            fn from_str(text: &str) -> Result<Self, ()> {
                let bytes = data_encoding::HEXLOWER.decode(text.as_bytes()).map_err(drop)?;
                bytes.try_into().map(Self).map_err(drop)
            }
        }
    };
}

byte_id!(
    /// The BLAKE3 hash of a chunk's contents, keyed by the volume's secret.
    ChunkId,
    32
);

byte_id!(
    /// A pack's name. It is random, so it says nothing about the contents.
    PackId,
    16
);

byte_id!(
    /// The name of a file of cached chunks.
    SegmentId,
    8
);

/// An inode number. It lasts as long as the file, through remounts and restores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// This number belongs to no file. Its rows describe the volume as a whole: snapshots and lineage.
    pub(crate) const CATALOGUE: Self = Self(0);
}

/// Where the cache keeps a chunk. Slots rise, so their order is the order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Slot(pub u64);

/// An inode number in a snapshot is this bit, the number of the snapshot's range, and `INO_BITS` for the number inside
/// it.
const IN_SNAPSHOT: u64 = 1 << 63;
const INO_BITS: u32 = 43;
pub(crate) const MAX_SNAPSHOT_RANGES: usize = 1 << (63 - INO_BITS);

impl Ino {
    /// The directory `.snapshots`, which is range 0.
    pub const SNAPSHOTS: Self = Self(IN_SNAPSHOT);

    /// Whether it is `.snapshots` or lies under it.
    pub fn is_shelved(self) -> bool {
        self.0 & IN_SNAPSHOT != 0
    }

    pub(crate) fn is_snapshot_root(self) -> bool {
        self.is_shelved() && self.inner() == Self::ROOT
    }

    /// The root directory of the snapshot that has the range `number`.
    pub(crate) fn snapshot_root(number: usize) -> Self {
        Self(IN_SNAPSHOT | (number as u64) << INO_BITS | Self::ROOT.0)
    }

    /// The number that it has inside its snapshot.
    pub(crate) fn inner(self) -> Self {
        Self(self.0 & ((1 << INO_BITS) - 1))
    }

    /// The index of its range, where range 1 has index 0. `.snapshots` itself has none.
    pub(crate) fn range_index(self) -> Option<usize> {
        (((self.0 & !IN_SNAPSHOT) >> INO_BITS) as usize).checked_sub(1)
    }
}

/// The last bytes of the id of a pack that may use the holders' reserves.
const RESERVE_MARK: [u8; 4] = *b"room";

impl PackId {
    /// Whether the pack was made to free space, so that a holder takes it even into its reserve.
    pub fn may_use_reserve(&self) -> bool {
        self.0.ends_with(&RESERVE_MARK)
    }

    pub(crate) fn for_reserve() -> Self {
        let mut id: [u8; 16] = rand::random();
        id[16 - RESERVE_MARK.len()..].copy_from_slice(&RESERVE_MARK);
        Self(id)
    }
}

impl From<p2pfs_merge::Ino> for Ino {
    fn from(ino: p2pfs_merge::Ino) -> Self {
        Self(ino.0)
    }
}

impl From<Ino> for p2pfs_merge::Ino {
    fn from(ino: Ino) -> Self {
        Self(ino.0)
    }
}
