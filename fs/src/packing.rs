//! Putting queued chunks into packs, and indexing the packs of others.
//!
//! A pack is only a list until it is sent.

use crate::db::{View, go_on};
use crate::pack::{self, CAPACITY, LISTED, MAX_CHUNKS};
use crate::read::chunk_row;
use crate::record::Record;
use crate::rows::{ChunkKind, ChunkRow, Condemned, Contents, Ending, Origin, PackRow, Packed, Pending, Summary};
use crate::txn::Txn;
use crate::{ChunkId, Commit, Error, PackId, PackKind, PackState, Result, Time, Volume, layout};

pub(crate) fn pending(view: &View<'_>, pack: PackId) -> Result<Option<Pending>> {
    view.get(&layout::pending_by_id(pack))
}

impl Volume {
    /// Makes as many full packs of file data as the queue gives, so that uploads need not wait for a commit.
    pub fn pack_full(&self) -> Result<()> {
        let _packing = self.packing.lock();
        self.pack_queue(&self.db.handle()?.snapshot(), PackKind::Data, self.counters().origin(), false)
    }

    /// Packs the queued chunks that `view` needs; with `all`, also those that fill no pack.
    pub(crate) fn pack_queue(&self, view: &View<'_>, kind: PackKind, origin: Origin, all: bool) -> Result<()> {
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

    pub(crate) fn make_pack(&self, kind: PackKind, origin: Origin, listed: Vec<Packed>) -> Result<()> {
        let mut txn = self.txn()?;
        self.put_in_pack(&mut txn, PackId(rand::random()), kind, origin, listed)?;
        txn.commit()
    }

    /// Makes a pending pack of those of the `listed` chunks that are still queued, if any are.
    pub(crate) fn put_in_pack(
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
        let ending = Ending::new(&self.keys, &contents);
        let len = ending.pack_len(&contents) as u32;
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
    pub(crate) fn keep_contents(&self, txn: &mut Txn<'_>, contents: &Contents) -> Result<()> {
        let plain = contents.encode();
        let id = self.keys.chunk_id(ChunkKind::Contents, &plain);
        self.keep_chunk(txn, id, ChunkKind::Contents, &plain, None)?;
        txn.chunk(id)?.iter_mut().for_each(|row| row.references = 1);
        Ok(())
    }

    /// The first `limit` packs that are not yet placed, oldest first.
    pub fn pending_packs(&self, limit: usize) -> Result<Vec<Pending>> {
        let page = self.db.handle()?.live().page(layout::PENDING, &[], limit)?;
        Ok(page.into_iter().map(|(_, pending)| pending).collect())
    }

    pub fn is_pending(&self, pack: PackId) -> Result<bool> {
        Ok(pending(&self.db.handle()?.live(), pack)?.is_some())
    }

    pub fn mark_placed(&self, pack: PackId) -> Result<()> {
        let mut txn = self.txn()?;
        take_pending(&mut txn, pack)?;
        txn.commit()?;
        self.eviction.lock().rests_until = None;
        if self.cache.is_tight() {
            self.upkeep.nudge();
        }
        Ok(())
    }

    /// The packs that hold something which the volume needs now.
    pub fn live_packs(&self) -> Result<Vec<PackId>> {
        self.packs_under(layout::LIVE)
    }

    pub(crate) fn packs_under(&self, prefix: &[u8]) -> Result<Vec<PackId>> {
        let mut packs = Vec::new();
        self.db.handle()?.live().scan(prefix, &[], |key, _| {
            packs.push(PackId(layout::tail(key)?));
            Ok(go_on(true))
        })?;
        Ok(packs)
    }

    pub fn is_live(&self, pack: PackId) -> Result<bool> {
        Ok(self.db.handle()?.live().bytes(&layout::live(pack))?.is_some())
    }

    /// Gives up on a pack. What is needed of it goes into a new one if it is cached, or else counts as being in another
    /// pack that has it, should this one be lost.
    pub fn store_again(&self, pack: PackId) -> Result<()> {
        let _packing = self.packing.lock();
        self.unpack(pack, false)
    }

    /// The caller holds `packing`. It is a `chore` if the pack still keeps its chunks safe.
    pub(crate) fn unpack(&self, pack: PackId, chore: bool) -> Result<()> {
        self.spread_holds(false)?;
        let is_lost = |pack| self.peers.state(pack) == PackState::Lost;
        let lost = is_lost(pack);
        let mut txn = self.txn()?;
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
                txn.counters.chores = true;
                txn.healed |= !chore;
            } else if let Some(place) = row.spares.iter().rposition(|spare| lost && !is_lost(spare.pack)) {
                let better = row.spares.remove(place);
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
                txn.reference(self.keys.chunk_id(ChunkKind::Contents, &contents.encode()), -1)?;
            }
            if txn.view().get::<Commit>(layout::LAST_COMMIT)?.is_some_and(|last| pending.sequence < last.packs_before) {
                txn.delete(layout::LAST_COMMIT);
            }
        }
        txn.counters.changed |= txn.healed;
        txn.commit()
    }

