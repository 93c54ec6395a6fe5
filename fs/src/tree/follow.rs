//! Following: showing another machine's newest head, and moving from one head to the next in a single step.
//!
//! A follower's database has no rows. It reads the head's tree in place, and holds it so that its nodes stay cached.
//! It holds that tree's snapshots too, because `check` and `status` judge only the chunks that are held.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};

use parking_lot::RwLockReadGuard;
use serde::{Deserialize, Serialize};

use super::reader::{Tree, Trees};
use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Ino, Result};
use crate::db::layout::{self, Key, Part};
use crate::db::{Entry, Inode, Mark, Txn, View};

/// A directory, and a name in it.
type Name = (Ino, Vec<u8>);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Followed {
    root: ChunkId,
    previous: ChunkId,
    /// For each deleted file that the kernel still has, a root that has it, so that open files can still be read.
    deleted: HashMap<Ino, ChunkId>,
}

impl Followed {
    fn new(root: ChunkId) -> Self {
        Self { root, previous: root, deleted: HashMap::new() }
    }
}

impl Tree<'_> {
    /// Whether the tree lacks an inode. One without names counts as missing, because it may be half removed.
    fn has_lost(&self, ino: Ino) -> Result<bool> {
        Ok(self.get::<Inode>(&layout::inode(ino))?.is_none_or(|inode| inode.links == 0))
    }
}

impl Trees {
    pub fn is_follower(&self) -> bool {
        self.followed.read().is_some()
    }

    /// The newest tree that has this inode: for the owner, always the live one.
    pub(super) fn followed_tree<'a>(&'a self, view: View<'a>, ino: Ino) -> Result<Tree<'a>> {
        let roots =
            self.followed.read().as_ref().map(|now| (now.root, now.deleted.get(&ino).copied().unwrap_or(now.previous)));
        let tree = self.tree_at(view, roots.map(|(root, _)| root));
        Ok(match roots {
            Some((_, older)) if tree.has_lost(ino)? => self.tree_at(tree.view, Some(older)),
            _ => tree,
        })
    }

    /// Shows the tree under `root` from now on, unless part of it cannot be fetched. Returns the inodes that the kernel
    /// has and that differ.
    pub fn follow(&self, root: ChunkId) -> Result<Vec<Ino>> {
        self.step_to(root, &self.fetch_differing_leaves(root)?)
    }

    /// The leaves that only the tree that is shown has, and those that only the tree under `root` has.
    fn fetch_differing_leaves(&self, root: ChunkId) -> Result<[Vec<ChunkId>; 2]> {
        let leaves = self.differing_leaves(self.followed_root(), root)?;
        leaves[1].iter().try_for_each(|&leaf| self.node(leaf, 0).map(drop))?;
        Ok(leaves)
    }

    fn step_to(&self, root: ChunkId, leaves: &[Vec<ChunkId>; 2]) -> Result<Vec<Ino>> {
        let old = self.followed_root();
        let snapshots = self.snapshot_keys(root)?;
        let mut txn = self.store.txn()?;
        txn.put(layout::FOLLOWED, &root);
        hold_only(&mut txn, snapshots)?;
        txn.hold(root, ChunkKind::Node, 1)?;
        // If the disk has lost the last writes, the database never held the root that is shown.
        if let Some(old) = old
            && txn.chunk(old)?.as_ref().is_some_and(|row| row.holds > 0)
        {
            txn.hold(old, ChunkKind::Node, -1)?;
        }
        txn.commit()?;
        self.store.make_read_only();
        {
            let mut followed = self.followed.write();
            let followed = followed.get_or_insert_with(|| Followed::new(root));
            followed.previous = std::mem::replace(&mut followed.root, root);
        }
        let Some(old) = old else { return Ok(Vec::new()) };

        let (_, changed) = self.stale_in_kernel(leaves);
        let db = self.store.handle()?;
        let tree = self.tree_at(db.live(), Some(root));
        let gone: Vec<Ino> = changed.iter().copied().filter(|&ino| tree.has_lost(ino) != Ok(false)).collect();
        if let Some(followed) = &mut *self.followed.write() {
            followed.deleted.retain(|&ino, _| self.kernel_refs.is_held(ino));
            gone.into_iter().for_each(|ino| _ = followed.deleted.entry(ino).or_insert(old));
        }
        Ok(changed)
    }

    /// Like [`Trees::follow`], but lets the kernel cache names and attributes until the next call. `tell` must make it
    /// drop these names and inodes.
    ///
    /// Those messages take effect one by one. So they are sent before the step too, while the kernel is given nothing to
    /// cache, and no program sees half of the change.
    pub fn follow_and_tell(&self, root: ChunkId, tell: impl Fn(&[Name], &[Ino])) -> Result<()> {
        let leaves = self.fetch_differing_leaves(root)?;
        *self.kernel_may_cache.write() = false;
        let (names, inodes) = self.stale_in_kernel(&leaves);
        tell(&names, &inodes);
        tell(&[], &self.step_to(root, &leaves)?);
        self.let_kernel_cache();
        Ok(())
    }

