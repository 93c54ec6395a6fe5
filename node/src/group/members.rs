//! The member list. Every node has all of it, and two lists merge to the same result in any order.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use p2pfs_fs::{Time, byte_id, records};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::identity::{Hash, NodeId, NodeKey, Signed, Statement};
use crate::settings::Settings;
use crate::wire::MAX_MEMBERS_SENT;
use crate::{state, text};

const MAX_MEMBERS: usize = 10_000;
pub const MAX_ADDRESSES: usize = 8;
const MAX_TEXT: usize = 128;
/// The most sponsors that a node shows to one that has not heard of it. Further back, gossip has to tell.
const MAX_CHAIN: usize = 40;

byte_id!(
    /// A group's name: random, and chosen by its founder.
    GroupId,
    16
);

/// A member's word that a node belongs to the group, or no longer does. The greatest generation holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub group: GroupId,
    pub node: NodeId,
    pub sponsor: NodeId,
    pub generation: u64,
    pub removed: bool,
}

impl Statement for Admission {
    const CONTEXT: &'static str = "p2pfs admission";

    fn signer(&self) -> [u8; 32] {
        self.sponsor.0
    }
}

/// A node's word about itself. The greatest version holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    pub node: NodeId,
    pub version: u64,
    pub name: String,
    pub site: String,
    pub offer: u64,
    /// Each is `HOST:PORT`.
    pub addresses: Vec<String>,
}

impl Statement for Descriptor {
    const CONTEXT: &'static str = "p2pfs descriptor";

    fn signer(&self) -> [u8; 32] {
        self.node.0
    }

    fn is_sound(&self) -> bool {
        let short = self.addresses.iter().chain([&self.name, &self.site]).all(|text| text.len() <= MAX_TEXT);
        short && self.addresses.len() <= MAX_ADDRESSES
    }
}

