//! The write path.
//!
//! Each file collects consecutive writes in one dirty range. When that is long enough it is cut into chunks, which the
//! pool names and seals while the writer goes on. Batches reach the database in the order they were written, so after
//! a crash a file holds a prefix of its writes. A batch that cannot be stored stays queued, and `close` reports it.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::chunker::{self, MAX_CHUNK};
use super::rechunk::FragmentedRegions;
use super::throughput::Throughput;
use crate::base::{ChunkId, ChunkKind, Error, Ino, Keys, Result, SEAL_OVERHEAD, Time};
use crate::cache::{Capacity, ChunkCache, Run};
use crate::db::extents::{self, EXTENTS_PER_STEP, Extent, ensure_regular, file_range};
use crate::db::{ChunkRow, Source, Store, Txn, layout};

/// A dirty range is cut once it is this long.
const BATCH: usize = 1 << 20;
/// The most batches that one file has in flight. It is enough to keep the disk busy, and drops to `FEW_BATCHES` if many
/// files share the disk.
const MAX_BATCHES: usize = 28;
const FEW_BATCHES: usize = 4;
/// Beyond this much in memory, over all files, a short write is stored before its file takes the next.
const MAX_BUFFERED: u64 = 64 << 20;
/// A stream that pauses keeps its dirty range this many times as long as another writer.
const STREAM_AGE_FACTOR: u32 = 15;
/// Past this many bytes a stream goes to segments. Its `close` then waits for the disk, which that of a shorter file
/// should not.
const LONG_STREAM: u64 = 8 << 20;

/// The writes of a volume that are not yet in its database.
pub(crate) struct Writers {
    pub(super) store: Arc<Store>,
    pub(super) keys: Arc<Keys>,
    pub(super) capacity: Arc<Capacity>,
    pub(super) cache: Arc<ChunkCache>,
    throughput: Arc<Throughput>,
    files: Mutex<HashMap<Ino, Arc<Writer>>>,
    pub(super) fragmented: FragmentedRegions,
}

/// The writes that have returned and are not in the database, as `stat` must show them.
#[derive(Clone, Copy)]
pub(crate) struct Unstored {
    pub start: u64,
    pub end: u64,
    pub time: Time,
}

#[derive(Default)]
struct Writer {
    /// This mutex is also the lock on the file's contents.
    dirty: Mutex<Option<Dirty>>,
    queue: Mutex<Queue>,
    stored: Condvar,
    unstored: Mutex<Option<Unstored>>,
}

struct Dirty {
    offset: u64,
    data: Vec<u8>,
    time: Time,
    since: Instant,
    /// The bytes that have been cut from this range. Once there are any, storing the rest early would shift the chunks
    /// that follow.
    streamed: u64,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Arc<Batch>>,
    /// Some thread is storing the first batch.
    storing: bool,
    failure: Option<Error>,
}

struct Batch {
    offset: u64,
    data: Vec<u8>,
    time: Time,
    chunks: Vec<Range<usize>>,
    prepared: OnceLock<Prepared>,
}

pub(crate) struct Prepared {
    chunks: Vec<Named>,
    run: Run,
}

struct Named {
    id: ChunkId,
    range: Range<usize>,
    /// The chunk's number in the run, or `None` if the cache had it already.
    sealed: Option<usize>,
}

impl Writers {
    pub fn new(
        store: &Arc<Store>,
        keys: &Arc<Keys>,
        capacity: &Arc<Capacity>,
        cache: &Arc<ChunkCache>,
        throughput: &Arc<Throughput>,
    ) -> Self {
        Self {
            store: store.clone(),
            keys: keys.clone(),
            capacity: capacity.clone(),
            cache: cache.clone(),
            throughput: throughput.clone(),
            files: Mutex::default(),
            fragmented: FragmentedRegions::default(),
        }
    }

    pub fn unstored(&self, ino: Ino) -> Option<Unstored> {
        *self.files.lock().get(&ino)?.unstored.lock()
    }

    fn with_writer<T>(&self, ino: Ino, work: impl FnOnce(&Arc<Writer>, &mut Option<Dirty>) -> T) -> T {
        let writer = self.files.lock().entry(ino).or_default().clone();
        let outcome = work(&writer, &mut writer.dirty.lock());
        let mut files = self.files.lock();
        // With the map locked, a count of two means that no other thread has this writer or can get it.
        if Arc::strong_count(&writer) == 2 && writer.unstored.lock().is_none() {
            files.remove(&ino);
        }
        outcome
    }

    /// Accepts a write. The caller has waited for space with `wait_for_room`.
    pub fn write(self: &Arc<Self>, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.write_with_ack(ino, offset, data, || {})
    }