    pub fn let_kernel_cache(&self) {
        *self.kernel_may_cache.write() = true;
    }

    /// Whether the kernel may cache an answer about the followed tree. It stays true until the guard is dropped.
    pub fn kernel_may_cache(&self) -> RwLockReadGuard<'_, bool> {
        self.kernel_may_cache.read()
    }

    /// The names and inodes that the kernel may have, and that differ between the two sets of leaves. Should a leaf be
    /// out of reach, every inode counts as changed.
    fn stale_in_kernel(&self, leaves: &[Vec<ChunkId>; 2]) -> (Vec<Name>, Vec<Ino>) {
        // Equal rows cancel out.
        let (hasher, mut sums, mut names) = (RandomState::new(), HashMap::<Ino, u64>::new(), BTreeSet::new());
        let mut compare = |leaf| {
            for (key, value) in &self.node(leaf, 0)?.rows {
                let row = [layout::ROWS, key].concat();
                let (ino, part, name) = layout::parse_row(&row)?;
                if ino == Ino::ROOT || self.kernel_refs.is_held(ino) {
                    *sums.entry(ino).or_default() ^= hasher.hash_one((key, value));
                    if part == Part::Entry {
                        let link = (ino, name.to_vec(), Entry::decode(value)?.ino);
                        _ = names.remove(&link) || names.insert(link);
                    }
                }
            }
            Ok::<_, Error>(())
        };
        let unread = leaves.iter().flatten().filter(|&&leaf| compare(leaf).is_err()).count();
        let inodes = match unread {
            0 => sums.into_iter().filter(|(_, sum)| *sum != 0).map(|(ino, _)| ino).collect(),
            _ => self.kernel_refs.known_inodes(),
        };
        (names.into_iter().map(|(dir, name, _)| (dir, name)).collect(), inodes)
    }

    /// Holds the snapshots of the tree that is shown. Only a database that an earlier release has written lacks them.
    pub fn hold_followed_snapshots(&self) -> Result<()> {
        let Some(root) = self.followed_root() else { return Ok(()) };
        let snapshots = self.snapshot_keys(root)?;
        if held_snapshots(&self.store.handle()?.live())? == snapshots {
            return Ok(());
        }
        let mut txn = self.store.txn()?;
        // A newer tree may have come meanwhile, and brought its own holds.
        if txn.view().get(layout::FOLLOWED)? == Some(root) {
            hold_only(&mut txn, snapshots)?;
        }
        txn.commit()
    }

    /// The keys that record the holds on the snapshots which the tree under `root` lists.
    fn snapshot_keys(&self, root: ChunkId) -> Result<BTreeSet<Key>> {
        let snapshots = self.tree_at(self.store.handle()?.live(), Some(root)).snapshots()?;
        Ok(snapshots.into_iter().map(|(_, snapshot)| layout::followed_snapshot(snapshot.root)).collect())
    }

    /// Shows the tree under `root`, which the database names, and forgets any earlier one.
    pub fn reset_followed(&self, root: ChunkId) {
        *self.followed.write() = Some(Followed::new(root));
    }

    pub fn export_followed(&self) -> Option<Followed> {
        self.followed.read().clone()
    }

    /// Takes up the older trees in which another process found deleted files that are still open.
    pub fn import_followed(&self, earlier: Followed) {
        if let Some(followed) = &mut *self.followed.write() {
            *followed = Followed { root: followed.root, ..earlier };
        }
    }

    pub fn followed_root(&self) -> Option<ChunkId> {
        self.followed.read().as_ref().map(|followed| followed.root)
    }
}

fn held_snapshots(view: &View<'_>) -> Result<BTreeSet<Key>> {
    Ok(view.page::<Mark>(layout::FOLLOWED_SNAPSHOTS, &[], usize::MAX)?.into_iter().map(|(key, Mark)| key).collect())
}

/// Holds the `wanted` snapshots, and releases the others.
fn hold_only(txn: &mut Txn<'_>, wanted: BTreeSet<Key>) -> Result<()> {
    let held = held_snapshots(&txn.view())?;
    for key in wanted.difference(&held) {
        txn.put(key, &Mark);
        txn.hold(ChunkId(layout::tail(key)?), ChunkKind::Node, 1)?;
    }
    for key in held.difference(&wanted) {
        txn.delete(key);
        txn.hold(ChunkId(layout::tail(key)?), ChunkKind::Node, -1)?;
    }
    Ok(())
}
