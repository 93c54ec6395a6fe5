//! `diff` and rollback against the reference, with random work, restores and collection between them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use p2pfs_fs::{Caller, Change, Error, FileKind, Ino, NewFile, SetXattr, SnapshotKind};
use rand::RngExt;
use rand::seq::IteratorRandom;

use crate::history::read_model;
use crate::world::{File, Model, World};

/// Each path with its inode. The root's path is empty.
fn paths(model: &Model) -> BTreeMap<String, Ino> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![(String::new(), Ino::ROOT)]);
    while let Some((path, ino)) = pending.pop() {
        let entries = model[&ino].entries.iter().flatten();
        pending.extend(entries.map(|(name, child)| (format!("{path}/{}", str::from_utf8(name).unwrap()), *child)));
        found.insert(path, ino);
    }
    found
}

/// What a program sees at each path, whatever the inode numbers.
fn contents(model: &Model) -> BTreeMap<String, File> {
    let bare = |file: &File| File { entries: file.entries.as_ref().map(|_| BTreeMap::new()), ..file.clone() };
    paths(model).into_iter().map(|(path, ino)| (path, bare(&model[&ino]))).collect()
}

fn is_under(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The sets of paths that are one file, among those that `counts`.
fn links(model: &Model, counts: impl Fn(&str) -> bool) -> BTreeSet<Vec<String>> {
    let mut names = BTreeMap::<Ino, Vec<String>>::new();
    paths(model)
        .into_iter()
        .filter(|(path, _)| counts(path))
        .for_each(|(path, ino)| names.entry(ino).or_default().push(path));
    names.into_values().collect()
}

impl World {
    fn check_diff(&mut self) {
        let snapshots = &self.history.snapshots;
        let Some((old_name, old)) = snapshots.iter().choose(&mut self.rng) else { return };
        let new = snapshots.iter().choose(&mut self.rng).filter(|_| self.rng.random());
        let mut found = BTreeMap::new();
        let note = |path: &[u8], change| found.insert(String::from_utf8(path.into()).unwrap(), change).is_none();
        self.volume.diff(old_name, new.map(|(name, _)| name.as_str()), note).unwrap();

        let roots = [Some(old_name), new.map(|(name, _)| name)]
            .map(|name| name.map_or(Ino::ROOT, |name| self.volume.snapshot_root(name.as_bytes()).unwrap()));
        let new = new.map_or(&self.model, |(_, model)| model);
        let (inodes, old, new) = ([paths(old), paths(new)], contents(old), contents(new));
        let inode = |side: usize, path: &str| {
            self.volume.attributes(Ino(inodes[side][path].0 + roots[side].0 - Ino::ROOT.0)).unwrap().inode
        };
        for path in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let expected = match (old.get(path), new.get(path)) {
                (None, _) => Some(Change::Added),
                (_, None) => Some(Change::Removed),
                (Some(old), Some(new)) if old != new => Some(Change::Modified),
                (Some(old), _) if old.entries.is_some() => None,
                _ if inode(0, path).modified != inode(1, path).modified => Some(Change::Modified),
                _ if inode(0, path).changed == inode(1, path).changed => None,
                // The reference does not know about reserved space, nor how equal bytes are cut into chunks.
                _ => found.get(path).copied().filter(|change| *change == Change::Modified),
            };
            assert_eq!(found.remove(path), expected, "{path}");
        }
        assert_eq!(found, BTreeMap::new());
    }

    /// Says whether it changed anything.
    fn check_rollback(&mut self) -> bool {
        let Some((name, past)) = self.history.snapshots.iter().choose(&mut self.rng) else { return false };
        let (then, now) = (contents(past), contents(&self.model));
        let top = then.keys().chain(now.keys()).choose(&mut self.rng).filter(|_| self.rng.random_bool(0.8));
        let top = top.cloned().unwrap_or_default();
        // The kernel has some of the files, and those must never turn into other files.
        let held: Vec<Ino> = self.model.keys().copied().filter(|_| self.rng.random()).collect();
        held.iter().for_each(|&ino| self.volume.hold(ino));
        let inodes = || held.iter().map(|&ino| self.volume.attributes(ino).unwrap().inode).collect::<Vec<_>>();
        self.volume.flush_all().unwrap();
        let before = inodes();

        let outcome = self.volume.roll_back(name, top.as_bytes(), "before");
        if now.iter().any(|(path, file)| is_under(&top, path) && *path != top && file.entries.is_none()) {
            assert_eq!(outcome.map(drop), Err(Error::NotDirectory));
            self.volume.release_all();
            return false;
        }
        let done = outcome.unwrap();
        for ((ino, old), new) in held.iter().zip(before).zip(inodes()) {
            assert_eq!((old.born, old.kind), (new.born, new.kind));
            assert!(old == new || done.stale_inodes.contains(ino), "the kernel is not told of {ino:?}");
        }

        let mut expected = now.clone();
        expected.retain(|path, _| !is_under(path, &top));
        let comes_back = |path: &str| is_under(path, &top) || (is_under(&top, path) && !now.contains_key(path));
        expected.extend(then.into_iter().filter(|(path, _)| comes_back(path)));
        let after = read_model(&self.volume);
        assert!(contents(&after) == expected, "{top:?} is not as in snapshot {name}");
        assert_eq!(links(&after, |path| is_under(path, &top)), links(past, |path| is_under(path, &top)));
        let outside = |path: &str| !comes_back(path);
        assert_eq!(links(&after, outside), links(&self.model, outside));
        for dir in held.iter().filter(|dir| self.model[dir].entries.is_some()) {
            let entries = |model: &Model| model.get(dir).and_then(|file| file.entries.clone()).unwrap_or_default();
            let (old, new) = (entries(&self.model), entries(&after));
            for name in old.keys().chain(new.keys()).filter(|name| old.get(*name) != new.get(*name)) {
                assert!(done.stale_names.contains(&(*dir, name.clone())), "the kernel is not told of a name");
            }
        }
        for (&dir, file) in &after {
            for (_, &child) in file.entries.iter().flatten().filter(|(_, child)| after[child].entries.is_some()) {
                assert_eq!(self.volume.hold_by_number(child, true).unwrap().ino, dir, "`..` leads elsewhere");
            }
        }
        assert_eq!(self.volume.check(false, |_, _| true).unwrap().problems, []);
        self.volume.release_all();

        let present = std::mem::replace(&mut self.model, after);
        if self.history.snapshots.len() < 4 {
            self.history.snapshots.insert(done.before, present);
        } else {
            self.volume.delete_snapshot(&done.before).unwrap();
        }
        expected != now
    }
}

