//! Detecting that a file is read in order, and choosing how far ahead to fetch.
//!
//! Fetching ahead wastes bandwidth unless the reads go on, so it starts late and its window grows with what has been
//! read.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;

use crate::base::Ino;

const STREAMS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Reading ahead starts after this many bytes in order. A file manager reads less of each file to tell its type.
const THRESHOLD: u64 = 512 << 10;
/// The kernel's reads ahead arrive out of order by up to this much.
const JITTER: u64 = 4 << 20;
/// The largest window is two packs, so that all of their holders send at once.
pub(super) const MAX_AHEAD: u64 = 32 << 20;

pub(crate) struct ReadAhead {
    streams: Mutex<LruCache<Ino, Stream>>,
}

/// A run of reads through one file that began with a miss.
struct Stream {
    position: u64,
    read: u64,
    fetched_to: u64,
}

impl Default for ReadAhead {
    fn default() -> Self {
        Self { streams: Mutex::new(LruCache::new(STREAMS)) }
    }
}

impl ReadAhead {
    /// Notes a read, and returns the range worth fetching ahead.
    pub fn window(&self, ino: Ino, read: Range<u64>, missed: bool, most: u64) -> Option<Range<u64>> {
        let mut streams = self.streams.lock();
        let len = read.end - read.start;
        let follows = |stream: &&mut Stream| read.start.abs_diff(stream.position) <= (stream.read * 2).min(JITTER);
        let Some(stream) = streams.get_mut(&ino).filter(follows) else {
            if missed {
                streams.put(ino, Stream { position: read.end, read: len, fetched_to: 0 });
            }
            return None;
        };
        // Only reads that move on count: the same few pages read again and again are no stream.
        stream.read += len.min(read.end.saturating_sub(stream.position));
        stream.position = stream.position.max(read.end);
        let window = (stream.read * 4).min(most);
        let range = stream.fetched_to.max(stream.position)..stream.position + window;
        (stream.read >= THRESHOLD && range.start + window / 8 <= range.end).then(|| {
            stream.fetched_to = range.end;
            range
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefetch_starts_only_once_reads_prove_sequential() {
        let read_ahead = ReadAhead::default();
        let step = 128 << 10;
        let read = |ino, offset| read_ahead.window(Ino(ino), offset..offset + step, true, MAX_AHEAD);
        assert!((0..100).all(|file| read(file, 0).is_none()));
        assert!((0..100).all(|i| read(200, (i * 37 % 100) << 24).is_none()));
        assert!((0..100).all(|_| read(201, 0).is_none()));

        let ahead: Vec<_> = (0..400).filter_map(|i| read(202, i * step)).collect();
        assert_eq!(ahead[0].start, THRESHOLD);
        assert!(ahead.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!(ahead.last().unwrap().end > 400 * step + MAX_AHEAD / 2);
    }
}
