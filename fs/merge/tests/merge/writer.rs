//! A writer: the operations of a filesystem, each committed and stamped as the merge requires.

use std::collections::{BTreeMap, BTreeSet};

use p2pfs_merge::*;

use crate::memory::Memory;

/// What a unit holds, by the path from its head. A directory has no value.
pub type Unit = BTreeMap<String, Option<u64>>;

#[derive(Clone)]
pub struct Writer {
    pub tree: Memory,
    /// The contents that its user has overwritten or deleted.
    pub replaced: BTreeSet<u64>,
    id: u64,
    last_number: u64,
}

fn digest(value: u64) -> Digest {
    let mut digest = Digest::default();
    digest[..8].copy_from_slice(&value.to_le_bytes());
    digest
}

pub fn value(digest: Digest) -> u64 {
    u64::from_le_bytes(*digest.first_chunk().unwrap())
}

impl Writer {
    pub fn new(id: u64) -> Self {
        let mut writer = Self { tree: Memory::default(), replaced: BTreeSet::new(), id, last_number: id << 32 };
        writer.tree.files.insert(Ino::ROOT, Self::new_file(Kind::Directory, Stamp::default(), 0));
        writer
    }

    fn new_file(kind: Kind, stamp: Stamp, value: u64) -> File {
        let contents = Contents { stamp, digest: digest(value), label: format!("w{}", stamp.writer) };
        File { kind, contents, attributes: Attributes { stamp, digest: digest(0) }, links: [].into(), copy: None }
    }

    /// Returns whether there was a conflict.
    pub fn pull(&mut self, from: &Memory) -> bool {
        let (merged, conflicts) = self.tree.merged(from);
        assert!(merged.files == from.merged(&self.tree).0.files, "the result depends on which side merges");
        self.tree = merged;
        !conflicts.is_empty()
    }

    pub fn find(&self, path: &str) -> Option<Ino> {
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(Ino::ROOT, |dir, name| self.tree.lookup(dir, name.as_bytes()).unwrap())
    }

    pub fn is_directory(&self, path: &str) -> bool {
        self.find(path).is_some_and(|ino| self.tree.files[&ino].kind == Kind::Directory)
    }

    fn contents(&self, ino: Ino) -> Option<u64> {
        Some(&self.tree.files[&ino]).filter(|file| file.kind == Kind::Other).map(|file| value(file.contents.digest))
    }

    pub fn listing(&self) -> BTreeMap<String, Option<u64>> {
        self.tree.paths(Ino::ROOT).into_iter().map(|(path, ino)| (path, self.contents(ino))).collect()
    }

    pub fn shown(&self) -> String {
        let show = |(path, value): (String, Option<u64>)| value.map_or(format!("{path}/"), |it| format!("{path}={it}"));
        self.listing().into_iter().map(show).collect::<Vec<_>>().join(" ")
    }

    /// The members of the unit that this path would be the head of.
    fn members(&self, path: &str) -> BTreeMap<String, Ino> {
        if self.is_directory(path) {
            return self.tree.paths(self.find(path).unwrap());
        }
        let suffixes = COMPANION_SUFFIXES.map(|suffix| String::from_utf8(suffix.to_vec()).unwrap()).into_iter();
        let found = suffixes.filter_map(|suffix| Some((suffix.clone(), self.find(&format!("{path}{suffix}"))?)));
        found.filter(|(_, ino)| self.contents(*ino).is_some()).collect()
    }

    pub fn unit(&self, path: &str) -> Unit {
        let head = self.find(path).map(|ino| (String::new(), ino));
        self.members(path).into_iter().chain(head).map(|(path, ino)| (path, self.contents(ino))).collect()
    }

    fn units(&self) -> BTreeMap<Ino, Vec<(String, File)>> {
        let mut units: BTreeMap<Ino, Vec<_>> = BTreeMap::new();
        for (path, head) in self.tree.paths(Ino::ROOT) {
            if !self.is_directory(&path) || path.rsplit('/').take(1).any(|name| is_repository(name.as_bytes())) {
                let members = self.members(&path).into_iter().map(|(path, ino)| (path, self.tree.files[&ino].clone()));
                units.entry(head).or_default().extend(members);
            }
        }
        units
    }

