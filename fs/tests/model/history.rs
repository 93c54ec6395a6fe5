//! The node's part, played by the test: uploads, snapshots, the steps of collection, restores and a follower.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use p2pfs_fs::{Cache, Commit, Foreign, Ino, PackKind, Pending, Restore, SnapshotKind, Volume};
use rand::RngExt;
use rand::seq::IteratorRandom;

use crate::world::{File, Model, World};

pub type Snapshots = BTreeMap<String, Model>;

#[derive(Default)]
pub struct History {
    pub snapshots: Snapshots,
    /// The last commit whose packs were all sent, and what it must hold.
    pub head: Option<(Commit, Model, Snapshots)>,
    /// Space has been freed under the head, which may need packs that it does not list.
    pub relieved: bool,
    pub buried: usize,
}

fn read_file(volume: &Arc<Volume>, ino: Ino, shelf: u64) -> File {
    let mut entries = BTreeMap::new();
    let listed = volume.list(ino, 2, |entry| {
        assert_eq!(volume.lookup(ino, entry.name).unwrap().ino, entry.ino);
        Ok(entries.insert(entry.name.to_vec(), Ino(entry.ino.0 - shelf)).is_none())
    });
    let xattrs =
        volume.xattr_names(ino).unwrap().into_iter().map(|name| (name.clone(), volume.xattr(ino, &name).unwrap()));
    File {
        data: if listed.is_ok() { Vec::new() } else { volume.read(ino, 0, usize::MAX).unwrap() },
        entries: listed.ok().map(|()| entries),
        mode: volume.attributes(ino).unwrap().inode.mode,
        xattrs: xattrs.collect(),
    }
}

/// The reference for the volume as it is.
pub fn read_model(volume: &Arc<Volume>) -> Model {
    let (mut model, mut pending) = (Model::new(), vec![Ino::ROOT]);
    while let Some(ino) = pending.pop() {
        let file = read_file(volume, ino, 0);
        pending.extend(file.entries.iter().flatten().map(|(_, child)| *child));
        model.insert(ino, file);
    }
    model
}

pub fn compare_tree(volume: &Arc<Volume>, root: Ino, model: &Model) {
    let shelf = root.0 - Ino::ROOT.0;
    for (ino, expected) in model.iter().map(|(ino, file)| (Ino(ino.0 + shelf), file)) {
        assert!(read_file(volume, ino, shelf) == *expected, "inode {ino:?} differs");
    }
}

pub fn compare(volume: &Arc<Volume>, model: &Model, snapshots: &Snapshots) {
    compare_tree(volume, Ino::ROOT, model);
    for (name, model) in snapshots {
        compare_tree(volume, volume.snapshot_root(name.as_bytes()).unwrap(), model);
    }
    assert_eq!(volume.check(true, |_, _| true).unwrap().problems, []);
}

pub fn state_of(commit: Commit) -> Foreign {
    Foreign { root: commit.root, time: commit.time, origin: commit.origin() }
}

impl World {
    pub fn upload(&mut self) -> Commit {
        self.volume.flush_all().unwrap();
        let commit = self.volume.commit().unwrap();
        self.volume.pending_packs(usize::MAX).unwrap().into_iter().for_each(|pending| self.place_pack(pending));
        assert_eq!(self.volume.last_commit(), Ok(Some((commit, true))));
        self.history.head = Some((commit, self.model.clone(), self.history.snapshots.clone()));
        self.history.relieved = false;
        commit
    }

    pub fn place_pack(&self, pending: Pending) {
        let bytes = self.volume.assemble(pending.pack).unwrap().unwrap();
        self.shelf.0.lock().insert(pending.pack, (pending.kind, bytes));
        self.volume.mark_placed(pending.pack).unwrap();
    }

    /// Indexes the data packs that no metadata pack on the peers lists yet.
    pub fn index_strays(&self, volume: &Volume) {
        let shelf = self.shelf.0.lock();
        let packs: Vec<_> = shelf.iter().map(|(pack, (kind, bytes))| (*pack, *kind, bytes.len() as u32)).collect();
        drop(shelf);
        for (pack, kind, len) in packs {
            if kind == PackKind::Data && !volume.knows_pack(pack).unwrap() {
                volume.index_data_pack(pack, len).unwrap();
            }
        }
    }

    /// Makes a database at `dir` from the peers alone.
    pub fn fetch(&self, dir: &Path, commit: Commit, follow: bool) {
        let restore = self.fetch_metadata(dir, commit);
        if follow {
            restore.finish_as_follower(commit.root)
        } else {
            restore.finish(state_of(commit), "restored", |_| {})
        }
        .unwrap();
    }

