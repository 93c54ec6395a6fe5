//! Cutting a pack into fragments, and the hashes by which anyone can verify any range of one.

use bytes::Bytes;

use crate::coding::{Coder, FragmentIndex};
use crate::identity::Hash;

/// The unit of hashing, and so of reading from a holder.
pub const BLOCK: usize = 64 << 10;

pub fn block_hashes(fragment: &[u8]) -> Vec<Hash> {
    fragment.chunks(BLOCK).map(Hash::of).collect()
}

/// A fragment's root is that of its blocks' hashes, and a pack's that of its data fragments' roots.
pub fn root(hashes: &[Hash]) -> Hash {
    let mut hasher = blake3::Hasher::new_derive_key("p2pfs 1 list of hashes");
    for hash in hashes {
        hasher.update(&hash.0);
    }
    Hash(hasher.finalize().into())
}

/// Whether `bytes` are the blocks from `first` on of the fragment with these hashes.
pub fn blocks_match(hashes: &[Hash], first: usize, bytes: &[u8]) -> bool {
    bytes.chunks(BLOCK).enumerate().all(|(number, block)| hashes.get(first + number) == Some(&Hash::of(block)))
}

/// A whole pack in memory, as its k data fragments.
pub struct WholePack {
    bytes: Bytes,
    len: usize,
    roots: Vec<Hash>,
}

impl WholePack {
    /// Zeros fill the last fragment.
    pub fn new(mut bytes: Vec<u8>, data: usize) -> Self {
        let len = bytes.len();
        let fragment_len = len.div_ceil(data).max(1);
        bytes.resize(fragment_len * data, 0);
        let roots = bytes.chunks(fragment_len).map(|fragment| root(&block_hashes(fragment))).collect();
        Self { bytes: bytes.into(), len, roots }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub fn hash(&self) -> Hash {
        root(&self.roots)
    }

    /// The fragment and its root.
    pub fn fragment(&self, index: FragmentIndex) -> (Bytes, Hash) {
        let data = self.roots.len();
        let len = self.bytes.len() / data;
        // With k = 1 every fragment is a copy.
        let place = if data == 1 { 0 } else { usize::from(index.0) };
        if let Some(&root) = self.roots.get(place) {
            return (self.bytes.slice(place * len..(place + 1) * len), root);
        }
        let parity = Coder::of(data).encode(index, &self.bytes.chunks(len).collect::<Vec<_>>());
        let root = root(&block_hashes(&parity));
        (parity.into(), root)
    }
}
