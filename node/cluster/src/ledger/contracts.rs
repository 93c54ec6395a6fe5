//! A volume's contracts, as its owner or a steward has them.
//!
//! The holders have the same contracts, so the ledger can always be rebuilt and is seldom synced. Signatures stay on
//! disk; memory has only what estimates need.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use p2pfs_fs::db::{Batch, Db, go_on};
use p2pfs_fs::record::Record;
use p2pfs_fs::{Error, PackId, PackKind, Result, db, records};
use p2pfs_policy::Code;
use p2pfs_proto::coding::FragmentIndex;
use p2pfs_proto::contract::{Contract, PackHeader};
use p2pfs_proto::digest::{Digest, Digests};
use p2pfs_proto::head::Epoch;
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::database::Ledgers;
use super::index::{Index, Shape};

/// Ordered from the best source of bytes to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ContractState {
    Stored,
    /// A steward made the fragment, and this node has not verified it against the pack. No other fragment is deleted on
    /// the strength of it.
    Unchecked,
    /// Some of its bytes are wrong. It is not counted, but its other blocks may still be needed.
    Failed,
    /// Its holder has yet to confirm that it is deleted.
    Revoked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Holding {
    pub holder: NodeId,
    pub index: FragmentIndex,
    pub state: ContractState,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pack {
    pub kind: PackKind,
    /// Its k, and the n that it is kept at, which may have grown since its header was signed.
    pub code: Code,
    /// Sorted by holder.
    pub holdings: Vec<Holding>,
}

impl Pack {
    pub fn holding(&self, holder: NodeId) -> Option<Holding> {
        self.holdings.iter().copied().find(|holding| holding.holder == holder)
    }

    /// Whether a holding adds no redundancy, so that its holder could take another fragment in its place.
    ///
    /// An upload interrupted by a crash can leave two holders with the same index. Only one of the two counts as spent.
    pub fn is_spent(&self, holding: Holding, online: impl Fn(NodeId) -> bool) -> bool {
        let is_kept_duplicate = |other: &Holding| {
            let first = (other.state, other.holder) < (holding.state, holding.holder);
            other.index == holding.index && other.state == ContractState::Stored && first && online(other.holder)
        };
        holding.state >= ContractState::Failed || self.holdings.iter().any(is_kept_duplicate)
    }

    pub fn has(&self, state: ContractState) -> bool {
        self.holdings.iter().any(|holding| holding.state == state)
    }
}

#[derive(Serialize, Deserialize)]
struct PackRow {
    header: Signed<PackHeader>,
    fragments: usize,
}

impl PackRow {
    fn add_to(&self, index: &mut Index) {
        index.add_pack(self.header.pack, self.header.kind, Code { fragments: self.fragments, ..self.header.code });
    }
}

#[derive(Serialize, Deserialize)]
struct ContractRow {
    contract: Signed<Contract>,
    state: ContractState,
}

/// A contract that has ended. Another maintainer may still list it, and must not bring it back.
#[derive(Serialize, Deserialize)]
struct Ended(FragmentIndex);

records!(Ended => "an ended contract");

/// For each peer, the generation of the newest head of one epoch that it is known to have.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Confirmed {
    pub epoch: Option<Epoch>,
    pub generations: BTreeMap<NodeId, u64>,
}

records!(PackRow => "a pack in a ledger", ContractRow => "a contract in a ledger", Confirmed => "the list of a head's holders");

/// Keys are the volume and then: `h` for [`Confirmed`]; `p` and a pack, and for a contract its holder after that; or
/// `x`, a pack and a holder for [`Ended`]. Tombstones are under `t`.
pub struct Ledger {
    ledgers: &'static Ledgers,
    db: &'static Db,
    volume: VolumeId,
    index: Mutex<Index>,
    /// Keeps the database and the index in step, without making readers wait for the disk.
    editing: Mutex<()>,
}

