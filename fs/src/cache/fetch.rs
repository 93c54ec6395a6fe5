//! Fetching chunks from peers into the cache.
//!
//! Each chunk is requested once, however many readers want it, and chunks that lie close together in a pack share a
//! request.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use parking_lot::Mutex;

use super::capacity::Capacity;
use super::chunks::ChunkCache;
use super::segments::Run;
use crate::base::{ChunkId, ChunkKind, Error, Keys, Peers, Result};
use crate::db::{ChunkRow, Location, Store, layout};

/// The longest range asked for at once.
const MAX_RANGE: u32 = 1 << 20;
/// Chunks this close in a pack are fetched together, with what lies between.
const MAX_GAP: u32 = 32 << 10;
/// With this many chunks in flight, those that nobody waits for are not requested.
const MAX_AHEAD: usize = 2048;

pub(crate) type Waiter = Box<dyn FnOnce(Result<Bytes>) + Send>;

#[derive(Default)]
pub(crate) struct Fetches(Mutex<HashMap<ChunkId, Vec<Waiter>>>);

impl Fetches {
    /// Takes a chunk's waiters. If its fetch has `ended`, the next reader to want the chunk starts another.
    fn take(&self, id: ChunkId, ended: bool) -> Vec<Waiter> {
        let mut fetches = self.0.lock();
        if ended { fetches.remove(&id) } else { fetches.get_mut(&id).map(std::mem::take) }.unwrap_or_default()
    }
}

pub(crate) struct Fetcher {
    store: Arc<Store>,
    keys: Arc<Keys>,
    peers: Arc<dyn Peers>,
    capacity: Arc<Capacity>,
    cache: Arc<ChunkCache>,
    fetches: Fetches,
}

impl Fetcher {
    pub fn new(
        store: &Arc<Store>,
        keys: &Arc<Keys>,
        peers: &Arc<dyn Peers>,
        capacity: &Arc<Capacity>,
        cache: &Arc<ChunkCache>,
    ) -> Self {
        Self {
            store: store.clone(),
            keys: keys.clone(),
            peers: peers.clone(),
            capacity: capacity.clone(),
            cache: cache.clone(),
            fetches: Fetches::default(),
        }
    }

    /// The copy of a chunk that is most likely to be readable now. Among equals it takes the newest.
    pub fn best_location(&self, row: &ChunkRow) -> Option<Location> {
        if row.spares.is_empty() {
            return row.location;
        }
        row.locations().max_by_key(|at| (self.peers.can_reach(at.pack, at.range()), self.peers.state(at.pack)))
    }

