//! The merged tree while it is made: the changed files over our tree. Two files may still claim one name.

use std::collections::{BTreeMap, BTreeSet};

use crate::Merged;
use crate::names::{COMPANION_SUFFIXES, conflict_name};
use crate::records::{File, Ino, Link, LinkId};
use crate::sides::{Invalid, Side, Sides, Tree};

/// One link of one file.
pub(crate) type Claim = (Ino, LinkId);
/// A directory, and a name in it.
pub(crate) type Place = (Ino, Vec<u8>);

pub(crate) struct Draft<'a, T> {
    pub sides: Sides<'a, T>,
    pub copies: BTreeMap<Ino, (Side, Ino)>,
    pub conflicts: BTreeSet<Ino>,
    /// With whether each exists. A deleted directory may yet be brought back.
    files: BTreeMap<Ino, (File, bool)>,
    /// The links of those that exist.
    claims: BTreeMap<Place, BTreeSet<Claim>>,
    /// The places that have gained a claim since they were last settled.
    unsettled: BTreeSet<Place>,
}

impl<'a, T: Tree> Draft<'a, T> {
    pub fn new(sides: Sides<'a, T>) -> Self {
        let (copies, conflicts, files, claims, unsettled) = Default::default();
        Self { sides, copies, conflicts, files, claims, unsettled }
    }

    /// A file's record, and whether the file exists.
    pub fn get(&self, ino: Ino) -> Result<Option<(File, bool)>, T::Error> {
        if let Some(changed) = self.files.get(&ino) {
            return Ok(Some(changed.clone()));
        }
        Ok(self.sides.tree(Side::Ours).file(ino)?.map(|file| (file.clone(), file.is_live())))
    }

    pub fn file(&self, ino: Ino) -> Result<File, T::Error> {
        Ok(self.get(ino)?.ok_or(Invalid::Unreachable(ino))?.0)
    }

    pub fn live(&self, ino: Ino) -> Result<Option<File>, T::Error> {
        Ok(self.get(ino)?.and_then(|(file, exists)| exists.then_some(file)))
    }

    pub fn put(&mut self, ino: Ino, mut file: File, exists: bool) {
        if let Some((old, true)) = self.files.remove(&ino) {
            for (id, link) in old.links {
                self.claims.entry((link.dir, link.name)).or_default().remove(&(ino, id));
            }
        }
        for (&id, link) in file.links.iter().filter(|_| exists) {
            self.claims.entry((link.dir, link.name.clone())).or_default().insert((ino, id));
            self.unsettled.insert((link.dir, link.name.clone()));
        }
        file.copy.iter_mut().for_each(|copy| copy.deleted = !exists);
        self.files.insert(ino, (file, exists));
    }

    /// Moves a link as a repair.
    pub fn relink(&mut self, (ino, id): Claim, (dir, name): Place) -> Result<(), T::Error> {
        let (mut file, exists) = self.get(ino)?.ok_or(Invalid::Unreachable(ino))?;
        if let Some(link) = file.links.get_mut(&id).filter(|link| (link.dir, &link.name) != (dir, &name)) {
            *link = Link { stamp: link.stamp, repairs: link.repairs.saturating_add(1), dir, name };
            self.put(ino, file, exists);
        }
        Ok(())
    }

    /// Removes a link, and with the last one the file.
    pub fn unlink(&mut self, (ino, id): Claim) -> Result<(), T::Error> {
        let mut file = self.file(ino)?;
        let exists = file.links.len() > 1 && file.links.remove(&id).is_some();
        self.put(ino, file, exists);
        Ok(())
    }

    pub fn claims(&self, place: &Place) -> Result<BTreeSet<Claim>, T::Error> {
        let mut claims = self.claims.get(place).cloned().unwrap_or_default();
        let unchanged = self.sides.tree(Side::Ours).lookup(place.0, &place.1)?;
        if let Some(ino) = unchanged.filter(|ino| !self.files.contains_key(ino)) {
            let links = self.file(ino)?.links.into_iter();
            claims
                .extend(links.filter(|(_, link)| (link.dir, &link.name) == (place.0, &place.1)).map(|it| (ino, it.0)));
        }
        Ok(claims)
    }

    /// A place beside this one for a conflict copy, with the names of its companions free too.
    pub fn free_conflict_name(&self, (dir, name): &Place, label: &str) -> Result<Place, T::Error> {
        let mut attempt = 0;
        'names: loop {
            attempt += 1;
            let name = conflict_name(name, label, attempt);
            for suffix in COMPANION_SUFFIXES.into_iter().chain([&[][..]]) {
                if !self.claims(&(*dir, [&name, suffix].concat()))?.is_empty() {
                    continue 'names;
                }
            }
            return Ok((*dir, name));
        }
    }

    /// The names in a directory that may have a claim.
    pub fn names(&self, dir: Ino) -> Result<BTreeSet<Vec<u8>>, T::Error> {
        let changed = self.claims.range((dir, Vec::new())..).take_while(|(place, _)| place.0 == dir);
        let ours = self.sides.tree(Side::Ours).entries(dir)?.into_iter().map(|(name, _)| name);
        Ok(ours.chain(changed.map(|(place, _)| place.1.clone())).collect())
    }

    /// The directories in which a changed file has a link.
    pub fn parents(&self) -> BTreeSet<Ino> {
        self.claims.iter().filter(|(_, claims)| !claims.is_empty()).map(|(place, _)| place.0).collect()
    }

    pub fn take_unsettled(&mut self) -> Option<Place> {
        self.unsettled.pop_first()
    }

    pub fn finish(self) -> Result<Merged, T::Error> {
        let ours = self.sides.tree(Side::Ours);
        let mut files = BTreeMap::new();
        for (ino, (file, exists)) in self.files {
            let file = Some(file).filter(|file| exists || file.copy.is_some());
            if file != ours.file(ino)? {
                files.insert(ino, file);
            }
        }
        let mut seen = ours.seen().clone();
        self.sides.tree(Side::Theirs).seen().stamps().for_each(|stamp| seen.add(stamp));
        Ok(Merged { files, copies: self.copies, conflicts: self.conflicts, seen })
    }
}
