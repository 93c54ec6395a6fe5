//! Building a volume's database again from its metadata packs.

use std::path::Path;
use std::sync::Arc;

use crate::extents::Extent;
use crate::layout::{self, Part};
use crate::record::Record;
use crate::rows::{Blob, ChunkKind, ChunkRow, Entry, Known, Listing, Snapshot, SnapshotKind};
use crate::tree::{END, HEIGHT, Node};
use crate::txn::Txn;
use crate::{Cache, ChunkId, Commit, Error, FileKind, Foreign, Ino, Inode, Peers, Result, Secret, Volume};

/// A volume in the making. Give it metadata packs until it [has the tree](Restore::has_tree), then finish it.
pub struct Restore(Arc<Volume>);

impl Restore {
    pub fn begin(dir: &Path, secret: &Secret, peers: Arc<dyn Peers>, cache: Arc<Cache>) -> Result<Self> {
        Volume::empty(dir, secret, peers, cache).map(Self)
    }

    /// The volume so far, to [add packs](Volume::add_pack) to.
    pub fn volume(&self) -> &Arc<Volume> {
        &self.0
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

    /// How many names in the tree under `root` are not directories.
    pub fn count_files(&self, root: ChunkId) -> Result<u64> {
        self.count_files_under(root, HEIGHT - 1)
    }

    fn count_files_under(&self, id: ChunkId, level: u8) -> Result<u64> {
        let node = self.node(id, level)?;
        match level {
            0 => files_in(&node),
            _ => node.rows.iter().map(|(_, child)| self.count_files_under(ChunkId::decode(child)?, level - 1)).sum(),
        }
    }

    fn node(&self, id: ChunkId, level: u8) -> Result<Node> {
        self.0.load_node(id, false)?.filter(|node| node.level == level).ok_or_else(|| Error::damaged(Node::NAME))
    }

    /// Makes `base` the volume's state, and keeps it as the snapshot `name`: on disk, ready for [`Volume::open`].
    /// `progress` hears the files done, counted as by [`Restore::count_files`].
    pub fn finish(self, base: Foreign, name: &str, mut progress: impl FnMut(u64)) -> Result<()> {
        let Foreign { root, time, origin } = base;
        let mut files = 0;
        self.load(root, HEIGHT - 1, END, &mut Vec::new(), &mut |more| {
            files += more;
            progress(files);
        })?;
        self.0.inode(Ino::ROOT).map_err(|_| Error::damaged("the root directory"))?;
        let taken = self.0.snapshots()?;
        let name = crate::snapshots::free_name(name, |name| taken.iter().any(|(taken, _)| taken == name));
        let mut txn = self.0.txn()?;
        let (writer, generation) = (origin.writer, origin.generation);
        txn.put(layout::LAST_COMMIT, &Commit { root, time, generation, writer, packs_before: 0 });
        (txn.counters.generation, txn.counters.edited) = (generation + 1, generation);
        txn.descend_from(origin)?;
        txn.add_snapshot(&name, root, time, SnapshotKind::Restored)?;
        txn.commit()?;
        self.0.db.sync()
    }

    /// Makes a volume that shows the tree under `root`, and [follows](Volume::follow) later ones.
    pub fn finish_as_follower(self, root: ChunkId) -> Result<()> {
        self.0.follow(root)?;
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
    }
    txn.put_encoded(key, value);
    Ok(())
}
