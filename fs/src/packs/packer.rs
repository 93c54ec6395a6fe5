//! Putting queued chunks into packs, and taking packs apart again.
//!
//! A pack is only a list of cached chunks until it is sent. It is **pending** until the node reports that it is placed.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::format::{self, CAPACITY, LISTED, MAX_CHUNKS};
use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Keys, PackId, PackKind, PackState, Peers, Result, Time};
use crate::cache::ChunkCache;
use crate::db::{
    ChunkRow, Commit, Condemned, Contents, Origin, PackRow, Packed, Pending, Store, Summary, Txn, View, chunk_row,
    go_on, layout, pending,
};
use crate::tree::Holds;

pub(crate) struct Packer {
    pub(super) store: Arc<Store>,
    pub(super) keys: Arc<Keys>,
    pub(super) peers: Arc<dyn Peers>,
    pub(super) cache: Arc<ChunkCache>,
    holds: Arc<Holds>,
    /// Held while chunks are put in packs or swept away, so that a commit's chunks stay until they are packed.
    packing: Mutex<()>,
}

impl Packer {
    pub fn new(
        store: &Arc<Store>,
        keys: &Arc<Keys>,
        peers: &Arc<dyn Peers>,
        cache: &Arc<ChunkCache>,
        holds: &Arc<Holds>,
    ) -> Self {
        Self {
            store: store.clone(),
            keys: keys.clone(),
            peers: peers.clone(),
            cache: cache.clone(),
            holds: holds.clone(),
            packing: Mutex::default(),
        }
    }

