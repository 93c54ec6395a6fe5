//! The kinds of chunks and packs. Both are stored by the number of their variant, so a new one goes at the end.

use std::hash::Hash;

use serde::{Deserialize, Serialize};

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
