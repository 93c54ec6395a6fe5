//! Making sure that every chunk which a merge brings is in a known pack, or else in this machine's cache.
//!
//! A head's chunks are all placed. Those of a commit that has no head yet are copied from the machine that made it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::Merge;
use super::catalogue::Catalogue;
use super::plan::Plan;
use crate::base::{ChunkId, ChunkKind, Error, Ino, Keys, PackId, PackState, Peers, Result};
use crate::cache::{Capacity, ChunkCache, Fetcher};
use crate::db::layout::{self, Part};
use crate::db::{ChunkRow, Location, Store, go_on};
use crate::tree::{HEIGHT, Trees};

const ASKED_AT_ONCE: usize = 256;
/// A merge keeps garbage in the cache and other merges waiting, and either may be what room is waiting for.
const ROOM_TIME: Duration = Duration::from_secs(2);

/// The machine that has made a commit.
pub trait Supply {
    /// The sealed bytes of the first few of these chunks.
    fn sealed_chunks(&self, ids: &[ChunkId]) -> Result<Vec<Vec<u8>>>;
}

pub(crate) struct Importer<'a> {
    pub store: &'a Store,
    pub keys: &'a Keys,
    pub peers: &'a dyn Peers,
    pub capacity: &'a Capacity,
    pub cache: &'a ChunkCache,
    pub fetcher: &'a Arc<Fetcher>,
    pub trees: &'a Trees,
}

fn out_of_reach() -> Error {
    Error::Unreachable("some of its data is in no pack that is known here".into())
}

fn does_not_fit() -> Error {
    Error::Unreachable("what it has not sent to the peers does not fit in the cache here".into())
}

