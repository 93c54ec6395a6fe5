//! The numbers by which the kernel knows directories that a merge has joined with others.
//!
//! Where two writers have each made a directory of one name, only one of the two inodes survives. A program here may be
//! working in the other. So the two swap the numbers that the kernel sees, until the volume is unmounted.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::base::{Ino, Time};

/// Beyond this many, a program in a joined directory has to enter it again.
const MAX_ALIASES: usize = 65_536;

/// A permutation of the inode numbers, so no two inodes ever share one, even if a later merge brings a directory back.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Aliases {
    /// The inode that each of the kernel's numbers means.
    inodes: HashMap<Ino, Ino>,
    /// Each inode's number, and the time of birth by which the kernel tells that it is still the same directory.
    numbers: HashMap<Ino, (Ino, Time)>,
    swaps: u64,
}

impl Aliases {
    pub fn inode(&self, number: Ino) -> Ino {
        self.inodes.get(&number).copied().unwrap_or(number)
    }

    pub fn alias(&self, ino: Ino) -> Option<(Ino, Time)> {
        self.numbers.get(&ino).copied()
    }

    pub fn swaps(&self) -> u64 {
        self.swaps
    }

    /// Swaps the numbers of two inodes, each given with its time of birth. Returns false if there is no room.
    pub(super) fn swap(&mut self, one: (Ino, Time), other: (Ino, Time)) -> bool {
        if self.numbers.len() >= MAX_ALIASES {
            return false;
        }
        let known = [other, one].map(|own| self.alias(own.0).unwrap_or(own));
        for (ino, (number, born)) in [one.0, other.0].into_iter().zip(known) {
            self.numbers.insert(ino, (number, born));
            self.inodes.insert(number, ino);
        }
        self.swaps += 1;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_follows_its_directory_through_several_joins_and_none_is_shared() {
        let born = |ino| (Ino(ino), Time { seconds: ino as i64, nanos: 0 });
        let mut aliases = Aliases::default();
        assert!(aliases.swap(born(2), born(3)) && aliases.swap(born(3), born(4)));
        assert_eq!((aliases.inode(Ino(2)), aliases.alias(Ino(4))), (Ino(4), Some(born(2))));
        for ino in (1..6).map(Ino) {
            assert_eq!(aliases.inode(aliases.alias(ino).map_or(ino, |(number, _)| number)), ino);
        }
    }
}
