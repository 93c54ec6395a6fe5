//! The read path.
//!
//! A read whose chunks are cached is answered on the caller's thread. Otherwise it waits for the missing ones without
//! holding a thread, and once a file's reads prove sequential, what lies ahead is fetched too.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::db::View;
use crate::extents::{self, EXTENTS_PER_STEP, Extent};
use crate::fetch::Waiter;
use crate::ranges::ensure_regular;
use crate::rows::{ChunkRow, Source};
use crate::{ChunkId, Error, Ino, Result, Volume, layout};

/// Opened chunks are kept this far, since the kernel's reads do not end where chunks do, and so that what is read
/// ahead is opened only once.
const OPENED_BYTES: usize = 48 << 20;
const OPENED_CHUNKS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const STREAMS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// A file manager reads less than this of each file to tell its type.
const PROVEN: u64 = 512 << 10;
/// The kernel's reads ahead arrive out of order by up to this much.
const JITTER: u64 = 4 << 20;
/// Two packs, so that all of their holders send at once.
const MAX_AHEAD: u64 = 32 << 20;

pub(crate) struct Readers {
    opened: Mutex<(LruCache<ChunkId, Bytes>, usize)>,
    streams: Mutex<LruCache<Ino, Stream>>,
    active: AtomicBool,
}

/// A run of reads through one file that began with a miss.
struct Stream {
    position: u64,
    read: u64,
    fetched_to: u64,
}

impl Default for Readers {
    fn default() -> Self {
        Self {
            opened: Mutex::new((LruCache::sparse(OPENED_CHUNKS), 0)),
            streams: Mutex::new(LruCache::new(STREAMS)),
            active: false.into(),
        }
    }
}

impl Readers {
    pub fn opened(&self, id: ChunkId) -> Option<Bytes> {
        self.opened.lock().0.get(&id).cloned()
    }

    pub fn remember(&self, id: ChunkId, plain: Bytes) {
        self.active.store(true, Ordering::Relaxed);
        let (chunks, bytes) = &mut *self.opened.lock();
        *bytes += plain.len();
        *bytes -= chunks.push(id, plain).map_or(0, |(_, old)| old.len());
        while *bytes > OPENED_BYTES
            && let Some((_, old)) = chunks.pop_lru()
        {
            *bytes -= old.len();
        }
    }

    /// Gives the memory back if no chunk has been opened since the last call.
    pub fn rest(&self) {
        if !self.active.swap(false, Ordering::Relaxed) {
            let (chunks, bytes) = &mut *self.opened.lock();
            chunks.clear();
            *bytes = 0;
        }
    }

    pub fn forget(&self, id: ChunkId) {
        let (chunks, bytes) = &mut *self.opened.lock();
        *bytes -= chunks.pop(&id).map_or(0, |old| old.len());
    }

    /// Notes a read, and returns the range worth fetching ahead.
    fn ahead(&self, ino: Ino, read: Range<u64>, missed: bool, most: u64) -> Option<Range<u64>> {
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
        (stream.read >= PROVEN && range.start + window / 8 <= range.end).then(|| {
            stream.fetched_to = range.end;
            range
        })
    }
}

/// The part of a chunk that a read wants, and where it goes.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub id: ChunkId,
    skip: usize,
    len: usize,
    at: usize,
}

impl Piece {
    /// For a buffer that starts at the file's `offset`.
    pub fn of(extent: &Extent, offset: u64) -> Option<Self> {
        let Source::Chunk { id, skip } = extent.source else { return None };
        Some(Self { id, skip: skip as usize, len: extent.len() as usize, at: (extent.start - offset) as usize })
    }

    pub fn copy(&self, plain: &[u8], buffer: &mut [u8]) -> Result<()> {
        let bytes = plain.get(self.skip..self.skip + self.len).ok_or_else(|| Error::damaged("an extent"))?;
        buffer[self.at..self.at + self.len].copy_from_slice(bytes);
        Ok(())
    }
}

/// A read with the cached pieces filled in.
struct Partial {
    buffer: Vec<u8>,
    missing: Vec<(Piece, ChunkRow)>,
    /// It reaches the end of the file.
    last: bool,
}

