//! One atomic change to a volume's database.
//!
//! Callers set inodes, rows and chunk rows. The queues, counters and markers that follow from those are worked out
//! here, from what each was before and is after, so that they cannot drift apart.

use std::collections::hash_map::Entry as MapEntry;
use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::Batch;
use super::layout::{self, Key, Part};
use super::records::{Cached, ChunkRow, Condemned, Counters, Inode, Live, Mark, SegmentAddress, Span};
use super::store::Store;
use super::view::{Handle, View};
use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Ino, PackId, Result, SegmentId, Slot, pool};

const CHUNKS_WORTH_A_THREAD: usize = 4096;

/// A sealed chunk for the cache, with its address if a segment has it already.
#[derive(Clone, Copy)]
pub(crate) struct Sealed<'a> {
    pub bytes: &'a [u8],
    pub address: Option<SegmentAddress>,
}

impl<'a> From<&'a [u8]> for Sealed<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { bytes, address: None }
    }
}

struct Edit<T> {
    before: Option<T>,
    after: Option<T>,
}

/// Holds the volume's write lock. Dropping it without [`Txn::commit`] changes nothing.
pub(crate) struct Txn<'a> {
    pub(super) store: &'a Store,
    stored: MutexGuard<'a, Counters>,
    db: Handle<'a>,
    batch: Batch,
    pub counters: Counters,
    inodes: HashMap<Ino, Edit<Inode>>,
    chunks: HashMap<ChunkId, Edit<ChunkRow>>,
    freed_bytes: u64,
    freed_segments: HashSet<SegmentId>,
    /// A chunk has left a failing pack for the queue.
    pub healed: bool,
    /// Files or snapshots have stopped referring to some data.
    pub released: bool,
    /// Whether changed rows are noted for the next commit. A restore's rows are already in one.
    pub tracked: bool,
    /// Whether changed extents are a program's edit of a shared volume. Rechunking and merging make none.
    pub edits: bool,
    last_edited: Option<Ino>,
}

impl Store {
    pub fn txn(&self) -> Result<Txn<'_>> {
        self.txn_for(0)
    }

    /// A transaction that will hold about `bytes` of chunks.
    pub fn txn_for(&self, bytes: usize) -> Result<Txn<'_>> {
        let stored = self.write_lock.lock();
        Ok(Txn {
            store: self,
            counters: *stored,
            stored,
            db: self.db.handle()?,
            batch: Batch::with_capacity_bytes(bytes + bytes / 64 + 1024),
            inodes: HashMap::new(),
            chunks: HashMap::new(),
            freed_bytes: 0,
            freed_segments: HashSet::new(),
            healed: false,
            released: false,
            tracked: true,
            edits: self.is_shared(),
            last_edited: None,
        })
    }

    /// Refuses changes to a read-only volume, and to anything in a snapshot.
    pub fn ensure_changeable(&self, ino: Ino) -> Result<()> {
        self.gate.pass();
        if ino.is_shelved() { Err(Error::ReadOnly) } else { self.ensure_writable() }
    }

    /// Starts a transaction for a user's change. It waits for a rollback, and fails on a read-only volume.
    pub fn change(&self) -> Result<Txn<'_>> {
        self.gate.pass();
        self.ensure_writable()?;
        self.txn()
    }
}

