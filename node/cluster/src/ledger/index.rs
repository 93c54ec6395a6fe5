//! The part of a ledger that is in memory: who holds which fragment of each pack.
//!
//! Packs that differ only in which holder has which index are judged alike, and share one **shape**. A volume has far
//! fewer shapes than packs, so that saves both memory and judging.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use p2pfs_fs::{PackId, PackKind};
use p2pfs_policy::Code;
use p2pfs_proto::coding::FragmentIndex;
use p2pfs_proto::digest;
use p2pfs_proto::digest::Digests;
use p2pfs_proto::identity::NodeId;

use super::contracts::{Holding, Pack};

/// A pack whose indices are numbered afresh, in the order of its holders.
pub type Shape = Arc<Pack>;

struct Entry {
    shape: Shape,
    indices: Box<[FragmentIndex]>,
}

impl Entry {
    fn holdings(&self) -> impl Iterator<Item = Holding> {
        self.shape.holdings.iter().zip(&self.indices).map(|(&holding, &index)| Holding { index, ..holding })
    }

    fn pack(&self) -> Pack {
        Pack { holdings: self.holdings().collect(), ..*self.shape }
    }
}

#[derive(Default)]
pub struct Index {
    packs: BTreeMap<PackId, Entry>,
    /// Each shape, with the number of packs that have it.
    shapes: HashMap<Shape, usize>,
    pub holders: BTreeMap<NodeId, Digests>,
}

impl Index {
    pub fn pack(&self, id: PackId) -> Option<Pack> {
        self.packs.get(&id).map(Entry::pack)
    }

    pub fn shape(&self, id: PackId) -> Option<&Shape> {
        self.packs.get(&id).map(|entry| &entry.shape)
    }

    pub fn pack_count(&self) -> usize {
        self.packs.len()
    }

    pub fn shapes(&self) -> Vec<Shape> {
        self.shapes.keys().cloned().collect()
    }

    pub fn ids(&self, bucket: u8) -> Vec<PackId> {
        self.packs.range(digest::bucket(bucket)).map(|(&id, _)| id).collect()
    }

    pub fn holdings_of(&self, holder: NodeId, bucket: u8) -> HashMap<PackId, Holding> {
        let held = |(&id, entry): (_, &Entry)| Some((id, entry.holdings().find(|held| held.holder == holder)?));
        self.packs.range(digest::bucket(bucket)).filter_map(held).collect()
    }

    /// Adds a pack, or changes its code.
    pub fn add_pack(&mut self, id: PackId, kind: PackKind, code: Code) {
        let holdings = self.take(id).map(|pack| pack.holdings).unwrap_or_default();
        self.put(id, Pack { kind, code, holdings });
    }

    pub fn remove_pack(&mut self, id: PackId) {
        self.take(id).into_iter().flat_map(|pack| pack.holdings).for_each(|holding| self.uncount(id, holding));
    }

    fn uncount(&mut self, id: PackId, holding: Holding) {
        let digests = self.holders.entry(holding.holder).or_default();
        digests.remove(id, holding.index);
        if digests.whole.count == 0 {
            self.holders.remove(&holding.holder);
        }
    }

    pub fn set(&mut self, id: PackId, holder: NodeId, new: Option<Holding>) {
        let Some(mut pack) = self.take(id) else { return };
        let place = pack.holdings.binary_search_by_key(&holder, |holding| holding.holder);
        let place = place.inspect(|&place| self.uncount(id, pack.holdings.remove(place))).unwrap_or_else(|place| place);
        if let Some(new) = new {
            self.holders.entry(holder).or_default().add(id, new.index);
            pack.holdings.insert(place, new);
        }
        self.put(id, pack);
    }

    fn take(&mut self, id: PackId) -> Option<Pack> {
        let entry = self.packs.remove(&id)?;
        match self.shapes.get_mut(&entry.shape) {
            Some(packs) if *packs > 1 => *packs -= 1,
            _ => drop(self.shapes.remove(&entry.shape)),
        }
        Some(entry.pack())
    }

    fn put(&mut self, id: PackId, mut pack: Pack) {
        let indices: Box<[FragmentIndex]> = pack.holdings.iter().map(|holding| holding.index).collect();
        let mut seen = Vec::with_capacity(indices.len());
        for holding in &mut pack.holdings {
            let rank = seen.iter().position(|&index| index == holding.index).unwrap_or_else(|| {
                seen.push(holding.index);
                seen.len() - 1
            });
            holding.index = FragmentIndex(rank as u8);
        }
        pack.holdings.shrink_to_fit();
        let shape = self.shapes.entry(Arc::new(pack));
        self.packs.insert(id, Entry { shape: shape.key().clone(), indices });
        *shape.or_default() += 1;
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::ledger::contracts::ContractState;

    #[test]
    fn packs_come_back_as_they_were_set_and_share_a_shape_only_if_their_twins_agree() {
        let (mut index, mut rng) = (Index::default(), rand_chacha::ChaCha8Rng::seed_from_u64(1));
        let mut model: BTreeMap<PackId, BTreeMap<NodeId, Holding>> = BTreeMap::new();
        for _ in 0..3000 {
            let (id, holder) = (PackId([rng.random_range(0..12); 16]), NodeId([rng.random_range(0..3); 32]));
            let state = [ContractState::Stored, ContractState::Failed][usize::from(rng.random_bool(0.1))];
            let holding = Holding { holder, index: FragmentIndex(rng.random_range(253..=255)), state };
            index.add_pack(id, PackKind::Data, Code { data: 2, fragments: 3 });
            let held = model.entry(id).or_default();
            match rng.random_range(0..20) {
                0 => (index.remove_pack(id), model.remove(&id)).0,
                1..4 => (index.set(id, holder, None), held.remove(&holder)).0,
                _ => (index.set(id, holder, Some(holding)), held.insert(holder, holding)).0,
            }
            let mut shapes = std::collections::HashSet::new();
            for (&id, held) in &model {
                let (pack, shape) = (index.pack(id).unwrap(), index.shape(id).unwrap());
                assert!(pack.holdings.iter().eq(held.values()));
                let clones = |pack: &Pack| -> Vec<_> {
                    let pairs = pack.holdings.iter().flat_map(|a| pack.holdings.iter().map(move |b| (a, b)));
                    pairs.map(|(a, b)| (a.holder, a.state, a.index == b.index)).collect()
                };
                assert_eq!(clones(&pack), clones(shape));
                shapes.insert(clones(&pack));
            }
            assert_eq!((index.packs.len(), index.shapes().len()), (model.len(), shapes.len()));
        }
    }
}
