//! The names of things.

use serde::{Deserialize, Serialize};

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
    /// No file. Its rows are about the volume as a whole: snapshots and lineage.
    pub(crate) const CATALOGUE: Self = Self(0);
}

/// Where the cache keeps a chunk. Slots rise, so their order is the order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Slot(pub u64);
