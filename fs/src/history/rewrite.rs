//! Applying edits to a committed tree, without touching the volume's own rows.

use std::collections::{BTreeMap, HashSet};

use serde_bytes::ByteBuf;

use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Keys, PackId, PackKind, Result};
use crate::cache::ChunkCache;
use crate::db::layout::{self, Key};
use crate::db::{PackRow, Packed, Pending, Store, pending};
use crate::packs::Packer;
use crate::packs::format::{CAPACITY, LISTED, MAX_CHUNKS};
use crate::tree::{END, HEIGHT, Holds, Node, Trees, ends_node};

/// The new value of each row, or `None` to delete it.
pub(crate) type Edits = BTreeMap<Key, Option<Vec<u8>>>;

/// The nodes of one level, each with the last key that it covers.
type Level = Vec<(Key, ChunkId)>;

pub(crate) struct TreeRewriter<'a> {
    pub store: &'a Store,
    pub keys: &'a Keys,
    pub cache: &'a ChunkCache,
    pub trees: &'a Trees,
    pub holds: &'a Holds,
    pub packer: &'a Packer,
}

/// Cuts the rows of one level into nodes, exactly where a commit would.
struct Cutter<'a> {
    keys: &'a Keys,
    node: Node,
    level: Level,
    made: &'a mut BTreeMap<ChunkId, Vec<u8>>,
}

impl<'a> Cutter<'a> {
    fn new(keys: &'a Keys, level: u8, made: &'a mut BTreeMap<ChunkId, Vec<u8>>) -> Self {
        Self { keys, node: Node { level, rows: Vec::new() }, level: Level::new(), made }
    }

    fn push(&mut self, key: Key, value: Vec<u8>) {
        let last = ends_node(self.keys, self.node.level, &key, value.len()).then(|| key.clone());
        self.node.rows.push((ByteBuf::from(key), ByteBuf::from(value)));
        last.into_iter().for_each(|last| self.cut(last));
    }

    fn cut(&mut self, last: Key) {
        let plain = self.node.encode();
        let id = self.keys.chunk_id(ChunkKind::Node, &plain);
        self.node.rows.clear();
        self.made.insert(id, plain);
        self.level.push((last, id));
    }

    fn finish(mut self) -> Level {
        if self.level.last().is_none_or(|(last, _)| last != END) {
            self.cut(END.to_vec());
        }
        self.level
    }
}

impl TreeRewriter<'_> {
    /// The new tree's root, which is held, and the packs of its new nodes. `None` if the edits change nothing.
    pub fn rewrite(&self, root: ChunkId, edits: Edits) -> Result<Option<(ChunkId, Vec<Pending>)>> {
        let (mut old_nodes, mut made) = (HashSet::from([root]), BTreeMap::new());
        let mut leaves = vec![(END.to_vec(), root)];
        for level in (1..HEIGHT).rev() {
            for (_, id) in std::mem::take(&mut leaves) {
                for (key, child) in &self.trees.node(id, level)?.rows {
                    leaves.push((key.to_vec(), ChunkId::decode(child)?));
                }
            }
            old_nodes.extend(leaves.iter().map(|(_, id)| *id));
        }

        let mut edits = edits.into_iter().map(|(key, value)| (key[layout::ROWS.len()..].to_vec(), value)).peekable();
        let mut cutter = Cutter::new(self.keys, 0, &mut made);
        for (last, id) in leaves {
            if cutter.node.rows.is_empty() && edits.peek().is_none_or(|(key, _)| *key > last) {
                cutter.level.push((last, id));
                continue;
            }
            let leaf = self.trees.node(id, 0)?;
            let mut rows: Edits = leaf.rows.iter().map(|(key, value)| (key.to_vec(), Some(value.to_vec()))).collect();
            rows.extend(std::iter::from_fn(|| edits.next_if(|(key, _)| *key <= last)));
            rows.into_iter()
                .filter_map(|(key, value)| Some((key, value?)))
                .for_each(|(key, row)| cutter.push(key, row));
        }
        let mut nodes = cutter.finish();
        for level in 1..HEIGHT {
            let mut cutter = Cutter::new(self.keys, level, &mut made);
            nodes.into_iter().for_each(|(last, id)| cutter.push(last, id.encode()));
            nodes = cutter.finish();
        }
        let [(_, new_root)] = nodes[..] else { return Err(Error::damaged("the metadata tree")) };
        made.retain(|id, _| !old_nodes.contains(id));
        if new_root == root {
            return Ok(None);
        }
        Ok(Some((new_root, self.pack_for_reserves(ChunkKind::Node, &made, Some(new_root))?)))
    }

    /// Packs those of these packs' tables of contents that are not on the peers yet.
    pub fn pack_contents(&self, packs: &[PackId]) -> Result<Vec<Pending>> {
        let mut tables = BTreeMap::new();
        for &pack in packs {
            let table = self.store.handle()?.live().get::<PackRow>(&layout::pack(pack))?.map(|it| it.contents.encode());
            tables.extend(table.map(|table| (self.keys.chunk_id(ChunkKind::Contents, &table), table)));
        }
        self.pack_for_reserves(ChunkKind::Contents, &tables, None)
    }

    /// If the chunks are the new nodes of a tree, it holds that `root`.
    fn pack_for_reserves(
        &self,
        kind: ChunkKind,
        chunks: &BTreeMap<ChunkId, Vec<u8>>,
        root: Option<ChunkId>,
    ) -> Result<Vec<Pending>> {
        let _packing = self.packer.lock();
        let (mut txn, mut waiting) = (self.store.txn()?, HashSet::new());
        for (&id, plain) in chunks {
            self.cache.keep_chunk(&mut txn, id, kind, plain, None)?;
            if let Some(at) = txn.chunk(id)?.as_ref().and_then(|row| row.location) {
                waiting.extend(pending(&txn.view(), at.pack)?.map(|pending| pending.pack));
            }
        }
        txn.commit()?;
        root.into_iter().try_for_each(|root| self.holds.hold_relief_root(root))?;
        // The commit that does not fit has some of the same chunks, and its packs cannot be placed.
        waiting.into_iter().try_for_each(|pack| self.packer.unpack(pack, false))?;

        let (mut txn, mut lists, mut bytes) = (self.store.txn()?, Vec::<Vec<Packed>>::new(), 0);
        for &id in chunks.keys() {
            let queued = txn.chunk(id)?.as_ref().filter(|row| row.location.is_none()).and_then(|row| row.cached);
            let Some(len) = queued.map(|cached| cached.len) else { continue };
            let (chunk, cost) = (Packed { id, kind, len }, len as usize + LISTED);
            match lists.last_mut().filter(|list| bytes + cost <= CAPACITY && list.len() < MAX_CHUNKS) {
                Some(list) => list.push(chunk),
                None => {
                    lists.push(vec![chunk]);
                    bytes = 0;
                }
            }
            bytes += cost;
        }
        let (origin, mut packs) = (txn.counters.origin(), Vec::new());
        for listed in lists {
            packs.extend(self.packer.put_in_pack(
                &mut txn,
                PackId::for_reserve(),
                PackKind::Metadata,
                origin,
                listed,
            )?);
        }
        txn.commit().map(|()| packs)
    }
}
