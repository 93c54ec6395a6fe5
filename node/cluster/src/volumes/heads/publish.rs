//! Signing heads, sending them with the lease, and tracking which peers have them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use p2pfs_fs::Keyring;
use p2pfs_fs::{ChunkId, Commit, record_with_extension};
use p2pfs_proto::head::Position;
use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::NodeKey;
use p2pfs_proto::identity::{Hash, NodeId, Signed};
use p2pfs_proto::invitation::Invitation;
use p2pfs_proto::sharing::{Grant, SharedHead};
use p2pfs_proto::wire::{Request, Survey};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::role::StoredRole;
use crate::ledger::contracts::Confirmed;
use crate::rpc::ask::AskError;
use crate::volumes::LocalVolume;
use crate::volumes::files::Credential;
use crate::volumes::files::PUBLISHED_FILE;
use crate::{ask, state};

/// However long `repair.interval` is, the small packs of this many commits are looked at.
const HEADS_PER_COLLECTION: u64 = 16;

/// What the owner has signed last. It is on disk before any peer sees it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Published {
    pub role: StoredRole,
    pub epoch: Epoch,
    /// On a node that is not the owner, this is the newest lease that it has seen.
    pub lease: Signed<Lease>,
    /// On a follower, this is the head that it shows.
    pub head: Option<Signed<Head>>,
    /// The generation of the commit that the head names.
    pub generation: u64,
    /// Others' heads that are to become snapshots.
    pub forks: Vec<Signed<Head>>,
    /// The head is a fork or a former writer's, and the peers have been seen to have all of it.
    pub fork_sent: bool,
    #[serde(skip)]
    pub shared: Option<SharedState>,
}

/// What a node remembers in addition of a volume that is shared.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SharedState {
    /// The newest that a lease has had for this node.
    pub invitation: Option<Invitation>,
    /// That of the newest of the owner's heads which was merged. An older one would take back the owner's decisions.
    pub owner_s_head: Option<Position>,
}

record_with_extension!(Published => "a volume's published state", shared);

impl Published {
    pub fn new(role: StoredRole, lease: Signed<Lease>, head: Option<Signed<Head>>) -> Self {
        let generation = head.as_ref().map_or(0, |head| head.origin.generation);
        Self { role, epoch: lease.epoch, lease, head, generation, forks: Vec::new(), fork_sent: false, shared: None }
    }

    /// Takes up what the lease has for this node, if the volume is shared.
    pub fn open_invitation(&mut self, key: &NodeKey) {
        if self.lease.sharing.is_some() {
            let (shared, new) = (self.shared.get_or_insert_default(), self.lease.invitation_for(key));
            // The secret is kept only by a node that has accepted the volume as its owner.
            shared.invitation = new.map(|new| Invitation { secret: None, ..new }).or(shared.invitation.take());
        }
    }

    pub fn invitation(&self) -> Option<&Invitation> {
        self.shared.as_ref()?.invitation.as_ref()
    }

    pub fn keyring(&self, credential: &Credential) -> Result<Keyring> {
        credential.keyring(Some(&self.lease), self.invitation())
    }

    /// What this node's heads and packs carry. An owner's need none.
    pub fn grant(&self) -> Option<Signed<Grant>> {
        self.invitation()?.grant.clone().filter(|grant| self.epoch == Epoch::of_writer(grant.writer))
    }
}

pub struct Publishing {
    published: Mutex<Arc<Published>>,
    saving: Mutex<()>,
    retired: AtomicBool,
    confirmed: Mutex<Confirmed>,
    /// The lease and the head that each peer is known to have.
    latest: Mutex<HashMap<NodeId, (Hash, Option<Hash>)>>,
}

impl Publishing {
    pub fn new(published: Published, confirmed: Confirmed) -> Self {
        let confirmed = Some(confirmed).filter(|confirmed| confirmed.epoch == Some(published.epoch));
        Self {
            published: Arc::new(published).into(),
            saving: Mutex::default(),
            retired: false.into(),
            confirmed: confirmed.unwrap_or_default().into(),
            latest: Mutex::default(),
        }
    }

    /// Takes effect at once, even if the disk fails. Says whether this node had the role `from` until now.
    pub fn change_role(&self, from: StoredRole, to: StoredRole) -> bool {
        let mut published = self.published.lock();
        let had_role = published.role == from;
        if had_role {
            Arc::make_mut(&mut published).role = to;
        }
        had_role
    }
}

impl LocalVolume {
    pub(crate) fn published(&self) -> Arc<Published> {
        self.publishing.published.lock().clone()
    }

    pub fn lease(&self) -> Signed<Lease> {
        self.published().lease.clone()
    }

    pub fn head(&self) -> Option<Signed<Head>> {
        self.published().head.clone()
    }

    /// The epoch in which this node signs.
    pub fn epoch(&self) -> Epoch {
        Epoch { owner: self.group.id, ..self.published().epoch }
    }

    /// The generation of the newest commit that has a head.
    pub fn published_generation(&self) -> Option<u64> {
        let published = self.published();
        published.head.as_ref().map(|_| published.generation)
    }

