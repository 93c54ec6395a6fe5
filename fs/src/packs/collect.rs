//! Garbage collection of the packs on peers: finding those that nothing needs, and condemning and burying them.
//!
//! A pack that nothing needs is **condemned**: from then on a chunk of it that is written again is stored afresh. Once
//! the node has seen a later commit accepted by the peers, the pack is **buried**: it leaves the index for good, and
//! waits in a list until the node has a tombstone for it. If it is needed again meanwhile, the wait for a commit starts over.

use std::sync::Arc;

use super::packer::Packer;
use crate::base::record::Record;
use crate::base::{ChunkKind, Error, Keys, PackId, PackKind, PackState, Peers, Result};
use crate::db::{
    ChunkRow, Commit, Condemned, Live, Origin, PackRow, SnapshotKind, Store, Summary, Txn, go_on, known, layout,
    pending,
};
use crate::tree::{Holds, Trees};

/// A placed pack that this volume may collect.
#[derive(Clone, Copy, Debug)]
pub struct PackUse {
    pub pack: PackId,
    pub kind: PackKind,
    /// The bytes of all the pack's chunks, and of those that something needs.
    pub bytes: u64,
    pub live_bytes: u64,
}

#[derive(Debug, Default)]
pub struct Inventory {
    /// The packs that may be collected, without those that are condemned already.
    pub packs: Vec<PackUse>,
    /// Unneeded bytes in an earlier owner's packs, which its unsent changes may need.
    pub withheld_bytes: u64,
}

pub(crate) struct Collector {
    pub(super) store: Arc<Store>,
    keys: Arc<Keys>,
    pub(super) peers: Arc<dyn Peers>,
    trees: Arc<Trees>,
    pub(super) holds: Arc<Holds>,
    pub(super) packer: Arc<Packer>,
    /// Each merge that is being prepared has a reference.
    pub(super) merges: Arc<()>,
}

impl Collector {
    pub fn new(
        store: &Arc<Store>,
        keys: &Arc<Keys>,
        peers: &Arc<dyn Peers>,
        trees: &Arc<Trees>,
        holds: &Arc<Holds>,
        packer: &Arc<Packer>,
    ) -> Self {
        Self {
            store: store.clone(),
            keys: keys.clone(),
            peers: peers.clone(),
            trees: trees.clone(),
            holds: holds.clone(),
            packer: packer.clone(),
            merges: Arc::default(),
        }
    }

    /// Reads every root in full, and then says what is needed of each pack.
    pub fn inventory(&self) -> Result<Inventory> {
        Ok(self.inventory_with_inherited()?.0)
    }

    /// Also returns the earlier owners' packs that are in use. They may be copied, but not collected.
    pub fn inventory_with_inherited(&self) -> Result<(Inventory, Vec<PackUse>)> {
        self.holds.spread_holds(true)?;
        self.store.db().ensure_counts_are_sound()?;
        let restored = self.trees.snapshots()?.iter().any(|(_, snapshot)| snapshot.kind == SnapshotKind::Restored);
        let (db, mut inventory, mut inherited) = (self.store.handle()?, Inventory::default(), Vec::new());
        let view = db.snapshot();
        view.scan(layout::SUMMARIES, &[], |key, value| {
            let (pack, Summary { kind, bytes, made, own }) = (PackId(layout::tail(key)?), Summary::decode(value)?);
            let live_bytes = view.get(&layout::live(pack))?.map_or(0, |Live(bytes)| bytes);
            if !own && (restored || !(self.explains_pack(made)? || self.peers.is_merged(pack, made.generation))) {
                // A table of contents may have reached the peers without its pack.
                let exists = self.peers.state(pack) > PackState::Lost;
                inventory.withheld_bytes += if exists { bytes.saturating_sub(live_bytes) } else { 0 };
                inherited.extend((live_bytes > 0).then_some(PackUse { pack, kind, bytes, live_bytes }));
            } else if pending(&view, pack)?.is_none() && view.bytes(&layout::condemned(pack))?.is_none() {
                inventory.packs.push(PackUse { pack, kind, bytes, live_bytes });
            }
            Ok(go_on(true))
        })?;
        Ok((inventory, inherited))
    }

