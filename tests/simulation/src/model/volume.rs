//! What is known of one volume: what each copy may hold, and what has been promised to survive.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Observed, Tree, Version, Versions};
use crate::network::Address;

/// A machine's writable copy. After a restore, a rollback or a cloning there are several, until all but one are fenced.
#[derive(Clone)]
pub struct Replica {
    /// It holds one of these. There are several after a command whose outcome is unknown, until it is read again.
    pub candidates: Vec<Version>,
    /// The snapshots that it must have.
    pub snapshots: BTreeSet<String>,
}

pub struct VolumeModel {
    pub versions: Versions,
    pub replicas: BTreeMap<Address, Replica>,
    /// What each snapshot holds. No name is used twice.
    pub snapshot_trees: BTreeMap<String, Tree>,
    /// Of each of these lists one version must survive, itself or in a descendant.
    pub promises: Vec<Vec<Version>>,
    pub promised_snapshots: BTreeSet<String>,
    /// It has had two lines of history since it last settled, so a promise may be kept by a fork.
    pub diverged: bool,
    /// A copy of an old disk is about, whose files the owner may have collected long ago.
    pub has_outdated_replica: bool,
    /// When a machine first restored it without reaching every member, while another had a copy.
    pub unheard_restore: Option<Duration>,
    /// These are from before it last settled, and nothing is owed for them any more.
    settled: Vec<Version>,
}

impl VolumeModel {
    pub fn new(owner: Address) -> Self {
        let mut versions = Versions::default();
        let replica = Replica { candidates: vec![versions.add(Tree::default(), &[])], snapshots: BTreeSet::new() };
        Self {
            versions,
            replicas: [(owner, replica)].into(),
            snapshot_trees: BTreeMap::new(),
            promises: Vec::new(),
            promised_snapshots: BTreeSet::new(),
            diverged: false,
            has_outdated_replica: false,
            unheard_restore: None,
            settled: Vec::new(),
        }
    }

    pub fn replica(&mut self, at: Address) -> &mut Replica {
        self.replicas.get_mut(&at).expect("the machine has a copy")
    }

    /// A copy's tree, if there is no doubt about it.
    pub fn tree_at(&self, at: Address) -> Option<&Tree> {
        let [version] = self.replicas[&at].candidates[..] else { return None };
        Some(self.versions.tree(version))
    }

    /// Records a change to a copy that was not in doubt. One that failed may have happened all the same.
    pub fn change(&mut self, at: Address, tree: Tree, succeeded: bool) -> Version {
        let before = self.replicas[&at].candidates.clone();
        let version = self.versions.add(tree, &before);
        let candidates = &mut self.replica(at).candidates;
        candidates.retain(|_| !succeeded);
        candidates.push(version);
        version
    }

    /// Rules out what a copy has been seen not to hold. It is an error if nothing is left.
    pub fn narrow(&mut self, at: Address, observed: &Observed) -> Result<(), String> {
        let mut left = self.explain(&self.replicas[&at].candidates, observed)?;
        self.versions.unify(&mut left);
        self.replica(at).candidates = left;
        Ok(())
    }

    /// The candidates that could be what was observed, or why the last of them is not.
    pub fn explain(&self, candidates: &[Version], observed: &Observed) -> Result<Vec<Version>, String> {
        let (left, last) = (self.versions.matching(candidates, observed), candidates[candidates.len() - 1]);
        match observed.difference(self.versions.tree(last)) {
            Some(difference) if left.is_empty() => {
                Err(format!("it is none of {candidates:?}; {difference} in {last:?}"))
            }
            _ => Ok(left),
        }
    }

    /// From now on, this copy's files and snapshots must not be lost.
    pub fn promise(&mut self, at: Address) {
        self.promised_snapshots.extend(self.replicas[&at].snapshots.clone());
        self.promise_tree(at);
    }

    pub fn promise_tree(&mut self, at: Address) {
        let candidates = self.replicas[&at].candidates.clone();
        let is_settled = |version| self.settled.contains(&version);
        let is_outdated = self.has_outdated_replica && self.versions.equals(&candidates).into_iter().any(is_settled);
        if !is_outdated && !self.promises.contains(&candidates) {
            self.promises.push(candidates);
        }
    }

    /// The versions that keep every promise.
    pub fn keeping_promises(&self) -> Vec<Version> {
        let mut versions = self.versions.all();
        for promise in &self.promises {
            let keeping = self.versions.since(promise);
            versions.retain(|version| keeping.contains(version));
        }
        versions
    }

    pub fn forget_snapshot(&mut self, name: &str) {
        self.promised_snapshots.remove(name);
        self.replicas.values_mut().for_each(|replica| _ = replica.snapshots.remove(name));
    }

    /// Begins a single line of history again, once every promise has been seen to be kept.
    pub fn settle(&mut self, owner: Address) {
        self.replicas.retain(|&at, _| at == owner);
        self.replicas.entry(owner).and_modify(|replica| replica.snapshots.extend(self.promised_snapshots.clone()));
        self.promises.clear();
        self.unheard_restore = None;
        (self.diverged, self.has_outdated_replica, self.settled) = (false, false, self.versions.all());
    }
}
