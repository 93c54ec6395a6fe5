//! This node's copy of the member list, with its file and the queries on it.

use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use p2pfs_proto::descriptor::{Descriptor, Ways};
use p2pfs_proto::fragment;
use p2pfs_proto::identity::{Hash, NodeId, NodeKey, Signed};
use p2pfs_proto::membership::{Admission, GroupId, List, Member, Membership, Removal};
use p2pfs_proto::membership::{BUCKETS, bucket};
use parking_lot::{Mutex, RwLock};

use super::describe::{first_descriptor, updated_descriptor};
use crate::settings::Settings;
use crate::{env, state, text};

/// The most sponsors that a node shows to a peer that does not know it. Gossip supplies the earlier ones.
pub const MAX_CHAIN: usize = 32;
/// A page ends with the record that takes it to this weight, and the heaviest record then still fits a message.
pub const PAGE_WEIGHT: usize = 768 << 10;

struct Current {
    list: List,
    outline: [Hash; BUCKETS],
    hash: Hash,
}

impl From<List> for Current {
    fn from(list: List) -> Self {
        let outline = list.digests();
        Self { list, hash: fragment::root(&outline), outline }
    }
}

pub struct Members {
    path: PathBuf,
    own: NodeId,
    current: RwLock<Current>,
    editing: Mutex<()>,
    /// Another machine is using this node's key, so this one signs no descriptor.
    pub silenced: AtomicBool,
}

impl Members {
    /// Writes the list of a new group of one.
    pub fn found(path: &Path, key: &NodeKey, settings: &Settings) -> Result<()> {
        let (group, node) = (GroupId(env::random()), key.id());
        let admission = key.sign(Admission { group, node, sponsor: node, generation: 0 });
        let founder = Member::new(admission, key.sign(first_descriptor(node, settings)));
        state::save(path, &List::founded_by(&founder).context("the node's name or address is too long")?)
    }

    pub fn open(path: PathBuf, own: NodeId, silenced: bool) -> Result<Self> {
        let list = state::load::<List>(&path)?.filter(|list| list.members.contains_key(&own));
        let mut list = list
            .with_context(|| format!("{path:?} is missing or is another node's; restore the volumes on a new node"))?;
        list.trace();
        Ok(Self { path, own, current: RwLock::new(list.into()), editing: Mutex::default(), silenced: silenced.into() })
    }

    /// Saves the list again if its file is damaged or missing.
    pub fn mend_file(&self) -> Result<()> {
        let _editing = self.editing.lock();
        self.read(|list| state::rewrite_if_damaged(&self.path, list))
    }

    fn read<T>(&self, read: impl FnOnce(&List) -> T) -> T {
        read(&self.current.read().list)
    }

    /// Saves the list as `edit` leaves it, and says whether it changed.
    fn edit(&self, edit: impl FnOnce(&mut List)) -> Result<bool> {
        let _editing = self.editing.lock();
        let mut list = self.read(List::clone);
        edit(&mut list);
        if self.read(|old| old.members == list.members) {
            return Ok(false);
        }
        state::save(&self.path, &list)?;
        *self.current.write() = list.into();
        Ok(true)
    }

    pub fn merge(&self, news: Vec<Member>) -> Result<bool> {
        // Editing copies the whole list, so old or invalid records must not trigger it.
        if !self.read(|list| news.iter().any(|new| list.may_learn_from(new))) {
            return Ok(false);
        }
        self.edit(|list| list.merge(news, self.own))
    }

    pub fn is_news(&self, descriptor: &Signed<Descriptor>) -> bool {
        self.read(|list| list.is_news(descriptor))
    }

    pub fn merge_descriptor(&self, descriptor: Signed<Descriptor>) -> Result<bool> {
        self.merge(Vec::from_iter(self.record(descriptor.node).map(|known| Member { descriptor, ..known })))
    }

    pub fn merge_removal(&self, removal: Signed<Removal>) -> Result<bool> {
        let known = self.record(removal.node);
        self.merge(Vec::from_iter(known.map(|known| Member { removal: Some(removal.into()), ..known })))
    }

    /// Merges the list that an inviter sent, replacing the list of any other group. Returns whether this node is a
    /// member of it.
    pub fn enter(&self, group: GroupId, news: Vec<Member>) -> Result<bool> {
        self.edit(|list| {
            let founded = || news.iter().filter(|new| new.admission.group == group).find_map(List::founded_by);
            if let Some(mut new) = if list.group == group { Some(list.clone()) } else { founded() } {
                new.merge(news, self.own);
                if new.membership(self.own) == Some(Membership::Member) {
                    *list = new;
                }
            }
        })?;
        Ok(self.group() == group && self.contains(self.own))
    }

    /// Signs a new descriptor if `edit`, the settings or the machine's addresses change it, and says whether they did.
    pub fn redescribe(&self, key: &NodeKey, settings: &Settings, edit: impl Fn(&mut Descriptor)) -> Result<bool> {
        let next = |list: &List| {
            let old = &list.members.get(&self.own).filter(|_| !self.silenced.load(Ordering::Acquire))?.descriptor;
            let mut new = (**old).clone();
            edit(&mut new);
            let new = Some(updated_descriptor(new, settings)).filter(|new| *new != **old)?;
            Some(Descriptor {
                version: old.version.saturating_add(1).max(env::wall_time().seconds.unsigned_abs()),
                ..new
            })
        };
        if self.read(next).is_none() {
            return Ok(false);
        }
        self.edit(|list| next(list).into_iter().for_each(|new| list.take_descriptor(key.sign(new))))
    }

