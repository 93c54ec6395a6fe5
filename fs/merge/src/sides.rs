//! Reading the two trees, and judging which of two versions stands.

use std::cmp::Ordering;

use crate::records::{File, Ino};
use crate::stamp::{Seen, Stamp};

pub trait Tree {
    type Error: From<Invalid>;

    fn seen(&self) -> &Seen;

    /// Also returns the record of a deleted conflict copy.
    fn file(&self, ino: Ino) -> Result<Option<File>, Self::Error>;

    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>, Self::Error>;

    /// Is only called for directories that are joined, copied or brought back.
    fn entries(&self, dir: Ino) -> Result<Vec<(Vec<u8>, Ino)>, Self::Error>;
}

/// Why two trees cannot be merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("inode {} has no path from the root", .0.0)]
    Unreachable(Ino),
    #[error("inode {} stands for two different files", .0.0)]
    Reused(Ino),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Ours,
    Theirs,
}

impl Side {
    pub(crate) const BOTH: [Self; 2] = [Self::Ours, Self::Theirs];

    pub(crate) fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}

/// Which of two versions stands.
#[derive(Clone, Copy)]
pub(crate) struct Verdict {
    pub winner: Side,
    /// Neither side had seen the other's version.
    pub concurrent: bool,
}

pub(crate) struct Sides<'a, T>([&'a T; 2]);

impl<'a, T: Tree> Sides<'a, T> {
    pub fn new(ours: &'a T, theirs: &'a T) -> Self {
        Self([ours, theirs])
    }

    pub fn tree(&self, side: Side) -> &'a T {
        self.0[side as usize]
    }

    pub fn covers(&self, side: Side, stamp: Stamp) -> bool {
        self.tree(side).seen().covers(stamp)
    }

    pub fn live(&self, side: Side, ino: Ino) -> Result<Option<File>, T::Error> {
        Ok(self.tree(side).file(ino)?.filter(File::is_live))
    }

    /// Whether a side has seen the whole of the other side's `file`.
    pub fn has_seen(&self, side: Side, ino: Ino, file: &File) -> Result<bool, T::Error> {
        let is_covered = file.stamps().all(|stamp| self.covers(side, stamp));
        Ok(is_covered && (file.copy.is_none() || self.tree(side).file(ino)?.is_some()))
    }

    /// A version that is news to the other side beats one that is not. Otherwise the greater wins.
    pub fn judge<V: Ord>(&self, [ours, theirs]: [&V; 2], stamp: impl Fn(&V) -> Stamp) -> Verdict {
        let is_news = [!self.covers(Side::Theirs, stamp(ours)), !self.covers(Side::Ours, stamp(theirs))];
        let winner = match (is_news[0], ours).cmp(&(is_news[1], theirs)) {
            Ordering::Less => Side::Theirs,
            _ => Side::Ours,
        };
        Verdict { winner, concurrent: is_news == [true; 2] }
    }
}