    /// Whether the index has this pack's table of contents.
    pub fn knows_pack(&self, pack: PackId) -> Result<bool> {
        Ok(self.db.handle()?.live().bytes(&layout::summary(pack))?.is_some())
    }

    /// Indexes a data pack from its own table of contents, for when the metadata pack with the copy is out of reach.
    pub fn index_data_pack(&self, pack: PackId, len: u32) -> Result<()> {
        let contents = pack::read_contents(&self.keys, pack, len, |range| {
            let (sender, receiver) = std::sync::mpsc::sync_channel(1);
            self.peers.fetch(pack, range, Box::new(move |bytes| drop(sender.send(bytes))));
            receiver.recv().unwrap_or_else(|_| Err(Error::stopping()))
        })?;
        let mut txn = self.txn()?;
        if self.ensure_writable().is_ok() {
            self.keep_contents(&mut txn, &contents)?;
            txn.counters.chores = true;
        }
        self.index(&mut txn, contents)?;
        txn.commit()
    }

    /// Takes in the nodes and the tables of contents that another writer's metadata pack holds.
    pub fn add_pack(&self, pack: PackId, bytes: &[u8]) -> Result<()> {
        let slice = |range: std::ops::Range<u32>| {
            bytes.get(range.start as usize..range.end as usize).ok_or_else(|| Error::damaged(format!("pack {pack}")))
        };
        let contents = pack::read_contents(&self.keys, pack, bytes.len() as u32, |at| slice(at).map(Vec::from))?;
        let mut chunks = Vec::new();
        for (chunk, location) in contents.locations() {
            let sealed = slice(location.range())?;
            let plain = self.keys.open(&chunk.id.0, sealed)?;
            // These go first, so that a pack which the index has is one that was taken in whole.
            if chunk.kind == ChunkKind::Contents {
                let mut txn = self.txn()?;
                self.index(&mut txn, Contents::decode(&plain)?)?;
                txn.commit()?;
            }
            chunks.push((chunk, sealed));
        }
        let mut txn = self.txn_for(bytes.len())?;
        self.index(&mut txn, contents.clone())?;
        for (chunk, sealed) in chunks {
            if txn.chunk(chunk.id)?.as_ref().is_none_or(|row| row.cached.is_none()) {
                txn.cache(chunk.id, chunk.kind, sealed.into())?;
            }
            if let Some(table) = txn.chunk(chunk.id)?.as_mut().filter(|row| row.kind == ChunkKind::Contents) {
                table.references = 1;
            }
        }
        txn.commit()
    }

    /// Notes where a pack has its chunks. Of two packs with one chunk, the better kept, then the newer, comes first.
    pub(crate) fn index(&self, txn: &mut Txn<'_>, contents: Contents) -> Result<()> {
        if txn.view().bytes(&layout::summary(contents.pack))?.is_some() {
            return Ok(());
        }
        let rank = (self.peers.state(contents.pack), contents.made);
        let mut beaten = std::collections::HashMap::new();
        for (chunk, location) in contents.locations() {
            let row = txn.chunk(chunk.id)?.get_or_insert_with(|| ChunkRow::new(chunk.kind));
            let first = match row.location {
                _ if row.locations().any(|known| known == location) => continue,
                // One that waits in the queue is about to get a better pack.
                None => row.cached.is_none(),
                Some(other) => match beaten.get(&other.pack) {
                    Some(&beaten) => beaten,
                    None => {
                        let made = txn.view().get::<PackRow>(&layout::pack(other.pack))?.map(|row| row.contents.made);
                        let beats = pending(&txn.view(), other.pack)?.is_none()
                            && rank > (self.peers.state(other.pack), made.unwrap_or_default());
                        *beaten.entry(other.pack).or_insert(beats)
                    }
                },
            };
            match txn.chunk(chunk.id)? {
                Some(row) if first => {
                    row.unpack();
                    row.location = Some(location);
                }
                Some(row) => row.add_spare(location),
                None => {}
            }
        }
        put_pack(txn, PackRow { contents, ending: None });
        Ok(())
    }
}

fn put_pack(txn: &mut Txn<'_>, row: PackRow) {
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
