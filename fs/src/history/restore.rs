//! Building a volume's database again from a committed tree.
//!
//! The tree's leaves hold the replicated rows. Loading them also derives the local ones, such as listings and reference
//! counts.

use p2pfs_merge::Stamp;

use super::lineage::{Foreign, descend_from};
use super::snapshots::{add_snapshot, free_name};
use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Ino, Result};
use crate::db::extents::Extent;
use crate::db::layout::{self, Part};
use crate::db::{
    Blob, ChunkRow, Commit, Entry, FileKind, Inode, Known, Listing, Snapshot, SnapshotKind, Store, Txn, Version,
};
use crate::db::{Release, Token};
use crate::stamps::index_conflict;
use crate::tree::{END, HEIGHT, Node, Trees};

pub(crate) struct TreeLoader<'a> {
    pub store: &'a Store,
    pub trees: &'a Trees,
}

impl TreeLoader<'_> {
    pub fn has_subtree(&self, id: ChunkId, level: u8) -> Result<bool> {
        let row = self.store.handle()?.live().get::<ChunkRow>(&layout::chunk(id))?;
        if row.is_none_or(|row| row.cached.is_none()) {
            return Ok(false);
        }
        if level > 0 {
            for (_, child) in self.cached_node(id, level)?.rows {
                if !self.has_subtree(ChunkId::decode(&child)?, level - 1)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    pub fn count_files_under(&self, id: ChunkId, level: u8) -> Result<u64> {
        let node = self.cached_node(id, level)?;
        match level {
            0 => files_in(&node),
            _ => node.rows.iter().map(|(_, child)| self.count_files_under(ChunkId::decode(child)?, level - 1)).sum(),
        }
    }

    /// Makes `base` the state of an empty database, and keeps it as the snapshot `name` if one is given.
    pub fn load_tree(&self, base: Foreign, name: Option<&str>, mut progress: impl FnMut(u64)) -> Result<()> {
        let Foreign { root, time, origin } = base;
        let mut files = 0;
        self.load(root, HEIGHT - 1, END, &mut Vec::new(), &mut |more| {
            files += more;
            progress(files);
        })?;
        self.store.inode(Ino::ROOT).map_err(|_| Error::damaged("the root directory"))?;
        let taken = self.trees.snapshots()?;
        let name = name.map(|name| free_name(name, |name| taken.iter().any(|(taken, _)| taken == name)));
        let mut txn = self.store.txn()?;
        let (writer, generation) = (origin.writer, origin.generation);
        txn.put(layout::LAST_COMMIT, &Commit { root, time, generation, writer, packs_before: 0 });
        (txn.counters.generation, txn.counters.edited) = (generation + 1, generation);
        descend_from(&mut txn, origin)?;
        if let Some(name) = name {
            add_snapshot(&mut txn, &name, root, time, SnapshotKind::Restored)?;
        }
        txn.commit()?;
        self.store.db().sync()
    }

    fn cached_node(&self, id: ChunkId, level: u8) -> Result<Node> {
        self.trees.load_node(id, false)?.filter(|node| node.level == level).ok_or_else(|| Error::damaged(Node::NAME))
    }

    fn load(
        &self,
        id: ChunkId,
        level: u8,
        last_key: &[u8],
        loaded: &mut Vec<u8>,
        progress: &mut impl FnMut(u64),
    ) -> Result<()> {
        let node = self.cached_node(id, level)?;
        let mut txn = self.store.txn()?;
        txn.tracked = false;
        txn.reference(id, 1)?;
        txn.put(&[&layout::nodes(level), last_key].concat(), &id);
        if level == 0 {
            for (key, value) in &node.rows {
                let key = [layout::ROWS, key].concat();
                if key <= *loaded {
                    return Err(Error::damaged("the order of the metadata tree"));
                }
                if key == layout::seen(0) {
                    self.store.note_shared(true);
                }
                load_row(&mut txn, &key, value)?;
                *loaded = key;
            }
            progress(files_in(&node)?);
            return txn.commit();
        }
        txn.commit()?;
        node.rows
            .iter()
            .try_for_each(|(key, child)| self.load(ChunkId::decode(child)?, level - 1, key, loaded, progress))
    }
}

fn files_in(leaf: &Node) -> Result<u64> {
    let mut files = 0;
    for (key, value) in &leaf.rows {
        let is_entry = layout::parse_row(&[layout::ROWS, key].concat())?.1 == Part::Entry;
        files += u64::from(is_entry && Entry::decode(value)?.kind != FileKind::Directory);
    }
    Ok(files)
}

/// Every row is decoded, so that one of a newer version stops the restore here.
fn load_row(txn: &mut Txn<'_>, key: &[u8], value: &[u8]) -> Result<()> {
    let (ino, part, name) = layout::parse_row(key)?;
    match part {
        Part::Inode => {
            txn.add_inode(ino, Inode::decode(value)?);
            return Ok(());
        }
        Part::Entry => {
            let Entry { ino: child, kind, cookie } = Entry::decode(value)?;
            txn.put(&layout::listing(ino, cookie), &Listing { ino: child, kind, name: name.to_vec() });
        }
        Part::Extent => {
            if let Some(id) = Extent::decode(key, value)?.chunk() {
                // A chunk in no known pack counts as lost until a pack with it turns up.
                txn.chunk(id)?.get_or_insert_with(|| ChunkRow::new(ChunkKind::Data)).references += 1;
            }
        }
        Part::Xattr | Part::Target => drop(Blob::decode(value)?),
        Part::Snapshot => txn.hold(Snapshot::decode(value)?.root, ChunkKind::Node, 1)?,
        Part::Writer => drop(Known::decode(value)?),
        Part::Condemned => drop(Token::decode(value)?),
        Part::Released => drop(Release::decode(value)?),
        Part::Seen | Part::SnapshotStamp => drop(Stamp::decode(value)?),
        Part::Version => index_conflict(txn, Ino(layout::number(key)?), None, Some(&Version::decode(value)?)),
    }
    txn.put_encoded(key, value);
    Ok(())
}
