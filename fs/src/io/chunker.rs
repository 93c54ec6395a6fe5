//! Content-defined chunk boundaries.

use std::ops::Range;

use fastcdc::v2020::{FastCDC, Normalization};

/// The smallest chunk. Few boundaries would fall below it anyway, and the bytes before it are not scanned.
const MIN_CHUNK: usize = 64 << 10;
const AVERAGE_CHUNK: usize = 128 << 10;
/// The largest chunk. A read that has to decode around a missing holder fetches k times this.
pub(crate) const MAX_CHUNK: usize = 256 << 10;

/// Cuts `data` into chunks. Unless it is `complete`, the last piece is left out, since more bytes may move its end.
pub(crate) fn cut(seed: u64, data: &[u8], complete: bool) -> Vec<Range<usize>> {
    if complete && data.len() <= MIN_CHUNK {
        return Vec::from_iter((!data.is_empty()).then_some(0..data.len()));
    }
    let chunker = FastCDC::with_level_and_seed(data, MIN_CHUNK, AVERAGE_CHUNK, MAX_CHUNK, Normalization::Level2, seed);
    let mut chunks = Vec::new();
    let mut start = 0;
    // Stopping a whole chunk early means that no byte is scanned twice.
    while data.len() - start >= if complete { 1 } else { MAX_CHUNK } {
        let (_, end) = chunker.cut(start, data.len() - start);
        chunks.push(start..end);
        start = end;
    }
    chunks
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn boundaries_do_not_depend_on_how_the_bytes_arrived() {
        let mut data = vec![0; 5_000_001];
        rand_chacha::ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut data);
        let whole: Vec<usize> = cut(9, &data, true).iter().map(|chunk| chunk.end).collect();
        let mut streamed = Vec::new();
        for arrived in (0..data.len()).step_by(333_333).chain([data.len()]) {
            let done = streamed.last().copied().unwrap_or(0);
            streamed.extend(cut(9, &data[done..arrived], arrived == data.len()).iter().map(|chunk| done + chunk.end));
        }
        assert_eq!(streamed, whole);
        assert_eq!(whole.last(), Some(&data.len()));
    }
}
