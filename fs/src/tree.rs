//! The volume's rows as a Merkle tree.
//!
//! Whether a node ends after a row depends only on that row, so equal runs of rows make equal nodes, and a commit
//! rewrites just the nodes that cover a changed key. The database lists each level's nodes under their last keys.
//! Those lists are the rows of the level above, so one routine builds every level, and no old node is ever read.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::db::{View, go_on, successor};
use crate::layout::{self, Key};
use crate::record::Record;
use crate::rows::{ChunkKind, Mark};
use crate::{ChunkId, Error, Result, Volume, records};

/// With a fixed height the root needs no special case. It still has under a hundred children at a billion files.
pub(crate) const HEIGHT: u8 = 5;
/// The key of each level's last node. It follows every row's key.
pub(crate) const END: &[u8] = &[0xff; 9];
/// Mean sizes of nodes, in bytes.
const LEAF_SIZE: u64 = 8 << 10;
const BRANCH_SIZE: u64 = 4 << 10;

/// At level 0 the rows are the volume's. Above, each is a child's last key and its chunk id.
#[derive(Serialize, Deserialize)]
pub(crate) struct Node {
    pub level: u8,
    pub rows: Vec<(ByteBuf, ByteBuf)>,
}

records!(Node => "a node of the metadata tree");

/// The keys after the first and up to the second.
struct Span(Option<Key>, Key);

impl Span {
    fn contains(&self, key: &[u8]) -> bool {
        self.0.as_deref().is_none_or(|after| after < key) && key <= self.1.as_slice()
    }
}

fn first_key(prefix: &[u8], after: Option<&Key>) -> Key {
    after.map_or_else(Key::new, |after| successor(&[prefix, after].concat()))
}

impl Volume {
    /// Brings the tree up to `rows`, which holds the changes of `generation` and before, and returns its root.
    ///
    /// Markers go only once their level is done, so a crash in between costs nothing but repeating it.
    pub(crate) fn update_tree(&self, rows: &View<'_>, generation: u64) -> Result<ChunkId> {
        let db = self.db.handle()?;
        let live = db.live();
        for level in 0..HEIGHT {
            let (markers, later) = (layout::changes(level), layout::changes_in(level, generation + 1));
            let mut done: Option<Span> = None;
            live.scan(&markers, &[], |marker, _| {
                let key = marker.get(later.len()..).ok_or_else(|| Error::damaged(Mark::NAME))?;
                if marker < later.as_slice() && !done.as_ref().is_some_and(|done| done.contains(key)) {
                    done = Some(self.rebuild(if level == 0 { rows } else { &live }, level, key, generation)?);
                }
                Ok(go_on(marker < later.as_slice()))
            })?;
            if done.is_some() {
                let mut txn = self.txn()?;
                txn.delete_range(&markers, &later);
                txn.commit()?;
            }
        }
        live.get(&[&layout::nodes(HEIGHT - 1), END].concat())?.ok_or_else(|| Error::damaged("the metadata tree"))
    }

    /// Rebuilds nodes from the one that covers `changed` until one ends where an old one did.
    fn rebuild(&self, source: &View<'_>, level: u8, changed: &[u8], generation: u64) -> Result<Span> {
        let index = layout::nodes(level);
        let prefix = if level == 0 { layout::ROWS.to_vec() } else { layout::nodes(level - 1) };
        let start = self.db.handle()?.live().key_before(&index, &[&index, changed].concat())?;
        let start = start.map(|key| key[index.len()..].to_vec());
        let (mut after, mut rows, mut aligned) = (start.clone(), Vec::new(), false);
        source.scan(&prefix, &first_key(&prefix, start.as_ref()), |key, value| {
            let key = &key[prefix.len()..];
            rows.push((ByteBuf::from(key), ByteBuf::from(value)));
            if self.ends_node(level, key, value.len()) {
                let span = Span(after.replace(key.to_vec()), key.to_vec());
                aligned = self.put_node(Node { level, rows: std::mem::take(&mut rows) }, &span, generation)?;
            }
            Ok(go_on(!aligned))
        })?;
        match after {
            Some(last) if aligned => Ok(Span(start, last)),
            after => {
                self.put_node(Node { level, rows }, &Span(after, END.to_vec()), generation)?;
                Ok(Span(start, END.to_vec()))
            }
        }
    }

    /// The odds grow with the row's size, so nodes have the same mean size whatever their rows are.
    pub(crate) fn ends_node(&self, level: u8, key: &[u8], value_len: usize) -> bool {
        let mean = if level == 0 { LEAF_SIZE } else { BRANCH_SIZE };
        level < HEIGHT - 1 && key != END && self.keys.boundary_draw(level, key) % mean < (key.len() + value_len) as u64
    }