    /// Condemns those of `packs` that nothing needs, and returns how many that was.
    pub fn condemn(&self, packs: &[PackId]) -> Result<usize> {
        let _packing = self.packer.lock();
        self.ensure_counts_are_complete()?;
        let (mut txn, mut count) = (self.store.change()?, 0);
        for &pack in packs {
            let lacks = |key: layout::Key| txn.view().bytes(&key).map(|value| value.is_none());
            if lacks(layout::live(pack))? && lacks(layout::pending_by_id(pack))? && lacks(layout::condemned(pack))? {
                txn.put(&layout::condemned(pack), &Condemned(txn.counters.generation));
                (txn.counters.gc_changed, count) = (true, count + 1);
            }
        }
        txn.commit().map(|()| count)
    }

    /// Each condemned pack, with the first generation whose commit does not need it.
    pub fn condemned(&self) -> Result<Vec<(PackId, u64)>> {
        self.listed(layout::CONDEMNED)
    }

    fn listed(&self, list: &[u8]) -> Result<Vec<(PackId, u64)>> {
        let page = self.store.handle()?.live().page(list, &[], usize::MAX)?;
        page.into_iter().map(|(key, Condemned(generation))| Ok((PackId(layout::tail(&key)?), generation))).collect()
    }

    /// Buries a pack that was condemned by `generation`, unless a chunk still depends on it. Returns whether it did.
    pub fn bury(&self, pack: PackId, generation: u64) -> Result<bool> {
        let copies = self.packs_with_copies_of(pack)?;
        if self.peers.confirm(copies.clone()).len() < copies.len() {
            return Ok(false);
        }
        let _packing = self.packer.lock();
        self.ensure_counts_are_complete()?;
        let mut txn = self.store.change()?;
        let since = txn.view().get(&layout::condemned(pack))?.map(|Condemned(since)| since);
        let Some(since) = since.filter(|&since| since <= generation) else { return Ok(false) };
        if txn.view().bytes(&layout::live(pack))?.is_some() {
            txn.delete(&layout::condemned(pack));
            return txn.commit().map(|()| false);
        }
        if !self.unindex(&mut txn, pack, PackState::Evictable)? {
            return Ok(false);
        }
        txn.put(&layout::buried(pack), &Condemned(generation));
        // An earlier commit that has no head yet may need the pack, so it must never get one.
        abandon_last_commit(&mut txn, |last| last < since)?;
        txn.commit().map(|()| true)
    }

    /// Makes sure that no commit made so far gets a head, unless it is of this generation or older.
    pub fn abandon_commits_after(&self, generation: u64) -> Result<()> {
        let _packing = self.packer.lock();
        let mut txn = self.store.txn()?;
        abandon_last_commit(&mut txn, |last| last > generation)?;
        txn.commit()
    }

    /// The copies in the holders' reserves that have been made of packs which are not buried yet.
    pub fn copies_in_reserves(&self) -> Result<Vec<PackId>> {
        let mut copies = std::collections::BTreeSet::new();
        for (pack, _) in self.condemned()? {
            if self.kind_of(pack)? == Some(PackKind::Data) {
                copies.extend(self.packs_with_copies_of(pack)?.into_iter().filter(PackId::may_use_reserve));
            }
        }
        Ok(copies.into_iter().collect())
    }

    pub fn kind_of(&self, pack: PackId) -> Result<Option<PackKind>> {
        Ok(self.store.handle()?.live().get::<Summary>(&layout::summary(pack))?.map(|summary| summary.kind))
    }

    /// The other packs that have the primary copies of this one's needed chunks. Once it is buried, those may be the
    /// only copies.
    fn packs_with_copies_of(&self, pack: PackId) -> Result<Vec<PackId>> {
        let db = self.store.handle()?;
        let (view, mut copies) = (db.live(), std::collections::BTreeSet::new());
        for chunk in view.get::<PackRow>(&layout::pack(pack))?.into_iter().flat_map(|row| row.contents.chunks) {
            let row = view.get::<ChunkRow>(&layout::chunk(chunk.id))?.filter(ChunkRow::is_needed);
            copies.extend(row.and_then(|row| row.location).map(|at| at.pack).filter(|&other| other != pack));
        }
        Ok(copies.into_iter().collect())
    }

