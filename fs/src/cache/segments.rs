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
use crate::base::{Error, Result, SegmentId, WorkQueue, disk};
use crate::db::{self, Sealed, SegmentAddress, Span, View, layout};

const SEGMENT_BYTES: u64 = 64 << 20;
/// Less is not worth a sync.
const MIN_RUN: usize = 256 << 10;
/// Space comes back in whole pages, which smaller chunks would share.
const MIN_MEAN_CHUNK: usize = 16 << 10;
/// Runs of about 1 MiB that may wait, while as many are written and as many again are handed back.
const MAX_WAITING: usize = 12;
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// Sealed chunks, end to end. While a run lives, its segment is not cleared.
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
        let place = self.written.as_ref().map(|(segment, offset)| SegmentAddress {
            segment: **segment,
            offset: offset + range.start as u64,
            checksum,
        });
        Sealed { bytes: &self.bytes[range], place }
    }

    pub fn suits_a_segment(&self) -> bool {
        self.bytes.len() >= MIN_RUN.max(self.chunks.len() * MIN_MEAN_CHUNK)
    }

    /// How much of it the database has to take.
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
    /// The volume is shut, or its filesystem cannot free a part of a file.
    Never,
}

/// Its times are sequence numbers of the database.
#[derive(Default)]
struct Segment {
    /// No row named it before this.
    begun: u64,
    /// If it may have bytes that no row names: when a row last let go of some.
    loosened: Option<u64>,
    /// Alive while it is filled, and until its runs are in the database.
    writers: Weak<SegmentId>,
}

pub(crate) struct Segments {
    dir: PathBuf,
    lane: WorkQueue,
    /// Hands written runs back, while the disk goes on with the next.
    landing: WorkQueue,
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
            lane: WorkQueue::new("segments", MAX_WAITING)?,
            landing: WorkQueue::new("landing", 0)?,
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
            self.lane.run(move || segments.write_waiting(sequence()));
        }
    }

    fn write_waiting(&self, sequence: u64) {
        let mut runs = std::mem::take(&mut *self.waiting.lock());
        self.taken.notify_all();
        let mut writing = self.writing.lock();
        if let Err(error) = self.write(&mut writing, &mut runs, sequence) {
            tracing::debug!("cannot write to {}: {error}", self.dir.display());
            runs.iter_mut().for_each(|(run, _)| run.written = None);
        }
        drop(writing);
        self.landing.run(move || runs.into_iter().for_each(|(run, done)| done(run)));
    }

    /// After a failure the segment takes no more, since a later sync of it would prove nothing.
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
        // No name comes twice, so the rows of a file that has vanished are never taken for another's.
        let id = Arc::new(SegmentId(rand::random()));
        let path = self.path(*id);
        disk::create_durably(&self.dir)?;
        // Whoever finds the file must also find that it has a writer.
        let mut all = self.all.lock();
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        all.insert(*id, Segment { begun: sequence, loosened: Some(sequence), writers: Arc::downgrade(&id) });
        drop(all);
        match punch(&file, 0..PAGE as u64) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => return Ok(None),
            punched => punched?,
        }
        disk::sync_parent(&path)?;
        Ok(Some(Filling { id, file: Direct::new(file), len: 0 }))
    }

    /// Returns once every run that was handed in before is done with.
    pub fn wait_for_runs(&self) {
        self.lane.wait();
        self.landing.wait();
    }

    /// Lets go of the files for good.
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

    /// False for a segment that was written before the directory was replaced.
    pub fn has(&self, id: SegmentId) -> bool {
        self.all.lock().contains_key(&id)
    }

    /// The bytes at a place, unchecked.
    pub fn read(&self, place: SegmentAddress, len: u32) -> Result<Vec<u8>> {
        let known = self.reading.lock().get(&place.segment).cloned();
        let read = || {
            let file = match known {
                Some(file) => file,
                None => {
                    let file = Arc::new(File::open(self.path(place.segment))?);
                    self.reading.lock().put(place.segment, file.clone());
                    file
                }
            };
            let mut bytes = vec![0; len as usize];
            file.read_exact_at(&mut bytes, place.offset).map(|()| bytes)
        };
        read().map_err(|error| self.failure(place.segment, error))
    }

    /// A long range that is wanted only once, unchecked.
    pub fn read_once(&self, id: SegmentId, range: Range<u64>) -> Result<Bytes> {
        File::open(self.path(id))
            .and_then(|file| Direct::new(file).read_at(range.start, (range.end - range.start) as usize))
            .map_err(|error| self.failure(id, error))
    }

    /// Never damage, which would drop the rows: a file that is missing or short may well come back.
    fn failure(&self, id: SegmentId, error: io::Error) -> Error {
        Error::unreadable(&self.path(id), error)
    }

    /// Notes that the database, from this sequence number on, names less of a segment.
    pub fn note_free(&self, id: SegmentId, sequence: u64) {
        self.all.lock().entry(id).or_default().loosened = Some(sequence);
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

    /// For when it is not known what the last writes did.
    pub fn note_free_in_all(&self, sequence: u64) -> io::Result<()> {
        // The numbers of lost writes come again.
        self.all.lock().values_mut().for_each(|segment| segment.begun = 0);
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

    /// Ends the segment that is being filled, if it is known to have garbage or `anyway`, so that it can be cleared.
    pub fn close_if_garbage(&self, anyway: bool) {
        let mut writing = self.writing.lock();
        if let Writing::To(filling) = &*writing
            && (anyway || self.all.lock().get(&filling.id).is_some_and(|it| it.loosened > Some(it.begun)))
        {
            *writing = Writing::Between;
        }
    }

    /// The loose segments that nobody writes, and of which none of these snapshots shows more than the latest rows.
    pub fn take_reclaimable(&self, snapshots: &[u64]) -> Vec<SegmentId> {
        let take = |(&id, Segment { begun, loosened, writers }): (&SegmentId, &mut Segment)| {
            let is_seen = |loosened: u64| snapshots.iter().any(|snapshot| (*begun..loosened).contains(snapshot));
            loosened.take_if(|loosened| writers.strong_count() == 0 && !is_seen(*loosened)).map(|_| id)
        };
        self.all.lock().iter_mut().filter_map(take).collect()
    }

    /// Frees all of a segment but the ranges in `kept`, which rise. Says whether the disk gained by it.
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
            // It has been moved to another filesystem, and will go as a whole.
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(false),
            punched => punched.and_then(|()| Ok(file.metadata()?.blocks() < before.blocks())),
        }
    }
}

fn punch(file: &File, range: Range<u64>) -> io::Result<()> {
    let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    Ok(fallocate(file, hole, range.start as libc::off_t, (range.end - range.start) as libc::off_t)?)
}
