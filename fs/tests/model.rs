//! Random operations against a volume and a simple reference, with reopens, commits, evictions and restores between.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use p2pfs_fs::{
    Allocate, Cache, Caller, Changes, Error, Fetched, FileKind, Ino, NewFile, PackId, PackKind, PackState, Peers,
    Rename, Restore, Secret, SetXattr, Volume,
};
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Peers that keep whole packs in memory.
#[derive(Default)]
struct Shelf(Mutex<HashMap<PackId, (PackKind, Vec<u8>)>>);

impl Peers for Shelf {
    fn fetch(&self, pack: PackId, range: Range<u32>, done: Fetched) {
        let bytes = self.0.lock()[&pack].1[range.start as usize..range.end as usize].to_vec();
        done(Ok(bytes));
    }

    fn state(&self, pack: PackId) -> PackState {
        if self.0.lock().contains_key(&pack) { PackState::Evictable } else { PackState::Lost }
    }

    fn can_reach(&self, pack: PackId, _: Range<u32>) -> bool {
        self.state(pack) != PackState::Lost
    }

    fn hurry(&self) -> bool {
        false
    }

    fn room(&self) -> u64 {
        1 << 40
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
struct File {
    /// Of a directory.
    entries: Option<BTreeMap<Vec<u8>, Ino>>,
    data: Vec<u8>,
    mode: u16,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

struct World {
    rng: ChaCha8Rng,
    dir: tempfile::TempDir,
    secret: Secret,
    shelf: Arc<Shelf>,
    volume: Arc<Volume>,
    model: BTreeMap<Ino, File>,
}

impl World {
    fn new(seed: u64) -> Self {
        let (dir, secret, shelf) = (tempfile::tempdir().unwrap(), Secret::generate(), Arc::new(Shelf::default()));
        let volume = Volume::create(dir.path(), &secret, shelf.clone(), Cache::new(1 << 30), (0, 0)).unwrap();
        let model = [(Ino::ROOT, File { entries: Some(BTreeMap::new()), mode: 0o755, ..File::default() })].into();
        Self { rng: ChaCha8Rng::seed_from_u64(seed), dir, secret, shelf, volume, model }
    }

    fn pick(&mut self, directory: bool) -> Option<Ino> {
        self.model
            .iter()
            .filter(|(_, file)| file.entries.is_some() == directory)
            .map(|(ino, _)| *ino)
            .choose(&mut self.rng)
    }

    /// A directory, a name, and what the name leads to.
    fn place(&mut self) -> (Ino, Vec<u8>, Option<Ino>) {
        let (dir, name) =
            (self.pick(true).unwrap(), vec![b'a' + self.rng.random_range(0..5); self.rng.random_range(1..3)]);
        let found = self.entries(dir).get(&name).copied();
        (dir, name, found)
    }

    fn entries(&mut self, dir: Ino) -> &mut BTreeMap<Vec<u8>, Ino> {
        self.model.get_mut(&dir).unwrap().entries.as_mut().unwrap()
    }

    fn length(&mut self) -> usize {
        self.rng.random_range(0..3 << 20) >> self.rng.random_range(0..20)
    }

    fn contains(&self, dir: Ino, ino: Ino) -> bool {
        dir == ino || self.model[&dir].entries.iter().flatten().any(|(_, child)| self.contains(*child, ino))
    }

    /// Why `victim` cannot be removed, or replaced, as a directory or as a file.
    fn obstacle(&self, victim: Ino, as_directory: bool) -> Result<(), Error> {
        match (&self.model[&victim].entries, as_directory) {
            (Some(_), false) => Err(Error::IsDirectory),
            (None, true) => Err(Error::NotDirectory),
            (Some(entries), true) if !entries.is_empty() => Err(Error::NotEmpty),
            _ => Ok(()),
        }
    }

    fn change_names(&mut self) {
        let (dir, name, found) = self.place();
        let free = found.map_or(Ok(()), |_| Err(Error::Exists));
        match (self.rng.random_range(0..10), self.pick(false)) {
            (choice @ 0..4, _) => {
                let kind = if choice == 0 { FileKind::Directory } else { FileKind::Regular };
                let made = self.volume.make(dir, &name, NewFile::new(kind, 0o640, 1, 2));
                assert_eq!(made.clone().map(drop), free);
                if let Ok(made) = made {
                    let file = File { entries: (choice == 0).then(BTreeMap::new), mode: 0o640, ..File::default() };
                    assert!(self.model.insert(made.ino, file).is_none());
                    self.entries(dir).insert(name, made.ino);
                }
            }
            (4, Some(file)) => {
                assert_eq!(self.volume.link(file, dir, &name).map(drop), free);
                self.entries(dir).entry(name).or_insert(file);
            }
            (5 | 6, _) => {
                let directory = self.rng.random_bool(0.3);
                let expected = found.map_or(Err(Error::NotFound), |victim| self.obstacle(victim, directory));
                assert_eq!(
                    if directory { self.volume.remove_directory(dir, &name) } else { self.volume.unlink(dir, &name) },
                    expected
                );
                if expected.is_ok() {
                    self.entries(dir).remove(&name);
                }
            }
            _ => self.rename(dir, name, found),
        }
        let reachable: Vec<Ino> =
            self.model.values().flat_map(|file| file.entries.iter().flatten().map(|(_, ino)| *ino)).collect();
        self.model.retain(|ino, _| *ino == Ino::ROOT || reachable.contains(ino));
    }

    fn rename(&mut self, dir: Ino, name: Vec<u8>, source: Option<Ino>) {
        let (to_dir, to_name, target) = self.place();
        let how = [Rename::Replace, Rename::Replace, Rename::NoReplace, Rename::Exchange][self.rng.random_range(0..4)];
        let expected = match (source, target, how) {
            (None, ..) | (_, None, Rename::Exchange) => Err(Error::NotFound),
            (_, Some(_), Rename::NoReplace) => Err(Error::Exists),
            _ if source == target => Ok(()),
            (Some(source), ..) if self.contains(source, to_dir) => Err(Error::Invalid),
            (_, Some(target), Rename::Exchange) if self.contains(target, dir) => Err(Error::Invalid),
            (Some(source), Some(target), Rename::Replace) => {
                self.obstacle(target, self.model[&source].entries.is_some())
            }
            _ => Ok(()),
        };
        assert_eq!(self.volume.rename((dir, &name), (to_dir, &to_name), how), expected);
        if expected.is_ok() && source != target {
            self.entries(dir).remove(&name);
            self.entries(dir).extend(target.filter(|_| how == Rename::Exchange).map(|target| (name, target)));
            self.entries(to_dir).insert(to_name, source.unwrap());
        }
    }

    fn change_file(&mut self) {
        let (Some(ino), Some(other)) = (self.pick(false), self.pick(false)) else { return };
        let (mut file, volume) = (self.model[&ino].clone(), self.volume.clone());
        let at = if self.rng.random_bool(0.3) { file.data.len() } else { self.length() };
        let len = self.length();
        let mut put = |at: usize, bytes: &[u8]| {
            if !bytes.is_empty() {
                file.data.resize(file.data.len().max(at + bytes.len()), 0);
                file.data[at..at + bytes.len()].copy_from_slice(bytes);
            }
        };
        match self.rng.random_range(0..12) {
            0..4 => {
                let mut bytes = vec![7; len];
                self.rng.fill_bytes(&mut bytes[..len >> (2 * (len % 2))]);
                volume.write(ino, at as u64, &bytes).unwrap();
                put(at, &bytes);
            }
            4 => (0..50).for_each(|line| {
                volume.write(ino, (at + line * 9) as u64, &[line as u8; 9]).and_then(|()| volume.flush(ino)).unwrap();
                put(at + line * 9, &[line as u8; 9]);
            }),
            5 if other != ino => {
                let (from, source) = (self.length(), &self.model[&other].data);
                let bytes = &source[from.min(source.len())..(from + len).min(source.len())];
                assert_eq!(
                    volume.copy_range((other, from as u64), (ino, at as u64), len as u64),
                    Ok(bytes.len() as u64)
                );
                put(at, bytes);
            }
            6 => {
                volume.set_attributes(ino, Changes { size: Some(len as u64), ..Changes::default() }).unwrap();
                file.data.resize(len, 0);
            }
            7 if len > 0 => {
                let keep_size = self.rng.random();
                let how = [Allocate::Reserve { keep_size }, Allocate::Zero { keep_size }, Allocate::PunchHole][len % 3];
                volume.allocate(ino, at as u64, len as u64, how).unwrap();
                let size = file.data.len().max(if keep_size || how == Allocate::PunchHole { 0 } else { at + len });
                file.data.resize(size, 0);
                if !matches!(how, Allocate::Reserve { .. }) {
                    file.data[at.min(size)..(at + len).min(size)].fill(0);
                }
            }
            8 => {
                file.mode = len as u16 & 0o7777;
                volume.set_attributes(ino, Changes { mode: Some(file.mode), ..Changes::default() }).unwrap();
            }
            9 => {
                let (name, value) = (format!("user.{}", at % 3).into_bytes(), vec![1; len % 40_000]);
                if file.xattrs.remove(&name).is_some() {
                    volume.remove_xattr(ino, &name).unwrap();
                } else {
                    volume.set_xattr(ino, &name, &value, SetXattr::Create, Caller::default()).unwrap();
                    file.xattrs.insert(name, value);
                }
            }
            _ => assert!(
                volume.read(ino, at as u64, len).unwrap()
                    == file.data[at.min(file.data.len())..(at + len).min(file.data.len())]
            ),
        }
        assert_eq!(volume.attributes(ino).unwrap().inode.size, file.data.len() as u64);
        self.model.insert(ino, file);
    }

    fn upload(&self) -> p2pfs_fs::Commit {
        self.volume.flush_all().unwrap();
        let commit = self.volume.commit().unwrap();
        for pending in self.volume.pending_packs(usize::MAX).unwrap() {
            self.shelf
                .0
                .lock()
                .insert(pending.pack, (pending.kind, self.volume.assemble(pending.pack).unwrap().unwrap()));
            self.volume.mark_placed(pending.pack).unwrap();
        }
        assert_eq!(self.volume.last_commit(), Ok(Some((commit, true))));
        commit
    }

    /// Opens the volume again: from its database, or from the peers alone.
    fn reopen(&mut self, restore: bool) {
        let commit = restore.then(|| self.upload());
        self.volume.close().unwrap();
        let inodes =
            |world: &Self| world.model.keys().map(|ino| world.volume.attributes(*ino).unwrap()).collect::<Vec<_>>();
        let before = inodes(self);
        let spare = tempfile::tempdir().unwrap();
        self.volume = Volume::create(spare.path(), &self.secret, self.shelf.clone(), Cache::new(1), (0, 0)).unwrap();
        self.volume.close().unwrap();
        if let Some(commit) = commit {
            self.dir = tempfile::tempdir().unwrap();
            let restore =
                Restore::begin(self.dir.path(), &self.secret, self.shelf.clone(), Cache::new(1 << 30)).unwrap();
            assert!(!restore.has_tree(commit.root).unwrap());
            let packs = self.shelf.0.lock().clone();
            for (pack, (_, bytes)) in packs.iter().filter(|(_, (kind, _))| *kind == PackKind::Metadata) {
                restore.add_pack(*pack, bytes).unwrap();
            }
            assert!(restore.has_tree(commit.root).unwrap());
            restore.finish(commit.root, commit.time, |_| {}).unwrap();
        }
        self.volume = Volume::open(self.dir.path(), &self.secret, self.shelf.clone(), Cache::new(1 << 30)).unwrap();
        assert_eq!(inodes(self), before);
        self.compare();
    }

    fn compare(&self) {
        for (&ino, expected) in &self.model {
            let (volume, mut entries) = (&self.volume, BTreeMap::new());
            let listed = volume.list(ino, 2, |entry| {
                assert_eq!(volume.lookup(ino, entry.name).unwrap().ino, entry.ino);
                Ok(entries.insert(entry.name.to_vec(), entry.ino).is_none())
            });
            let xattrs = volume
                .xattr_names(ino)
                .unwrap()
                .into_iter()
                .map(|name| (name.clone(), volume.xattr(ino, &name).unwrap()));
            let found = File {
                data: if listed.is_ok() { Vec::new() } else { volume.read(ino, 0, usize::MAX).unwrap() },
                entries: listed.ok().map(|()| entries),
                mode: volume.attributes(ino).unwrap().inode.mode,
                xattrs: xattrs.collect(),
            };
            assert!(found == *expected, "inode {ino:?} differs");
        }
        assert_eq!(self.volume.check(true, |_, _| true).unwrap().problems, []);
    }
}

#[test]
fn the_volume_agrees_with_the_reference() {
    for seed in 0..4 {
        let mut world = World::new(seed);
        for _ in 0..2000 {
            match world.rng.random_range(0..400) {
                0 => world.reopen(true),
                1 => world.reopen(false),
                2..8 => drop(world.upload()),
                8..10 => drop(world.volume.evict(Ino::ROOT, |_| {}).unwrap()),
                10..14 => world.volume.reclaim().unwrap(),
                14..18 => world.volume.rechunk_all().unwrap(),
                // A commit whose packs are given up before they are sent.
                18 => {
                    world.volume.commit().unwrap();
                    let pending = world.volume.pending_packs(usize::MAX).unwrap();
                    pending.iter().for_each(|pending| world.volume.store_again(pending.pack).unwrap());
                }
                19..200 => world.change_names(),
                _ => world.change_file(),
            }
        }
        world.reopen(true);
        world.volume.close().unwrap();
    }
}

#[test]
fn a_commit_costs_what_changed_and_a_long_truncation_survives_a_restore() {
    let mut world = World::new(0);
    let make = |name: String| {
        world.volume.make(Ino::ROOT, name.as_bytes(), NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino
    };
    let files: Vec<Ino> = (0..30_000).map(|number| make(number.to_string())).collect();
    (0..5000).for_each(|number| world.volume.write(files[0], number * 2, b"x").unwrap());
    world.upload();
    let stored = |world: &World| world.shelf.0.lock().values().map(|(_, bytes)| bytes.len()).sum::<usize>();
    let before = stored(&world);
    world.volume.write(files[12_345], 0, b"changed").unwrap();
    world.upload();
    assert!(stored(&world) - before < before / 4, "{before} {}", stored(&world));

    for size in [1, 10_000] {
        world.volume.set_attributes(files[0], Changes { size: Some(size), ..Changes::default() }).unwrap();
    }
    world.model.clear();
    world.reopen(true);
    assert!(world.volume.read(files[0], 1, 20_000).unwrap() == [0; 9999]);
    assert_eq!(world.volume.check(false, |_, _| true).unwrap().files, 30_001);
    world.volume.close().unwrap();
}

#[test]
fn a_stream_that_pauses_is_cut_as_one_that_does_not() {
    let mut world = World::new(0);
    let mut data = vec![0; 8 << 20];
    world.rng.fill_bytes(&mut data);
    let make = |name: &[u8]| world.volume.make(Ino::ROOT, name, NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino;
    let (steady, pausing, idle) = (make(b"steady"), make(b"pausing"), make(b"idle"));
    world.volume.write(steady, 0, &data).unwrap();
    world.volume.write(pausing, 0, &data[..3 << 20]).unwrap();
    world.volume.flush(steady).unwrap();
    let used = || world.volume.space().unwrap().used_bytes;
    while used() <= 8 << 20 {
        std::thread::yield_now();
    }
    let stored = used();
    // The pause lasts until the background has stored a small write that was made after it began.
    world.volume.write(idle, 0, b"x").unwrap();
    while world.volume.space().unwrap().used_bytes < stored + 1 {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    world.volume.write(pausing, 3 << 20, &data[3 << 20..]).unwrap();
    let chunks = |ino| {
        let mut chunks = Vec::new();
        world.volume.chunks_under(ino, |chunk, _| chunks.push(chunk.id)).unwrap();
        chunks
    };
    assert_eq!(chunks(pausing), chunks(steady));
    world.volume.close().unwrap();
}