    /// Like `write`, and calls `ack` as soon as the write cannot fail, so that the program need not wait for the
    /// chunking.
    pub fn write_with_ack(self: &Arc<Self>, ino: Ino, offset: u64, data: &[u8], ack: impl FnOnce()) -> Result<()> {
        self.store.ensure_changeable(ino)?;
        let range = file_range(offset, data.len() as u64)?;
        if data.is_empty() {
            ack();
            return Ok(());
        }
        self.throughput.note(data.len());
        self.with_writer(ino, |writer, dirty| {
            let joins = |dirty: &Dirty| (dirty.offset..=dirty.offset + dirty.data.len() as u64).contains(&offset);
            if !dirty.as_ref().is_some_and(joins) {
                self.flush_writer(ino, writer, dirty)?;
                ensure_regular(&self.store.inode(ino)?)?;
                self.finish_truncating(ino)?;
            }
            let crowded = self.capacity.buffered_bytes() > MAX_BUFFERED / 2;
            self.wait_for_queue(ino, writer, if crowded { FEW_BATCHES } else { MAX_BATCHES } - 1)?;

            let time = Time::now();
            let open = dirty.get_or_insert_with(|| Dirty {
                offset,
                data: Vec::new(),
                time,
                since: Instant::now(),
                streamed: 0,
            });
            let at = (offset - open.offset) as usize;
            let (over, added) = data.split_at(data.len().min(open.data.len() - at));
            open.data[at..at + over.len()].copy_from_slice(over);
            open.data.extend_from_slice(added);
            open.time = time;
            let buffered = self.capacity.add_buffered(added.len() as u64);
            let mut unstored = writer.unstored.lock();
            let (start, end) = unstored.map_or((range.start, range.end), |old| (old.start, old.end.max(range.end)));
            *unstored = Some(Unstored { start, end, time });
            drop(unstored);
            ack();

            if open.data.len() >= BATCH {
                let batch = self.cut(writer, open, false);
                let (this, writer, long) = (self.clone(), writer.clone(), open.streamed > LONG_STREAM);
                self.capacity.pool().run(move || match this.prepare(&batch.data, &batch.chunks) {
                    Prepared { chunks, run } if long && run.suits_a_segment() => {
                        let again = this.clone();
                        this.cache.write_run(run, move |run| {
                            again.store_batch(ino, &writer, &batch, Prepared { chunks, run })
                        });
                    }
                    prepared => this.store_batch(ino, &writer, &batch, prepared),
                });
            } else if buffered > MAX_BUFFERED {
                // The write has been accepted either way. A failure shows at the next call.
                let _ = self.flush_writer(ino, writer, dirty);
            }
            Ok(())
        })
    }

    /// On return the file's writes survive the death of the node.
    pub fn flush(&self, ino: Ino) -> Result<()> {
        if self.unstored(ino).is_none() {
            return Ok(());
        }
        self.with_writer(ino, |writer, dirty| self.flush_writer(ino, writer, dirty))
    }

    pub fn flush_all(&self) -> Result<()> {
        self.flush_older_than(Duration::ZERO)
    }

    /// Stores the dirty ranges that open files have kept in memory for `age` or longer.
    pub fn flush_older_than(&self, age: Duration) -> Result<()> {
        let files: Vec<Ino> = self.files.lock().keys().copied().collect();
        let flush = |ino| {
            self.with_writer(ino, |writer, dirty| match dirty {
                Some(open) if open.since.elapsed() < age * if open.streamed > 0 { STREAM_AGE_FACTOR } else { 1 } => {
                    Ok(())
                }
                _ => self.flush_writer(ino, writer, dirty),
            })
        };
        files.into_iter().map(flush).fold(Ok(()), Result::and)
    }

    /// Runs `work` with all of the file's writes stored and no new ones arriving.
    pub fn with_flushed_file<T>(&self, ino: Ino, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.with_writer(ino, |writer, dirty| {
            self.flush_writer(ino, writer, dirty)?;
            self.finish_truncating(ino)?;
            work()
        })
    }

    fn flush_writer(&self, ino: Ino, writer: &Writer, dirty: &mut Option<Dirty>) -> Result<()> {
        if let Some(mut open) = dirty.take().filter(|open| !open.data.is_empty()) {
            // Doing the last batch here saves a small file two hops between threads.
            let batch = self.cut(writer, &mut open, true);
            self.store_batch(ino, writer, &batch, self.prepare(&batch.data, &batch.chunks));
        }
        self.wait_for_queue(ino, writer, 0)?;
        *writer.unstored.lock() = None;
        Ok(())
    }

    /// Moves the whole chunks of a dirty range to the queue.
    fn cut(&self, writer: &Writer, open: &mut Dirty, complete: bool) -> Arc<Batch> {
        let chunks = chunker::cut(self.keys.chunker_seed, &open.data, complete);
        let len = chunks.last().map_or(0, |chunk| chunk.end);
        let mut rest = Vec::with_capacity(if complete { 0 } else { BATCH + MAX_CHUNK });
        rest.extend_from_slice(&open.data[len..]);
        let mut data = std::mem::replace(&mut open.data, rest);
        data.truncate(len);
        let batch = Arc::new(Batch { offset: open.offset, data, time: open.time, chunks, prepared: OnceLock::new() });
        open.offset += len as u64;
        (open.since, open.streamed) = (Instant::now(), open.streamed + len as u64);
        writer.queue.lock().batches.push_back(batch.clone());
        batch
    }

