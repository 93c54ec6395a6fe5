//! The erasure code: systematic Reed-Solomon over GF(256), on any range of a fragment and for any index.
//!
//! The library gives coefficients, by coding unit vectors, and multiplies slices. So making fragment 200 costs no more
//! than making fragment 5.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use p2pfs_policy::Code;
use parking_lot::Mutex;
use reed_solomon_erasure::{Field, ReedSolomon, galois_8};
use serde::{Deserialize, Serialize};

/// The field has room for this many fragments of one pack.
const INDICES: usize = 256;
pub const MAX_DATA: usize = 64;
/// Half of the indices, so that repairs have fresh ones to draw from.
pub const MAX_FRAGMENTS: usize = 128;
/// The output is summed in pieces that stay in the CPU's cache.
const PIECE: usize = 32 << 10;

pub fn is_usable(code: Code) -> bool {
    (1..=MAX_DATA).contains(&code.data) && (code.data..=MAX_FRAGMENTS).contains(&code.fragments)
}

/// Which of a pack's fragments. The first k are the pack itself, cut in k.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FragmentIndex(pub u8);

/// The library's C code is built for Haswell, and would die on an older CPU.
static SIMD: LazyLock<bool> = LazyLock::new(|| {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2") && is_x86_feature_detected!("fma");
    #[cfg(not(target_arch = "x86_64"))]
    true
});

/// The library's field without its SIMD code.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
struct Portable;

impl Field for Portable {
    const ORDER: usize = INDICES;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        galois_8::add(a, b)
    }

    fn mul(a: u8, b: u8) -> u8 {
        galois_8::mul(a, b)
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(a: u8, n: usize) -> u8 {
        galois_8::exp(a, n)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(n: usize) -> u8 {
        n as u8
    }
}

/// The code for one k.
pub struct Coder {
    code: ReedSolomon<Portable>,
    /// For each index, what to multiply the k data fragments by.
    rows: Vec<Vec<u8>>,
}

impl Coder {
    /// `data` is from 1 to [`MAX_DATA`].
    pub fn of(data: usize) -> Arc<Self> {
        static CODERS: LazyLock<Mutex<HashMap<usize, Arc<Coder>>>> = LazyLock::new(Mutex::default);
        let data = data.clamp(1, MAX_DATA);
        let make = || {
            let code = ReedSolomon::new(data, INDICES - data).expect("k is within the field");
            let mut rows: Vec<_> = (0..INDICES).map(|index| unit(data, index)).collect();
            code.encode(&mut rows).expect("the rows have the code's shape");
            Arc::new(Self { code, rows })
        };
        CODERS.lock().entry(data).or_insert_with(make).clone()
    }

    /// Makes fragment `index` from the k data fragments.
    pub fn encode(&self, index: FragmentIndex, data: &[&[u8]]) -> Vec<u8> {
        combine(&self.rows[usize::from(index.0)], data, *SIMD)
    }

    /// Rebuilds the `wanted` data fragments from k distinct fragments of one length, or from the same range of each.
    pub fn decode(&self, have: &[(FragmentIndex, &[u8])], wanted: impl Iterator<Item = usize>) -> Option<Vec<Vec<u8>>> {
        let len = have.first()?.1.len();
        if have.len() != self.code.data_shard_count() || have.iter().any(|(_, bytes)| bytes.len() != len) {
            return None;
        }
        let mut rows = vec![None; INDICES];
        for (place, (index, _)) in have.iter().enumerate() {
            rows[usize::from(index.0)] = Some(unit(have.len(), place));
        }
        self.code.reconstruct_data(&mut rows).ok()?;
        let inputs: Vec<&[u8]> = have.iter().map(|(_, bytes)| *bytes).collect();
        wanted.map(|index| Some(combine(rows.get(index)?.as_ref()?, &inputs, *SIMD))).collect()
    }
}

fn unit(len: usize, one_at: usize) -> Vec<u8> {
    (0..len).map(|place| u8::from(place == one_at)).collect()
}

fn combine(factors: &[u8], inputs: &[&[u8]], simd: bool) -> Vec<u8> {
    let mut out = vec![0; inputs.first().map_or(0, |input| input.len())];
    let multiply_add = if simd { galois_8::mul_slice_xor } else { Portable::mul_slice_add };
    for (number, piece) in out.chunks_mut(PIECE).enumerate() {
        for (&factor, input) in factors.iter().zip(inputs).filter(|(factor, _)| **factor != 0) {
            multiply_add(factor, &input[number * PIECE..][..piece.len()], piece);
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use rand::seq::IteratorRandom;
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn data(k: usize, rng: &mut ChaCha8Rng) -> Vec<Vec<u8>> {
        let fragment = |_| {
            let mut bytes = vec![0; PIECE + 77];
            rng.fill_bytes(&mut bytes);
            bytes
        };
        (0..k).map(fragment).collect()
    }

    fn slices(fragments: &[Vec<u8>]) -> Vec<&[u8]> {
        fragments.iter().map(Vec::as_slice).collect()
    }

    #[test]
    fn any_k_of_the_256_fragments_give_the_data_back() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for k in [1, 2, 4, 8, 13, MAX_DATA] {
            let (coder, data) = (Coder::of(k), data(k, &mut rng));
            for most in [k + 2, INDICES] {
                let indices = (0..most).sample(&mut rng, k).into_iter().map(|index| FragmentIndex(index as u8));
                let made: Vec<_> = indices.map(|index| (index, coder.encode(index, &slices(&data)))).collect();
                let have: Vec<_> = made.iter().map(|(index, bytes)| (*index, bytes.as_slice())).collect();
                assert_eq!(coder.decode(&have, 0..k).unwrap(), data);
                assert_eq!(coder.decode(&have[1..], 0..k), None);
            }
        }
    }

    #[test]
    fn a_parity_fragment_is_the_same_for_every_n() {
        let data = data(4, &mut ChaCha8Rng::seed_from_u64(2));
        for n in [5, 6, 32] {
            let mut all = data.clone();
            all.resize(n, vec![0; data[0].len()]);
            ReedSolomon::<Portable>::new(4, n - 4).unwrap().encode(&mut all).unwrap();
            for (index, expected) in all.iter().enumerate() {
                assert_eq!(&Coder::of(4).encode(FragmentIndex(index as u8), &slices(&data)), expected);
            }
        }
    }

    /// Stored fragments depend on these rows. If a new version of the library changes them, do not upgrade.
    #[test]
    fn the_parity_rows_are_the_stored_format_s() {
        assert_eq!(Coder::of(4).rows[4..6], [[27, 28, 18, 20], [28, 27, 20, 18]]);
        assert!(Coder::of(1).rows.iter().all(|row| row == &[1]));
    }

    #[test]
    fn the_portable_path_gives_the_same_bytes() {
        let data = data(4, &mut ChaCha8Rng::seed_from_u64(3));
        for row in &Coder::of(4).rows {
            assert_eq!(combine(row, &slices(&data), false), combine(row, &slices(&data), *SIMD));
        }
    }
}
