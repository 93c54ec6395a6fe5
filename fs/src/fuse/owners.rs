//! Showing and storing owners under other numbers, as the mount options `uidmap` and `gidmap` ask.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::posix::acl;

/// A one-to-one map between the ids in a volume and those on this machine.
///
/// An id that another is shown as takes the number that was left free. So `1000:1001` also shows the volume's 1001 as
/// 1000, and no two owners ever become one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdMap(BTreeMap<u32, u32>);

impl IdMap {
    /// Takes pairs of a stored id and a local one. A pair that repeats either id of an earlier pair is left out.
    pub fn new(pairs: &[(u32, u32)]) -> Self {
        let mut map = Self::default();
        for &(stored, local) in pairs {
            if !map.0.contains_key(&stored) && map.source(local).is_none() {
                map.0.insert(stored, local);
            }
        }
        let displaced: Vec<u32> = map.0.values().copied().filter(|local| !map.0.contains_key(local)).collect();
        for id in displaced {
            let free = std::iter::successors(Some(id), |&id| map.source(id)).last().unwrap_or(id);
            map.0.insert(id, free);
        }
        map
    }

    fn source(&self, local: u32) -> Option<u32> {
        self.0.iter().find(|(_, shown)| **shown == local).map(|(stored, _)| *stored)
    }

    pub fn local(&self, stored: u32) -> u32 {
        self.0.get(&stored).copied().unwrap_or(stored)
    }

    pub fn stored(&self, local: u32) -> u32 {
        self.source(local).unwrap_or(local)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owners {
    pub users: IdMap,
    pub groups: IdMap,
}

impl Owners {
    pub fn is_identity(&self) -> bool {
        *self == Self::default()
    }

    /// An extended attribute's value with its ids passed through `convert`, if it is an ACL.
    pub(super) fn in_xattr(&self, name: &[u8], value: Vec<u8>, convert: fn(&IdMap, u32) -> u32) -> Vec<u8> {
        if self.is_identity() || ![acl::ACCESS, acl::DEFAULT].contains(&name) {
            return value;
        }
        acl::renumber(value, |user| convert(&self.users, user), |group| convert(&self.groups, group))
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn no_two_owners_become_one() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for _ in 0..1000 {
            let pairs: Vec<(u32, u32)> = (0..4).map(|_| (rng.random_range(0..7), rng.random_range(0..7))).collect();
            let map = IdMap::new(&pairs);
            assert_eq!(map.local(pairs[0].0), pairs[0].1);
            assert!((0..8).all(|id| map.stored(map.local(id)) == id && map.local(map.stored(id)) == id), "{pairs:?}");
        }
    }
}
