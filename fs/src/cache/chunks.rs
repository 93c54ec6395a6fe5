//! Storing chunks in the cache and reading them back.
//!
//! A chunk's sealed bytes are either a value in the database or a part of a segment. A copy that turns out to be
//! damaged is dropped, so that the next read fetches the chunk from peers.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::capacity::Capacity;
use super::evict::Eviction;
use super::opened::OpenedChunks;
use super::segments::{Run, Segments};
use crate::base::{ChunkId, ChunkKind, Error, Keys, PackState, Peers, Result, Signals, Slot};
use crate::db::{Cached, ChunkRow, Location, Sealed, Store, Summary, Txn, View, layout, pending};

pub(crate) struct ChunkCache {
    pub(super) store: Arc<Store>,
    keys: Arc<Keys>,
    pub(super) peers: Arc<dyn Peers>,
    pub(super) signals: Arc<Signals>,
    pub(super) segments: Arc<Segments>,
    pub(super) capacity: Arc<Capacity>,
    opened: OpenedChunks,
    pub(super) eviction: Mutex<Eviction>,
}

impl ChunkCache {
    pub fn new(
        store: &Arc<Store>,
        keys: &Arc<Keys>,
        peers: &Arc<dyn Peers>,
        signals: &Arc<Signals>,
        segments: &Arc<Segments>,
        capacity: &Arc<Capacity>,
    ) -> Self {
        Self {
            store: store.clone(),
            keys: keys.clone(),
            peers: peers.clone(),
            signals: signals.clone(),
            segments: segments.clone(),
            capacity: capacity.clone(),
            opened: OpenedChunks::default(),
            eviction: Mutex::default(),
        }
    }

    pub fn opened(&self) -> &OpenedChunks {
        &self.opened
    }

    /// Returns once every run that was given to [`Self::write_run`] has been handed back.
    pub fn wait_for_runs(&self) {
        self.segments.wait_for_runs();
    }

    /// Writes a run to a segment, along with others that wait. `done` gets it back on another thread, written or not.
    pub fn write_run(&self, run: Run, done: impl FnOnce(Run) + Send + 'static) {
        let store = self.store.clone();
        self.segments.submit(run, Box::new(done), move || store.handle().map_or(0, |db| db.sequence()));
    }

    /// The chunk's contents, if this machine has them. A damaged copy is dropped, so that it is fetched again.
    pub fn cached_chunk(&self, view: &View<'_>, id: ChunkId) -> Result<Option<Bytes>> {
        if let Some(plain) = self.opened.get(id) {
            return Ok(Some(plain));
        }
        let Some(row) = view.get::<ChunkRow>(&layout::chunk(id))? else { return Ok(None) };
        let plain = self.open_cached(view, id, &row)?;
        if let (Some(plain), Some(cached)) = (&plain, row.cached) {
            self.opened.insert(id, plain.clone());
            self.eviction.lock().note_read(cached.slot);
        }
        Ok(plain)
    }

    /// Like [`Self::cached_chunk`], but always reads the disk.
    pub fn open_cached(&self, view: &View<'_>, id: ChunkId, row: &ChunkRow) -> Result<Option<Bytes>> {
        let Some(cached) = row.cached else { return Ok(None) };
        match self.read_sealed(view, cached).and_then(|sealed| self.keys.open_in_place(&id.0, sealed)) {
            Ok(plain) => Ok(Some(plain)),
            Err(error @ Error::Damaged(_)) => {
                self.drop_damaged(id, cached.slot, &error);
                Ok(None)
            }
            // This error may be transient, so keep the copy. Meanwhile the peers can serve the read.
            Err(error @ Error::Disk(_)) if row.location.is_some() => {
                tracing::warn!("cannot read the cached copy of chunk {id}: {error}");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Reads a chunk's sealed bytes without a checksum, because opening them authenticates every byte anyway.
    pub fn read_sealed(&self, view: &View<'_>, cached: Cached) -> Result<Vec<u8>> {
        match cached.address {
            Some(address) => self.segments.read(address, cached.len),
            None => {
                view.unverified_bytes(&layout::value(cached.slot)).map(|it| it.as_deref().unwrap_or_default().into())
            }
        }
    }

    pub fn drop_damaged(&self, id: ChunkId, slot: Slot, cause: &Error) {
        tracing::warn!("dropping the cached copy of chunk {id}: {cause}");
        let dropped = self.store.txn().and_then(|mut txn| {
            if let Some(row) = txn.chunk(id)? {
                row.cached = row.cached.filter(|cached| cached.slot != slot);
            }
            txn.commit()
        });
        if let Err(error) = dropped {
            tracing::warn!("cannot drop chunk {id}: {error}");
        }
    }

    /// Makes sure that a chunk which has just been written is cached, and is in a sound pack or waits for one.
    pub fn keep_chunk(
        &self,
        txn: &mut Txn<'_>,
        id: ChunkId,
        kind: ChunkKind,
        plain: &[u8],
        sealed: Option<Sealed<'_>>,
    ) -> Result<()> {
        let (cached, location) = txn.chunk(id)?.as_ref().map_or((None, None), |row| (row.cached, row.location));
        let needed = txn.chunk(id)?.as_ref().is_some_and(ChunkRow::is_needed);
        let placed = match location {
            Some(Location { pack, .. }) => {
                // An earlier owner may have condemned a pack, and may yet bury it among peers that missed the restore.
                let is_own =
                    || Ok::<_, Error>(txn.view().get::<Summary>(&layout::summary(pack))?.is_some_and(|it| it.own));
                self.peers.state(pack) >= PackState::Placed
                    && txn.view().bytes(&layout::condemned(pack))?.is_none()
                    && (!self.store.is_shared() || txn.view().bytes(&layout::announced(pack))?.is_none())
                    && (needed || is_own()?)
            }
            None => false,
        };
        // If the cached copy is the only one and is corrupt, these bytes are the last chance to replace it.
        let sound =
            cached.is_some_and(|cached| placed || txn.is_new(cached.slot) || self.is_sound(&txn.view(), cached));
        match sealed {
            _ if sound => {}
            Some(sealed) => drop(txn.cache(id, kind, sealed)?),
            None => drop(txn.cache(id, kind, self.keys.seal(&id.0, plain)[..].into())?),
        }
        if let Some(location) = location.filter(|_| !placed)
            && pending(&txn.view(), location.pack)?.is_none()
            && let Some(row) = txn.chunk(id)?
        {
            row.unpack();
            txn.healed = true;
        }
        Ok(())
    }

    fn is_sound(&self, view: &View<'_>, cached: Cached) -> bool {
        match cached.address {
            Some(address) => self.segments.read(address, cached.len).is_ok_and(|sealed| address.matches(&sealed)),
            None => view.bytes(&layout::value(cached.slot)).is_ok_and(|value| value.is_some()),
        }
    }
}