    pub(crate) fn publish(&self, edit: impl FnOnce(&mut Published)) -> Result<()> {
        let _saving = self.publishing.saving.lock();
        ensure!(!self.is_retired(), "{} has been removed from this node", self.name);
        let before = self.published();
        let mut published = (*before).clone();
        edit(&mut published);
        if published.lease != before.lease {
            published.open_invitation(&self.group.key);
        }
        state::save_mirrored(&self.dir.join(PUBLISHED_FILE), &published)?;
        // A key is on disk before anything is sealed with it.
        if published.lease.key_changes() != before.lease.key_changes() {
            self.volume.add_keys(&published.keyring(&self.credential)?);
        }
        let mut current = self.publishing.published.lock();
        // A role that was given up meanwhile stays so.
        let role = if current.role == before.role { published.role } else { current.role.clone() };
        *current = Arc::new(Published { role, ..published });
        drop(current);
        self.maintainer.stir();
        self.maintainer.changed();
        Ok(())
    }

    pub(crate) fn while_not_publishing<T>(&self, work: impl FnOnce() -> T) -> T {
        let _saving = self.publishing.saving.lock();
        work()
    }

    pub(crate) fn publish_or_warn(&self, edit: impl FnOnce(&mut Published)) {
        self.publish(edit).unwrap_or_else(|error| tracing::warn!("{}: {error:#}", self.name));
    }

    /// Whether the volume has been deleted from this node, or replaced. Its tasks then end.
    pub(crate) fn is_retired(&self) -> bool {
        self.publishing.retired.load(Ordering::Acquire)
    }

    /// Runs `last` on the final published state and, if it succeeds, signs nothing more.
    pub(crate) fn retire_after(&self, last: impl FnOnce(&Published) -> Result<()>) -> Result<()> {
        let _saving = self.publishing.saving.lock();
        last(&self.published())?;
        self.publishing.retired.store(true, Ordering::Release);
        self.collection_due.notify_one();
        Ok(())
    }

    /// Signs a head for a commit whose packs are all placed.
    pub(crate) fn sign_head(&self, commit: Commit) -> Result<()> {
        let progress = if self.volume.is_shared() { self.volume.progress_at(commit.root)? } else { 0 };
        self.publish(|published| {
            // Healing builds on the last head, and does not descend from a commit of the database that it replaced.
            if self.volumes.healer.is_running(self.maintainer.id) || self.volume.explains(commit.origin()) != Ok(true) {
                return;
            }
            // Freeing space on full peers may have deleted packs that an earlier commit needs.
            let is_current = self.volume.last_commit().is_ok_and(|last| last == Some((commit, true)));
            if self.relieving.holds_head() || !is_current {
                return;
            }
            let parent = published.head.take();
            let sequence =
                parent.as_ref().map_or(0, |parent| parent.sequence + 1).max(self.merging.next_sequence(published));
            (published.generation, published.fork_sent) = (commit.generation, false);
            published.head = Some(self.key.sign(Head {
                volume: self.maintainer.id,
                epoch: self.epoch(),
                sequence,
                parents: Vec::from_iter(parent.map(|parent| parent.hash())),
                root: commit.root,
                time: commit.time,
                origin: commit.origin(),
                fork: !published.role.writes(),
                fixed_code: self.fixed_code,
                shared: published.shared.as_ref().map(|_| SharedHead { grant: published.grant(), progress }),
            }));
            if sequence.is_multiple_of(HEADS_PER_COLLECTION) {
                self.collection_due.notify_one();
            }
        })
    }

    /// Signs a head that differs from the last one only by what frees space. It claims no later changes than that did.
    pub(crate) fn sign_trimmed_head(&self, last: &Head, root: ChunkId) -> Result<()> {
        self.publish(|published| {
            let may_sign = published.role.writes() && !self.volumes.healer.is_running(self.maintainer.id);

            if let Some(head) =
                published.head.as_mut().filter(|head| may_sign && (head.root, head.epoch) == (last.root, last.epoch))
            {
                let (sequence, parents) = (head.sequence + 1, vec![head.hash()]);
                *head = self.key.sign(Head { sequence, parents, root, ..(**head).clone() });
            }
        })?;
        if self.published().role == StoredRole::Writer {
            // A writer goes by the generation alone to tell who lacks its head, and that has not changed.
            self.edit_confirmed(BTreeMap::clear);
            self.maintainer.stir();
        }
        Ok(())
    }

    /// The generation of the newest head of this node's that a peer has accepted.
    pub(crate) fn generation_at(&self, peer: NodeId) -> Option<u64> {
        self.publishing.confirmed.lock().generations.get(&peer).copied()
    }

    /// The living peers that are known to have a head with all the changes up to `generation`.
    pub fn head_holders(&self, generation: u64) -> Vec<NodeId> {
        let mut holders = self.group.living_peers();
        holders.retain(|&peer| self.generation_at(peer) >= Some(generation));
        holders
    }

