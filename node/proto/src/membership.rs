//! The member list, and the rules for whose signatures count in it.
//!
//! Every member is traced back to the founder by signed admissions. A removal lists what the removed node had signed
//! until then, and nothing else that it signs counts, whoever passes it on. So it cannot admit itself or another node,
//! or remove anyone, by way of a member that has not heard of the removal yet.

use std::collections::{BTreeMap, HashMap};

use p2pfs_fs::{Time, byte_id, records};
use serde::{Deserialize, Serialize};

use super::descriptor::Descriptor;
use crate::fragment;
use crate::identity::{Hash, NodeId, Signed, Statement};

pub const MAX_MEMBERS: usize = 10_000;
/// Nodes whose admission does not count are remembered, for the fragments that they may hold, up to this many.
const MAX_VOID: usize = 1024;
/// The most statements that one removal can keep valid, and the most for all removals together.
const MAX_UPHELD: usize = 30_000;
const MAX_UPHELD_IN_ALL: usize = 100_000;
/// Each round of a merge follows the line of sponsors one step further.
const MAX_ROUNDS: usize = 1024;
const MAX_PASSES: usize = 16;
pub const BUCKETS: usize = 32;

byte_id!(
    /// A group's name: random, and chosen by its founder.
    GroupId,
    16
);

/// A member's signed statement that a node belongs to the group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub group: GroupId,
    pub node: NodeId,
    pub sponsor: NodeId,
    /// 0 for a first admission. Any other undoes the removals up to that generation.
    pub generation: u64,
}

/// A member's signed statement that a node no longer belongs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    pub group: GroupId,
    pub node: NodeId,
    pub remover: NodeId,
    pub generation: u64,
    /// The admissions and removals by the removed node that still count, sorted.
    pub upheld: Vec<Hash>,
}

/// Honest generations count up from 1. Tied to the clock, none can be so great that no other can follow it.
fn is_plausible(generation: u64) -> bool {
    generation <= Time::now().seconds.max(1 << 20).unsigned_abs()
}

impl Statement for Admission {
    const CONTEXT: &'static str = "p2pfs admission";

    fn signer(&self) -> [u8; 32] {
        self.sponsor.0
    }

    fn is_sound(&self) -> bool {
        is_plausible(self.generation)
    }
}

impl Statement for Removal {
    const CONTEXT: &'static str = "p2pfs removal";

    fn signer(&self) -> [u8; 32] {
        self.remover.0
    }

    fn is_sound(&self) -> bool {
        let sound = self.generation > 0 && is_plausible(self.generation) && self.remover != self.node;
        sound && self.upheld.len() <= MAX_UPHELD && self.upheld.is_sorted()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub admission: Signed<Admission>,
    pub descriptor: Signed<Descriptor>,
    pub removal: Option<Box<Signed<Removal>>>,
    pub readmission: Option<Box<Signed<Admission>>>,
}

impl Member {
    pub fn new(admission: Signed<Admission>, descriptor: Signed<Descriptor>) -> Self {
        Self { admission, descriptor, removal: None, readmission: None }
    }

    /// The signer and the hash of each statement about this node's membership.
    pub fn words(&self) -> impl Iterator<Item = (NodeId, Hash)> {
        let admissions = [Some(&self.admission), self.readmission.as_deref()].into_iter().flatten();
        let removal = self.removal.iter().map(|removal| (removal.remover, removal.hash()));
        admissions.map(|admission| (admission.sponsor, admission.hash())).chain(removal)
    }