    /// Vouches for a node, and undoes any removal of it.
    pub fn admit(&self, key: &NodeKey, descriptor: Signed<Descriptor>) -> Result<bool> {
        self.edit(|list| {
            let (group, node) = (list.group, descriptor.node);
            let admission = |generation| key.sign(Admission { group, node, sponsor: self.own, generation });
            let known = list.members.get(&node);
            let removal = known.and_then(|known| known.removal.as_ref());
            let first = known.filter(|_| list.is_traced(node)).map_or_else(|| admission(0), |it| it.admission.clone());
            let readmission = removal.map(|removal| admission(removal.generation).into());
            list.merge(vec![Member { readmission, ..Member::new(first, descriptor) }], self.own);
        })
    }

    pub fn remove(&self, key: &NodeKey, node: NodeId) -> Result<bool> {
        self.merge_removal(key.sign(self.read(|list| list.removal(node, self.own))))
    }

    pub fn group(&self) -> GroupId {
        self.read(|list| list.group)
    }

    pub fn hash(&self) -> Hash {
        self.current.read().hash
    }

    pub fn outline(&self) -> Vec<Hash> {
        self.current.read().outline.into()
    }

    pub fn membership(&self, node: NodeId) -> Option<Membership> {
        self.read(|list| list.membership(node))
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.membership(node) == Some(Membership::Member)
    }

    /// Whether it is a member or has been one.
    pub fn knows(&self, node: NodeId) -> bool {
        self.membership(node).is_some()
    }

    /// Whether it is a member that is not leaving.
    pub fn is_staying(&self, node: NodeId) -> bool {
        self.contains(node) && self.describe(node, |it| !it.leaving)
    }

    /// Returns the removal of a node that is currently out of the group because of it.
    pub fn removal(&self, node: NodeId) -> Option<Signed<Removal>> {
        self.record(node).filter(|_| self.membership(node) == Some(Membership::Removed))?.removal.map(|it| *it)
    }

    pub fn record(&self, node: NodeId) -> Option<Member> {
        self.read(|list| list.members.get(&node).cloned())
    }

    pub fn descriptor(&self, node: NodeId) -> Option<Signed<Descriptor>> {
        self.read(|list| Some(list.members.get(&node)?.descriptor.clone()))
    }

    fn describe<T: Default>(&self, node: NodeId, part: impl FnOnce(&Descriptor) -> T) -> T {
        self.read(|list| list.members.get(&node).map(|member| part(&member.descriptor)).unwrap_or_default())
    }

    pub fn ways(&self, node: NodeId) -> Ways {
        self.describe(node, |it| it.ways.clone())
    }

    pub fn addresses(&self, node: NodeId) -> Vec<String> {
        self.ways(node).addresses
    }

    /// The name as its node gave it.
    pub fn given_name(&self, node: NodeId) -> String {
        self.describe(node, |it| Some(it.name.clone())).unwrap_or_else(|| node.to_string()[..12].into())
    }

    /// The name, safe to print.
    pub fn name(&self, node: NodeId) -> String {
        text::plain(self.given_name(node))
    }

    pub fn names(&self, nodes: impl IntoIterator<Item = NodeId>) -> String {
        text::names(nodes.into_iter().map(|node| self.name(node)))
    }

    fn select(&self, wanted: impl Fn(&Descriptor) -> bool) -> Vec<NodeId> {
        self.read(|list| {
            let all = list.members.iter().filter(|(_, member)| wanted(&member.descriptor)).map(|(&node, _)| node);
            all.filter(|&node| list.membership(node) == Some(Membership::Member)).collect()
        })
    }

    /// All members but this node, sorted.
    pub fn peers(&self) -> Vec<NodeId> {
        self.select(|it| it.node != self.own)
    }

    /// The members that offer space, this node among them if it does.
    pub fn offering_space(&self) -> Vec<NodeId> {
        self.select(|it| it.offer > 0)
    }

    /// The next records in the buckets where `theirs` is not this list's outline.
    pub fn page(&self, theirs: &[Hash], after: Option<NodeId>) -> Vec<Member> {
        let Current { list, outline, .. } = &*self.current.read();
        let differs = |node| theirs.get(bucket(node)) != Some(&outline[bucket(node)]);
        let records = list.members.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let mut weight = 0;
        let fits = |member: &&Member| {
            let before = weight;
            weight += member.weight();
            before < PAGE_WEIGHT
        };
        let wanted = records.filter(|(node, _)| list.is_traced(**node) && differs(**node));
        wanted.map(|(_, member)| member).take_while(fits).cloned().collect()
    }

    /// A node's record, and those of its sponsors and theirs, nearest first. Removals are left to gossip.
    pub fn chain(&self, node: NodeId, most: usize) -> Vec<Member> {
        self.read(|list| {
            let (mut nodes, mut chain) = (vec![node], Vec::new());
            while let Some(member) =
                nodes.get(chain.len()).filter(|_| chain.len() < most).and_then(|it| list.members.get(it))
            {
                for admission in [Some(&member.admission), member.readmission.as_deref()].into_iter().flatten() {
                    nodes.extend(Some(admission.sponsor).filter(|sponsor| !nodes.contains(sponsor)));
                }
                chain.push(Member { removal: None, ..member.clone() });
            }
            chain
        })
    }
}
