//! Segments: append-only files for the cached chunks of long streams, which RocksDB would write twice.
//!
//! A run of chunks is on the disk before any row names it, so a crash still keeps a prefix of the changes and needs no
//! recovery here. Whatever no row names is garbage. A run that cannot be written goes into the database instead.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use lru::LruCache;
use nix::fcntl::{FallocateFlags, fallocate};
use parking_lot::{Condvar, Mutex};

use crate::base::direct::{Aligned, Direct, PAGE};
use crate::base::{Error, Result, SegmentId, WorkQueue, disk, disk_watch};
use crate::db::{self, Sealed, SegmentAddress, Span, View, layout};

const SEGMENT_BYTES: u64 = 64 << 20;
/// A shorter run is not worth an fsync.
const MIN_RUN: usize = 256 << 10;
/// Holes are punched in whole pages, and smaller chunks would share those.
const MIN_MEAN_CHUNK: usize = 16 << 10;
/// How many runs of about 1 MiB may be queued. As many may be being written, and as many again being handed back.
const MAX_WAITING: usize = 12;
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// Sealed chunks that are written together, end to end. While a run is alive, no space of its segment is reclaimed.
pub(crate) struct Run {
    bytes: Aligned,
    chunks: Vec<(Range<usize>, u32)>,
    written: Option<(Arc<SegmentId>, u64)>,
}

impl Run {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Aligned::with_capacity(bytes), chunks: Vec::new(), written: None }
    }

    /// Takes the chunk that `add` appends, and returns its number.
    pub fn push(&mut self, add: impl FnOnce(&mut Vec<u8>)) -> usize {
        let range = self.bytes.append(add);
        self.chunks.push((range.clone(), crc32c::crc32c(&self.bytes[range])));
        self.chunks.len() - 1
    }

    pub fn get(&self, number: usize) -> Sealed<'_> {
        let (range, checksum) = self.chunks[number].clone();
        let address = self.written.as_ref().map(|(segment, offset)| SegmentAddress {
            segment: **segment,
            offset: offset + range.start as u64,
            checksum,
        });
        Sealed { bytes: &self.bytes[range], address }
    }

    pub fn suits_a_segment(&self) -> bool {
        self.bytes.len() >= MIN_RUN.max(self.chunks.len() * MIN_MEAN_CHUNK)
    }

    /// The bytes that no segment took, and that must therefore go into the database.
    pub fn unwritten_bytes(&self) -> usize {
        if self.written.is_some() { 0 } else { self.bytes.len() }
    }
}

type Done = Box<dyn FnOnce(Run) + Send>;

struct Filling {
    id: Arc<SegmentId>,
    file: Direct,
    len: u64,
}

enum Writing {
    Between,
    To(Filling),
    /// No segment will be written, because the volume is shut or its filesystem cannot punch holes.
    Never,
}

/// What is known in memory about a segment file.
#[derive(Default)]
struct Segment {
    /// The database sequence number before which no row referred to it.
    created: u64,
    /// The database sequence number of the last free that is not yet reclaimed.
    last_free: Option<u64>,
    /// This is alive while the segment is being filled, and until its runs are in the database.
    writers: Weak<SegmentId>,
}

pub(crate) struct Segments {
    dir: PathBuf,
    write_queue: WorkQueue,
    /// Hands written runs back to their callers, while the disk goes on with the next.
    completion_queue: WorkQueue,
    waiting: Mutex<Vec<(Run, Done)>>,
    taken: Condvar,
    writing: Mutex<Writing>,
    all: Mutex<HashMap<SegmentId, Segment>>,
    reading: Mutex<LruCache<SegmentId, Arc<File>>>,
}

impl Segments {
    pub fn new(database: &Path) -> io::Result<Self> {
        Ok(Self {
            dir: database.join("segments"),
            write_queue: WorkQueue::new("segments", MAX_WAITING)?,
            completion_queue: WorkQueue::new("landing", 0)?,
            waiting: Mutex::default(),
            taken: Condvar::new(),
            writing: Mutex::new(Writing::Between),
            all: Mutex::default(),
            reading: Mutex::new(LruCache::new(OPEN_FILES)),
        })
    }

    fn path(&self, id: SegmentId) -> PathBuf {
        self.dir.join(id.to_string())
    }

