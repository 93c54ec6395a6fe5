//! Freeing space under the last head, while later changes are not on the peers.

use p2pfs_fs::{Commit, PackId, PackKind, Relief};
use rand::RngExt;

use crate::history::{compare, read_model};
use crate::world::{Model, World};

/// Each file is as the old head had it, or has contents that a file has now, or is gone because it is gone now.
fn assert_trimmed(trimmed: &Model, old: &Model, now: &Model) {
    assert!(trimmed.keys().all(|ino| old.contains_key(ino)));
    for (ino, before) in old {
        let Some(after) = trimmed.get(ino) else {
            assert!(!now.contains_key(ino), "{ino:?} is missing");
            continue;
        };
        assert_eq!((after.mode, &after.xattrs), (before.mode, &before.xattrs));
        let is_current = match now.get(ino) {
            Some(file) => file.data == after.data,
            None => now.values().any(|file| file.data == after.data),
        };
        assert!(after.data == before.data || is_current, "{ino:?} has contents that it never had");
        let mut entries = before.entries.clone();
        entries.iter_mut().for_each(|entries| entries.retain(|_, child| trimmed.contains_key(child)));
        assert_eq!(after.entries, entries);
    }
}

impl World {
    /// Sends some file data, as if the peers filled up before the rest.
    fn upload_in_part(&mut self) {
        self.volume.flush_all().unwrap();
        self.volume.commit().unwrap();
        for pending in self.volume.pending_packs(usize::MAX).unwrap() {
            if pending.kind == PackKind::Data && self.rng.random() {
                self.place_pack(pending);
            }
        }
    }

    /// One round, after which the head must still be whole on the peers. Says whether that is a new head.
    fn relieve(&mut self) -> bool {
        let (mut head, old, mut snapshots) = self.history.head.clone().unwrap();
        self.volume.flush_all().and_then(|()| self.volume.reclaim()).unwrap();
        let mut relief = Relief::begin(&self.volume).unwrap();
        relief.hold(head.root).unwrap();
        let trimmed = relief.trim(head.root, self.rng.random_range(1..20)).unwrap();
        if let Some((root, packs)) = &trimmed {
            packs.iter().for_each(|&pending| self.place_pack(pending));
            head = with_root(head, *root);
            drop(relief);
            relief = Relief::begin(&self.volume).unwrap();
            relief.hold(head.root).unwrap();
        }
        for used in self.volume.inventory().unwrap().packs {
            // Some copies are never placed, and the end of the round takes them apart.
            let copy = (used.live_bytes < used.bytes).then(|| relief.repack(used.pack).unwrap()).flatten();
            if let Some(copy) = copy.filter(|_| self.rng.random_ratio(3, 4)) {
                self.place_pack(copy);
            }
            if relief.bury(used.pack).unwrap() {
                self.history.buried += usize::from(self.shelf.0.lock().remove(&used.pack).is_some());
            }
        }
        drop(relief);

        let (dir, follow) = (tempfile::tempdir().unwrap(), self.rng.random());
        self.fetch(dir.path(), head, follow);
        let copy = self.open(dir.path());
        self.index_strays(&copy);
        let (model, names) = (read_model(&copy), copy.snapshots().unwrap());
        assert_trimmed(&model, &old, &self.model);
        let is_kept = |name: &String| names.iter().any(|(kept, _)| kept == name);
        snapshots.retain(|name, then| {
            is_kept(name) || self.history.snapshots.get(name) == Some(then) && self.has_kept(name, head)
        });
        compare(&copy, &model, &snapshots);
        copy.shut();
        (self.history.head, self.history.relieved) = (Some((head, model, snapshots)), true);
        trimmed.is_some()
    }

    /// Whether the volume has had this snapshot since before the head.
    fn has_kept(&self, name: &str, head: Commit) -> bool {
        self.volume.snapshots().unwrap().iter().any(|(kept, it)| kept == name && it.sequence() <= head.generation)
    }
}

fn with_root(mut head: Commit, root: p2pfs_fs::ChunkId) -> Commit {
    head.root = root;
    head
}

#[test]
fn the_head_stays_whole_while_space_is_freed_under_it() {
    for seed in 0..4 {
        let (mut world, mut heads) = (World::new(seed), 0);
        world.upload();
        for _ in 0..1200 {
            match world.rng.random_range(0..200) {
                0 => world.reopen(false),
                1..3 => drop(world.upload()),
                3..8 => world.upload_in_part(),
                8..12 => heads += usize::from(world.relieve()),
                12..14 => drop(world.volume.evict(p2pfs_fs::Ino::ROOT, |_| {}).unwrap()),
                14..16 => world.change_snapshots(),
                16..20 => world.collect(),
                20..120 => world.change_names(),
                _ => world.change_file(),
            }
        }
        world.reopen(true);
        assert!(heads > 0 && world.history.buried > 0, "nothing was freed");
        assert_eq!(world.empty(), 0);
        world.volume.close().unwrap();
    }
}