#[test]
fn diff_and_rollback_agree_with_the_reference() {
    for seed in 0..4 {
        let (mut world, mut effective) = (World::new(seed), 0);
        for _ in 0..2500 {
            match world.rng.random_range(0..400) {
                0 => world.reopen(true),
                1 => world.reopen(false),
                2..6 => drop(world.upload()),
                6..8 => drop(world.volume.evict(Ino::ROOT, |_| {}).unwrap()),
                8..14 => world.volume.reclaim().unwrap(),
                14..16 => world.volume.rechunk_all().unwrap(),
                16..22 => world.change_snapshots(),
                22..28 => world.collect(),
                28..34 => world.check_diff(),
                34..46 => effective += usize::from(world.check_rollback()),
                46..350 => world.change_names(),
                _ => world.change_file(),
            }
        }
        assert!(effective > 10, "only {effective} rollbacks changed anything");
        world.reopen(true);
        assert_eq!(world.empty(), 0);
        world.volume.close().unwrap();
    }
}

fn make(world: &World, name: &str, data: &[u8]) -> Ino {
    let ino = world.volume.make(Ino::ROOT, name.as_bytes(), NewFile::new(FileKind::Regular, 0o600, 0, 0)).unwrap().ino;
    world.volume.write(ino, 0, data).and_then(|()| world.volume.flush(ino)).unwrap();
    ino
}

#[test]
fn an_open_file_that_has_a_deleted_file_s_number_keeps_its_own_contents() {
    let mut world = World::new(0);
    let old = make(&world, "file", b"old");
    world.volume.take_snapshot("s", SnapshotKind::Named, false).unwrap();
    world.volume.unlink(Ino::ROOT, b"file").and_then(|()| world.volume.reclaim()).unwrap();
    world.reopen(true);
    let new = make(&world, "file", b"new");
    assert_eq!(new, old, "the restore did not use the number again");
    world.volume.hold(new);
    world.volume.roll_back("s", b"", "before").unwrap();
    let back = world.volume.lookup(Ino::ROOT, b"file").unwrap().ino;
    assert_eq!([back, new].map(|ino| world.volume.read(ino, 0, 9).unwrap()), [b"old", b"new"]);
    world.volume.close().unwrap();
}

