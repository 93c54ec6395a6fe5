//! Merging the trees of two writers. It is a pure function, and reads only the files that differ and what lies above
//! them.
//!
//! Each name, and each file's contents and attributes, has the [`Stamp`] of the commit that wrote it. Each tree records
//! the commits that it has [`Seen`]. What only one side has was deleted if the other side has seen it, and is new
//! otherwise. So there is no merge base.
//!
//! A merge has three steps:
//!
//! 1. `files` decides each differing file by itself, and `units` keeps repositories and databases whole.
//! 2. `ancestors` undoes moves that make a cycle, and brings back the directories above whatever survives, and what
//!    is in a directory that was moved to safety.
//! 3. `collisions` settles each name that two files claim.
//!
//! A merge issues no stamp, and gives the same tree whichever side is ours. So two writers that merge each other's
//! trees agree at once, and a merge never passes for a user's change and brings back what was deleted.

mod ancestors;
mod collisions;
mod draft;
mod files;
mod names;
mod records;
mod sides;
mod stamp;
mod units;

use std::collections::{BTreeMap, BTreeSet};

use self::draft::Draft;
pub use self::names::{COMPANION_SUFFIXES, MAX_NAME, database_of, is_repository, parse_conflict_name};
pub use self::records::{Attributes, ConflictCopy, Contents, Digest, File, Ino, Kind, Link, LinkId};
use self::sides::Sides;
pub use self::sides::{Invalid, Side, Tree};
pub use self::stamp::{Seen, Stamp};

/// What turns our tree into the merged one.
#[derive(Debug)]
pub struct Merged {
    /// The files that change. `None` deletes one.
    pub files: BTreeMap<Ino, Option<File>>,
    /// The file whose data and attributes each new conflict copy gets.
    pub copies: BTreeMap<Ino, (Side, Ino)>,
    /// The files of which a change was set aside or overruled. If there are any, both sides are worth a snapshot.
    pub conflicts: BTreeSet<Ino>,
    pub seen: Seen,
}

/// Merges two valid trees. `differing` must have every inode whose [`File`] is not the same on both sides.
pub fn merge<T: Tree>(ours: &T, theirs: &T, differing: &BTreeSet<Ino>) -> Result<Merged, T::Error> {
    let mut draft = Draft::new(Sides::new(ours, theirs));
    let mut losers = Vec::new();
    for &ino in differing {
        losers.extend(files::decide(&mut draft, ino)?.map(|side| (ino, side)));
    }
    for &ino in differing {
        ancestors::revive_contents(&mut draft, ino)?;
    }
    for (ino, side) in losers {
        units::copy(&mut draft, ino, side)?;
    }
    for &ino in differing {
        units::reunite(&mut draft, ino)?;
    }
    ancestors::undo_cycles(&mut draft)?;
    ancestors::revive_directories(&mut draft)?;
    collisions::settle(&mut draft)?;
    draft.finish()
}