impl Ledger {
    pub fn open(ledgers: &'static Ledgers, volume: VolumeId) -> Result<Self> {
        let db = &ledgers.db;
        let ledger = Self { ledgers, db, volume, index: Mutex::default(), editing: Mutex::default() };
        let (mut index, pack_key_len) = (Index::default(), ledger.pack_key(PackId::default()).len());
        db.handle()?.live().scan(&[&volume.0[..], b"p"].concat(), &[], |key, value| {
            if key.len() == pack_key_len {
                PackRow::decode(value)?.add_to(&mut index);
            } else {
                let ContractRow { contract, state } = ContractRow::decode(value)?;
                let holding = Holding { holder: contract.holder, index: contract.fragment.index, state };
                index.set(contract.fragment.header.pack, contract.holder, Some(holding));
            }
            Ok(go_on(true))
        })?;
        *ledger.index.lock() = index;
        Ok(ledger)
    }

    fn pack_key(&self, pack: PackId) -> Vec<u8> {
        [&self.volume.0[..], b"p", &pack.0].concat()
    }

    fn contract_key(&self, pack: PackId, holder: NodeId) -> Vec<u8> {
        [&self.pack_key(pack)[..], &holder.0].concat()
    }

    fn ended_key(&self, pack: PackId, holder: NodeId) -> Vec<u8> {
        [&self.volume.0[..], b"x", &pack.0, &holder.0].concat()
    }

    /// Whether the pack has a tombstone.
    pub fn is_buried(&self, pack: PackId) -> bool {
        self.ledgers.is_buried(self.volume, pack)
    }

    pub fn has_ended(&self, pack: PackId, holder: NodeId, index: FragmentIndex) -> Result<bool> {
        Ok(self.get(&self.ended_key(pack, holder))?.is_some_and(|Ended(ended)| ended == index))
    }

    /// Whether any contract for the pack has ended.
    pub fn has_any_ended(&self, pack: PackId) -> Result<bool> {
        let mut found = false;
        self.db.handle()?.live().scan(&[&self.volume.0[..], b"x", &pack.0].concat(), &[], |_, _| {
            found = true;
            Ok(go_on(false))
        })?;
        Ok(found)
    }

    fn confirmed_key(&self) -> Vec<u8> {
        [&self.volume.0[..], b"h"].concat()
    }

    fn get<T: Record>(&self, key: &[u8]) -> Result<Option<T>> {
        self.db.handle()?.live().get(key)
    }

    fn put(&self, key: &[u8], value: Option<&impl Record>) -> Result<()> {
        let mut batch = Batch::default();
        match value {
            Some(value) => batch.put(key, value.encode()),
            None => batch.delete(key),
        }
        self.db.write(batch)
    }

    pub fn pack(&self, id: PackId) -> Option<Pack> {
        self.index.lock().pack(id)
    }

    /// Every pack's id, in order. They are copied a bucket at a time, so the ledger stays free to change.
    pub fn ids(&self) -> impl Iterator<Item = PackId> {
        (0..=u8::MAX).flat_map(|bucket| self.index.lock().ids(bucket))
    }

    /// Those that cannot be read are left out.
    pub fn headers(&self) -> impl Iterator<Item = Signed<PackHeader>> {
        self.ids().filter_map(|id| self.header(id).ok())
    }

    pub fn packs(&self) -> impl Iterator<Item = (PackId, Pack)> {
        self.ids().filter_map(|id| Some((id, self.pack(id)?)))
    }

    /// Returns a function that answers for any pack, and calls `ask` only once for each [`Shape`]. `ask` may use the
    /// ledger.
    pub fn by_shape<T: Copy>(&self, ask: impl FnMut(&Pack) -> T) -> impl FnMut(PackId) -> Option<T> {
        let mut answer = remembering(ask);
        move |id| {
            let shape = self.index.lock().shape(id)?.clone();
            Some(answer(shape))
        }
    }

    /// Lists, in order, the packs whose [`Shape`] is wanted. If no shape is wanted, it does not visit the packs at all.
    pub fn packs_where(&self, wanted: impl FnMut(&Pack) -> bool) -> Vec<PackId> {
        let (mut wanted, shapes) = (remembering(wanted), self.index.lock().shapes());
        if !shapes.into_iter().any(&mut wanted) {
            return Vec::new();
        }
        let shape = |id| self.index.lock().shape(id).cloned();
        self.ids().filter(|&id| shape(id).is_some_and(&mut wanted)).collect()
    }