    /// Runs an operation, which must change nothing if it fails. Returns whether it succeeded.
    fn commit(&mut self, operation: impl FnOnce(&mut Self, Stamp) -> Option<()>) -> bool {
        let (stamp, before) = (self.tree.seen.next(self.id), self.units());
        if operation(self, stamp).is_none() {
            return false;
        }
        self.tree.index();
        let after = self.units();
        for (head, file) in self.tree.files.iter_mut().filter(|(_, file)| file.is_live()) {
            if before.get(head).unwrap_or(&Vec::new()) != after.get(head).unwrap_or(&Vec::new()) {
                file.contents = Self::new_file(file.kind, stamp, value(file.contents.digest)).contents;
            }
        }
        self.tree.seen.add(stamp);
        true
    }

    fn link_at(&self, path: &str, stamp: Stamp) -> Option<Link> {
        let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
        let dir = self.find(dir).filter(|_| self.is_directory(dir) && !name.is_empty())?;
        Some(Link { stamp, repairs: 0, dir, name: name.into() })
    }

    fn claim(&self, path: &str) -> Option<(Ino, LinkId)> {
        let (ino, place) = (self.find(path)?, self.link_at(path, Stamp::default())?);
        let mut links = self.tree.files[&ino].links.iter();
        links.find(|(_, link)| (link.dir, &link.name) == (place.dir, &place.name)).map(|(&id, _)| (ino, id))
    }

    fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn file(&mut self, ino: Ino) -> &mut File {
        self.tree.files.get_mut(&ino).unwrap()
    }

    fn create(&mut self, link: Link, kind: Kind, value: u64) {
        let (ino, file) = (Ino(self.number()), Self::new_file(kind, link.stamp, value));
        self.tree.files.insert(ino, File { links: [(LinkId::default(), link)].into(), ..file });
    }

    fn unlink(&mut self, (ino, id): (Ino, LinkId)) {
        if self.file(ino).links.len() > 1 {
            self.file(ino).links.remove(&id);
            return;
        }
        self.replaced.extend(self.contents(ino));
        match &mut self.file(ino).copy {
            Some(copy) => copy.deleted = true,
            None => drop(self.tree.files.remove(&ino)),
        }
    }

    pub fn mkdir(&mut self, path: &str) -> bool {
        self.commit(|me, stamp| {
            let link = me.link_at(path, stamp).filter(|_| me.find(path).is_none())?;
            me.create(link, Kind::Directory, 0);
            Some(())
        })
    }

    /// Creates a file, or overwrites it in place.
    pub fn write(&mut self, path: &str, value: u64) -> bool {
        self.commit(|me, stamp| {
            match me.find(path) {
                Some(ino) => {
                    me.replaced.insert(me.contents(ino)?);
                    me.file(ino).contents = Self::new_file(Kind::Other, stamp, value).contents;
                }
                None => me.create(me.link_at(path, stamp)?, Kind::Other, value),
            }
            Some(())
        })
    }

    /// Renames a new file over an old one, as editors do.
    pub fn save(&mut self, path: &str, value: u64) -> bool {
        self.commit(|me, stamp| {
            let (old, link) = (me.claim(path).filter(|_| !me.is_directory(path))?, me.link_at(path, stamp)?);
            me.unlink(old);
            me.create(link, Kind::Other, value);
            Some(())
        })
    }

    pub fn chmod(&mut self, path: &str, mode: u64) -> bool {
        self.commit(|me, stamp| {
            me.file(me.find(path)?).attributes = Attributes { stamp, digest: digest(mode) };
            Some(())
        })
    }

    /// Removes a path and all under it.
    pub fn remove(&mut self, path: &str) -> bool {
        self.commit(|me, _| {
            let mut claims = vec![me.claim(path)?];
            claims.extend(me.tree.paths(claims[0].0).keys().filter_map(|under| me.claim(&format!("{path}/{under}"))));
            claims.into_iter().for_each(|claim| me.unlink(claim));
            Some(())
        })
    }

    pub fn rename(&mut self, from: &str, to: &str) -> bool {
        self.commit(|me, stamp| {
            let ((ino, id), link) = (me.claim(from)?, me.link_at(to, stamp)?);
            let replaces_wrongly = me.is_directory(to) || (me.is_directory(from) && me.find(to).is_some());
            if replaces_wrongly || me.find(to) == Some(ino) || to.starts_with(&format!("{from}/")) {
                return None;
            }
            me.claim(to).into_iter().for_each(|old| me.unlink(old));
            me.file(ino).links.insert(id, link).map(drop)
        })
    }

    pub fn link(&mut self, from: &str, to: &str) -> bool {
        self.commit(|me, stamp| {
            let ino = me.find(from).filter(|_| !me.is_directory(from) && me.find(to).is_none())?;
            let (link, id) = (me.link_at(to, stamp)?, LinkId(me.number()));
            me.file(ino).links.insert(id, link);
            Some(())
        })
    }
}