impl Volume {
    /// Reads up to `len` bytes. Calls `done` before returning if they are cached, else later on another thread.
    pub fn read_then(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        len: usize,
        done: impl FnOnce(Result<Vec<u8>>) + Send + 'static,
    ) {
        let Partial { buffer, missing, last } = match self.read_cached(ino, offset, len) {
            Ok(partial) => partial,
            Err(error) => return done(Err(error)),
        };
        let (range, missed) = (offset..offset + buffer.len() as u64, !missing.is_empty());
        let small_file = missing.first().filter(|_| last && missing.len() == 1).and_then(|(_, row)| row.location);
        if missed {
            let waiting = Arc::new(Mutex::new(Some((buffer, missing.len(), done))));
            let wanted = missing.into_iter().map(|(piece, row)| {
                let waiting = waiting.clone();
                let waiter: Waiter = Box::new(move |plain| {
                    let mut waiting = waiting.lock();
                    let Some((buffer, left, _)) = waiting.as_mut() else { return };
                    let copied = plain.and_then(|plain| piece.copy(&plain, buffer));
                    *left -= 1;
                    if (*left == 0 || copied.is_err())
                        && let Some((buffer, _, done)) = waiting.take()
                    {
                        done(copied.map(|()| buffer));
                    }
                });
                (piece.id, row, Some(waiter))
            });
            self.fetch(wanted.collect());
        } else {
            self.pace.note(buffer.len());
            done(Ok(buffer));
        }
        let fetched = match self.readers.ahead(ino, range, missed, MAX_AHEAD.min(self.cache.limit() / 4)) {
            Some(ahead) => self.prefetch(ino, ahead),
            None => small_file.map_or(Ok(()), |missed| self.fetch_neighbours(missed)),
        };
        if let Err(error) = fetched {
            tracing::debug!("cannot read ahead: {error}");
        }
    }

    /// Reads up to `len` bytes, waiting for peers if need be.
    pub fn read(self: &Arc<Self>, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>> {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.read_then(ino, offset, len, move |data| drop(sender.send(data)));
        receiver.recv().unwrap_or_else(|_| Err(Error::stopping()))
    }

    fn read_cached(&self, ino: Ino, offset: u64, len: usize) -> Result<Partial> {
        let end = offset.saturating_add(len as u64);
        // A read past the stored end needs the new size even where no write overlaps it.
        if let Some(unstored) = self.writers.unstored(ino)
            && offset < unstored.end
            && (end > unstored.start || end > self.inode(ino)?.size)
        {
            self.flush(ino)?;
        }
        let db = self.db.handle()?;
        let (mut tree, ino) = self.tree(db.live(), ino)?;
        let inode = tree.inode(ino)?;
        ensure_regular(&inode)?;
        let range = offset..end.min(inode.size).max(offset);
        let mut partial = Partial {
            buffer: vec![0; (range.end - offset) as usize],
            missing: Vec::new(),
            last: range.end == inode.size,
        };
        // Taken after the size was read, it has all the extents that the size promises.
        tree.view = db.snapshot();
        let view = &tree.view;
        extents::visit(&tree, ino, range.clone(), |extent| {
            if let Some(piece) = extent.clip(range.clone()).and_then(|extent| Piece::of(&extent, offset)) {
                match self.cached_chunk(view, piece.id)? {
                    Some(plain) => piece.copy(&plain, &mut partial.buffer)?,
                    None => partial.missing.push((piece, chunk_row(view, piece.id)?)),
                }
            }
            Ok(true)
        })?;
        Ok(partial)
    }

    fn prefetch(self: &Arc<Self>, ino: Ino, range: Range<u64>) -> Result<()> {
        let db = self.db.handle()?;
        let (tree, ino) = self.tree(db.snapshot(), ino)?;
        let mut wanted = Vec::new();
        for id in extents::overlapping(&tree, ino, range, EXTENTS_PER_STEP)?.iter().filter_map(Extent::chunk) {
            let row = chunk_row(&tree.view, id)?;
            if row.cached.is_none() {
                wanted.push((id, row, None));
            }
        }
        self.fetch(wanted);
        Ok(())
    }
}

pub(crate) fn chunk_row(view: &View<'_>, id: ChunkId) -> Result<ChunkRow> {
    view.get(&layout::chunk(id))?.ok_or_else(|| Error::damaged("the chunk index"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefetch_starts_only_once_reads_prove_sequential() {
        let readers = Readers::default();
        let step = 128 << 10;
        let read = |ino, offset| readers.ahead(Ino(ino), offset..offset + step, true, MAX_AHEAD);
        assert!((0..100).all(|file| read(file, 0).is_none()));
        assert!((0..100).all(|i| read(200, (i * 37 % 100) << 24).is_none()));
        assert!((0..100).all(|_| read(201, 0).is_none()));

        let ahead: Vec<_> = (0..400).filter_map(|i| read(202, i * step)).collect();
        assert_eq!(ahead[0].start, PROVEN);
        assert!(ahead.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!(ahead.last().unwrap().end > 400 * step + MAX_AHEAD / 2);
    }
}
