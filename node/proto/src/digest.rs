//! Summaries of which fragments one holder has of one volume, so that two sides can agree without listing them.

use std::ops::RangeInclusive;

use p2pfs_fs::PackId;
use serde::{Deserialize, Serialize};

use crate::coding::FragmentIndex;

pub const BUCKETS: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub count: u64,
    sum: u128,
}

impl Digest {
    fn of(parts: &[&[u8]]) -> Self {
        let hash = blake3::hash(&parts.concat());
        Self { count: 1, sum: u128::from_le_bytes(std::array::from_fn(|i| hash.as_bytes()[i])) }
    }

    /// One digest for a list of named ones.
    pub fn of_all<'a>(digests: impl Iterator<Item = (&'a [u8], Self)>) -> Self {
        let mut all = Self::default();
        digests.for_each(|(name, digest)| all.change(Self::of(&[name, &digest.sum.to_le_bytes()]), 1));
        all
    }

    fn change(&mut self, item: Self, by: i64) {
        self.count = self.count.saturating_add_signed(by);
        self.sum ^= item.sum;
    }
}

/// A digest of the whole, and one for each first byte of the packs' ids.
#[derive(Clone, Debug)]
pub struct Digests {
    pub whole: Digest,
    pub buckets: Vec<Digest>,
}

impl Default for Digests {
    fn default() -> Self {
        Self { whole: Digest::default(), buckets: vec![Digest::default(); BUCKETS] }
    }
}

impl Digests {
    pub fn add(&mut self, pack: PackId, index: FragmentIndex) {
        self.change(pack, index, 1);
    }

    pub fn remove(&mut self, pack: PackId, index: FragmentIndex) {
        self.change(pack, index, -1);
    }

    fn change(&mut self, pack: PackId, index: FragmentIndex, by: i64) {
        let item = Digest::of(&[&pack.0, &[index.0]]);
        self.whole.change(item, by);
        self.buckets[usize::from(pack.0[0])].change(item, by);
    }
}

/// The pack ids in a bucket.
pub fn bucket(number: u8) -> RangeInclusive<PackId> {
    let bound = |fill| PackId(std::array::from_fn(|i| if i == 0 { number } else { fill }));
    bound(0)..=bound(u8::MAX)
}
