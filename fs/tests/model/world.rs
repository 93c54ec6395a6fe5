//! A volume beside a simple reference, and random operations on both.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use p2pfs_fs::{
    Allocate, Cache, Caller, Changes, Error, Fetched, FileKind, Ino, NewFile, PackId, PackKind, PackState, Peers,
    Rename, Secret, SetXattr, Volume,
};
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::history::History;

/// Peers that keep whole packs in memory.
#[derive(Default)]
pub struct Shelf(pub Mutex<HashMap<PackId, (PackKind, Vec<u8>)>>);

impl Peers for Shelf {
    fn fetch(&self, pack: PackId, range: Range<u32>, done: Fetched) {
        let bytes = self.0.lock().get(&pack).map(|(_, bytes)| bytes[range.start as usize..range.end as usize].to_vec());
        done(bytes.ok_or_else(|| Error::Unreachable(format!("pack {pack} is gone"))));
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
pub struct File {
    /// Of a directory.
    pub entries: Option<BTreeMap<Vec<u8>, Ino>>,
    pub data: Vec<u8>,
    pub mode: u16,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub type Model = BTreeMap<Ino, File>;

pub struct World {
    pub rng: ChaCha8Rng,
    pub dir: tempfile::TempDir,
    pub secret: Secret,
    pub shelf: Arc<Shelf>,
    pub volume: Arc<Volume>,
    pub model: Model,
    pub history: History,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let (dir, secret, shelf) = (tempfile::tempdir().unwrap(), Secret::generate(), Arc::new(Shelf::default()));
        let volume = Volume::create(dir.path(), &secret, shelf.clone(), Cache::new(1 << 30), (0, 0)).unwrap();
        let model = [(Ino::ROOT, File { entries: Some(BTreeMap::new()), mode: 0o755, ..File::default() })].into();
        Self { rng: ChaCha8Rng::seed_from_u64(seed), dir, secret, shelf, volume, model, history: History::default() }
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

    pub fn change_names(&mut self) {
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

    pub fn change_file(&mut self) {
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
}
