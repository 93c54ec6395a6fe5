//! Reading a committed tree in place: a snapshot, or the head that a follower shows.
//!
//! Such a tree has the same rows as the live one, so the read operations take either as a [`Tree`].

use std::num::NonZeroUsize;
use std::ops::ControlFlow;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use super::follow::Followed;
use super::kernel_refs::KernelRefs;
use super::node::{HEIGHT, Node};
use super::snapshot_inodes::SnapshotInodes;
use crate::base::record::Record;
use crate::base::{ChunkId, Error, Ino, Result};
use crate::cache::{ChunkCache, Fetcher};
use crate::db::layout::{self, Key, Part};
use crate::db::{ChunkRow, Entry, FileKind, Inode, Rows, Store, View, Visit, go_on, successor};

/// A cached node takes about 30 KiB.
const CACHED_NODES: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const CURSORS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

/// An entry of a listing.
#[derive(Clone, Copy, Debug)]
pub struct Listed<'a> {
    pub name: &'a [u8],
    pub ino: Ino,
    pub kind: FileKind,
    /// Where a listing resumes after this entry.
    pub cookie: u64,
}

/// Gives out the live tree and the committed ones, and caches the nodes of those.
pub(crate) struct Trees {
    pub(super) store: Arc<Store>,
    cache: Arc<ChunkCache>,
    fetcher: Arc<Fetcher>,
    pub(super) snapshot_inodes: Arc<SnapshotInodes>,
    pub(super) kernel_refs: Arc<KernelRefs>,
    nodes: Mutex<LruCache<ChunkId, Arc<Node>>>,
    /// The name at which a listing had reached each cookie, since entries are stored by name.
    cursors: Mutex<LruCache<(Ino, u64), Vec<u8>>>,
    pub(super) followed: RwLock<Option<Followed>>,
    /// Whether the kernel will be told before the followed tree next changes.
    pub(super) kernel_may_cache: RwLock<bool>,
}

/// One state of the volume: the database's rows, or those under a root.
pub(crate) struct Tree<'a> {
    trees: &'a Trees,
    /// The chunk index is always the database's.
    pub view: View<'a>,
    root: Option<ChunkId>,
    ino_offset: u64,
    supply: Option<&'a NodeSupply<'a>>,
}

/// Makes sure that a node can be read, by copying it from the machine that has committed it.
pub(crate) type NodeSupply<'a> = dyn Fn(ChunkId) -> Result<()> + 'a;

impl Rows for Tree<'_> {
    fn scan_rows(&self, prefix: &[u8], from: &[u8], visit: &mut Visit<'_>) -> Result<()> {
        match self.root {
            Some(root) => self.descend(root, HEIGHT - 1, prefix, from.max(prefix), visit).map(drop),
            None => self.view.scan(prefix, from, visit),
        }
    }
}

impl<'a> Tree<'a> {
    pub fn supplied_by(self, supply: Option<&'a NodeSupply<'a>>) -> Self {
        Self { supply, ..self }
    }

    pub fn root(&self) -> Option<ChunkId> {
        self.root
    }

    pub fn node(&self, id: ChunkId, level: u8) -> Result<Arc<Node>> {
        self.supply.map_or(Ok(()), |supply| supply(id))?;
        self.trees.node(id, level)
    }

    pub fn is_committed(&self) -> bool {
        self.root.is_some()
    }

    /// The inode number that the kernel sees for one of this tree's inodes.
    pub fn outer(&self, ino: Ino) -> Ino {
        Ino(self.ino_offset | ino.0)
    }

