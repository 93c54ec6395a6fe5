//! The read path.
//!
//! A read whose chunks are cached is answered on the caller's thread. Otherwise it waits for the missing ones without
//! holding a thread. Once a file's reads prove sequential, the chunks ahead are prefetched too.

use std::ops::Range;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use parking_lot::Mutex;

use super::read_ahead::{MAX_AHEAD, ReadAhead};
use super::small_files::SmallFilePrefetch;
use super::throughput::Throughput;
use super::write::Writers;
use crate::base::{ChunkId, Error, Ino, Result};
use crate::cache::{Capacity, ChunkCache, Fetcher, Waiter};
use crate::db::extents::{self, EXTENTS_PER_STEP, Extent, ensure_regular};
use crate::db::{ChunkRow, Source, Store, chunk_row};
use crate::tree::Trees;

/// Decrypting this much takes about as long as a program takes to wake up, so little is lost if it never reads.
const WORTH_DECRYPTING_EARLY: u64 = 32 << 10;

pub(crate) struct Readers {
    pub(super) store: Arc<Store>,
    pub(super) capacity: Arc<Capacity>,
    cache: Arc<ChunkCache>,
    pub(super) fetcher: Arc<Fetcher>,
    trees: Arc<Trees>,
    throughput: Arc<Throughput>,
    writers: Arc<Writers>,
    read_ahead: ReadAhead,
    pub(super) small_files: SmallFilePrefetch,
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
    /// The piece of `extent` for a buffer that starts at the file's `offset`.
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

/// The pieces of a read that are here so far. Its buffer is made only once all are, since many reads may wait at once.
struct Pieces {
    len: usize,
    found: Vec<(Piece, Bytes)>,
}

impl Pieces {
    fn join(self) -> Result<Vec<u8>> {
        let mut buffer = vec![0; self.len];
        self.found.iter().try_for_each(|(piece, plain)| piece.copy(plain, &mut buffer))?;
        Ok(buffer)
    }

    /// Keeps a piece without the rest of its chunk, which may be far larger.
    fn add(&mut self, piece: Piece, plain: Bytes) -> Result<()> {
        let bytes = plain.get(piece.skip..piece.skip + piece.len).ok_or_else(|| Error::damaged("an extent"))?;
        self.found.push(match piece.len < plain.len() / 4 {
            true => (Piece { skip: 0, ..piece }, Bytes::copy_from_slice(bytes)),
            false => (piece, plain),
        });
        Ok(())
    }
}

/// A read after the cache has been searched.
struct Partial {
    pieces: Pieces,
    missing: Vec<(Piece, ChunkRow)>,
    /// It reaches the end of the file.
    last: bool,
}

impl Readers {
    pub fn new(
        store: &Arc<Store>,
        capacity: &Arc<Capacity>,
        cache: &Arc<ChunkCache>,
        fetcher: &Arc<Fetcher>,
        trees: &Arc<Trees>,
        throughput: &Arc<Throughput>,
        writers: &Arc<Writers>,
    ) -> Self {
        Self {
            store: store.clone(),
            capacity: capacity.clone(),
            cache: cache.clone(),
            fetcher: fetcher.clone(),
            trees: trees.clone(),
            throughput: throughput.clone(),
            writers: writers.clone(),
            read_ahead: ReadAhead::default(),
            small_files: SmallFilePrefetch::default(),
        }
    }