    pub fn pack_count(&self) -> usize {
        self.index.lock().pack_count()
    }

    pub fn has(&self, id: PackId) -> bool {
        self.index.lock().shape(id).is_some()
    }

    pub fn header(&self, pack: PackId) -> Result<Signed<PackHeader>> {
        let row = self.get::<PackRow>(&self.pack_key(pack))?;
        row.map(|row| row.header).ok_or_else(|| Error::Damaged(PackRow::NAME.into()))
    }

    pub fn contract(&self, pack: PackId, holder: NodeId) -> Result<Option<Signed<Contract>>> {
        Ok(self.get::<ContractRow>(&self.contract_key(pack, holder))?.map(|row| row.contract))
    }

    /// Returns the contract if its fragment is not known to be damaged or revoked.
    pub fn sound_contract(&self, pack: PackId, holder: NodeId) -> Option<Signed<Contract>> {
        let row: ContractRow = self.get(&self.contract_key(pack, holder)).ok()??;
        (row.state < ContractState::Failed).then_some(row.contract)
    }

    /// Records a new pack on disk before any fragment leaves, so that it is never coded in two ways.
    pub fn begin_pack(&self, header: Signed<PackHeader>) -> Result<Signed<PackHeader>> {
        let header = self.ensure_pack(header, &self.editing.lock())?;
        self.db.sync().map(|()| header)
    }

    fn ensure_pack(
        &self,
        header: Signed<PackHeader>,
        _: &parking_lot::MutexGuard<'_, ()>,
    ) -> Result<Signed<PackHeader>> {
        if self.has(header.pack) {
            return self.header(header.pack);
        }
        self.put_pack(PackRow { fragments: header.code.fragments, header })
    }

    fn put_pack(&self, row: PackRow) -> Result<Signed<PackHeader>> {
        self.put(&self.pack_key(row.header.pack), Some(&row))?;
        row.add_to(&mut self.index.lock());
        Ok(row.header)
    }

    pub fn set_fragments(&self, pack: PackId, fragments: usize) -> Result<()> {
        let _editing = self.editing.lock();
        self.put_pack(PackRow { header: self.header(pack)?, fragments }).map(drop)
    }

    /// Adds a valid contract of this volume, and returns whether it was new. An existing entry for the same fragment is
    /// kept.
    pub fn add(&self, contract: Signed<Contract>, mut state: ContractState) -> Result<bool> {
        let editing = self.editing.lock();
        let (holder, fragment) = (contract.holder, &contract.fragment);
        let (pack, index) = (fragment.header.pack, fragment.index);
        let known = self.pack(pack).and_then(|pack| pack.holding(holder)).is_some_and(|known| known.index == index);
        if known || self.is_buried(pack) {
            return Ok(false);
        }
        if !self.ensure_pack(fragment.header.clone(), &editing)?.agrees_with(&fragment.header) {
            state = ContractState::Failed;
        }
        self.put(&self.contract_key(pack, holder), Some(&ContractRow { contract, state }))?;
        self.index.lock().set(pack, holder, Some(Holding { holder, index, state }));
        Ok(true)
    }

    /// Moves a holding to a new state, or forgets it, unless it has changed since it was read. Says whether it did.
    pub fn change(&self, pack: PackId, holding: Holding, state: Option<ContractState>) -> Result<bool> {
        let _editing = self.editing.lock();
        if state == Some(holding.state)
            || self.pack(pack).and_then(|pack| pack.holding(holding.holder)) != Some(holding)
        {
            return Ok(false);
        }
        let row =
            state.zip(self.contract(pack, holding.holder)?).map(|(state, contract)| ContractRow { contract, state });
        if row.is_none() {
            self.put(&self.ended_key(pack, holding.holder), Some(&Ended(holding.index)))?;
        }
        self.put(&self.contract_key(pack, holding.holder), row.as_ref())?;
        self.index.lock().set(pack, holding.holder, row.map(|row| Holding { state: row.state, ..holding }));
        Ok(true)
    }