    fn store_batch(&self, ino: Ino, writer: &Writer, batch: &Batch, prepared: Prepared) {
        batch.prepared.get_or_init(|| prepared);
        self.store_ready(ino, writer, &mut writer.queue.lock());
    }

    /// Stores the prepared batches at the front of the queue, unless another thread is doing so.
    fn store_ready(&self, ino: Ino, writer: &Writer, queue: &mut MutexGuard<'_, Queue>) {
        while !queue.storing && queue.failure.is_none() {
            let Some(batch) = queue.batches.front().cloned() else { break };
            let Some(prepared) = batch.prepared.get() else { break };
            queue.storing = true;
            let stored = MutexGuard::unlocked(queue, || {
                let mut txn = self.store.txn_for(prepared.run.unwritten_bytes())?;
                self.store_range(&mut txn, ino, batch.offset, &batch.data, prepared)?;
                let inode = txn.inode(ino)?;
                inode.modified = batch.time;
                inode.changed = inode.changed.max(batch.time);
                txn.commit()
            });
            queue.storing = false;
            match stored {
                // A deleted file no longer needs its writes.
                Ok(()) | Err(Error::NotFound) => {
                    queue.batches.pop_front();
                    self.capacity.remove_buffered(batch.data.len() as u64);
                    self.fragmented.note(ino, batch.offset, batch.data.len());
                }
                Err(error) => queue.failure = Some(error),
            }
            writer.stored.notify_all();
        }
    }

    /// Waits until at most `most` batches are queued. After a failure it tries once more, and reports the next.
    fn wait_for_queue(&self, ino: Ino, writer: &Writer, most: usize) -> Result<()> {
        let mut queue = writer.queue.lock();
        if queue.failure.take().is_some() {
            self.store_ready(ino, writer, &mut queue);
        }
        while queue.failure.is_none() && queue.batches.len() > most {
            writer.stored.wait(&mut queue);
        }
        queue.failure.clone().map_or(Ok(()), Err)
    }

    pub(super) fn prepare(&self, data: &[u8], chunks: &[Range<usize>]) -> Prepared {
        let db = self.store.handle().ok();
        let (mut run, mut incompressible) = (Run::with_capacity(data.len() + chunks.len() * SEAL_OVERHEAD), false);
        let prepare = |range: &Range<usize>| {
            let plain = &data[range.clone()];
            let id = self.keys.chunk_id(ChunkKind::Data, plain);
            let row: Option<ChunkRow> = db.as_ref().and_then(|db| db.live().get(&layout::chunk(id)).ok()?);
            let seal = || run.push(|out| self.keys.seal_onto(out, incompressible, &id.0, plain));
            let sealed = row.is_none_or(|row| row.cached.is_none()).then(seal);
            incompressible = sealed.is_some_and(|number| run.get(number).bytes.len() == plain.len() + SEAL_OVERHEAD);
            Named { id, range: range.clone(), sealed }
        };
        Prepared { chunks: chunks.iter().map(prepare).collect(), run }
    }

    /// Replaces the file's bytes at `offset` with `data`, which `chunks` covers.
    pub(super) fn store_range(
        &self,
        txn: &mut Txn<'_>,
        ino: Ino,
        offset: u64,
        data: &[u8],
        Prepared { chunks, run }: &Prepared,
    ) -> Result<()> {
        let end = offset + data.len() as u64;
        extents::clear(txn, ino, offset..end, usize::MAX)?;
        for Named { id, range, sealed } in chunks {
            self.cache.keep_chunk(
                txn,
                *id,
                ChunkKind::Data,
                &data[range.clone()],
                sealed.map(|number| run.get(number)),
            )?;
            let (start, end) = (offset + range.start as u64, offset + range.end as u64);
            extents::add(txn, ino, Extent { start, end, source: Source::Chunk { id: *id, skip: 0 } })?;
        }
        let inode = txn.inode(ino)?;
        inode.size = inode.size.max(end);
        Ok(())
    }

    /// The caller holds the file's writer.
    pub fn finish_truncating(&self, ino: Ino) -> Result<()> {
        let mut from = 0;
        while self.store.inode(ino)?.truncating {
            let mut txn = self.store.txn()?;
            let size = txn.inode(ino)?.size;
            from = extents::clear(&mut txn, ino, size.max(from)..u64::MAX, EXTENTS_PER_STEP)?;
            txn.inode(ino)?.truncating = from < u64::MAX;
            txn.commit()?;
        }
        Ok(())
    }
}