    pub fn fetch_metadata(&self, dir: &Path, commit: Commit) -> Restore {
        let restore = Restore::begin(dir, &self.secret, self.shelf.clone(), Cache::new(1 << 30)).unwrap();
        assert!(!restore.has_tree(commit.root).unwrap());
        let mut packs = self.shelf.0.lock().iter().map(|(pack, (kind, _))| (*pack, *kind)).collect::<Vec<_>>();
        packs.retain(|(_, kind)| *kind == PackKind::Metadata);
        for (pack, _) in packs {
            let bytes = self.shelf.0.lock()[&pack].1.clone();
            restore.volume().add_pack(pack, &bytes).unwrap();
        }
        assert!(restore.has_tree(commit.root).unwrap());
        restore
    }

    pub fn try_open(&self, dir: &Path) -> p2pfs_fs::Result<Arc<Volume>> {
        Volume::open(dir, &self.secret, self.shelf.clone(), Cache::new(1 << 30))
    }

    pub fn open(&self, dir: &Path) -> Arc<Volume> {
        self.try_open(dir).unwrap()
    }

    /// Opens the volume again: from its database, or from the peers alone.
    pub fn reopen(&mut self, restore: bool) {
        let commit = restore.then(|| self.upload());
        self.volume.flush_all().unwrap();
        let inodes =
            |world: &Self| world.model.keys().map(|ino| world.volume.attributes(*ino).unwrap()).collect::<Vec<_>>();
        let before = inodes(self);
        self.volume.shut();
        if let Some(commit) = commit {
            self.dir = tempfile::tempdir().unwrap();
            self.fetch(self.dir.path(), commit, false);
        }
        self.volume = self.open(self.dir.path());
        assert_eq!(inodes(self), before);
        if restore {
            compare_tree(&self.volume, self.volume.snapshot_root(b"restored").unwrap(), &self.model);
            self.volume.delete_snapshot("restored").unwrap();
        }
        compare(&self.volume, &self.model, &self.history.snapshots);
    }

    pub fn change_snapshots(&mut self) {
        let name = self.rng.random_range(0..3).to_string();
        if self.history.snapshots.remove(&name).is_some() {
            self.volume.delete_snapshot(&name).unwrap();
        } else {
            self.volume.take_snapshot(&name, SnapshotKind::Named, false).unwrap();
            self.history.snapshots.insert(name, self.model.clone());
        }
    }

    /// One step of collection, with any other work before and after it.
    pub fn collect(&mut self) {
        let packs = self.volume.inventory().unwrap().packs;
        match self.rng.random_range(0..3) {
            0 => packs
                .iter()
                .sample(&mut self.rng, 4)
                .into_iter()
                .for_each(|used| self.volume.compact(used.pack).unwrap()),
            1 => drop(self.volume.condemn(&packs.iter().map(|used| used.pack).collect::<Vec<_>>()).unwrap()),
            _ => self.bury(),
        }
    }

    /// Deletes from the peers what the head allows, and checks that the head can still be had from them.
    pub fn bury(&mut self) {
        let Some((head, model, snapshots)) = &self.history.head else { return };
        let mut buried = 0;
        for (pack, _) in self.volume.condemned().unwrap() {
            if self.volume.bury(pack, head.generation).unwrap() {
                buried += usize::from(self.shelf.0.lock().remove(&pack).is_some());
            }
        }
        if buried > 0 {
            let dir = tempfile::tempdir().unwrap();
            let follow = self.rng.random();
            self.fetch(dir.path(), *head, follow);
            let copy = self.open(dir.path());
            if self.history.relieved {
                self.index_strays(&copy);
            }
            compare(&copy, model, snapshots);
            copy.shut();
        }
        self.history.buried += buried;
    }

    /// Empties every file, deletes every snapshot, collects, and returns the bytes of data packs that are left.
    pub fn empty(&mut self) -> usize {
        std::mem::take(&mut self.history.snapshots).keys().for_each(|name| self.volume.delete_snapshot(name).unwrap());
        for (&ino, file) in self.model.iter_mut().filter(|(_, file)| file.entries.is_none()) {
            self.volume.set_attributes(ino, p2pfs_fs::Changes { size: Some(0), ..Default::default() }).unwrap();
            file.data.clear();
        }
        for _ in 0..3 {
            self.upload();
            let packs = self.volume.inventory().unwrap().packs;
            self.volume.condemn(&packs.iter().map(|used| used.pack).collect::<Vec<_>>()).unwrap();
            self.upload();
            self.bury();
        }
        self.shelf.0.lock().values().filter(|(kind, _)| *kind == PackKind::Data).map(|(_, bytes)| bytes.len()).sum()
    }
}
