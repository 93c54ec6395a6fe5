//! What a merge needs to know of a file. Link counts, entries and readdir cookies follow from it.
//!
//! These records are stored in the tree, so a change here is a change to the format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::stamp::Stamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// The upper half of the 43 bits is for conflict copies. Writers draw on ranges of their own below it.
    pub const FIRST_COPY: Self = Self(1 << 42);
}

/// Tells a file's hard links apart. It stays through a rename, so that two renames of one link give one name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LinkId(pub u64);

pub type Digest = [u8; 32];

/// Where two files claim a name, the greater kind keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    Other,
    Directory,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct File {
    pub kind: Kind,
    pub contents: Contents,
    pub attributes: Attributes,
    /// The root has none, and every other directory has one.
    pub links: BTreeMap<LinkId, Link>,
    pub copy: Option<ConflictCopy>,
}

impl File {
    pub fn is_live(&self) -> bool {
        self.copy.is_none_or(|copy| !copy.deleted)
    }

    pub(crate) fn stamps(&self) -> impl Iterator<Item = Stamp> {
        [self.contents.stamp, self.attributes.stamp].into_iter().chain(self.links.values().map(|link| link.stamp))
    }
}

/// A commit that changes anything in a repository or among a database's companions also stamps the contents of that
/// `.git` directory or database. Otherwise a directory's contents never change, since each entry is its file's link.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Contents {
    pub stamp: Stamp,
    /// It is equal only for files of one type with the same bytes.
    pub digest: Digest,
    /// The `NODE-TIME` that a conflict copy of these contents has in its name.
    pub label: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attributes {
    pub stamp: Stamp,
    pub digest: Digest,
}

/// One name of a file. Of two versions of a link, the greater wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Link {
    pub stamp: Stamp,
    /// How often merges have moved it since. So a repair outranks what it repaired, and yields to a user's next move.
    pub repairs: u32,
    pub dir: Ino,
    pub name: Vec<u8>,
}

/// Marks a file that a merge made.
///
/// Several writers may each make the same copy, so a version vector cannot tell whether one of them has deleted it. The
/// record of a deleted copy therefore stays, without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ConflictCopy {
    /// A hash of what it was copied from. The inode number is a part of it.
    pub source: Digest,
    pub deleted: bool,
}