    /// Puts `node` in place of those that ended in `span`, and says whether one of them ended where it does.
    fn put_node(&self, node: Node, span: &Span, generation: u64) -> Result<bool> {
        let plain = node.encode();
        let id = self.keys.chunk_id(ChunkKind::Node, &plain);
        let sealed = self.keys.seal(&id.0, &plain);
        let index = layout::nodes(node.level);
        let own = [&index[..], &span.1].concat();
        let mut txn = self.txn()?;
        let mut replaced = Vec::new();
        txn.view().scan(&index, &first_key(&index, span.0.as_ref()), |key, value| {
            if key <= own.as_slice() {
                replaced.push((key.to_vec(), ChunkId::decode(value)?));
            }
            Ok(go_on(key < own.as_slice()))
        })?;
        let aligned = replaced.last().is_some_and(|(key, _)| *key == own);
        self.keep_chunk(&mut txn, id, ChunkKind::Node, &plain, Some(sealed[..].into()))?;
        txn.reference(id, 1)?;
        for (key, old) in &replaced {
            txn.delete(key);
            txn.reference(*old, -1)?;
        }
        txn.put(&own, &id);
        if node.level < HEIGHT - 1 {
            for key in replaced.iter().map(|(key, _)| key).chain([&own]) {
                txn.put(&layout::change(node.level + 1, generation, &key[index.len()..]), &Mark);
            }
        }
        if !aligned && span.1 != END {
            // The next old node still has some of these rows. Should we stop here, no other marker need lead to it.
            txn.put(&layout::change(node.level, generation, &successor(&span.1)), &Mark);
        }
        txn.commit()?;
        #[cfg(test)]
        tests::maybe_interrupt()?;
        Ok(aligned)
    }

    /// Marks for rebuilding every node whose cached copy was damaged, since the rows can make it again.
    pub(crate) fn remake_missing_nodes(&self, generation: u64) -> Result<()> {
        let db = self.db.handle()?;
        for level in 0..HEIGHT {
            let index = layout::nodes(level);
            db.live().scan(&index, &[], |key, value| {
                if crate::read::chunk_row(&db.live(), ChunkId::decode(value)?)?.cached.is_none() {
                    let mut txn = self.txn()?;
                    txn.put(&layout::change(level, generation, &key[index.len()..]), &Mark);
                    txn.commit()?;
                }
                Ok(go_on(true))
            })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::ops::Range;
    use std::sync::Arc;

    use super::*;
    use crate::{Cache, Fetched, FileKind, Ino, NewFile, PackId, PackState, Peers, Secret};

    thread_local!(static NODES_LEFT: Cell<u32> = const { Cell::new(u32::MAX) });

    pub fn maybe_interrupt() -> Result<()> {
        NODES_LEFT.set(NODES_LEFT.get() - 1);
        if NODES_LEFT.get() == 0 { Err(Error::NoSpace) } else { Ok(()) }
    }

    struct Alone;

    impl Peers for Alone {
        fn fetch(&self, _: PackId, _: Range<u32>, done: Fetched) {
            done(Err(Error::stopping()));
        }

        fn state(&self, _: PackId) -> PackState {
            PackState::Lost
        }

        fn can_reach(&self, _: PackId, _: Range<u32>) -> bool {
            false
        }

        fn hurry(&self) -> bool {
            false
        }

        fn room(&self) -> u64 {
            0
        }
    }

    fn rows_under(volume: &Volume, id: ChunkId) -> Vec<(ByteBuf, ByteBuf)> {
        let plain = volume.cached_chunk(&volume.db.handle().unwrap().live(), id).unwrap().unwrap();
        match Node::decode(&plain).unwrap() {
            Node { level: 0, rows } => rows,
            Node { rows, .. } => {
                rows.iter().flat_map(|(_, child)| rows_under(volume, ChunkId::decode(child).unwrap())).collect()
            }
        }
    }

    #[test]
    fn a_commit_that_stops_after_any_node_is_made_good_by_the_next() {
        let dir = tempfile::tempdir().unwrap();
        let volume =
            Volume::create(dir.path(), &Secret::generate(), Arc::new(Alone), Cache::new(1 << 30), (0, 0)).unwrap();
        let make = |name: &[u8]| volume.make(Ino::ROOT, name, NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino;
        let files: Vec<Ino> = (0..500).map(|number| make(number.to_string().as_bytes())).collect();
        for round in 0..60 {
            // So large a row always ends a node, and so splits the one that it lands in.
            let value = [0; LEAF_SIZE as usize];
            volume.set_xattr(files[round * 7], b"user.a", &value, crate::SetXattr::Create, Default::default()).unwrap();
            NODES_LEFT.set(round as u32 % 6 + 1);
            assert!(volume.commit().is_err() || round % 6 == 5);
            NODES_LEFT.set(u32::MAX);
            let root = volume.commit().unwrap().root;
            let mut rows = Vec::new();
            let collect = |key: &[u8], value: &[u8]| {
                rows.push((ByteBuf::from(&key[1..]), ByteBuf::from(value)));
                Ok(go_on(true))
            };
            volume.db.handle().unwrap().live().scan(layout::ROWS, &[], collect).unwrap();
            assert!(rows_under(&volume, root) == rows, "round {round}");
        }
        volume.close().unwrap();
    }
}