    /// An upper bound on its size in a message.
    pub fn weight(&self) -> usize {
        let text: usize = self.descriptor.ways.addresses.iter().map(|address| address.len() + 2).sum();
        1200 + text + self.removal.as_ref().map_or(0, |removal| removal.upheld.len() * size_of::<Hash>())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    Member,
    Removed,
    /// Its sponsor was removed by a member that had not heard of it.
    Void,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct List {
    pub group: GroupId,
    pub founder: NodeId,
    pub members: BTreeMap<NodeId, Member>,
    /// Those that can be traced to the founder, and whether each is a member now.
    #[serde(skip)]
    traced: HashMap<NodeId, bool>,
}

records!(Admission => "an admission", Removal => "a removal", Member => "a member's record", List => "the member list");

pub fn bucket(node: NodeId) -> usize {
    usize::from(node.0[0]) % BUCKETS
}

impl List {
    /// Returns `None` unless `founder` is a node's valid admission of itself.
    pub fn founded_by(founder: &Member) -> Option<Self> {
        let Member { admission, descriptor, .. } = founder;
        let (group, node) = (admission.group, admission.node);
        let fits = admission.sponsor == node && descriptor.node == node && admission.generation == 0;
        let members = [(node, Member::new(admission.clone(), descriptor.clone()))].into();
        (fits && admission.is_valid() && descriptor.is_valid()).then(|| Self {
            group,
            founder: node,
            members,
            traced: [(node, true)].into(),
        })
    }

    pub fn membership(&self, node: NodeId) -> Option<Membership> {
        match self.traced.get(&node) {
            Some(true) => Some(Membership::Member),
            Some(false) => Some(Membership::Removed),
            None => self.members.get(&node).map(|_| Membership::Void),
        }
    }

    pub fn is_traced(&self, node: NodeId) -> bool {
        self.traced.contains_key(&node)
    }

    /// Whether what `signer` signed counts.
    pub fn counts(&self, signer: NodeId, word: Hash) -> bool {
        let upheld = || {
            let removal = self.members.get(&signer).and_then(|member| member.removal.as_ref());
            removal.is_some_and(|removal| removal.upheld.binary_search(&word).is_ok())
        };
        self.traced.get(&signer).is_some_and(|&member| member || upheld())
    }

    fn admits(&self, admission: &Signed<Admission>) -> bool {
        admission.sponsor != admission.node && self.counts(admission.sponsor, admission.hash())
    }

    fn removes(&self, removal: &Signed<Removal>) -> bool {
        self.counts(removal.remover, removal.hash())
    }

    /// Works outward from the founder, so that no ring of nodes can vouch for itself.
    pub fn trace(&mut self) {
        let mut vouched_for: HashMap<NodeId, Vec<NodeId>> = HashMap::new();
        for (&node, member) in &self.members {
            let sponsors = [Some(&member.admission), member.readmission.as_deref()].into_iter().flatten();
            sponsors.for_each(|admission| vouched_for.entry(admission.sponsor).or_default().push(node));
        }
        self.traced.clear();
        let mut due = vec![self.founder];
        while let Some(node) = due.pop() {
            let member = self.members.get(&node);
            let Some(member) = member.filter(|member| node == self.founder || self.admits(&member.admission)) else {
                continue;
            };
            let belongs = member.removal.as_ref().is_none_or(|removal| {
                let readmission = member.readmission.as_ref();
                readmission.is_some_and(|back| back.generation >= removal.generation && self.admits(back))
            });
            if self.traced.insert(node, belongs) != Some(belongs) {
                due.extend(vouched_for.get(&node).into_iter().flatten());
            }
        }
    }

    /// Drops the removals and readmissions that no longer count, so that they keep out none that do.
    fn settle(&mut self) {
        self.trace();
        let void = |member: &Member| member.removal.as_ref().is_some_and(|removal| !self.removes(removal));
        let void: Vec<NodeId> = self.members.iter().filter(|(_, member)| void(member)).map(|(id, _)| *id).collect();
        if !void.is_empty() {
            void.iter().for_each(|node| drop(self.members.get_mut(node).map(|member| member.removal.take())));
            self.trace();
        }
        let void = |member: &Member| member.readmission.as_ref().is_some_and(|back| !self.admits(back));
        let void: Vec<NodeId> = self.members.iter().filter(|(_, member)| void(member)).map(|(id, _)| *id).collect();
        void.iter().for_each(|node| drop(self.members.get_mut(node).map(|member| member.readmission.take())));
    }

    /// Takes in whatever counts and is newer. Whom it came from makes no difference.
    pub fn merge(&mut self, news: Vec<Member>, own: NodeId) {
        // A statement is dropped while its signer seems removed, and counts after all once the readmission has been
        // merged.
        let mut before = None;
        for _ in 0..MAX_PASSES {
            let differs = |new: &&Member| self.members.get(&new.admission.node) != Some(new);
            let differing: Vec<Member> = news.iter().filter(differs).cloned().collect();
            if differing.is_empty() || before.replace(self.digests()) == before {
                break;
            }
            self.merge_once(differing, own);
        }
    }

    fn merge_once(&mut self, mut news: Vec<Member>, own: NodeId) {
        for _ in 0..MAX_ROUNDS {
            let mut changed = false;
            // Removals go first, so that nothing is accepted from a node that the same records remove.
            for new in &mut news {
                if let Some(removal) =
                    new.removal.take_if(|removal| self.is_traced(removal.node) && self.removes(removal))
                {
                    changed |= self.take_removal(removal);
                }
            }
            for new in &mut news {
                changed |= self.take_admissions(new);
            }
            if !changed {
                break;
            }
            self.settle();
        }
        news.into_iter().for_each(|new| self.take_descriptor(new.descriptor));
        let mut void = 0;
        self.members.retain(|node, _| {
            void += usize::from(!self.traced.contains_key(node));
            void <= MAX_VOID || *node == own || self.traced.contains_key(node)
        });
    }

    fn take_removal(&mut self, removal: Box<Signed<Removal>>) -> bool {
        let removals = self.members.values().filter_map(|member| member.removal.as_ref());
        let fits = removals.map(|known| known.upheld.len()).sum::<usize>() + removal.upheld.len() <= MAX_UPHELD_IN_ALL;
        let rank = |removal: &Signed<Removal>| (removal.generation, removal.hash());
        let Some(member) = self.members.get_mut(&removal.node) else { return false };
        let newer = member.removal.as_deref().map(rank) < Some(rank(&removal));
        if !(newer && fits && removal.group == self.group && removal.is_valid()) {
            return false;
        }
        member.removal = Some(removal);
        self.settle();
        true
    }

    fn take_admissions(&mut self, new: &mut Member) -> bool {
        let (node, mut changed) = (new.admission.node, false);
        let fits = |list: &Self, admission: &Signed<Admission>| {
            admission.node == node && admission.group == list.group && list.admits(admission)
        };
        // Of two first admissions every node must keep the same, but not one that rests on the node itself.
        let better = match self.members.get(&node).filter(|_| self.is_traced(node)) {
            Some(known) => new.admission.hash() > known.admission.hash() && !self.descends(new.admission.sponsor, node),
            None => self.traced.len() < MAX_MEMBERS && self.members.len() < MAX_MEMBERS + MAX_VOID + 1,
        };
        if better
            && fits(self, &new.admission)
            && (new.admission.generation, new.descriptor.node) == (0, node)
            && new.admission.is_valid()
            && new.descriptor.is_valid()
        {
            let first = || Member::new(new.admission.clone(), new.descriptor.clone());
            self.members.entry(node).or_insert_with(first).admission = new.admission.clone();
            changed = true;
        }
        let rank = |admission: &Signed<Admission>| (admission.generation, admission.hash());
        if let Some(back) = new.readmission.take_if(|back| self.is_traced(node) && fits(self, back))
            && let Some(known) = self.members.get_mut(&node)
            && known.readmission.as_deref().map(rank) < Some(rank(&back))
            && back.is_valid()
        {
            known.readmission = Some(back);
            changed = true;
        }
        changed
    }

    fn descends(&self, node: NodeId, from: NodeId) -> bool {
        let sponsor = |node: &NodeId| Some(self.members.get(node).filter(|_| *node != self.founder)?.admission.sponsor);
        std::iter::successors(Some(node), sponsor).take(MAX_MEMBERS).any(|ancestor| ancestor == from)
    }

    /// Whether a record has any valid part that is new and counts. Only then can a merge change anything.
    pub fn may_learn_from(&self, new: &Member) -> bool {
        let known = self.members.get(&new.admission.node);
        let is_new = |hash| known.is_none_or(|known| known.words().all(|(_, word)| word != hash));
        let mut admissions = [Some(&new.admission), new.readmission.as_deref()].into_iter().flatten();
        admissions.any(|it| is_new(it.hash()) && self.admits(it) && it.is_valid())
            || new.removal.iter().any(|it| is_new(it.hash()) && self.removes(it) && it.is_valid())
            || (self.is_news(&new.descriptor) && new.descriptor.is_valid())
    }

    pub fn is_news(&self, descriptor: &Signed<Descriptor>) -> bool {
        let rank = |descriptor: &Signed<Descriptor>| (descriptor.version, descriptor.hash());
        self.members.get(&descriptor.node).is_some_and(|known| rank(descriptor) > rank(&known.descriptor))
    }

    pub fn take_descriptor(&mut self, descriptor: Signed<Descriptor>) {
        if self.is_news(&descriptor)
            && descriptor.is_valid()
            && let Some(known) = self.members.get_mut(&descriptor.node)
        {
            known.descriptor = descriptor;
        }
    }

    /// What a removal of `node` by `remover` says now.
    pub fn removal(&self, node: NodeId, remover: NodeId) -> Removal {
        let words = self.members.values().flat_map(Member::words);
        let mut upheld: Vec<Hash> =
            words.filter(|&(signer, word)| signer == node && self.counts(signer, word)).map(|(_, word)| word).collect();
        upheld.sort();
        let last = |member: &Member| {
            let removed = member.removal.as_ref().map(|removal| removal.generation);
            removed.max(member.readmission.as_ref().map(|back| back.generation))
        };
        let generation = self.members.get(&node).and_then(last).unwrap_or(0).saturating_add(1);
        Removal { group: self.group, node, remover, generation, upheld }
    }

    /// A digest of each bucket of the records that count.
    pub fn digests(&self) -> [Hash; BUCKETS] {
        let mut hashes: [Vec<Hash>; BUCKETS] = Default::default();
        for (&node, member) in self.members.iter().filter(|(node, _)| self.is_traced(**node)) {
            hashes[bucket(node)].extend(member.words().map(|(_, word)| word).chain([member.descriptor.hash()]));
        }
        hashes.map(|hashes| fragment::root(&hashes))
    }
}

#[cfg(test)]
mod tests {
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::identity::NodeKey;

    const GROUP: GroupId = GroupId([7; 16]);

    /// A node, with the list as it sees it.
    struct View(NodeKey, List);

    /// The same in every run, since ties are broken by ids and hashes.
    fn next_key() -> NodeKey {
        thread_local!(static MADE: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
        NodeKey::from_seed(Hash::of(&MADE.replace(MADE.get() + 1).to_le_bytes()).0)
    }

    fn record(sponsor: &NodeKey, node: &NodeKey) -> Member {
        let admission = Admission { group: GROUP, node: node.id(), sponsor: sponsor.id(), generation: 0 };
        Member::new(sponsor.sign(admission), node.sign(Descriptor { node: node.id(), ..Descriptor::default() }))
    }

    impl View {
        fn found() -> Self {
            let key = next_key();
            let list = List::founded_by(&record(&key, &key)).unwrap();
            Self(key, list)
        }

        fn invite(&mut self) -> Self {
            let key = next_key();
            self.1.merge(vec![record(&self.0, &key)], self.0.id());
            Self(key, self.1.clone())
        }

        fn remove(&mut self, node: NodeId) {
            let removal = Some(self.0.sign(self.1.removal(node, self.0.id())).into());
            self.1.merge(vec![Member { removal, ..self.1.members[&node].clone() }], self.0.id());
        }

        fn readmit(&mut self, node: NodeId, generation: u64) {
            let back = self.0.sign(Admission { group: GROUP, node, sponsor: self.0.id(), generation });
            let news = Member { readmission: Some(back.into()), ..self.1.members[&node].clone() };
            self.1.merge(vec![news], self.0.id());
        }

        fn news(&self) -> Vec<Member> {
            self.1.members.values().cloned().collect()
        }

        fn hear(&mut self, other: &Self) {
            self.1.merge(other.news(), self.0.id());
        }

        fn has(&self, other: &Self) -> bool {
            self.1.membership(other.0.id()) == Some(Membership::Member)
        }
    }

    #[test]
    fn nothing_that_a_removed_node_signs_counts_even_by_way_of_a_member_that_had_not_heard() {
        let mut removed = View::found();
        let (mut remover, bystander, mut late) = (removed.invite(), removed.invite(), removed.invite());
        remover.hear(&removed);
        remover.remove(removed.0.id());

        let mut puppet = removed.invite();
        puppet.readmit(removed.0.id(), 99);
        removed.hear(&puppet);
        removed.readmit(removed.0.id(), 100);
        removed.remove(bystander.0.id());
        late.hear(&removed);
        assert!(late.has(&puppet) && !late.has(&bystander));

        remover.hear(&late);
        late.hear(&remover);
        for view in [&remover, &late] {
            assert!(!view.has(&removed) && !view.has(&puppet));
            assert!(view.has(&bystander) && view.has(&remover) && view.has(&late));
        }
        assert_eq!(remover.1.digests(), late.1.digests());

        late.readmit(removed.0.id(), 1);
        remover.hear(&late);
        assert!(remover.has(&removed));
    }

    #[test]
    fn a_removal_that_nothing_could_undo_is_refused() {
        let mut founder = View::found();
        let other = founder.invite();
        let removal = Removal { generation: u64::MAX, ..other.1.removal(founder.0.id(), other.0.id()) };
        let removal = Some(other.0.sign(removal).into());
        founder.1.merge(vec![Member { removal, ..other.1.members[&founder.0.id()].clone() }], founder.0.id());
        assert!(founder.has(&founder));
    }

    #[test]
    fn a_newcomer_works_out_the_same_list_from_any_history_in_any_order() {
        for seed in 0..200 {
            let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
            let mut views = vec![View::found()];
            let (start, mut list) = (views[0].1.clone(), views[0].1.clone());
            for _ in 0..25 {
                let (actor, other) = (rng.random_range(0..views.len()), views[rng.random_range(0..views.len())].0.id());
                let view = &mut views[actor];
                view.1 = list;
                let joined = match (view.has(view), rng.random_bool(0.4), view.1.membership(other)) {
                    (false, ..) => None,
                    (_, false, Some(Membership::Removed)) => {
                        view.readmit(other, view.1.members[&other].removal.as_ref().unwrap().generation);
                        assert_eq!(view.1.membership(other), Some(Membership::Member));
                        None
                    }
                    (_, false, _) if other != view.0.id() => {
                        view.remove(other);
                        assert_eq!(view.1.membership(other), Some(Membership::Removed));
                        None
                    }
                    _ => Some(view.invite()),
                };
                list = view.1.clone();
                views.extend(joined);
                assert_eq!(list.traced.len(), views.len(), "a removal took another member with it");
            }
            let (mut newcomer, mut news) = (start, list.members.values().cloned().collect::<Vec<_>>());
            news.shuffle(&mut rng);
            newcomer.merge(news, list.founder);
            assert_eq!((newcomer.digests(), &newcomer.traced), (list.digests(), &list.traced), "seed {seed}");
        }
    }
}
