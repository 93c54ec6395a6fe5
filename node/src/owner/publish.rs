//! The owner's word to its peers: heads and leases. And their word back, which may fence it.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use p2pfs_fs::{Commit, Time, records};
use p2pfs_policy::{Candidate, choose_stewards};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Owned, PUBLISHED_FILE};
use crate::head::{Head, Lease, MAX_STEWARDS};
use crate::identity::{Hash, NodeId, Signed};
use crate::keeper::ledger::Confirmed;
use crate::net::ask::AskError;
use crate::node::blocking;
use crate::wire::Request;
use crate::{ask, state, text};

const RENEW_AFTER_SECONDS: u64 = 86_400;
const MIN_STEWARDS: usize = 3;

/// What the owner has signed last. It is on disk before any peer sees it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Published {
    pub lease: Signed<Lease>,
    pub head: Option<Signed<Head>>,
    /// The generation of the commit that the head names.
    pub generation: u64,
    /// Why this node may no longer change the volume.
    pub fenced: Option<String>,
    /// The newest known head that a restore left out: another machine's, or once fenced this one's.
    pub fork: Option<Signed<Head>>,
}

records!(Published => "a volume's published state");

pub struct Publishing {
    published: Mutex<Published>,
    saving: Mutex<()>,
    confirmed: Mutex<Confirmed>,
    /// The lease that each peer is known to have.
    leases: Mutex<HashMap<NodeId, Hash>>,
}

impl Publishing {
    pub fn new(published: Published, confirmed: Confirmed) -> Self {
        Self {
            published: published.into(),
            saving: Mutex::default(),
            confirmed: confirmed.into(),
            leases: Mutex::default(),
        }
    }
}

impl Owned {
    pub fn lease(&self) -> Signed<Lease> {
        self.publishing.published.lock().lease.clone()
    }

    pub fn head(&self) -> Option<Signed<Head>> {
        self.publishing.published.lock().head.clone()
    }

    /// The generation of the newest commit that has a head.
    pub fn published_generation(&self) -> Option<u64> {
        let published = self.publishing.published.lock();
        published.head.as_ref().map(|_| published.generation)
    }

    pub fn fenced(&self) -> Option<String> {
        self.publishing.published.lock().fenced.clone()
    }

    pub fn fork(&self) -> Option<Signed<Head>> {
        self.publishing.published.lock().fork.clone()
    }

    /// Remembers the newest of `heads` that the restore behind `lease` left out, so that `status` can say so.
    pub fn note_forks(&self, lease: &Lease, heads: impl IntoIterator<Item = Signed<Head>>) {
        let known = self.fork().map(|fork| fork.place()).max(lease.base);
        let left_out = |head: &Signed<Head>| head.epoch < lease.epoch && Some(head.place()) > known;
        let forks = heads.into_iter().filter(|head| head.volume == self.keeper.id && left_out(head) && head.is_valid());
        if let Some(fork) = forks.max_by_key(|head| head.place()) {
            tracing::warn!("{}: {}", self.name, self.describe_fork(&fork));
            let saved = self.publish(|published| published.fork = Some(fork));
            saved.unwrap_or_else(|error| tracing::warn!("{}: {error:#}", self.name));
        }
    }

    pub(super) fn describe_fork(&self, fork: &Head) -> String {
        let (writer, time) = (self.keeper.node.members.name(fork.epoch.owner), text::moment(fork.time));
        format!("the restore left out changes that {writer} made up to {time}; copy them from its mount")
    }

    fn publish(&self, edit: impl FnOnce(&mut Published)) -> Result<()> {
        let _saving = self.publishing.saving.lock();
        let mut published = self.publishing.published.lock().clone();
        edit(&mut published);
        state::save(&self.dir.join(PUBLISHED_FILE), &published)?;
        let mut current = self.publishing.published.lock();
        *current = Published { fenced: current.fenced.take(), ..published };
        drop(current);
        self.keeper.stir();
        self.keeper.changed();
        Ok(())
    }

    /// Signs a head for a commit whose packs are all placed.
    pub(super) fn sign_head(&self, commit: Commit) -> Result<()> {
        self.publish(|published| {
            let parent = published.head.take();
            published.generation = commit.generation;
            published.head = Some(self.key.sign(Head {
                volume: self.keeper.id,
                epoch: self.epoch,
                sequence: parent.as_ref().map_or(0, |parent| parent.sequence + 1),
                parents: Vec::from_iter(parent.map(|parent| parent.hash())),
                root: commit.root,
                time: commit.time,
                fixed_code: self.fixed_code,
            }));
        })
    }

    /// Signs a new lease once a day, and when the stewards should change.
    pub async fn renew_lease(self: &Arc<Self>) {
        let (node, old) = (self.keeper.node, self.lease());
        let eligible = self
            .keeper
            .node
            .living_peers()
            .into_iter()
            .filter(|peer| old.stewards.contains(peer) || self.keeper.is_surveyed(*peer));
        let candidate = |peer| Candidate { peer, free: 0, availability: node.presence.standing(peer).availability };
        // Whatever loss the packs survive, some steward should survive too, and one more may be asleep.
        let count = self.code().map_or(0, |code| code.fragments - code.data + 2).max(old.stewards.len());
        let count = count.clamp(MIN_STEWARDS, MAX_STEWARDS);
        let stewards = choose_stewards(&eligible.map(candidate).collect::<Vec<_>>(), &old.stewards, count);
        let issued = Time::now();
        if stewards == old.stewards && issued.seconds.abs_diff(old.issued.seconds) < RENEW_AFTER_SECONDS {
            return;
        }
        let owned = self.clone();
        let renew = move || {
            owned.publish(|published| {
                let sequence = published.lease.sequence + 1;
                published.lease = owned.key.sign(Lease { sequence, issued, stewards, ..(*old).clone() });
            })
        };
        if let Err(error) = blocking(renew).await {
            tracing::warn!("{}: cannot renew the lease: {error:#}", self.name);
        }
    }

