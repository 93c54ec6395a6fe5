//! Getting chunks from peers: each once however many want it, and neighbours in a pack together.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::rows::{ChunkKind, ChunkRow, Location};
use crate::{ChunkId, Error, Result, Volume};

/// The longest range asked for at once.
const MAX_RANGE: u32 = 1 << 20;
/// Chunks this close in a pack are fetched together, with what lies between.
const MAX_GAP: u32 = 32 << 10;
/// With this many chunks on their way, those that nobody waits for are not asked for.
const MAX_AHEAD: usize = 2048;

pub(crate) type Waiter = Box<dyn FnOnce(Result<Bytes>) + Send>;

#[derive(Default)]
pub(crate) struct Fetches(Mutex<HashMap<ChunkId, Vec<Waiter>>>);

impl Location {
    pub fn range(&self) -> Range<u32> {
        self.offset..self.offset.saturating_add(self.len)
    }
}

impl Volume {
    /// The copy most likely to be read now. Of equals it takes the newest.
    pub(crate) fn best_location(&self, row: &ChunkRow) -> Option<Location> {
        if row.spares.is_empty() {
            return row.location;
        }
        row.locations().max_by_key(|at| (self.peers.can_reach(at.pack, at.range()), self.peers.state(at.pack)))
    }

    pub(crate) fn fetch(self: &Arc<Self>, wanted: Vec<(ChunkId, ChunkRow, Option<Waiter>)>) {
        let mut runs: Vec<Vec<(ChunkId, Location)>> = Vec::new();
        for (id, row, waiter) in wanted {
            let Some(location) = self.best_location(&row) else {
                if let Some(waiter) = waiter {
                    waiter(Err(Error::damaged("the only copy of a chunk")));
                }
                continue;
            };
            let mut fetches = self.fetches.0.lock();
            let crowded = fetches.len() >= MAX_AHEAD;
            match fetches.entry(id) {
                Entry::Occupied(mut waiters) => waiters.get_mut().extend(waiter),
                Entry::Vacant(_) if crowded && waiter.is_none() => {}
                Entry::Vacant(place) => {
                    place.insert(Vec::from_iter(waiter));
                    match runs.last_mut().filter(|run| continues(run, location)) {
                        Some(run) => run.push((id, location)),
                        None => runs.push(vec![(id, location)]),
                    }
                }
            }
        }
        for run in runs {
            let (first, last) = (run[0].1, run[run.len() - 1].1);
            let volume = self.clone();
            let done = Box::new(move |bytes| volume.deliver(&run, bytes));
            self.peers.fetch(first.pack, first.offset..last.range().end, done);
        }
    }

    /// Fetches chunks into the cache, and fails if any could not be had.
    pub(crate) fn fetch_all(self: &Arc<Self>, chunks: Vec<(ChunkId, ChunkRow)>) -> Result<()> {
        let ((sender, receiver), count) = (mpsc::channel(), chunks.len());
        let wanted = chunks.into_iter().map(move |(id, row)| {
            let sender = sender.clone();
            let waiter: Waiter = Box::new(move |plain| drop(sender.send(plain.map(drop))));
            (id, row, Some(waiter))
        });
        self.fetch(wanted.collect());
        (0..count).try_for_each(|_| receiver.recv().unwrap_or_else(|_| Err(Error::stopping())))
    }

    pub(crate) fn fetch_one(&self, id: ChunkId, row: ChunkRow) -> Result<Bytes> {
        let (sender, receiver) = mpsc::channel();
        let waiter: Waiter = Box::new(move |plain| drop(sender.send(plain)));
        self.this.upgrade().ok_or_else(Error::stopping)?.fetch(vec![(id, row, Some(waiter))]);
        receiver.recv().unwrap_or_else(|_| Err(Error::stopping()))
    }

    fn deliver(self: &Arc<Self>, run: &[(ChunkId, Location)], bytes: Result<Vec<u8>>) {
        let base = run[0].1.offset;
        let open = |&(id, location): &(ChunkId, Location)| {
            let start = (location.offset - base) as usize;
            let sealed = bytes.as_ref().map_err(Error::clone)?.get(start..start + location.len as usize);
            let sealed = sealed.ok_or_else(|| Error::damaged("a fetched range"))?;
            let plain = self.keys.open(&id.0, sealed);
            Ok((sealed, plain.inspect_err(|error| tracing::error!("in pack {}: {error}", location.pack))?))
        };
        let opened: Vec<Result<(&[u8], Bytes)>> = run.iter().map(open).collect();
        let good = run.iter().zip(&opened).filter_map(|((id, _), opened)| Some((*id, opened.as_ref().ok()?.0)));
        if let Err(error) = self.cache_fetched(&good.collect::<Vec<_>>()) {
            tracing::debug!("fetched chunks were not cached: {error}");
        }
        for (&(id, tried), opened) in run.iter().zip(opened) {
            let plain = opened.map(|(_, plain)| plain).inspect(|plain| self.readers.remember(id, plain.clone()));
            let waiters = self.fetches.0.lock().remove(&id);
            let waiters = waiters.into_iter().flatten();
            match plain.is_err().then(|| self.moved_from(id, tried)).flatten() {
                Some(row) => self.fetch(waiters.map(|waiter| (id, row.clone(), Some(waiter))).collect()),
                None => waiters.for_each(|waiter| waiter(plain.clone())),
            }
        }
    }

    /// The chunk's row, if the pack that it was sought in has been collected meanwhile.
    fn moved_from(&self, id: ChunkId, tried: Location) -> Option<ChunkRow> {
        let row: ChunkRow = self.db.handle().ok()?.live().get(&crate::layout::chunk(id)).ok()??;
        Some(row).filter(|row| row.locations().all(|at| at != tried))
    }

    fn cache_fetched(&self, chunks: &[(ChunkId, &[u8])]) -> Result<()> {
        if chunks.is_empty() || !self.has_room_for_fetched() {
            return Ok(());
        }
        let mut txn = self.txn_for(chunks.iter().map(|(_, sealed)| sealed.len()).sum())?;
        for &(id, sealed) in chunks {
            if txn.chunk(id)?.as_ref().is_some_and(|row| row.cached.is_none()) {
                txn.cache(id, ChunkKind::Data, sealed)?;
            }
        }
        txn.commit()
    }
}

fn continues(run: &[(ChunkId, Location)], next: Location) -> bool {
    let (first, last) = (run[0].1, run[run.len() - 1].1);
    next.pack == last.pack
        && next.offset.checked_sub(last.range().end).is_some_and(|gap| gap <= MAX_GAP)
        && next.range().end - first.offset <= MAX_RANGE
}
