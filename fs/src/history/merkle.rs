//! Bringing the Merkle tree up to date with the volume's rows.
//!
//! Whether a node ends after a row depends only on that row, so equal runs of rows make equal nodes, and a commit
//! rewrites just the nodes that cover a changed key. The database lists each level's nodes under their last keys.
//! Those lists are the rows of the level above, so one routine builds every level, and no old node is ever read.

use serde_bytes::ByteBuf;

use super::commit::Committer;
use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Result};
use crate::db::layout::{self, Key};
use crate::db::{Mark, Rows, chunk_row, go_on, successor};
use crate::tree::{END, HEIGHT, Node, ends_node};

/// The keys after the first and up to the second.
struct KeyRange(Option<Key>, Key);

impl KeyRange {
    fn contains(&self, key: &[u8]) -> bool {
        self.0.as_deref().is_none_or(|after| after < key) && key <= self.1.as_slice()
    }
}

fn first_key(prefix: &[u8], after: Option<&Key>) -> Key {
    after.map_or_else(Key::new, |after| successor(&[prefix, after].concat()))
}

impl Committer {
    /// Brings the tree up to `rows`, which holds the changes of `generation` and before, and returns its root.
    ///
    /// Change markers are deleted only once their level is done, so after a crash the level is simply repeated.
    pub(super) fn update_tree(&self, rows: &dyn Rows, generation: u64) -> Result<ChunkId> {
        let db = self.store.handle()?;
        let live = db.live();
        for level in 0..HEIGHT {
            let (markers, later) = (layout::changes(level), layout::changes_in(level, generation + 1));
            let mut done: Option<KeyRange> = None;
            live.scan(&markers, &[], |marker, _| {
                let key = marker.get(later.len()..).ok_or_else(|| Error::damaged(Mark::NAME))?;
                if marker < later.as_slice() && !done.as_ref().is_some_and(|done| done.contains(key)) {
                    done = Some(self.rebuild(if level == 0 { rows } else { &live }, level, key, generation)?);
                }
                Ok(go_on(marker < later.as_slice()))
            })?;
            if done.is_some() {
                let mut txn = self.store.txn()?;
                txn.delete_range(&markers, &later);
                txn.commit()?;
            }
        }
        live.get(&[&layout::nodes(HEIGHT - 1), END].concat())?.ok_or_else(|| Error::damaged("the metadata tree"))
    }

    /// Rebuilds nodes from the one that covers `changed` until one ends where an old one did.
    fn rebuild(&self, source: &dyn Rows, level: u8, changed: &[u8], generation: u64) -> Result<KeyRange> {
        let index = layout::nodes(level);
        let prefix = if level == 0 { layout::ROWS.to_vec() } else { layout::nodes(level - 1) };
        let start = self.store.handle()?.live().key_before(&index, &[&index, changed].concat())?;
        let start = start.map(|key| key[index.len()..].to_vec());
        let (mut after, mut rows, mut aligned) = (start.clone(), Vec::new(), false);
        source.scan_rows(&prefix, &first_key(&prefix, start.as_ref()), &mut |key, value| {
            let key = &key[prefix.len()..];
            rows.push((ByteBuf::from(key), ByteBuf::from(value)));
            if ends_node(&self.keys, level, key, value.len()) {
                let span = KeyRange(after.replace(key.to_vec()), key.to_vec());
                aligned = self.put_node(Node { level, rows: std::mem::take(&mut rows) }, &span, generation)?;
            }
            Ok(go_on(!aligned))
        })?;
        match after {
            Some(last) if aligned => Ok(KeyRange(start, last)),
            after => {
                self.put_node(Node { level, rows }, &KeyRange(after, END.to_vec()), generation)?;
                Ok(KeyRange(start, END.to_vec()))
            }
        }
    }

    /// Puts `node` in place of those that ended in `span`, and returns whether one of them ended where it does.
    fn put_node(&self, node: Node, span: &KeyRange, generation: u64) -> Result<bool> {
        let plain = node.encode();
        let id = self.keys.chunk_id(ChunkKind::Node, &plain);
        let sealed = self.keys.seal(&id.0, &plain);
        let index = layout::nodes(node.level);
        let own = [&index[..], &span.1].concat();
        let mut txn = self.store.txn()?;
        let mut replaced = Vec::new();
        txn.view().scan(&index, &first_key(&index, span.0.as_ref()), |key, value| {
            if key <= own.as_slice() {
                replaced.push((key.to_vec(), ChunkId::decode(value)?));
            }
            Ok(go_on(key < own.as_slice()))
        })?;
        let aligned = replaced.last().is_some_and(|(key, _)| *key == own);
        self.cache.keep_chunk(&mut txn, id, ChunkKind::Node, &plain, Some(sealed[..].into()))?;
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
        interrupt::maybe_interrupt()?;
        Ok(aligned)
    }

    /// Marks for rebuilding every node whose cached copy was damaged, since the rows can make it again.
    pub(super) fn remake_missing_nodes(&self, generation: u64) -> Result<()> {
        let db = self.store.handle()?;
        for level in 0..HEIGHT {
            let index = layout::nodes(level);
            db.live().scan(&index, &[], |key, value| {
                if chunk_row(&db.live(), ChunkId::decode(value)?)?.cached.is_none() {
                    let mut txn = self.store.txn()?;
                    txn.put(&layout::change(level, generation, &key[index.len()..]), &Mark);
                    txn.commit()?;
                }
                Ok(go_on(true))
            })?;
        }
        Ok(())
    }
}

/// Lets a test stop a commit after a given number of nodes.
#[cfg(test)]
pub(crate) mod interrupt {
    use std::cell::Cell;

    use crate::base::{Error, Result};

    thread_local!(pub static NODES_LEFT: Cell<u32> = const { Cell::new(u32::MAX) });

    pub fn maybe_interrupt() -> Result<()> {
        NODES_LEFT.set(NODES_LEFT.get() - 1);
        if NODES_LEFT.get() == 0 { Err(Error::NoSpace) } else { Ok(()) }
    }
}