impl Txn<'_> {
    /// The database as it was before this transaction.
    pub fn view(&self) -> View<'_> {
        self.db.live()
    }

    pub fn put(&mut self, key: &[u8], value: &impl Record) {
        self.batch.put(key, value.encode());
    }

    pub fn put_encoded(&mut self, key: &[u8], value: &[u8]) {
        self.batch.put(key, value);
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.batch.delete(key);
    }

    pub fn delete_range(&mut self, from: &[u8], to: &[u8]) {
        self.batch.delete_range(from, to);
    }

    pub fn put_row(&mut self, key: &[u8], value: &impl Record) {
        self.put(key, value);
        self.note_change(key);
    }

    pub fn delete_row(&mut self, key: &[u8]) {
        self.delete(key);
        self.note_change(key);
    }

    fn note_change(&mut self, key: &[u8]) {
        if self.tracked {
            self.put(&layout::change(0, self.counters.generation, &key[layout::ROWS.len()..]), &Mark);
            self.counters.changed = true;
            if let Ok((ino, part, _)) = layout::parse_row(key)
                && ino != Ino::CATALOGUE
            {
                self.counters.edited = self.counters.generation;
                if part == Part::Extent {
                    self.note_edit(ino);
                }
            }
        }
    }

    fn note_edit(&mut self, ino: Ino) {
        if self.edits && self.last_edited.replace(ino) != Some(ino) {
            self.put(&layout::edit(self.counters.generation, ino), &Mark);
        }
    }

    fn inode_edit(&mut self, ino: Ino) -> Result<&mut Edit<Inode>> {
        Ok(match self.inodes.entry(ino) {
            MapEntry::Occupied(edit) => edit.into_mut(),
            MapEntry::Vacant(_) if ino.is_shelved() => return Err(Error::ReadOnly),
            MapEntry::Vacant(entry) => {
                let before = Some(self.store.inode(ino)?);
                entry.insert(Edit { after: before.clone(), before })
            }
        })
    }

    pub fn inode(&mut self, ino: Ino) -> Result<&mut Inode> {
        self.inode_edit(ino)?.after.as_mut().ok_or(Error::NotFound)
    }

    /// Saves reading an inode that the caller has just found in this transaction's view.
    pub fn note_stored_inode(&mut self, ino: Ino, inode: &Inode) {
        self.inodes.entry(ino).or_insert_with(|| Edit { before: Some(inode.clone()), after: Some(inode.clone()) });
    }

    pub fn add_inode(&mut self, ino: Ino, inode: Inode) {
        self.note_ino(ino);
        self.inodes.insert(ino, Edit { before: None, after: Some(inode) });
    }

    pub fn delete_inode(&mut self, ino: Ino) -> Result<()> {
        self.inode_edit(ino)?.after = None;
        Ok(())
    }

    /// The chunk's row, or `None` for an unknown chunk. Set it to `None` to forget the chunk.
    pub fn chunk(&mut self, id: ChunkId) -> Result<&mut Option<ChunkRow>> {
        Ok(match self.chunks.entry(id) {
            MapEntry::Occupied(edit) => &mut edit.into_mut().after,
            MapEntry::Vacant(entry) => {
                let before = self.db.live().get(&layout::chunk(id))?;
                &mut entry.insert(Edit { after: before.clone(), before }).after
            }
        })
    }

    /// Reads many chunks' rows ahead of their use, in the order of their keys and on every core.
    pub fn load_chunks(&mut self, mut ids: Vec<ChunkId>) -> Result<()> {
        ids.retain(|id| !self.chunks.contains_key(id));
        ids.sort_unstable_by_key(|id| id.0);
        ids.dedup();
        let view = self.db.live();
        let read = |ids: &[ChunkId]| ids.iter().map(|&id| view.get(&layout::chunk(id))).collect::<Result<Vec<_>>>();
        let parts = std::thread::scope(|scope| {
            let mut parts = ids.chunks(ids.len().div_ceil(pool::cores()).max(CHUNKS_WORTH_A_THREAD));
            let own = parts.next().unwrap_or_default();
            let spawn = |part| std::thread::Builder::new().spawn_scoped(scope, move || read(part));
            let threads = parts.map(spawn).collect::<std::io::Result<Vec<_>>>()?;
            let others =
                threads.into_iter().map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            [read(own)].into_iter().chain(others).collect::<Result<Vec<Vec<Option<ChunkRow>>>>>()
        })?;
        let edits = parts.into_iter().flatten().map(|before| Edit { after: before.clone(), before });
        self.chunks.extend(ids.into_iter().zip(edits));
        Ok(())
    }

    /// Changes how many extents, or nodes of the live tree, refer to a chunk. It fails rather than go below zero.
    pub fn reference(&mut self, id: ChunkId, change: i64) -> Result<()> {
        let db = self.store.db();
        let row = self.chunk(id)?.as_mut().ok_or_else(|| Error::damaged("the chunk index"))?;
        row.references = row.references.checked_add_signed(change).ok_or_else(|| db.note_miscount())?;
        Ok(())
    }

    /// Changes how many snapshots, or nodes that they hold, refer to a chunk. It fails rather than go below zero.
    pub fn hold(&mut self, id: ChunkId, kind: ChunkKind, change: i64) -> Result<()> {
        let db = self.store.db();
        let row = self.chunk(id)?.get_or_insert_with(|| ChunkRow::new(kind));
        row.holds = row.holds.checked_add_signed(change).ok_or_else(|| db.note_miscount())?;
        Ok(())
    }

    /// Whether this transaction filled the slot, so that the view does not show it.
    pub fn is_new(&self, slot: Slot) -> bool {
        slot.0 >= self.stored.next_slot
    }

    /// Puts a chunk into the cache, in place of any copy from before this transaction.
    pub fn cache(&mut self, id: ChunkId, kind: ChunkKind, sealed: Sealed<'_>) -> Result<&mut ChunkRow> {
        let slot = Slot(self.counters.next_slot);
        self.counters.next_slot += 1;
        let address = sealed.address.filter(|&address| self.store.listener.has_segment(address.segment));
        if address.is_none() {
            self.batch.put(layout::value(slot), sealed.bytes);
        }
        let row = self.chunk(id)?.get_or_insert_with(|| ChunkRow::new(kind));
        row.cached = Some(Cached { slot, len: sealed.bytes.len() as u32, address });
        Ok(row)
    }

    /// If a pack is condemned, its burial now waits for a later commit, since those made so far may have needed it again.
    pub fn postpone_burial(&mut self, pack: PackId) -> Result<()> {
        let (key, generation) = (layout::condemned(pack), self.counters.generation);
        if self.view().get(&key)?.is_some_and(|Condemned(since)| since < generation) {
            self.put(&key, &Condemned(generation));
            self.counters.gc_changed = true;
        }
        Ok(())
    }

    pub fn commit(mut self) -> Result<()> {
        // RocksDB takes a large batch faster if its keys come in order.
        let (mut inodes, mut chunks) = (Vec::from_iter(self.inodes.drain()), Vec::from_iter(self.chunks.drain()));
        inodes.sort_unstable_by_key(|(ino, _)| *ino);
        chunks.sort_unstable_by_key(|(id, _)| id.0);
        for (ino, edit) in inodes.iter().filter(|(_, edit)| edit.before != edit.after) {
            self.write_inode(*ino, edit);
        }
        let mut live = HashMap::new();
        for (id, edit) in chunks {
            if edit.before != edit.after {
                self.write_chunk(id, &edit, &mut live);
            }
        }
        for (pack, change) in live.into_iter().filter(|(_, change)| *change != 0) {
            let key = layout::live(pack);
            let before = self.view().get(&key)?.map_or(0, |Live(bytes)| bytes);
            match before.saturating_add_signed(change) {
                0 => {
                    self.delete(&key);
                    self.postpone_burial(pack)?;
                }
                bytes => self.put(&key, &Live(bytes)),
            }
        }
        if self.counters != *self.stored {
            self.batch.put(layout::COUNTERS, self.counters.encode());
        }
        if self.batch.is_empty() {
            return Ok(());
        }
        self.store.db.write(self.batch)?;
        *self.stored = self.counters;
        self.freed_segments
            .into_iter()
            .for_each(|segment| self.store.listener.segment_freed(segment, self.db.sequence()));
        self.store.publish(self.counters, self.freed_bytes, inodes.into_iter().map(|(ino, edit)| (ino, edit.after)));
        self.store.released.fetch_add(self.released.into(), Ordering::AcqRel);
        self.store.healed.fetch_add(self.healed.into(), Ordering::AcqRel);
        Ok(())
    }

    fn write_inode(&mut self, ino: Ino, Edit { before, after }: &Edit<Inode>) {
        let key = layout::inode(ino);
        let was_changed = (self.counters.changed, self.counters.edited);
        match after {
            Some(inode) => self.put_row(&key, inode),
            None => self.delete_row(&key),
        }
        // A read must not cause an upload, so a new access time waits for some other change.
        if let (Some(before), Some(after)) = (before, after)
            && *after == (Inode { accessed: after.accessed, ..before.clone() })
        {
            (self.counters.changed, self.counters.edited) = was_changed;
        }
        if before.as_ref().zip(after.as_ref()).is_some_and(|(before, after)| before.size != after.size) {
            self.note_edit(ino);
        }
        let sizes = |inode: &Option<Inode>| inode.as_ref().map_or((0, 0), |inode| (1, inode.data_bytes));
        shift(&mut self.counters.files, sizes(before).0, sizes(after).0);
        shift(&mut self.counters.data_bytes, sizes(before).1, sizes(after).1);
        let marker = |inode: &Option<Inode>| inode.as_ref()?.is_unfinished().then(|| layout::unfinished(ino));
        self.move_key(marker(before), marker(after), &Mark);
    }

    fn write_chunk(&mut self, id: ChunkId, edit: &Edit<ChunkRow>, live: &mut HashMap<PackId, i64>) {
        match edit.after.as_ref().filter(|row| row.is_needed() || !is_nowhere(row)) {
            Some(row) => self.put(&layout::chunk(id), row),
            None => self.delete(&layout::chunk(id)),
        }
        let in_a_file =
            |row: &Option<ChunkRow>| row.as_ref().is_some_and(|it| it.kind == ChunkKind::Data && it.references > 0);
        self.released |= in_a_file(&edit.before) && !in_a_file(&edit.after);
        let (before, after) = (Derived::of(edit.before.as_ref()), Derived::of(edit.after.as_ref()));
        if let Some(old) = before.cached.filter(|_| before.cached != after.cached) {
            if let Some(address) = old.address {
                self.freed_segments.insert(address.segment);
            } else {
                self.delete(&layout::value(old.slot));
                self.freed_bytes += u64::from(old.len);
            }
        }
        self.move_key(before.span, after.span, &Span(after.cached.map_or(0, |cached| cached.len)));
        self.move_key(before.slot, after.slot, &id);
        self.move_key(before.queued, after.queued, &id);
        self.move_key(before.garbage, after.garbage, &id);
        let hold_queue = |row: &Option<ChunkRow>| {
            let row = row.as_ref().filter(|row| row.kind == ChunkKind::Node && row.spread != (row.holds > 0))?;
            Some(layout::hold_queue(id, row.holds > 0))
        };
        self.move_key(hold_queue(&edit.before), hold_queue(&edit.after), &Mark);
        shift(&mut self.counters.cached_bytes, before.cached_bytes, after.cached_bytes);
        shift(&mut self.counters.queued_bytes, before.queued_bytes, after.queued_bytes);
        shift(&mut self.counters.lost_chunks, before.lost.into(), after.lost.into());
        for (share, sign) in [(before.live, -1), (after.live, 1)] {
            if let Some((pack, bytes)) = share {
                *live.entry(pack).or_default() += sign * i64::from(bytes);
            }
        }
    }

    fn move_key(&mut self, before: Option<Key>, after: Option<Key>, value: &impl Record) {
        if before != after {
            before.inspect(|key| self.delete(key));
            after.inspect(|key| self.put(key, value));
        }
    }
}