    /// Forgets a pack and all its contracts.
    pub fn remove(&self, id: PackId) -> Result<()> {
        let (_editing, mut batch) = (self.editing.lock(), Batch::default());
        for prefix in [self.pack_key(id), [&self.volume.0[..], b"x", &id.0].concat()] {
            self.db.handle()?.live().scan(&prefix, &[], |key, _| {
                batch.delete(key);
                Ok(go_on(true))
            })?;
        }
        self.db.write(batch)?;
        self.index.lock().remove_pack(id);
        Ok(())
    }

    pub fn holders(&self) -> Vec<(NodeId, Digest)> {
        self.index.lock().holders.iter().map(|(holder, digests)| (*holder, digests.whole)).collect()
    }

    pub fn digest(&self) -> Digest {
        Digest::of_all(self.holders().iter().map(|(holder, digest)| (&holder.0[..], *digest)))
    }

    pub fn digests(&self, holder: NodeId) -> Digests {
        self.index.lock().holders.get(&holder).cloned().unwrap_or_default()
    }

    pub fn holdings_of(&self, holder: NodeId, bucket: u8) -> HashMap<PackId, Holding> {
        self.index.lock().holdings_of(holder, bucket)
    }

    pub fn list(&self, holder: NodeId, bucket: u8) -> Vec<(PackId, FragmentIndex)> {
        self.holdings_of(holder, bucket).into_iter().map(|(pack, holding)| (pack, holding.index)).collect()
    }

    pub fn confirmed(&self) -> Result<Confirmed> {
        Ok(self.get(&self.confirmed_key())?.unwrap_or_default())
    }

    pub fn set_confirmed(&self, confirmed: &Confirmed) -> Result<()> {
        self.put(&self.confirmed_key(), Some(confirmed))
    }

    /// Lists a pack that has no contracts on disk. Only benchmarks use this.
    pub fn make_up(&self, id: PackId, pack: &Pack) {
        let mut index = self.index.lock();
        index.add_pack(id, pack.kind, pack.code);
        pack.holdings.iter().for_each(|&holding| index.set(id, holding.holder, Some(holding)));
    }

    /// Empties the index, for when the database has been replaced with an empty one.
    pub fn clear_index(&self) {
        let _editing = self.editing.lock();
        *self.index.lock() = Index::default();
    }

    /// Deletes the whole ledger, for a node that no longer keeps the volume.
    pub fn erase(&self) -> Result<()> {
        let _editing = self.editing.lock();
        let mut batch = Batch::default();
        for prefix in [b"h", b"p", b"x"].map(|part| [&self.volume.0[..], part].concat()) {
            batch.delete_range(&prefix, &db::after(&prefix));
        }
        *self.index.lock() = Index::default();
        self.db.write(batch)
    }
}

fn remembering<T: Copy>(mut ask: impl FnMut(&Pack) -> T) -> impl FnMut(Shape) -> T {
    // The map keeps each shape alive, so that no other shape can get its address.
    let mut answers = HashMap::new();
    move |shape| answers.entry(Arc::as_ptr(&shape)).or_insert_with(|| (ask(&shape), shape)).0
}

/// Counts the different fragments among these.
pub fn distinct(indices: impl Iterator<Item = FragmentIndex>) -> usize {
    indices.collect::<std::collections::BTreeSet<_>>().len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_two_holders_with_one_index_just_one_makes_way_and_only_while_the_other_is_on() {
        let holding = |holder, index| Holding {
            holder: NodeId([holder; 32]),
            index: FragmentIndex(index),
            state: ContractState::Stored,
        };
        let holdings = vec![holding(1, 0), holding(2, 1), holding(3, 1)];
        let pack = Pack { kind: PackKind::Data, code: Code { data: 2, fragments: 3 }, holdings };
        let spent = |on: bool| pack.holdings.iter().map(|holding| pack.is_spent(*holding, |_| on)).collect::<Vec<_>>();
        assert_eq!((spent(true), spent(false)), (vec![false, false, true], vec![false; 3]));
    }
}