    pub fn get<T: Record>(&self, key: &[u8]) -> Result<Option<T>> {
        if !self.is_committed() {
            return self.view.get(key);
        }
        let mut found = None;
        self.scan_rows(key, key, &mut |first, value| {
            found = (first == key).then(|| T::decode(value)).transpose()?;
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    /// Up to `limit` rows under `prefix`, from the key `from` on.
    pub fn page<T: Record>(&self, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Key, T)>> {
        let mut rows = Vec::new();
        self.scan_rows(prefix, from, &mut |key, value| {
            rows.push((key.to_vec(), T::decode(value)?));
            Ok(go_on(rows.len() < limit))
        })?;
        Ok(rows)
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        match self.root {
            Some(_) => self.get(&layout::inode(ino))?.ok_or(Error::NotFound),
            None => self.trees.store.inode(ino),
        }
    }

    /// Visits a directory's entries by name. Their cookies count on from `first`, and those up to `after` are skipped.
    pub fn list(
        &self,
        dir: Ino,
        (first, after): (u64, u64),
        mut visit: impl FnMut(Listed<'_>) -> Result<bool>,
    ) -> Result<()> {
        let (prefix, cursors) = (layout::row(dir, Part::Entry, &[]), &self.trees.cursors);
        let (from, mut cookie) = match cursors.lock().get(&(self.outer(dir), after)) {
            Some(last) => (successor(last), after),
            None => (Key::new(), first - 1),
        };
        self.scan_rows(&prefix, &from, &mut |key, value| {
            cookie += 1;
            if cookie <= after {
                return Ok(ControlFlow::Continue(()));
            }
            let Entry { ino, kind, .. } = Entry::decode(value)?;
            cursors.lock().put((self.outer(dir), cookie), key.to_vec());
            Ok(go_on(visit(Listed { name: &key[prefix.len()..], ino: self.outer(ino), kind, cookie })?))
        })
    }

    fn descend(
        &self,
        id: ChunkId,
        level: u8,
        prefix: &[u8],
        from: &[u8],
        visit: &mut Visit<'_>,
    ) -> Result<ControlFlow<()>> {
        let node = self.node(id, level)?;
        let start = node.rows.partition_point(|(key, _)| key.as_slice() < &from[layout::ROWS.len()..]);
        for (key, value) in &node.rows[start..] {
            let flow = match [layout::ROWS, key].concat() {
                _ if level > 0 => self.descend(ChunkId::decode(value)?, level - 1, prefix, from, visit)?,
                key if key.starts_with(prefix) => visit(&key, value)?,
                _ => ControlFlow::Break(()),
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

impl Trees {
    pub fn new(
        store: &Arc<Store>,
        cache: &Arc<ChunkCache>,
        fetcher: &Arc<Fetcher>,
        snapshot_inodes: &Arc<SnapshotInodes>,
        kernel_refs: &Arc<KernelRefs>,
    ) -> Self {
        Self {
            store: store.clone(),
            cache: cache.clone(),
            fetcher: fetcher.clone(),
            snapshot_inodes: snapshot_inodes.clone(),
            kernel_refs: kernel_refs.clone(),
            nodes: LruCache::sparse(CACHED_NODES).into(),
            cursors: LruCache::sparse(CURSORS).into(),
            followed: RwLock::default(),
            kernel_may_cache: RwLock::default(),
        }
    }

    pub fn tree_at<'a>(&'a self, view: View<'a>, root: Option<ChunkId>) -> Tree<'a> {
        Tree { trees: self, view, root, ino_offset: 0, supply: None }
    }

    /// The tree that an inode belongs to, and its number there.
    pub fn tree<'a>(&'a self, view: View<'a>, ino: Ino) -> Result<(Tree<'a>, Ino)> {
        if !ino.is_shelved() {
            return Ok((self.followed_tree(view, ino)?, ino));
        }
        let (root, inner) = self.snapshot_inodes.find(ino)?;
        Ok((Tree { trees: self, view, root: Some(root), ino_offset: ino.0 - inner.0, supply: None }, inner))
    }

    /// A node of some tree. The nodes of the volume's own trees are cached, so this seldom waits for peers.
    pub fn node(&self, id: ChunkId, level: u8) -> Result<Arc<Node>> {
        let known = self.nodes.lock().get(&id).cloned();
        let node = match known {
            Some(node) => node,
            None => {
                let node = Arc::new(self.load_node(id, true)?.ok_or_else(|| Error::damaged(Node::NAME))?);
                self.nodes.lock().put(id, node.clone());
                node
            }
        };
        Some(node).filter(|node| node.level == level).ok_or_else(|| Error::damaged(Node::NAME))
    }

    /// Reads a node from the chunk cache or from peers. Returns `None` if it is not cached and `fetch` is not set.
    pub fn load_node(&self, id: ChunkId, fetch: bool) -> Result<Option<Node>> {
        let db = self.store.handle()?;
        let view = db.snapshot();
        let row = view.get::<ChunkRow>(&layout::chunk(id))?;
        let plain = match row.as_ref().map(|row| self.cache.open_cached(&view, id, row)).transpose()?.flatten() {
            Some(plain) => plain,
            None if !fetch => return Ok(None),
            None => match row.filter(|row| row.locations().next().is_some()) {
                Some(row) => self.fetcher.fetch_one(id, row)?,
                None => return Err(Error::Unreachable("no peer that is on has all of its metadata".into())),
            },
        };
        Node::decode(&plain).map(Some)
    }
}