#[test]
fn a_trimmed_tree_of_many_leaves_is_one_that_later_commits_can_build_on() {
    let mut world = World::new(0);
    let new = || p2pfs_fs::NewFile::new(p2pfs_fs::FileKind::Regular, 0, 0, 0);
    let name = |number: usize| number.to_string().into_bytes();
    for number in 0..6000 {
        world.volume.make(p2pfs_fs::Ino::ROOT, &name(number), new()).unwrap();
    }
    let head = world.upload();
    for number in (0..6000).filter(|number| number % 700 == 0 || (2000..4500).contains(number)) {
        world.volume.unlink(p2pfs_fs::Ino::ROOT, &name(number)).unwrap();
    }
    let relief = Relief::begin(&world.volume).unwrap();
    let (root, packs) = relief.trim(head.root, usize::MAX).unwrap().unwrap();
    packs.into_iter().for_each(|pending| world.place_pack(pending));
    drop(relief);
    world.model = read_model(&world.volume);
    world.volume.shut();

    world.dir = tempfile::tempdir().unwrap();
    world.fetch(world.dir.path(), with_root(head, root), false);
    world.volume = world.open(world.dir.path());
    world.volume.delete_snapshot("restored").unwrap();
    compare(&world.volume, &world.model, &Default::default());
    (0..200).for_each(|_| world.change_names());
    world.reopen(true);
    world.volume.close().unwrap();
}

#[test]
fn a_check_finds_chunks_that_have_moved_to_another_pack_since_it_began() {
    let mut world = World::new(0);
    let (volume, root) = (world.volume.clone(), p2pfs_fs::Ino::ROOT);
    for name in [b"a", b"b"] {
        let new = p2pfs_fs::NewFile::new(p2pfs_fs::FileKind::Regular, 0, 0, 0);
        volume.write(volume.make(root, name, new).unwrap().ino, 0, name).unwrap();
    }
    world.model = read_model(&volume);
    world.upload();
    volume.evict(root, |_| {}).unwrap();
    let is_data = |used: &p2pfs_fs::PackUse| used.kind == PackKind::Data;
    let mut old = volume.inventory().unwrap().packs.into_iter().find(is_data);
    let move_once = |_, _| {
        if let Some(old) = old.take() {
            let relief = Relief::begin(&volume).unwrap();
            world.place_pack(relief.repack(old.pack).unwrap().unwrap());
            assert!(relief.bury(old.pack).unwrap() && world.shelf.0.lock().remove(&old.pack).is_some());
            volume.evict(root, |_| {}).unwrap();
        }
        true
    };
    let report = volume.check(true, move_once).unwrap();
    assert_eq!((old.is_none(), report.files, report.problem_count), (true, 3, 0));
    volume.close().unwrap();
}

/// A world with one uploaded file, and the pack that has its data.
fn with_one_file() -> (World, PackId) {
    let mut world = World::new(0);
    let new = p2pfs_fs::NewFile::new(p2pfs_fs::FileKind::Regular, 0, 0, 0);
    world.volume.write(world.volume.make(p2pfs_fs::Ino::ROOT, b"a", new).unwrap().ino, 0, b"only copy").unwrap();
    world.model = read_model(&world.volume);
    world.upload();
    let pack = live_data_pack(&world);
    (world, pack)
}

fn live_data_pack(world: &World) -> PackId {
    let packs = world.volume.inventory().unwrap().packs;
    packs.into_iter().find(|used| used.kind == PackKind::Data && used.live_bytes > 0).unwrap().pack
}

/// The pack must outlast a deletion that no head has yet, and go once one has.
fn assert_kept_for_the_head(mut world: World, pack: PackId) {
    world.volume.unlink(p2pfs_fs::Ino::ROOT, b"a").unwrap();
    world.volume.reclaim().unwrap();
    world.model = read_model(&world.volume);
    world.bury();
    assert!(world.shelf.0.lock().contains_key(&pack));
    world.upload();
    world.bury();
    assert!(!world.shelf.0.lock().contains_key(&pack));
    world.volume.close().unwrap();
}

#[test]
fn a_condemned_pack_stays_for_a_head_that_came_to_need_it_when_its_copy_was_not_placed() {
    let (mut world, pack) = with_one_file();
    let relief = Relief::begin(&world.volume).unwrap();
    assert!(relief.repack(pack).unwrap().is_some() && !relief.bury(pack).unwrap());
    drop(relief);
    world.upload();
    assert_kept_for_the_head(world, pack);
}

#[test]
fn a_condemned_pack_stays_for_a_head_whose_other_copy_was_freed() {
    let (mut world, first) = with_one_file();
    world.volume.compact(first).unwrap();
    assert_eq!(world.volume.condemn(&[first]), Ok(1));
    let (head, second) = (world.upload(), live_data_pack(&world));
    world.volume.compact(second).unwrap();
    let relief = Relief::begin(&world.volume).unwrap();
    relief.hold(head.root).unwrap();
    assert!(relief.bury(second).unwrap() && world.shelf.0.lock().remove(&second).is_some());
    drop(relief);
    assert_kept_for_the_head(world, first);
}
