//! A tree in memory.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use p2pfs_merge::{File, Ino, Invalid, Kind, MAX_NAME, Merged, Seen, Side, Tree, merge};

#[derive(Clone, Default)]
pub struct Memory {
    pub files: BTreeMap<Ino, File>,
    pub seen: Seen,
    entries: BTreeMap<(Ino, Vec<u8>), Ino>,
    pub reads: Cell<usize>,
}

impl Tree for Memory {
    type Error = Invalid;

    fn seen(&self) -> &Seen {
        &self.seen
    }

    fn file(&self, ino: Ino) -> Result<Option<File>, Invalid> {
        self.reads.update(|reads| reads + 1);
        Ok(self.files.get(&ino).cloned())
    }

    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>, Invalid> {
        self.reads.update(|reads| reads + 1);
        Ok(self.entries.get(&(dir, name.to_vec())).copied())
    }

    fn entries(&self, dir: Ino) -> Result<Vec<(Vec<u8>, Ino)>, Invalid> {
        let entries = self.entries.range((dir, Vec::new())..(Ino(dir.0 + 1), Vec::new()));
        Ok(entries.map(|((_, name), &ino)| (name.clone(), ino)).inspect(|_| self.reads.update(|it| it + 1)).collect())
    }
}

impl Memory {
    /// Derives the entries from the links, and asserts that the tree is valid.
    pub fn index(&mut self) {
        self.entries.clear();
        for (&ino, file) in self.files.iter().filter(|(_, file)| file.is_live()) {
            assert_eq!(file.links.is_empty(), ino == Ino::ROOT, "{ino:?} has no link");
            assert!(file.kind == Kind::Other || file.links.len() <= 1, "the directory {ino:?} has two links");
            for link in file.links.values() {
                assert!((1..=MAX_NAME).contains(&link.name.len()));
                assert_eq!(self.entries.insert((link.dir, link.name.clone()), ino), None, "two files have one name");
            }
        }
        assert_eq!(self.paths(Ino::ROOT).len(), self.entries.len(), "a link has no path from the root");
    }

    /// All that is under a directory.
    pub fn paths(&self, dir: Ino) -> BTreeMap<String, Ino> {
        let (mut paths, mut pending) = (BTreeMap::new(), vec![(String::new(), dir)]);
        while let Some((prefix, dir)) = pending.pop() {
            for (name, ino) in self.entries(dir).unwrap() {
                let path = prefix.clone() + std::str::from_utf8(&name).unwrap();
                pending.extend((self.files[&ino].kind == Kind::Directory).then(|| (format!("{path}/"), ino)));
                paths.insert(path, ino);
            }
        }
        paths
    }

    pub fn differing(&self, other: &Self) -> BTreeSet<Ino> {
        let all = self.files.keys().chain(other.files.keys()).copied();
        all.filter(|ino| self.files.get(ino) != other.files.get(ino)).collect()
    }

    /// The merged tree, and the files that had a conflict.
    pub fn merged(&self, theirs: &Self) -> (Self, BTreeSet<Ino>) {
        let Merged { files, copies, conflicts, seen } = merge(self, theirs, &self.differing(theirs)).unwrap();
        let mut merged = Self { seen, ..self.clone() };
        for (ino, file) in files {
            let Some(file) = file else {
                merged.files.remove(&ino);
                continue;
            };
            let sources = match copies.get(&ino) {
                Some((side, original)) => vec![if *side == Side::Ours { self } else { theirs }.files.get(original)],
                None => vec![self.files.get(&ino), theirs.files.get(&ino)],
            };
            let has_data = |source: &File| source.is_live() && source.contents.digest == file.contents.digest;
            let needs_data = file.is_live() && file.kind == Kind::Other;
            assert!(!needs_data || sources.into_iter().flatten().any(has_data), "neither side has the data of {ino:?}");
            merged.files.insert(ino, file);
        }
        merged.index();
        (merged, conflicts)
    }
}