    /// The living peers that are known to have the newest head.
    pub fn head_keepers(&self) -> Vec<NodeId> {
        let (head, confirmed) = (self.head().map(|head| head.hash()), self.publishing.confirmed.lock().clone());
        let mut keepers = self.keeper.node.living_peers();
        keepers.retain(|peer| head == Some(confirmed.head) && confirmed.peers.contains(peer));
        keepers
    }

    fn confirm(&self, peer: NodeId, lease: Option<&Signed<Lease>>, head: Option<&Signed<Head>>) {
        self.publishing.leases.lock().insert(peer, lease.map(Signed::hash).unwrap_or_default());
        let Some(own) = self.head().map(|own| own.hash()) else { return };
        let mut confirmed = self.publishing.confirmed.lock();
        let has_it = head.is_some_and(|head| head.hash() == own);
        if confirmed.head != own {
            *confirmed = Confirmed { head: own, peers: Vec::new() };
        }
        if confirmed.peers.contains(&peer) != has_it {
            confirmed.peers.retain(|known| *known != peer);
            confirmed.peers.extend(has_it.then_some(peer));
            // Were this lost, the peers would only be asked again.
            let _ = self.keeper.ledger.set_confirmed(&confirmed);
        }
    }

    /// Whether a peer should have the newest lease and head, and is not known to.
    pub fn is_behind(&self, peer: NodeId) -> bool {
        let (node, lease, head) = (self.keeper.node, self.lease(), self.head().map(|head| head.hash()));
        let confirmed = self.publishing.confirmed.lock().clone();
        let current = self.publishing.leases.lock().get(&peer) == Some(&lease.hash())
            && head.is_none_or(|head| head == confirmed.head && confirmed.peers.contains(&peer));
        if current || peer == node.id {
            return false;
        }
        let takes_part = lease.stewards.contains(&peer) || self.keeper.ledger.digests(peer).whole.count > 0;
        // In a small group every replicator gets each head.
        takes_part || (node.is_in_small_group() && node.members.replicators().contains(&peer))
    }

    /// Sends a surveyed peer the newest lease and head, until it has them.
    pub async fn inform(&self, peer: NodeId) -> Result<(), AskError> {
        while self.is_behind(peer) && self.fenced().is_none() {
            let (lease, head) = (self.lease(), self.head());
            ask!(self.keeper.node, peer, Request::Publish { lease: lease.clone(), head: head.clone() })?;
            self.confirm(peer, Some(&lease), head.as_ref());
            self.keeper.changed();
        }
        Ok(())
    }

    pub fn note_survey(&self, peer: NodeId, lease: Option<&Signed<Lease>>, head: Option<&Signed<Head>>) {
        self.heed(lease, head);
        self.confirm(peer, lease, head);
    }

    /// Fences this node if a peer shows that another has written the volume since.
    pub fn heed(&self, lease: Option<&Signed<Lease>>, head: Option<&Signed<Head>>) {
        let (id, own_lease, own_head) = (self.keeper.id, self.lease(), self.head());
        let lease = lease.filter(|lease| lease.volume == id && lease.place() > own_lease.place() && lease.is_valid());
        let unknown =
            |head: &Signed<Head>| own_head.as_ref().is_none_or(|own| head.place() >= own.place() && head != own);
        let head =
            head.filter(|head| head.volume == id && head.epoch >= self.epoch && unknown(head) && head.is_valid());
        match lease.map(|lease| lease.epoch).max(head.map(|head| head.epoch)) {
            Some(epoch) if epoch > self.epoch => {
                lease.inspect(|newer| self.note_forks(newer, own_head.clone()));
                self.fence(format!(
                    "it was restored on {}, which owns it now",
                    self.keeper.node.members.name(epoch.owner)
                ));
            }
            _ if head.is_some() => self.fence("peers have a newer state than this copy of the state directory".into()),
            // An older copy that has missed only leases has missed no data. It must count on from there.
            _ => {
                if let Some(newer) = lease.cloned() {
                    let renewed = self.publish(|published| {
                        if newer.place() > published.lease.place() {
                            published.lease = newer;
                        }
                    });
                    renewed.unwrap_or_else(|error| tracing::warn!("{}: {error:#}", self.name));
                }
            }
        }
    }

    /// A database that lost its tail is older than its own head, and committing it would undo what was published.
    pub(super) fn fence_if_rolled_back(&self) {
        if self.published_generation().is_some_and(|published| published > self.volume.backlog().generation) {
            self.fence("its local database is older than what it published".into());
        }
    }

    fn fence(&self, cause: String) {
        self.volume.make_read_only();
        let mut published = self.publishing.published.lock();
        if published.fenced.is_none() {
            tracing::error!("{} is now read-only: {cause}", self.name);
            published.fenced = Some(cause);
            drop(published);
            self.publish(|_| {}).unwrap_or_else(|error| tracing::warn!("{}: {error:#}", self.name));
        }
    }
}