    /// Reads up to `len` bytes. Calls `done` before returning if they are cached, else later on another thread.
    pub fn read_then(&self, ino: Ino, offset: u64, len: usize, done: impl FnOnce(Result<Vec<u8>>) + Send + 'static) {
        let Partial { pieces, missing, last } = match self.read_cached(ino, offset, len) {
            Ok(partial) => partial,
            Err(error) => return done(Err(error)),
        };
        let (range, missed) = (offset..offset + pieces.len as u64, !missing.is_empty());
        let small_file = missing.first().filter(|_| last && missing.len() == 1).and_then(|(_, row)| row.location);
        if missed {
            let waiting = Arc::new(Mutex::new(Some((pieces, missing.len(), done))));
            let wanted = missing.into_iter().map(|(piece, row)| {
                let waiting = waiting.clone();
                let waiter: Waiter = Box::new(move |plain| {
                    let mut waiting = waiting.lock();
                    let Some((pieces, left, _)) = waiting.as_mut() else { return };
                    let copied = plain.and_then(|plain| pieces.add(piece, plain));
                    *left -= 1;
                    if (*left == 0 || copied.is_err())
                        && let Some((pieces, _, done)) = waiting.take()
                    {
                        done(copied.and_then(|()| pieces.join()));
                    }
                });
                (piece.id, row, Some(waiter))
            });
            self.fetcher.fetch(wanted.collect());
        } else {
            self.throughput.note(pieces.len);
            done(pieces.join());
        }
        let fetched = match self.read_ahead.window(ino, range, missed, MAX_AHEAD.min(self.capacity.limit() / 4)) {
            Some(ahead) => self.prefetch(ino, ahead),
            None => small_file.map_or(Ok(()), |missed| self.prefetch_small_files(missed)),
        };
        if let Err(error) = fetched {
            tracing::debug!("cannot read ahead: {error}");
        }
    }

    /// Reads up to `len` bytes, waiting for peers if need be.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>> {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.read_then(ino, offset, len, move |data| drop(sender.send(data)));
        receiver.recv().unwrap_or_else(|_| Err(Error::stopping()))
    }

    /// Decrypts what the cache has of a small file, ahead of its first read. It fetches nothing.
    pub fn expect_read(&self, ino: Ino) {
        let is_small = self.store.inode(ino).is_ok_and(|inode| inode.size <= WORTH_DECRYPTING_EARLY);
        if is_small && self.writers.unstored(ino).is_none() {
            // The read itself reports a failure.
            let _ = self.read_cached(ino, 0, WORTH_DECRYPTING_EARLY as usize);
        }
    }

    fn read_cached(&self, ino: Ino, offset: u64, len: usize) -> Result<Partial> {
        let end = offset.saturating_add(len as u64);
        // A read past the stored end needs the new size even where no write overlaps it.
        if let Some(unstored) = self.writers.unstored(ino)
            && offset < unstored.end
            && (end > unstored.start || end > self.store.inode(ino)?.size)
        {
            self.writers.flush(ino)?;
        }
        let db = self.store.handle()?;
        let (mut tree, ino) = self.trees.tree(db.live(), ino)?;
        let inode = tree.inode(ino)?;
        ensure_regular(&inode)?;
        let range = offset..end.min(inode.size).max(offset);
        let mut partial = Partial {
            pieces: Pieces { len: (range.end - offset) as usize, found: Vec::new() },
            missing: Vec::new(),
            last: range.end == inode.size,
        };
        // The snapshot is taken after the size was read, so it has all the extents that the size promises.
        tree.view = db.snapshot();
        let view = &tree.view;
        extents::visit(&tree, ino, range.clone(), |extent| {
            if let Some(piece) = extent.clip(range.clone()).and_then(|extent| Piece::of(&extent, offset)) {
                match self.cache.cached_chunk(view, piece.id)? {
                    Some(plain) => partial.pieces.add(piece, plain)?,
                    None => partial.missing.push((piece, chunk_row(view, piece.id)?)),
                }
            }
            Ok(true)
        })?;
        Ok(partial)
    }

    fn prefetch(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let db = self.store.handle()?;
        let (tree, ino) = self.trees.tree(db.snapshot(), ino)?;
        let mut wanted = Vec::new();
        for id in extents::overlapping(&tree, ino, range, EXTENTS_PER_STEP)?.iter().filter_map(Extent::chunk) {
            let row = chunk_row(&tree.view, id)?;
            if row.cached.is_none() {
                wanted.push((id, row, None));
            }
        }
        self.fetcher.fetch(wanted);
        Ok(())
    }
}