    /// Takes the packing lock.
    pub fn lock(&self) -> MutexGuard<'_, ()> {
        self.packing.lock()
    }

    /// Makes as many full packs of file data as the queue gives, so that uploads need not wait for a commit.
    pub fn pack_full(&self) -> Result<()> {
        let _packing = self.lock();
        self.pack_queue(&self.store.handle()?.snapshot(), PackKind::Data, self.store.counters().origin(), false)
    }

    /// Packs the queued chunks that `view` needs; with `all`, also those that fill no pack.
    pub fn pack_queue(&self, view: &View<'_>, kind: PackKind, origin: Origin, all: bool) -> Result<()> {
        let (mut chunks, mut bytes) = (Vec::new(), 0);
        view.scan(&layout::queue(kind), &[], |_, value| {
            let id = ChunkId::decode(value)?;
            let row = chunk_row(view, id)?;
            if let Some(cached) = row.cached.filter(|_| row.is_needed()) {
                let cost = cached.len as usize + LISTED;
                if bytes + cost > CAPACITY || chunks.len() == MAX_CHUNKS {
                    self.make_pack(kind, origin, std::mem::take(&mut chunks))?;
                    bytes = 0;
                }
                chunks.push(Packed { id, kind: row.kind, len: cached.len });
                bytes += cost;
            }
            Ok(go_on(true))
        })?;
        if all { self.make_pack(kind, origin, chunks) } else { Ok(()) }
    }

    fn make_pack(&self, kind: PackKind, origin: Origin, listed: Vec<Packed>) -> Result<()> {
        let mut txn = self.store.txn()?;
        self.put_in_pack(&mut txn, PackId(rand::random()), kind, origin, listed)?;
        txn.commit()
    }

    /// Makes a pending pack of those of the `listed` chunks that are still queued, if any are.
    pub fn put_in_pack(
        &self,
        txn: &mut Txn<'_>,
        pack: PackId,
        kind: PackKind,
        origin: Origin,
        listed: Vec<Packed>,
    ) -> Result<Option<Pending>> {
        let mut contents = Contents { pack, made: Time::now(), origin, chunks: Vec::new() };
        for chunk in listed {
            let queued = |row: &ChunkRow| row.location.is_none() && row.cached.is_some_and(|at| at.len == chunk.len);
            if txn.chunk(chunk.id)?.as_ref().is_some_and(queued) {
                contents.chunks.push(chunk);
            }
        }
        if contents.chunks.is_empty() {
            return Ok(None);
        }
        for (chunk, location) in contents.locations() {
            if let Some(row) = txn.chunk(chunk.id)? {
                row.location = Some(location);
            }
        }
        if kind == PackKind::Data {
            self.keep_contents(txn, &contents)?;
        }
        let ending = format::seal_ending(&self.keys, &contents);
        let len = format::pack_len(&contents, &ending) as u32;
        let pending = Pending { sequence: txn.counters.next_pack, pack: contents.pack, kind, len };
        txn.counters.next_pack += 1;
        txn.counters.pending_bytes += u64::from(len);
        txn.put(&layout::pending(pending.sequence), &pending);
        txn.put(&layout::pending_by_id(pending.pack), &pending);
        txn.counters.writer_is_named = true;
        put_pack(txn, PackRow { contents, ending: Some(ending) });
        Ok(Some(pending))
    }

    /// Queues a data pack's table of contents for a metadata pack.
    pub fn keep_contents(&self, txn: &mut Txn<'_>, contents: &Contents) -> Result<()> {
        let plain = contents.encode();
        let id = self.keys.chunk_id(ChunkKind::Contents, &plain);
        self.cache.keep_chunk(txn, id, ChunkKind::Contents, &plain, None)?;
        txn.chunk(id)?.iter_mut().for_each(|row| row.references = 1);
        Ok(())
    }

    /// The first `limit` packs that are not yet placed, oldest first.
    pub fn pending_packs(&self, limit: usize) -> Result<Vec<Pending>> {
        let page = self.store.handle()?.live().page(layout::PENDING, &[], limit)?;
        Ok(page.into_iter().map(|(_, pending)| pending).collect())
    }

    pub fn mark_placed(&self, pack: PackId) -> Result<()> {
        let mut txn = self.store.txn()?;
        take_pending(&mut txn, pack)?;
        txn.commit()?;
        self.cache.resume_eviction();
        Ok(())
    }

    /// The packs that hold something which the volume needs now.
    pub fn live_packs(&self) -> Result<Vec<PackId>> {
        self.packs_under(layout::LIVE)
    }

    pub(super) fn packs_under(&self, prefix: &[u8]) -> Result<Vec<PackId>> {
        let mut packs = Vec::new();
        self.store.handle()?.live().scan(prefix, &[], |key, _| {
            packs.push(PackId(layout::tail(key)?));
            Ok(go_on(true))
        })?;
        Ok(packs)
    }

    pub fn is_live(&self, pack: PackId) -> Result<bool> {
        Ok(self.store.handle()?.live().bytes(&layout::live(pack))?.is_some())
    }

    /// Abandons a pack. Its needed chunks are queued for a new one if they are cached. If the pack is lost, the others
    /// get another pack that has them as their primary location.
    pub fn store_again(&self, pack: PackId) -> Result<()> {
        let _packing = self.lock();
        self.unpack(pack, false)
    }

    /// Moves the needed chunks out of a pack, as `store_again` describes. The caller holds the packing lock. With
    /// `still_safe`, the pack still protects its chunks, so this is garbage collection and not a repair.
    pub fn unpack(&self, pack: PackId, still_safe: bool) -> Result<()> {
        self.holds.spread_holds(false)?;
        let is_lost = |pack| self.peers.state(pack) == PackState::Lost;
        let lost = is_lost(pack);
        let mut txn = self.store.txn()?;
        let Some(PackRow { contents, .. }) = txn.view().get(&layout::pack(pack))? else { return Ok(()) };
        let pending = take_pending(&mut txn, pack)?;
        for chunk in &contents.chunks {
            let Some(row) = txn.chunk(chunk.id)? else { continue };
            if !row.is_in(pack) {
                continue;
            }
            if pending.is_some() {
                row.location = None;
            } else if row.cached.is_some() && row.is_needed() {
                row.unpack();
                txn.counters.gc_changed = true;
                txn.healed |= !still_safe;
            } else if let Some(index) = row.spares.iter().rposition(|spare| lost && !is_lost(spare.pack)) {
                let better = row.spares.remove(index);
                row.unpack();
                row.location = Some(better);
            }
        }
        if let Some(pending) = pending {
            txn.healed = true;
            txn.delete(&layout::pack(pack));
            txn.delete(&layout::summary(pack));
            // No head has needed it, and some of its fragments may have been sent.
            txn.put(&layout::buried(pack), &Condemned(txn.counters.generation));
            if pending.kind == PackKind::Data {
                // The references of a table of contents are a flag, which is set and cleared and not counted.
                let table = txn.chunk(self.keys.chunk_id(ChunkKind::Contents, &contents.encode()))?;
                table.as_mut().ok_or_else(|| Error::damaged("the chunk index"))?.references = 0;
            }
            if txn.view().get::<Commit>(layout::LAST_COMMIT)?.is_some_and(|last| pending.sequence < last.packs_before) {
                txn.delete(layout::LAST_COMMIT);
            }
        }
        txn.counters.changed |= txn.healed;
        txn.commit()
    }
}

pub(super) fn put_pack(txn: &mut Txn<'_>, row: PackRow) {
    let contents = &row.contents;
    let kind = contents.chunks.first().map_or(PackKind::Data, |chunk| chunk.kind.pack_kind());
    let summary = Summary { kind, bytes: contents.bytes(), made: contents.origin, own: row.ending.is_some() };
    txn.put(&layout::summary(contents.pack), &summary);
    txn.put(&layout::pack(contents.pack), &row);
}

fn take_pending(txn: &mut Txn<'_>, pack: PackId) -> Result<Option<Pending>> {
    let pending = pending(&txn.view(), pack)?;
    if let Some(pending) = pending {
        txn.delete(&layout::pending(pending.sequence));
        txn.delete(&layout::pending_by_id(pack));
        txn.counters.pending_bytes = txn.counters.pending_bytes.saturating_sub(pending.len.into());
    }
    Ok(pending)
}