    /// How many peers must have a head whose packs have this many fragments. In a shared volume one of those may be here.
    pub(crate) fn head_holders_needed(&self, fragments: usize) -> usize {
        let is_holder = self.is_shared() && self.maintainer.ledger.digests(self.group.id).whole.count > 0;
        fragments - usize::from(is_holder && fragments > self.group.living_peers().len().max(1))
    }

    pub fn newest_head_holders(&self) -> Vec<NodeId> {
        self.published_generation().map_or_else(Vec::new, |generation| self.head_holders(generation))
    }

    pub(crate) fn edit_confirmed(&self, edit: impl FnOnce(&mut BTreeMap<NodeId, u64>)) {
        let mut confirmed = self.publishing.confirmed.lock();
        let before = confirmed.generations.clone();
        edit(&mut confirmed.generations);
        if confirmed.generations != before && !self.is_retired() {
            confirmed.epoch = Some(self.published().epoch);
            // Were this lost, the peers would only be asked again.
            let _ = self.maintainer.ledger.set_confirmed(&confirmed);
        }
    }

    fn confirm(&self, peer: NodeId, lease: Option<&Signed<Lease>>, head: Option<&Signed<Head>>) {
        self.publishing
            .latest
            .lock()
            .insert(peer, (lease.map(Signed::hash).unwrap_or_default(), head.map(Signed::hash)));
        let own = self.published();
        let is_ours = |head: &&Signed<Head>| match own.role {
            StoredRole::Owner => {
                let signed_here = || {
                    head.volume == self.maintainer.id
                        && self.volume.explains(head.origin) == Ok(true)
                        && head.is_valid()
                };
                let in_our_epoch = head.epoch == own.epoch && lease.is_some_and(|lease| lease.epoch == own.epoch);
                in_our_epoch && (own.head.as_ref() == Some(head) || signed_here())
            }
            StoredRole::Writer => {
                own.head.as_ref() == Some(head) && lease.is_some_and(|lease| lease.lists_writer(self.group.id))
            }
            _ => head.fork && own.head.as_ref() == Some(head),
        };
        let generation = head.filter(is_ours).map(|head| head.origin.generation);
        self.edit_confirmed(|generations| match generation {
            Some(generation) => drop(generations.insert(peer, generation)),
            None => drop(generations.remove(&peer)),
        });
    }

    /// Whether a peer gets the volume's heads. In a small group, every peer that offers space does.
    pub(crate) fn takes_part(&self, peer: NodeId) -> bool {
        let group = self.group;
        self.holds_or_stewards(peer)
            || self.published().lease.sharers().any(|node| node == peer)
            || (group.is_in_small_group() && group.members.offering_space().contains(&peer))
    }

    pub(crate) fn holds_or_stewards(&self, peer: NodeId) -> bool {
        self.published().lease.stewards.contains(&peer) || self.maintainer.ledger.digests(peer).whole.count > 0
    }

    /// Whether a peer has been seen, since this node started, to have the lease and the head that were signed last.
    pub(crate) fn has_latest(&self, peer: NodeId) -> bool {
        let (own, known) = (self.published(), self.publishing.latest.lock().get(&peer).copied());
        known.is_some_and(|(lease, head)| lease == own.lease.hash() && head == own.head.as_ref().map(Signed::hash))
    }

    pub(crate) fn has_latest_lease(&self, peer: NodeId) -> bool {
        self.publishing.latest.lock().get(&peer).is_some_and(|(lease, _)| *lease == self.published().lease.hash())
    }

    /// Whether a peer should have the newest lease and head, and is not known to. A fenced owner sends only its fork.
    pub fn is_behind(&self, peer: NodeId) -> bool {
        let own = self.published();
        let lacks_head = own.head.as_ref().is_some_and(|head| self.generation_at(peer) != Some(head.origin.generation));
        let behind = match own.role {
            StoredRole::Owner => lacks_head || !self.has_latest(peer),
            StoredRole::Fenced(_) => {
                lacks_head && !own.lease.deleted && own.head.as_ref().is_some_and(|head| head.fork)
            }
            StoredRole::Writer => lacks_head,
            StoredRole::Follower | StoredRole::FormerWriter(_) => false,
        };
        behind && peer != self.group.id && !self.is_retired() && self.takes_part(peer)
    }

    /// Sends a surveyed peer the newest lease and head, until it has them.
    pub async fn inform(&self, peer: NodeId) -> Result<(), AskError> {
        while self.is_behind(peer) {
            let Published { lease, head, .. } = &*self.published();
            ask!(self.group, peer, Request::Publish { lease: lease.clone(), head: head.clone() })?;
            self.confirm(peer, Some(lease), head.as_ref());
            self.maintainer.changed();
        }
        Ok(())
    }

    pub fn note_survey(&self, peer: NodeId, survey: &Survey, heads: &[Signed<Head>]) {
        self.heed(survey.lease.as_ref(), heads);
        self.note_last_heads(peer, heads);
        let fork =
            self.head().filter(|own| (own.fork || own.writer().is_some()) && survey.other_heads.contains(&own.hash()));
        self.confirm(peer, survey.lease.as_ref(), fork.as_ref().or(survey.head.as_ref()));
    }
}