impl Importer<'_> {
    pub(super) fn import(&self, plan: &Plan, catalogue: &Catalogue, merge: &Merge<'_>) -> Result<()> {
        if merge.supply.is_some() && !merge.is_for_lock {
            self.ensure_room(plan, merge.supply)?;
        }
        self.import_for_good(&plan.chunks()?, ChunkKind::Data, merge)?;
        let snapshots = catalogue.added.iter().map(|(_, snapshot, _)| snapshot.root);
        let mut roots = snapshots.chain((!plan.conflicts.is_empty()).then_some(merge.theirs.root));
        roots.try_for_each(|root| self.import_tree(root, HEIGHT - 1, merge))
    }

    /// What is copied cannot be evicted until the peers take it. So it must leave a quarter of the cache to programs.
    fn ensure_room(&self, plan: &Plan, supply: Option<&dyn Supply>) -> Result<()> {
        let (counters, mut counted, mut missing) = (self.store.counters(), HashSet::new(), 0);
        for extent in plan.extents()? {
            if let Some(id) = extent.chunk().filter(|&id| counted.insert(id))
                && self.lacks(id, supply)?
            {
                missing += extent.len();
            }
        }
        let fits = missing + counters.queued_bytes + counters.pending_bytes <= self.capacity.limit() / 4 * 3;
        match missing == 0 || fits {
            true => Ok(()),
            false => Err(does_not_fit()),
        }
    }

    fn lacks(&self, id: ChunkId, supply: Option<&dyn Supply>) -> Result<bool> {
        let is_readable = |at: Location| self.is_placed(at) && self.peers.can_reach(at.pack, at.range());
        let is_usable =
            |row: ChunkRow| row.cached.is_some() || row.locations().any(|at| supply.is_none() || is_readable(at));
        Ok(!self.row(id)?.is_some_and(is_usable))
    }

    pub(super) fn import_node(&self, id: ChunkId, supply: Option<&dyn Supply>) -> Result<()> {
        self.import_chunks(&[id], ChunkKind::Node, supply, || Ok(()))
    }

    fn is_placed(&self, at: Location) -> bool {
        self.peers.state(at.pack) >= PackState::Placed
    }

    fn is_lost(&self, row: &ChunkRow, merge: &Merge<'_>) -> bool {
        merge.is_index_complete
            && row.cached.is_none()
            && row.locations().all(|at| self.peers.state(at.pack) == PackState::Lost)
    }

    fn row(&self, id: ChunkId) -> Result<Option<ChunkRow>> {
        self.store.handle()?.live().get(&layout::chunk(id))
    }

    fn import_tree(&self, id: ChunkId, level: u8, merge: &Merge<'_>) -> Result<()> {
        // All under a node of the volume's own trees is needed already.
        if self.row(id)?.is_some_and(|row| row.spread || (row.references > 0 && level > 0 && self.is_current())) {
            return Ok(());
        }
        self.import_for_good(&[id], ChunkKind::Node, merge)?;
        if self.row(id)?.is_none_or(|row| self.is_lost(&row, merge)) {
            return Ok(());
        }
        let mut children = self.trees.node(id, level)?.children()?.into_iter().map(|(child, _)| child);
        match level {
            0 => self.import_for_good(&children.collect::<Vec<_>>(), ChunkKind::Data, merge),
            _ => children.try_for_each(|child| self.import_tree(child, level - 1, merge)),
        }
    }

    /// Whether the live tree's nodes describe the files as they are, so that the files keep those nodes' chunks.
    fn is_current(&self) -> bool {
        let counters = self.store.counters();
        !counters.changed && !counters.committing
    }

    /// Imports chunks that the volume is about to need. One in a pack that this writer has released is stored afresh.
    fn import_for_good(&self, ids: &[ChunkId], kind: ChunkKind, merge: &Merge<'_>) -> Result<()> {
        if !merge.is_index_complete {
            self.import_chunks(ids, kind, merge.supply, || self.await_room(kind, merge))?;
        }
        let db = self.store.handle()?;
        let mut released = HashSet::new();
        db.live().scan(&layout::row(Ino::CATALOGUE, Part::Released, &[]), &[], |key, _| {
            released.insert(PackId(layout::tail(key)?));
            Ok(go_on(true))
        })?;
        for &id in ids.iter().filter(|_| !released.is_empty()) {
            let is_released = |row: &ChunkRow| row.location.is_some_and(|at| released.contains(&at.pack));
            let Some(row) = self.row(id)?.filter(|row| is_released(row) && !self.is_lost(row, merge)) else { continue };
            let plain = match self.cache.open_cached(&db.live(), id, &row)? {
                Some(plain) => plain,
                None => self.fetcher.fetch_one(id, row)?,
            };
            let mut txn = self.store.txn()?;
            self.cache.keep_chunk(&mut txn, id, kind, &plain, None)?;
            txn.commit()?;
        }
        Ok(())
    }

    fn await_room(&self, kind: ChunkKind, merge: &Merge<'_>) -> Result<()> {
        let capacity = self.capacity;
        // A lock is worth little without its last holder's changes.
        let may_overfill = || merge.is_for_lock && capacity.used() / 2 < capacity.limit() && capacity.disk_has_room();
        if kind != ChunkKind::Data || merge.supply.is_none() || may_overfill() {
            return Ok(());
        }
        // Behind the closed gate programs are waiting, and no commit or upload can make room.
        let has_room =
            if self.store.gate().is_closed() { capacity.has_room() } else { capacity.has_room_within(ROOM_TIME)? };
        has_room.then_some(()).ok_or_else(does_not_fit)
    }

    fn import_chunks(
        &self,
        ids: &[ChunkId],
        kind: ChunkKind,
        supply: Option<&dyn Supply>,
        await_room: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let mut missing = Vec::new();
        for &id in ids {
            missing.extend(self.lacks(id, supply)?.then_some(id));
        }
        let mut missing = &missing[..];
        while !missing.is_empty() {
            let asked = &missing[..missing.len().min(ASKED_AT_ONCE)];
            await_room()?;
            let answer = supply.ok_or_else(out_of_reach)?.sealed_chunks(asked)?;
            // What the other machine has evicted stays with holders that are off.
            if answer.is_empty() && !self.row(asked[0])?.is_some_and(|row| row.locations().any(|at| self.is_placed(at)))
            {
                return Err(out_of_reach());
            }
            missing = &missing[answer.len().clamp(1, asked.len())..];
            let mut txn = self.store.txn_for(answer.iter().map(Vec::len).sum())?;
            for (&id, sealed) in asked.iter().zip(&answer) {
                let plain = self.keys.open(&id.0, sealed)?;
                if self.keys.chunk_id(kind, &plain) != id {
                    return Err(Error::damaged("a chunk from the other machine"));
                }
                self.cache.keep_chunk(&mut txn, id, kind, &plain, Some(sealed[..].into()))?;
            }
            txn.commit()?;
        }
        Ok(())
    }
}