    pub fn fetch(self: &Arc<Self>, wanted: Vec<(ChunkId, ChunkRow, Option<Waiter>)>) {
        let mut ranges: Vec<Vec<(ChunkId, Location)>> = Vec::new();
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
                Entry::Vacant(entry) => {
                    entry.insert(Vec::from_iter(waiter));
                    match ranges.last_mut().filter(|asked| continues(asked, location)) {
                        Some(asked) => asked.push((id, location)),
                        None => ranges.push(vec![(id, location)]),
                    }
                }
            }
        }
        for asked in ranges {
            let (first, last) = (asked[0].1, asked[asked.len() - 1].1);
            let this = self.clone();
            let done = Box::new(move |bytes| this.deliver(&asked, bytes));
            self.peers.fetch(first.pack, first.offset..last.range().end, done);
        }
    }

    /// Fetches chunks into the cache, and fails if any could not be had.
    pub fn fetch_all(self: &Arc<Self>, chunks: Vec<(ChunkId, ChunkRow)>) -> Result<()> {
        let ((sender, receiver), count) = (mpsc::channel(), chunks.len());
        let wanted = chunks.into_iter().map(move |(id, row)| {
            let sender = sender.clone();
            let waiter: Waiter = Box::new(move |plain| drop(sender.send(plain.map(drop))));
            (id, row, Some(waiter))
        });
        self.fetch(wanted.collect());
        let fetched = (0..count).try_for_each(|_| receiver.recv().unwrap_or_else(|_| Err(Error::stopping())));
        if count > 0 {
            self.cache.wait_for_runs();
        }
        fetched
    }

    pub fn fetch_one(self: &Arc<Self>, id: ChunkId, row: ChunkRow) -> Result<Bytes> {
        let (sender, receiver) = mpsc::channel();
        let waiter: Waiter = Box::new(move |plain| drop(sender.send(plain)));
        self.fetch(vec![(id, row, Some(waiter))]);
        receiver.recv().unwrap_or_else(|_| Err(Error::stopping()))
    }

    fn deliver(self: &Arc<Self>, asked: &[(ChunkId, Location)], bytes: Result<Vec<u8>>) {
        let base = asked[0].1.offset;
        let (mut run, mut opened) = (Run::with_capacity(bytes.as_ref().map_or(0, Vec::len)), Vec::new());
        for &(id, location) in asked {
            let start = (location.offset - base) as usize;
            let open = bytes.as_ref().map_err(Error::clone).and_then(|bytes| {
                let sealed = bytes.get(start..start + location.len as usize);
                let sealed = sealed.ok_or_else(|| Error::damaged("a fetched range"))?;
                let plain = self.keys.open(&id.0, sealed);
                let plain = plain.inspect_err(|error| tracing::error!("in pack {}: {error}", location.pack))?;
                run.push(|out| out.extend_from_slice(sealed));
                Ok(plain)
            });
            match open {
                Ok(plain) => opened.push((id, plain)),
                Err(error) => self.fail(id, location, error),
            }
        }
        drop(bytes);
        let ids: Vec<ChunkId> = opened.iter().map(|(id, _)| *id).collect();
        let has_room = !ids.is_empty() && self.capacity.has_room_for_fetched();
        // Readers wait for a segment write only if the disk is far behind. The chunks count as in flight until they are
        // cached.
        let later = has_room && run.suits_a_segment();
        if later {
            let this = self.clone();
            self.cache.write_run(run, move |run| {
                this.cache_fetched(&ids, &run);
                for (number, &id) in ids.iter().enumerate() {
                    let waiters = this.fetches.take(id, true);
                    waiters.into_iter().for_each(|waiter| waiter(this.keys.open(&id.0, run.get(number).bytes)));
                }
            });
        } else if has_room {
            self.cache_fetched(&ids, &run);
        }
        for (id, plain) in opened {
            self.cache.opened().insert(id, plain.clone());
            self.fetches.take(id, !later).into_iter().for_each(|waiter| waiter(Ok(plain.clone())));
        }
    }

    fn fail(self: &Arc<Self>, id: ChunkId, tried: Location, error: Error) {
        let waiters = self.fetches.take(id, true).into_iter();
        match self.moved_from(id, tried) {
            Some(row) => self.fetch(waiters.map(|waiter| (id, row.clone(), Some(waiter))).collect()),
            None => waiters.for_each(|waiter| waiter(Err(error.clone()))),
        }
    }

    /// The chunk's row, if the pack that was tried has been garbage-collected meanwhile.
    fn moved_from(&self, id: ChunkId, tried: Location) -> Option<ChunkRow> {
        let row: ChunkRow = self.store.handle().ok()?.live().get(&layout::chunk(id)).ok()??;
        Some(row).filter(|row| row.locations().all(|at| at != tried))
    }

    fn cache_fetched(&self, ids: &[ChunkId], run: &Run) {
        let cached = self.store.txn_for(run.unwritten_bytes()).and_then(|mut txn| {
            for (number, &id) in ids.iter().enumerate() {
                if txn.chunk(id)?.as_ref().is_some_and(|row| row.cached.is_none()) {
                    txn.cache(id, ChunkKind::Data, run.get(number))?;
                }
            }
            txn.commit()
        });
        if let Err(error) = cached {
            tracing::debug!("fetched chunks were not cached: {error}");
        }
    }
}

fn continues(asked: &[(ChunkId, Location)], next: Location) -> bool {
    let (first, last) = (asked[0].1, asked[asked.len() - 1].1);
    next.pack == last.pack
        && next.offset.checked_sub(last.range().end).is_some_and(|gap| gap <= MAX_GAP)
        && next.range().end - first.offset <= MAX_RANGE
}
