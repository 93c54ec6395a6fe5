//! Copying the needed chunks of a mostly unused pack into new packs, so that the old one can be collected.
//!
//! `compact` queues them for the next commit. `repack` is for peers that are full: it makes one smaller pack at once,
//! however full the cache is, and that pack may use the holders' reserves.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use super::format::{CAPACITY, LISTED};
use super::packer::Packer;
use crate::base::{ChunkId, ChunkKind, Error, Keys, PackId, Result};
use crate::cache::{Capacity, ChunkCache, Fetcher, Waiter};
use crate::db::{ChunkRow, PackRow, Packed, Pending, Store, layout};

pub(crate) struct Compactor {
    store: Arc<Store>,
    keys: Arc<Keys>,
    capacity: Arc<Capacity>,
    cache: Arc<ChunkCache>,
    fetcher: Arc<Fetcher>,
    packer: Arc<Packer>,
}

impl Compactor {
    pub fn new(
        store: &Arc<Store>,
        keys: &Arc<Keys>,
        capacity: &Arc<Capacity>,
        cache: &Arc<ChunkCache>,
        fetcher: &Arc<Fetcher>,
        packer: &Arc<Packer>,
    ) -> Self {
        Self {
            store: store.clone(),
            keys: keys.clone(),
            capacity: capacity.clone(),
            cache: cache.clone(),
            fetcher: fetcher.clone(),
            packer: packer.clone(),
        }
    }

    /// Queues what is needed of a pack for new ones, fetching what the cache lacks.
    pub fn compact(&self, pack: PackId) -> Result<()> {
        self.store.ensure_writable()?;
        let Some(PackRow { contents, .. }) = self.store.handle()?.live().get(&layout::pack(pack))? else {
            return Ok(());
        };
        let mut missing = Vec::new();
        for chunk in &contents.chunks {
            let row = self.store.handle()?.live().get::<ChunkRow>(&layout::chunk(chunk.id))?;
            let wanted = |row: &ChunkRow| row.is_needed() && row.cached.is_none() && row.is_in(pack);
            missing.extend(row.filter(wanted).map(|row| (chunk.id, row)));
        }
        let queue_cached = || {
            let _packing = self.packer.lock();
            self.packer.unpack(pack, true)
        };
        queue_cached()?;
        // What is queued cannot be evicted, so a small cache takes the pack a part at a time.
        let part = (self.capacity.limit() / 8).saturating_mul(contents.chunks.len() as u64) / contents.bytes().max(1);
        for batch in missing.chunks(part.clamp(1, 1024) as usize) {
            self.capacity.wait_for_room(Instant::now())?;
            self.fetcher.fetch_all(batch.to_vec())?;
            queue_cached()?;
        }
        Ok(())
    }

    /// Moves the needed chunks of a placed pack into a new one, which the caller places. `None` if there are none.
    pub fn repack(&self, pack: PackId) -> Result<Option<Pending>> {
        let Some(PackRow { contents, .. }) = self.store.handle()?.live().get(&layout::pack(pack))? else {
            return Ok(None);
        };
        let sealed = self.read_needed(pack, &contents.chunks)?;
        let _packing = self.packer.lock();
        let (mut txn, mut listed, mut bytes) =
            (self.store.txn_for(sealed.values().map(Vec::len).sum())?, Vec::new(), 0);
        for chunk in &contents.chunks {
            let stays = txn.chunk(chunk.id)?.as_ref().is_none_or(|row| !row.is_needed() || !row.is_in(pack));
            let Some(sealed) = sealed.get(&chunk.id).filter(|_| !stays) else { continue };
            bytes += sealed.len() + LISTED;
            if bytes <= CAPACITY {
                txn.cache(chunk.id, chunk.kind, sealed[..].into())?.unpack();
                listed.push(Packed { len: sealed.len() as u32, ..*chunk });
            }
        }
        let Some(kind) = listed.first().map(|chunk| chunk.kind.pack_kind()) else { return Ok(None) };
        txn.counters.gc_changed = true;
        let origin = txn.counters.origin();
        let pending = self.packer.put_in_pack(&mut txn, PackId::for_reserve(), kind, origin, listed)?;
        txn.commit().map(|()| pending)
    }

    /// Reads the needed chunks, verifies them and seals them afresh. They stay in memory, since the cache may have no
    /// space for them.
    fn read_needed(&self, pack: PackId, chunks: &[Packed]) -> Result<HashMap<ChunkId, Vec<u8>>> {
        let db = self.store.handle()?;
        let (view, mut sealed, mut wanted) = (db.snapshot(), HashMap::new(), Vec::new());
        let (sender, receiver) = mpsc::channel();
        for &Packed { id, .. } in chunks {
            let row = view.get::<ChunkRow>(&layout::chunk(id))?;
            let Some(row) = row.filter(|row| row.is_needed() && row.is_in(pack)) else { continue };
            match self.cache.open_cached(&view, id, &row)? {
                Some(plain) => drop(sealed.insert(id, self.keys.seal(&id.0, &plain))),
                None => {
                    let (sender, keys) = (sender.clone(), self.keys.clone());
                    let waiter: Waiter = Box::new(move |plain| {
                        drop(sender.send(plain.map(|plain| (id, keys.seal(&id.0, &plain)))));
                    });
                    wanted.push((id, row, Some(waiter)));
                }
            }
        }
        drop((view, sender));
        drop(db);
        let count = wanted.len();
        self.fetcher.fetch(wanted);
        for _ in 0..count {
            sealed.extend([receiver.recv().unwrap_or_else(|_| Err(Error::stopping()))?]);
        }
        Ok(sealed)
    }

    pub fn discard_reserve_packs(&self) -> Result<()> {
        let _packing = self.packer.lock();
        for pending in
            self.packer.pending_packs(usize::MAX)?.into_iter().filter(|pending| pending.pack.may_use_reserve())
        {
            let row = self.store.handle()?.live().get::<PackRow>(&layout::pack(pending.pack))?;
            self.packer.unpack(pending.pack, true)?;
            // The chunks get their earlier locations back, so that they do not add to the uploads that wait for space.
            let mut txn = self.store.txn()?;
            for chunk in row.into_iter().flat_map(|row| row.contents.chunks) {
                if let Some(row) = txn.chunk(chunk.id)?.as_mut().filter(|row| row.kind == ChunkKind::Data) {
                    row.location = row.location.or_else(|| row.spares.pop());
                }
            }
            txn.commit()?;
        }
        Ok(())
    }
}
