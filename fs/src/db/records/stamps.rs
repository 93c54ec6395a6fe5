//! The records that only a shared volume has. All but [`Stamped`] and [`LastMerged`] travel in the tree.

use p2pfs_merge::{File, Stamp};
use serde::{Deserialize, Serialize};

use crate::base::{ChunkId, PackId, Time};
use crate::records;

/// What a merge needs to know of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub file: File,
    /// The modification time, and the commit that set it. The greater stamp wins, and two times are never a conflict.
    pub modified: (Stamp, Time),
}

/// How far this machine has stamped its changes.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Stamped {
    /// The changes of this generation and before have their stamps.
    pub generation: u64,
    /// The volume has just been shared, and every file needs a stamp.
    pub awaits_all: bool,
}

/// A random number for one condemnation of a pack. A writer's answer to an earlier one does not count.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Token(pub u64);

/// A writer's promise never to need a condemned pack.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Release {
    pub token: Token,
    /// A new writer starts from another's tree, and must not inherit that one's promises.
    #[serde(with = "serde_bytes")]
    pub machine: Vec<u8>,
}

/// The head that was last merged from one machine.
#[derive(Serialize, Deserialize)]
pub(crate) struct LastMerged {
    pub root: ChunkId,
    pub generation: u64,
    /// The condemned packs that it knew of, each with whether it had released it.
    pub answers: Vec<(PackId, Token, bool)>,
}

records! {
Token => "a condemned pack", Release => "a released pack", LastMerged => "a merged head",
    Version => "a file's version",
    Stamp => "a stamp",
    Stamped => "the progress of stamping",
}
