//! Building a volume's database again from its metadata packs.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::extents::Extent;
use crate::layout::{self, Part};
use crate::record::Record;
use crate::rows::{Blob, ChunkKind, ChunkRow, Contents, Entry, Listing};
use crate::tree::{END, HEIGHT, Node};
use crate::txn::Txn;
use crate::{Cache, ChunkId, Commit, Error, Ino, Inode, PackId, Peers, Result, Secret, Time, Volume, pack};

/// A volume in the making. Give it metadata packs until it [has the tree](Restore::has_tree), then finish it.
pub struct Restore(Arc<Volume>);

impl Restore {
    pub fn begin(dir: &Path, secret: &Secret, peers: Arc<dyn Peers>, cache: Arc<Cache>) -> Result<Self> {
        Volume::empty(dir, secret, peers, cache).map(Self)
    }

    /// Takes in the tree's nodes and the tables of contents that a metadata pack holds.
    pub fn add_pack(&self, pack: PackId, bytes: &[u8]) -> Result<()> {
        let volume = &self.0;
        let slice = |range: Range<u32>| {
            bytes.get(range.start as usize..range.end as usize).ok_or_else(|| Error::damaged(format!("pack {pack}")))
        };
        let contents = pack::read_contents(&volume.keys, pack, bytes.len() as u32, |at| slice(at).map(Vec::from))?;
        let mut tables = Vec::new();
        let mut txn = volume.txn_for(bytes.len())?;
        volume.index(&mut txn, contents.clone())?;
        for (chunk, location) in contents.locations() {
            if txn.chunk(chunk.id)?.as_ref().is_some_and(|row| row.cached.is_some()) {
                continue;
            }
            let sealed = slice(location.range())?;
            let plain = volume.keys.open(&chunk.id.0, sealed)?;
            txn.cache(chunk.id, chunk.kind, sealed)?;
            if chunk.kind == ChunkKind::Contents {
                txn.reference(chunk.id, 1)?;
                tables.push(plain);
            }
        }
        txn.commit()?;
        tables.into_iter().try_for_each(|table| {
            let mut txn = volume.txn()?;
            volume.index(&mut txn, Contents::decode(&table)?)?;
            txn.commit()
        })
    }

    /// Whether every node under `root` has arrived.
    pub fn has_tree(&self, root: ChunkId) -> Result<bool> {
        self.has_subtree(root, HEIGHT - 1)
    }

    fn has_subtree(&self, id: ChunkId, level: u8) -> Result<bool> {
        let row = self.0.db.handle()?.live().get::<ChunkRow>(&layout::chunk(id))?;
        if row.is_none_or(|row| row.cached.is_none()) {
            return Ok(false);
        }
        if level > 0 {
            for (_, child) in self.node(id, level)?.rows {
                if !self.has_subtree(ChunkId::decode(&child)?, level - 1)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    fn node(&self, id: ChunkId, level: u8) -> Result<Node> {
        let db = self.0.db.handle()?;
        let plain = self.0.open_cached(&db.live(), id, &crate::read::chunk_row(&db.live(), id)?)?;
        Some(Node::decode(&plain.unwrap_or_default())?)
            .filter(|node| node.level == level)
            .ok_or_else(|| Error::damaged(Node::NAME))
    }

    /// Makes the tree under `root` the volume's, on disk, ready for [`Volume::open`]. `progress` hears the files done.
    pub fn finish(self, root: ChunkId, time: Time, mut progress: impl FnMut(u64)) -> Result<()> {
        self.load(root, HEIGHT - 1, END, &mut Vec::new(), &mut progress)?;
        self.0.inode(Ino::ROOT).map_err(|_| Error::damaged("the root directory"))?;
        let mut txn = self.0.txn()?;
        txn.put(layout::LAST_COMMIT, &Commit { root, time, generation: 0, packs_before: 0 });
        txn.commit()?;
        self.0.db.sync()
    }

    fn load(
        &self,
        id: ChunkId,
        level: u8,
        last_key: &[u8],
        loaded: &mut Vec<u8>,
        progress: &mut impl FnMut(u64),
    ) -> Result<()> {
        let node = self.node(id, level)?;
        let mut txn = self.0.txn()?;
        txn.tracked = false;
        txn.reference(id, 1)?;
        txn.put(&[&layout::nodes(level), last_key].concat(), &id);
        if level == 0 {
            for (key, value) in &node.rows {
                let key = [layout::ROWS, key].concat();
                if key <= *loaded {
                    return Err(Error::damaged("the order of the metadata tree"));
                }
                load_row(&mut txn, &key, value)?;
                *loaded = key;
            }
            progress(txn.counters.files);
            return txn.commit();
        }
        txn.commit()?;
        node.rows
            .iter()
            .try_for_each(|(key, child)| self.load(ChunkId::decode(child)?, level - 1, key, loaded, progress))
    }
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
    }
    txn.put_encoded(key, value);
    Ok(())
}