    /// Every pack that the index has.
    pub fn known_packs(&self) -> Result<Vec<PackId>> {
        self.packer.packs_under(layout::SUMMARIES)
    }

    /// Drops from the index a pack that is gone from the peers, unless a chunk is known nowhere else. One that was made
    /// after `generation` stays, since it may still be on its way.
    pub fn forget_pack(&self, pack: PackId, generation: u64) -> Result<()> {
        let _packing = self.packer.lock();
        self.ensure_counts_are_complete()?;
        let mut txn = self.store.txn()?;
        if txn.view().get::<Summary>(&layout::summary(pack))?.is_none_or(|it| it.made.generation > generation) {
            return Ok(());
        }
        if self.unindex(&mut txn, pack, PackState::Readable)? { txn.commit() } else { Ok(()) }
    }

    /// Removes a pack from the index. Returns false if a needed chunk of it is in no other pack that is at least in
    /// state `least`, and the caller must then drop `txn`.
    fn unindex(&self, txn: &mut Txn<'_>, pack: PackId, least: PackState) -> Result<bool> {
        let Some(PackRow { contents, .. }) = txn.view().get(&layout::pack(pack))? else { return Ok(false) };
        let (mut states, mut relied_on) = (std::collections::HashMap::new(), std::collections::BTreeSet::new());
        for chunk in &contents.chunks {
            let Some(row) = txn.chunk(chunk.id)? else { continue };
            row.spares.retain(|spare| spare.pack != pack);
            if row.is_in(pack) {
                row.location = row.spares.pop();
            }
            let mut others =
                row.locations().map(|at| *states.entry(at.pack).or_insert_with(|| self.peers.state(at.pack)));
            if row.is_needed() && !others.any(|state| state >= least) {
                return Ok(false);
            }
            // A chunk that waits in the queue keeps no pack live, though the head may now have it in a spare alone.
            if row.is_needed() && row.location.is_none() {
                relied_on.extend(row.spares.iter().map(|spare| spare.pack));
            }
        }
        relied_on.into_iter().try_for_each(|other| txn.postpone_burial(other))?;
        if let Some(table) = txn.chunk(self.keys.chunk_id(ChunkKind::Contents, &contents.encode()))? {
            table.references = 0;
        }
        [layout::pack(pack), layout::summary(pack), layout::condemned(pack)].iter().for_each(|key| txn.delete(key));
        Ok(true)
    }

    /// Fails unless the counts can be trusted to say what is needed: none has proved wrong, and every hold has spread.
    pub(super) fn ensure_counts_are_complete(&self) -> Result<()> {
        self.holds.spread_holds(false)?;
        self.store.db().ensure_counts_are_sound()?;
        match self.holds.has_unread_trees()? {
            true => Err(Error::Unreachable("part of a snapshot's tree is out of reach".into())),
            false => Ok(()),
        }
    }

    /// The buried packs that the node has not taken over, each with the generation of a commit that does not need it.
    /// Their burial is on disk on return.
    pub fn buried(&self) -> Result<Vec<(PackId, u64)>> {
        let buried = self.listed(layout::BURIED)?;
        if !buried.is_empty() {
            self.store.db().sync()?;
        }
        Ok(buried)
    }

    pub fn clear_buried(&self, packs: &[PackId]) -> Result<()> {
        let mut txn = self.store.txn()?;
        packs.iter().for_each(|&pack| txn.delete(&layout::buried(pack)));
        txn.commit()
    }

    /// Whether some known commit came after this pack, and so shows whether the pack is needed.
    fn explains_pack(&self, made: Origin) -> Result<bool> {
        Ok(made.generation <= known(&self.store.handle()?.live(), made.writer)?.packs)
    }
}

fn abandon_last_commit(txn: &mut Txn<'_>, is_meant: impl FnOnce(u64) -> bool) -> Result<()> {
    if txn.view().get::<Commit>(layout::LAST_COMMIT)?.is_some_and(|last| is_meant(last.generation)) {
        txn.delete(layout::LAST_COMMIT);
        txn.counters.gc_changed = true;
    }
    Ok(())
}