    /// Queues a run for the writing thread. That thread asks `sequence` for the database's sequence number.
    pub fn submit(self: &Arc<Self>, mut run: Run, done: Done, sequence: impl FnOnce() -> u64 + Send + 'static) {
        run.bytes.pad(0);
        let mut waiting = self.waiting.lock();
        self.taken.wait_while(&mut waiting, |waiting| waiting.len() >= MAX_WAITING);
        waiting.push((run, done));
        // One job takes all that wait. With one for each, the queue would fill and runs would share no sync.
        if waiting.len() == 1 {
            let segments = self.clone();
            self.write_queue.run(move || segments.write_waiting(sequence()));
        }
    }

    fn write_waiting(&self, sequence: u64) {
        let mut runs = std::mem::take(&mut *self.waiting.lock());
        self.taken.notify_all();
        let mut writing = self.writing.lock();
        if let Err(error) = disk_watch::recorded(|| self.write(&mut writing, &mut runs, sequence)) {
            tracing::debug!("cannot write to {}: {error}", self.dir.display());
            runs.iter_mut().for_each(|(run, _)| run.written = None);
        }
        drop(writing);
        self.completion_queue.run(move || runs.into_iter().for_each(|(run, done)| done(run)));
    }

    /// After a failure the segment takes no more runs, because a later fsync of it would prove nothing.
    fn write(&self, writing: &mut Writing, runs: &mut [(Run, Done)], sequence: u64) -> io::Result<()> {
        let filling = match std::mem::replace(writing, Writing::Between) {
            Writing::Between => self.begin(sequence)?,
            Writing::To(filling) => Some(filling),
            Writing::Never => None,
        };
        let Some(mut filling) = filling else {
            *writing = Writing::Never;
            return Ok(());
        };
        for (run, _) in runs {
            filling.file.write_at(&run.bytes, filling.len)?;
            run.written = Some((filling.id.clone(), filling.len));
            filling.len += run.bytes.len() as u64;
        }
        filling.file.file().sync_data()?;
        if filling.len < SEGMENT_BYTES {
            *writing = Writing::To(filling);
        }
        Ok(())
    }