impl Descriptor {
    fn of(node: NodeId, version: u64, settings: &Settings) -> Self {
        let mut addresses = Vec::from_iter(settings.advertise.clone());
        match settings.listen.parse::<std::net::SocketAddr>() {
            Ok(listen) if listen.ip().is_unspecified() => {
                let mut interfaces = if_addrs::get_if_addrs().unwrap_or_default();
                interfaces
                    .retain(|interface| interface.ip().is_ipv4() == listen.is_ipv4() && !interface.is_link_local());
                interfaces.sort_by_key(|interface| (interface.is_loopback(), interface.index, interface.ip()));
                let address =
                    |interface: &if_addrs::Interface| std::net::SocketAddr::new(interface.ip(), listen.port());
                addresses.extend(interfaces.iter().map(|interface| address(interface).to_string()));
            }
            _ => addresses.push(settings.listen.clone()),
        }
        addresses.truncate(MAX_ADDRESSES);
        Self {
            node,
            version,
            name: settings.name.clone(),
            site: settings.site.clone(),
            offer: settings.offer,
            addresses,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub admission: Signed<Admission>,
    pub descriptor: Signed<Descriptor>,
}

#[derive(Clone, Serialize, Deserialize)]
struct List {
    group: GroupId,
    members: BTreeMap<NodeId, Member>,
}

records!(Admission => "an admission", Descriptor => "a peer's descriptor", List => "the member list");

impl List {
    fn contains(&self, node: NodeId) -> bool {
        self.members.get(&node).is_some_and(|member| !member.admission.removed)
    }

    fn hash(&self) -> Hash {
        let hashes = self.members.values().flat_map(|member| [member.admission.hash(), member.descriptor.hash()]);
        crate::fragment::root(&hashes.collect::<Vec<_>>())
    }

    fn merge(&mut self, new: Member) {
        let node = new.admission.node;
        let known = self.members.get(&node);
        let fits = new.admission.group == self.group && new.descriptor.node == node;
        if known == Some(&new) || !fits || (known.is_none() && self.members.len() >= MAX_MEMBERS) {
            return;
        }
        if new.admission.is_valid() && new.descriptor.is_valid() {
            let known = self.members.entry(node).or_insert_with(|| new.clone());
            let rank = |of: &Member| (of.admission.generation, of.admission.removed, of.admission.hash());
            if rank(&new) > rank(known) {
                known.admission = new.admission;
            }
            if (new.descriptor.version, new.descriptor.hash()) > (known.descriptor.version, known.descriptor.hash()) {
                known.descriptor = new.descriptor;
            }
        }
    }
}

pub struct Members {
    path: PathBuf,
    own: NodeId,
    list: RwLock<(List, Hash)>,
    editing: Mutex<()>,
}

impl Members {
    /// Writes the list of a new group of one.
    pub fn found(path: &Path, key: &NodeKey, settings: &Settings) -> Result<()> {
        let (group, node) = (GroupId(rand::random()), key.id());
        let founder = Member {
            admission: key.sign(Admission { group, node, sponsor: node, generation: 0, removed: false }),
            descriptor: key.sign(Descriptor::of(node, 0, settings)),
        };
        state::save(path, &List { group, members: [(node, founder)].into() })
    }

    pub fn open(path: PathBuf, own: NodeId) -> Result<Self> {
        let list = state::load::<List>(&path)?.filter(|list| list.members.contains_key(&own));
        let list = list
            .with_context(|| format!("{path:?} is missing or is another node's; restore the volumes on a new node"))?;
        let hash = list.hash();
        Ok(Self { path, own, list: RwLock::new((list, hash)), editing: Mutex::default() })
    }

    /// Saves the list as `edit` leaves it, and says whether it changed.
    fn edit(&self, edit: impl FnOnce(&mut List)) -> Result<bool> {
        let _editing = self.editing.lock();
        let (mut list, before) = self.list.read().clone();
        edit(&mut list);
        let hash = list.hash();
        if hash != before {
            state::save(&self.path, &list)?;
            *self.list.write() = (list, hash);
        }
        Ok(hash != before)
    }

    /// Takes in records from a member, who could have made any admission itself.
    pub fn merge(&self, members: Vec<Member>) -> Result<bool> {
        self.edit(|list| members.into_iter().for_each(|member| list.merge(member)))
    }

    /// Takes in records from a stranger: only those whose sponsor is a member by then.
    pub fn merge_sponsored(&self, chain: Vec<Member>) -> Result<bool> {
        let sponsored = |list: &List, member: &Member| list.contains(member.admission.sponsor);
        if !chain.iter().any(|member| sponsored(&self.list.read().0, member)) {
            return Ok(false);
        }
        self.edit(|list| {
            for member in chain.into_iter().take(MAX_CHAIN) {
                if sponsored(list, &member) {
                    list.merge(member);
                }
            }
        })
    }

    /// Leaves the group of one for `group`. Does nothing unless `members` admits this node.
    pub fn enter(&self, group: GroupId, members: Vec<Member>) -> Result<bool> {
        self.edit(|list| {
            let mut new = if list.group == group { list.clone() } else { List { group, members: BTreeMap::new() } };
            members.into_iter().for_each(|member| new.merge(member));
            if new.contains(self.own) {
                *list = new;
            }
        })?;
        Ok(self.group() == group)
    }

    /// Signs a new descriptor if the settings or the machine's addresses have changed, and says whether they had.
    pub fn describe_self(&self, key: &NodeKey, settings: &Settings) -> Result<bool> {
        let Some(old) = self.descriptor(self.own) else { return Ok(false) };
        let mut new = Descriptor::of(self.own, old.version, settings);
        if new == *old {
            return Ok(false);
        }
        new.version = old.version.saturating_add(1).max(Time::now().seconds.unsigned_abs());
        self.edit(|list| {
            if let Some(own) = list.members.get_mut(&self.own) {
                own.descriptor = key.sign(new);
            }
        })
    }

    /// An admission of `node` that outranks any earlier word on it.
    pub fn next_admission(&self, node: NodeId) -> Admission {
        let list = &self.list.read().0;
        let generation = list.members.get(&node).map_or(0, |known| known.admission.generation.saturating_add(1));
        Admission { group: list.group, node, sponsor: self.own, generation, removed: false }
    }

    pub fn group(&self) -> GroupId {
        self.list.read().0.group
    }

    pub fn hash(&self) -> Hash {
        self.list.read().1
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.list.read().0.contains(node)
    }

    pub fn descriptor(&self, node: NodeId) -> Option<Signed<Descriptor>> {
        Some(self.list.read().0.members.get(&node)?.descriptor.clone())
    }

    pub fn addresses(&self, node: NodeId) -> Vec<String> {
        self.list.read().0.members.get(&node).map_or_else(Vec::new, |member| member.descriptor.addresses.clone())
    }

    /// The name as its node gave it.
    pub fn given_name(&self, node: NodeId) -> String {
        self.descriptor(node).map_or_else(|| node.to_string()[..12].into(), |descriptor| descriptor.name.clone())
    }

    /// The name, safe to print.
    pub fn name(&self, node: NodeId) -> String {
        text::plain(self.given_name(node))
    }

    pub fn names(&self, nodes: impl IntoIterator<Item = NodeId>) -> String {
        text::names(nodes.into_iter().map(|node| self.name(node)))
    }

    fn select(&self, wanted: impl Fn(&Member) -> bool) -> Vec<NodeId> {
        let list = &self.list.read().0;
        list.members
            .iter()
            .filter(|(_, member)| !member.admission.removed && wanted(member))
            .map(|(id, _)| *id)
            .collect()
    }

    /// All members but this node.
    pub fn peers(&self) -> Vec<NodeId> {
        self.select(|member| member.admission.node != self.own)
    }

    /// The members that offer space, this node among them if it does.
    pub fn replicators(&self) -> Vec<NodeId> {
        self.select(|member| member.descriptor.offer > 0)
    }

    pub fn page(&self, after: Option<NodeId>) -> Vec<Member> {
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let list = &self.list.read().0;
        list.members.range((from, Bound::Unbounded)).take(MAX_MEMBERS_SENT).map(|(_, member)| member.clone()).collect()
    }

    /// A node's sponsors, oldest first, and its own record.
    pub fn chain(&self, node: NodeId) -> Vec<Member> {
        let list = &self.list.read().0;
        let sponsor = |member: &&Member| {
            list.members.get(&member.admission.sponsor).filter(|_| member.admission.sponsor != member.admission.node)
        };
        let mut chain: Vec<Member> =
            std::iter::successors(list.members.get(&node), sponsor).take(MAX_CHAIN).cloned().collect();
        chain.reverse();
        chain
    }
}
