//! Every tree that a volume has had on any machine, and which of them descends from which.
//!
//! A write is not lost as long as its version, or one that descends from it, can still be read.

use std::collections::BTreeSet;
use std::fmt;

use super::{Observed, Tree};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(usize);

impl fmt::Debug for Version {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "#{}", self.0)
    }
}

struct Entry {
    tree: Tree,
    /// The version itself is among them.
    ancestors: BTreeSet<Version>,
    /// The versions that it stands for: itself, and those that were unified into it.
    equals: BTreeSet<Version>,
}

#[derive(Default)]
pub struct Versions(Vec<Entry>);

impl Versions {
    pub fn add(&mut self, tree: Tree, parents: &[Version]) -> Version {
        let version = Version(self.0.len());
        let ancestors =
            parents.iter().flat_map(|parent| &self.0[parent.0].ancestors).copied().chain([version]).collect();
        self.0.push(Entry { tree, ancestors, equals: [version].into() });
        version
    }

    pub fn tree(&self, version: Version) -> &Tree {
        &self.0[version.0].tree
    }

    pub fn all(&self) -> Vec<Version> {
        (0..self.0.len()).map(Version).collect()
    }

    /// These versions, and those that they stand for.
    pub fn equals(&self, versions: &[Version]) -> Vec<Version> {
        versions.iter().flat_map(|version| &self.0[version.0].equals).copied().collect()
    }

    /// These versions, those that they stand for, and all that descend from any of them.
    pub fn since(&self, ancestors: &[Version]) -> Vec<Version> {
        let mut versions = self.all();
        let equals = self.equals(ancestors);
        versions.retain(|version| equals.iter().any(|ancestor| self.0[version.0].ancestors.contains(ancestor)));
        versions
    }

    /// Those of the `candidates` that `observed` does not contradict.
    pub fn matching(&self, candidates: &[Version], observed: &Observed) -> Vec<Version> {
        candidates.iter().copied().filter(|&version| observed.difference(self.tree(version)).is_none()).collect()
    }

    /// Replaces several versions with equal trees by one that descends from them all, since none can be ruled out.
    pub fn unify(&mut self, candidates: &mut Vec<Version>) {
        if let [first, rest @ ..] = &candidates[..]
            && !rest.is_empty()
            && rest.iter().all(|&other| self.tree(other) == self.tree(*first))
        {
            let (equals, unified) = (self.equals(candidates), self.add(self.tree(*first).clone(), candidates));
            self.0[unified.0].equals.extend(equals);
            *candidates = vec![unified];
        }
    }
}