    fn begin(&self, sequence: u64) -> io::Result<Option<Filling>> {
        // Names are never reused, so the rows of a file that has vanished cannot be mistaken for another file's.
        let id = Arc::new(SegmentId(rand::random()));
        let path = self.path(*id);
        disk::create_durably(&self.dir)?;
        // Whoever finds the file must also find that it has a writer.
        let mut all = self.all.lock();
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        all.insert(*id, Segment { created: sequence, last_free: Some(sequence), writers: Arc::downgrade(&id) });
        drop(all);
        match punch(&file, 0..PAGE as u64) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => return Ok(None),
            punched => punched?,
        }
        disk::sync_parent(&path)?;
        Ok(Some(Filling { id, file: Direct::new(file), len: 0 }))
    }

    /// Returns once every run that was submitted earlier has been handed back.
    pub fn wait_for_runs(&self) {
        self.write_queue.wait();
        self.completion_queue.wait();
    }

    /// Closes the files for good.
    pub fn shut(&self) {
        *self.writing.lock() = Writing::Never;
        self.reading.lock().clear();
    }

    /// Runs `swap`, which puts another directory in the place of this one, while no run is being written.
    pub fn replace<E>(&self, swap: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let mut writing = self.writing.lock();
        swap()?;
        if let Writing::To(_) = *writing {
            *writing = Writing::Between;
        }
        self.all.lock().clear();
        self.reading.lock().clear();
        Ok(())
    }

    /// Returns false for a segment that was written before the directory was replaced.
    pub fn has(&self, id: SegmentId) -> bool {
        self.all.lock().contains_key(&id)
    }

    /// Reads the bytes at an address, without verifying them.
    pub fn read(&self, address: SegmentAddress, len: u32) -> Result<Vec<u8>> {
        let known = self.reading.lock().get(&address.segment).cloned();
        let read = || {
            let file = match known {
                Some(file) => file,
                None => {
                    let file = Arc::new(File::open(self.path(address.segment))?);
                    self.reading.lock().put(address.segment, file.clone());
                    file
                }
            };
            let mut bytes = vec![0; len as usize];
            file.read_exact_at(&mut bytes, address.offset).map(|()| bytes)
        };
        disk_watch::watched(read).map_err(|error| self.failure(address.segment, error))
    }

    /// Reads a long range that is needed only once, bypassing the page cache and without verifying it.
    pub fn read_once(&self, id: SegmentId, range: Range<u64>) -> Result<Bytes> {
        let read = |file| Direct::new(file).read_at(range.start, (range.end - range.start) as usize);
        disk_watch::watched(|| File::open(self.path(id)).and_then(read)).map_err(|error| self.failure(id, error))
    }

    /// The error is never `Damaged`, which would drop the rows. A file that is missing or short may well come back.
    fn failure(&self, id: SegmentId, error: io::Error) -> Error {
        if error.raw_os_error() == Some(libc::EIO) {
            disk_watch::note_failure(&error);
        }
        Error::unreadable(&self.path(id), error)
    }

    /// Records that the database refers to less of a segment from this sequence number on.
    pub fn note_free(&self, id: SegmentId, sequence: u64) {
        self.all.lock().entry(id).or_default().last_free = Some(sequence);
    }

    /// Refuses a database whose segments are not all there, since uploads would wait for them without end.
    pub fn ensure_whole(&self, view: &View<'_>) -> Result<()> {
        let mut before = db::after(layout::SPANS);
        while let Some(last) = view.key_before(layout::SPANS, &before)? {
            let (id, offset) = layout::parse_span(&last)?;
            let (path, len) = (self.path(id), view.get(&last)?.map_or(0, |Span(len)| len));
            let end = offset.saturating_add(len.into());
            match path.metadata() {
                Ok(file) if file.len() >= end => before = layout::spans(id),
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
                _ => return Err(Error::damaged(format!("{} (it is missing or cut short)", path.display()))),
            }
        }
        Ok(())
    }

    /// Assumes that every segment has garbage. This is for when it is not known what the last writes did.
    pub fn note_free_in_all(&self, sequence: u64) -> io::Result<()> {
        // The sequence numbers of lost writes will be used again.
        self.all.lock().values_mut().for_each(|segment| segment.created = 0);
        let entries = match fs::read_dir(&self.dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            entries => entries?,
        };
        for entry in entries {
            if let Some(id) = entry?.file_name().to_str().and_then(|name| name.parse().ok()) {
                self.note_free(id, sequence);
            }
        }
        Ok(())
    }

    /// Closes the segment that is being filled, so that its space can be reclaimed. Without `force`, it does so only if
    /// the segment is known to have garbage.
    pub fn close_if_garbage(&self, force: bool) {
        let mut writing = self.writing.lock();
        if let Writing::To(filling) = &*writing
            && (force || self.all.lock().get(&filling.id).is_some_and(|it| it.last_free > Some(it.created)))
        {
            *writing = Writing::Between;
        }
    }

    /// Takes the segments that have garbage and no writer. It leaves those whose freed bytes one of these database
    /// snapshots may still read.
    pub fn take_reclaimable(&self, snapshots: &[u64]) -> Vec<SegmentId> {
        let take = |(&id, Segment { created, last_free, writers }): (&SegmentId, &mut Segment)| {
            let is_seen = |last_free: u64| snapshots.iter().any(|snapshot| (*created..last_free).contains(snapshot));
            last_free.take_if(|last_free| writers.strong_count() == 0 && !is_seen(*last_free)).map(|_| id)
        };
        self.all.lock().iter_mut().filter_map(take).collect()
    }

    /// Frees all of a segment except the ranges in `kept`, which are in order. Returns whether that freed disk space.
    pub fn clear(&self, id: SegmentId, kept: &[Range<u64>]) -> io::Result<bool> {
        let file = match File::options().write(true).open(self.path(id)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            file => file?,
        };
        if kept.is_empty() {
            self.reading.lock().pop(&id);
            fs::remove_file(self.path(id))?;
            self.all.lock().remove(&id);
            return Ok(true);
        }
        let (before, page) = (file.metadata()?, PAGE as u64);
        let starts = [0].into_iter().chain(kept.iter().map(|range| range.end.next_multiple_of(page)));
        let ends = kept.iter().map(|range| range.start / page * page).chain([before.len()]);
        match starts.zip(ends).filter(|(start, end)| start < end).try_for_each(|(start, end)| punch(&file, start..end))
        {
            // The file has been moved to a filesystem without holes, and will be deleted as a whole.
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(false),
            punched => punched.and_then(|()| Ok(file.metadata()?.blocks() < before.blocks())),
        }
    }
}

fn punch(file: &File, range: Range<u64>) -> io::Result<()> {
    let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    Ok(fallocate(file, hole, range.start as libc::off_t, (range.end - range.start) as libc::off_t)?)
}