fn shift(total: &mut u64, before: u64, after: u64) {
    *total = total.saturating_add(after).saturating_sub(before);
}

fn is_nowhere(row: &ChunkRow) -> bool {
    row.cached.is_none() && row.locations().next().is_none()
}

/// What a chunk's row implies for the other keys and the counters.
#[derive(Default)]
struct Derived {
    cached: Option<Cached>,
    span: Option<Key>,
    slot: Option<Key>,
    queued: Option<Key>,
    garbage: Option<Key>,
    cached_bytes: u64,
    queued_bytes: u64,
    lost: bool,
    live: Option<(PackId, u32)>,
}

impl Derived {
    fn of(row: Option<&ChunkRow>) -> Self {
        let Some(row) = row else { return Self::default() };
        let needed = row.is_needed();
        let data = row.cached.filter(|_| row.kind == ChunkKind::Data);
        let queued = row.cached.filter(|_| row.location.is_none());
        let bytes = |cached: Option<Cached>| cached.map_or(0, |cached| cached.len.into());
        Self {
            cached: row.cached,
            span: row.cached.and_then(|cached| cached.address).map(layout::span),
            slot: data.map(|cached| layout::slot(cached.slot)),
            queued: queued.map(|cached| layout::queued(row.kind.pack_kind(), cached.slot)),
            garbage: row.cached.filter(|_| !needed).map(|cached| layout::garbage(cached.slot)),
            cached_bytes: bytes(data),
            queued_bytes: bytes(queued.filter(|_| needed)),
            // A table of contents is also in the pack that it lists.
            lost: (row.references > 0 || row.holds > 0) && is_nowhere(row) && row.kind != ChunkKind::Contents,
            live: row.location.filter(|_| needed).map(|location| (location.pack, location.len)),
        }
    }
}