#[test]
fn cutting_files_again_during_a_rollback_does_not_bring_back_what_it_undid() {
    let world = World::new(0);
    let files: Vec<Ino> = (0..100).map(|number| make(&world, &number.to_string(), &[1; 1000])).collect();
    let volume = &world.volume;
    volume.take_snapshot("good", SnapshotKind::Named, false).unwrap();
    for _ in 0..5 {
        for (&file, piece) in files.iter().flat_map(|file| (0..40).map(move |piece| (file, piece))) {
            volume.write(file, piece * 20, &[2; 20]).and_then(|()| volume.flush(file)).unwrap();
        }
        volume.commit().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| volume.rechunk_all().unwrap());
            volume.roll_back("good", b"", "before").unwrap();
        });
        assert!(files.iter().all(|&file| volume.read(file, 0, 2000).unwrap() == [1; 1000]));
    }
    volume.close().unwrap();
}

#[test]
fn a_change_that_is_under_way_when_a_rollback_begins_is_in_the_tree_or_in_its_snapshot() {
    let world = World::new(0);
    let (volume, done, [count, refused]) = (&world.volume, AtomicBool::new(false), [0; 2].map(AtomicU64::new));
    let files: Vec<Ino> = (0..4).map(|number| make(&world, &number.to_string(), b"")).collect();
    volume.take_snapshot("empty", SnapshotKind::Named, false).unwrap();
    let keep_changing = |file| {
        while !done.load(Ordering::Relaxed) {
            let name = format!("user.{}", count.fetch_add(1, Ordering::Relaxed));
            match volume.set_xattr(file, name.as_bytes(), b"", SetXattr::Create, Caller::default()) {
                // The file's list of names is full until the next rollback.
                Err(Error::NoSpace) => _ = refused.fetch_add(1, Ordering::Relaxed),
                outcome => outcome.unwrap(),
            }
        }
    };
    let rollbacks: Result<Vec<_>, _> = std::thread::scope(|scope| {
        files.iter().for_each(|&file| drop(scope.spawn(move || keep_changing(file))));
        let rollbacks = (0..40).map(|_| volume.roll_back("empty", b"", "before")).collect();
        done.store(true, Ordering::Relaxed);
        rollbacks
    });
    let roots = rollbacks.unwrap().into_iter().map(|done| volume.snapshot_root(done.before.as_bytes()).unwrap());
    let mut found = BTreeSet::new();
    for root in roots.chain([Ino::ROOT]) {
        for number in 0..files.len() {
            found.extend(volume.xattr_names(volume.lookup(root, number.to_string().as_bytes()).unwrap().ino).unwrap());
        }
    }
    assert_eq!(found.len() as u64, count.into_inner() - refused.into_inner());
    volume.close().unwrap();
}

#[test]
fn a_snapshot_does_not_replace_the_commit_that_is_being_uploaded() {
    let world = World::new(0);
    make(&world, "first", b"first");
    let (commit, packs) = (world.volume.commit().unwrap(), world.volume.pending_packs(usize::MAX).unwrap());
    make(&world, "second", b"second");
    world.volume.take_automatic_snapshot("s").unwrap();
    packs.iter().for_each(|pending| world.volume.mark_placed(pending.pack).unwrap());
    assert_eq!(world.volume.last_commit(), Ok(Some((commit, true))));
    assert!(world.volume.backlog().uncommitted);
    world.volume.close().unwrap();
}

#[test]
fn a_snapshot_s_unique_bytes_are_what_deleting_it_frees() {
    let mut world = World::new(7);
    let mut freed_some = 0;
    for round in 0..24 {
        for _ in 0..15 {
            world.change_names();
            world.change_file();
        }
        world.volume.take_snapshot(&round.to_string(), SnapshotKind::Named, false).unwrap();
        let snapshots = world.volume.snapshots().unwrap();
        if snapshots.len() > 3 {
            let (name, snapshot) = snapshots.iter().choose(&mut world.rng).unwrap();
            let unique = world.volume.unique_bytes([snapshot].into_iter()).unwrap()[0].unwrap();
            let before = world.volume.bytes_only_in_snapshots().unwrap();
            world.volume.delete_snapshot(name).unwrap();
            assert_eq!(before - world.volume.bytes_only_in_snapshots().unwrap(), unique);
            freed_some += usize::from(unique > 0);
        }
    }
    assert!(freed_some > 3, "{freed_some}");
    world.volume.close().unwrap();
}
