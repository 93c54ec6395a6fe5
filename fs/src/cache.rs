//! The bounded cache of chunks: what goes in, what may leave, and when writers must wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use crate::db::View;
use crate::ids::Slot;
use crate::packing::pending;
use crate::rows::{Cached, ChunkKind, ChunkRow, Location, Summary};
use crate::segments::Sealed;
use crate::txn::Txn;
use crate::{ChunkId, Error, PackState, Result, Time, Volume, layout};

/// A writer gets ENOSPC after this long with no upload under way and nothing freed.
pub(crate) const PATIENCE: Duration = Duration::from_secs(3);
/// And after this long whatever the uploads do, since a waiting FUSE call cannot be interrupted.
const MAX_WAIT: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(50);
pub(crate) const CHUNKS_PER_STEP: usize = 256;

/// The limit that all of a node's volumes share. It counts sealed file data; metadata is never evicted.
pub struct Cache {
    limit: AtomicU64,
    used: AtomicU64,
    freed: (Mutex<()>, Condvar),
}

impl Cache {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit.into(), used: 0.into(), freed: Default::default() })
    }

    pub fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Ordering::Relaxed);
    }

    pub fn limit(&self) -> u64 {
        self.limit.load(Ordering::Relaxed)
    }

    pub fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// Whether it is time to evict, and to get waiting data to the peers so that it can be evicted.
    pub fn is_tight(&self) -> bool {
        self.used() > self.limit() / 10 * 9
    }

    pub(crate) fn adjust(&self, before: u64, after: u64) {
        self.used.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
        if after < before {
            self.freed.1.notify_all();
        }
    }
}

impl Volume {
    /// Whether a write can go ahead without waiting.
    pub fn has_room(&self) -> bool {
        self.cache.used() < self.cache.limit() && self.disk_has_room()
    }

    pub(crate) fn disk_has_room(&self) -> bool {
        !self.db.has_failed() && self.db.disk().is_ok_and(|disk| disk.room() > self.writers.buffered_bytes())
    }

    /// Readers never wait for room, so what they fetch may overshoot a little.
    pub(crate) fn has_room_for_fetched(&self) -> bool {
        if self.cache.is_tight() {
            self.upkeep.nudge();
        }
        self.cache.used() < self.cache.limit().saturating_add(self.cache.limit() / 8) && self.disk_has_room()
    }

    /// Names and attributes may use half of the reserve, and removals all of it, so a full disk can be cleared.
    pub(crate) fn ensure_room_for_metadata(&self) -> Result<()> {
        let disk = self.db.disk()?;
        if disk.free < disk.reserve() / 2 { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// Waits for room, for a write that arrived at `since`, as long as uploads or eviction may make some.
    pub fn wait_for_room(&self, since: Instant) -> Result<()> {
        let (mut hope, mut rounds) = (since, self.upkeep.fruitless_rounds());
        while !self.has_room() {
            self.ensure_writable()?;
            self.upkeep.nudge();
            if self.peers.hurry() {
                (hope, rounds) = (Instant::now(), self.upkeep.fruitless_rounds());
            }
            // The second round to end from now is the first that saw all that this writer's program has deleted.
            let mut stalled = hope.elapsed() > PATIENCE && self.upkeep.fruitless_rounds() >= rounds + 2;
            if stalled && self.peers.make_room() {
                (hope, rounds, stalled) = (Instant::now(), self.upkeep.fruitless_rounds(), false);
            }
            if stalled || since.elapsed() > MAX_WAIT || self.upkeep.is_stopping() {
                return Err(Error::NoSpace);
            }
            self.cache.freed.1.wait_for(&mut self.cache.freed.0.lock(), POLL);
        }
        Ok(())
    }

    /// The same for a program's write, whose refusal is remembered.
    pub(crate) fn wait_for_room_to_write(&self, since: Instant) -> Result<()> {
        let waited = self.wait_for_room(since);
        if waited == Err(Error::NoSpace) {
            *self.refused.lock() = Some(Time::now());
        }
        waited
    }

    /// When a write was last refused for want of room, if there has been no room since.
    pub fn refusing_writes_since(&self) -> Option<Time> {
        let mut refused = self.refused.lock();
        refused.take_if(|_| self.has_room());
        *refused
    }

    /// The chunk's contents, if this machine has them. A damaged copy is dropped, so that it is fetched again.
    pub(crate) fn cached_chunk(&self, view: &View<'_>, id: ChunkId) -> Result<Option<Bytes>> {
        if let Some(plain) = self.readers.opened(id) {
            return Ok(Some(plain));
        }
        let Some(row) = view.get::<ChunkRow>(&layout::chunk(id))? else { return Ok(None) };
        let plain = self.open_cached(view, id, &row)?;
        if let (Some(plain), Some(cached)) = (&plain, row.cached) {
            self.readers.remember(id, plain.clone());
            self.eviction.lock().note_read(cached.slot);
        }
        Ok(plain)
    }

    /// The same, always from the disk.
    pub(crate) fn open_cached(&self, view: &View<'_>, id: ChunkId, row: &ChunkRow) -> Result<Option<Bytes>> {
        let Some(cached) = row.cached else { return Ok(None) };
        match self.read_sealed(view, cached).and_then(|sealed| self.keys.open_in_place(&id.0, sealed)) {
            Ok(plain) => Ok(Some(plain)),
            Err(error @ Error::Damaged(_)) => {
                self.drop_damaged(id, cached.slot, &error);
                Ok(None)
            }
            // This error may pass, so the copy stays; meanwhile the peers can serve the read.
            Err(error @ Error::Disk(_)) if row.location.is_some() => {
                tracing::warn!("cannot read the cached copy of chunk {id}: {error}");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Opening authenticates every byte, so a checksum here would be a second pass for nothing.
    pub(crate) fn read_sealed(&self, view: &View<'_>, cached: Cached) -> Result<Vec<u8>> {
        match cached.place {
            Some(place) => self.segments.read(place, cached.len),
            None => {
                view.unverified_bytes(&layout::value(cached.slot)).map(|it| it.as_deref().unwrap_or_default().into())
            }
        }
    }

    pub(crate) fn drop_damaged(&self, id: ChunkId, slot: Slot, cause: &Error) {
        tracing::warn!("dropping the cached copy of chunk {id}: {cause}");
        let dropped = self.txn().and_then(|mut txn| {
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
    pub(crate) fn keep_chunk(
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
                    && (needed || is_own()?)
            }
            None => false,
        };
        // Where the cached copy is the only one, these bytes are the last chance to replace it if it has decayed.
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
        match cached.place {
            Some(place) => self.segments.read(place, cached.len).is_ok_and(|sealed| place.holds(&sealed)),
            None => view.bytes(&layout::value(cached.slot)).is_ok_and(|value| value.is_some()),
        }
    }
}
