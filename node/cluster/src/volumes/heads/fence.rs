//! What an owner does about leases and heads that it did not sign: it steps down and becomes read-only, or it keeps
//! them as snapshots.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Result, bail};
use p2pfs_proto::head::{Head, Lease};
use p2pfs_proto::identity::Signed;

use super::publish::Published;
use super::role::{Evidence, FenceCause, StoredRole, must_step_down};
use crate::text;
use crate::volumes::LocalVolume;
use crate::volumes::restore::fetch_metadata;
use crate::volumes::snapshots::timed_name;

/// Forks that wait to become snapshots. Surveys bring any others again.
const MAX_AWAITED: usize = 64;

impl LocalVolume {
    /// Why this node does not write the volume, if it does not.
    pub fn fenced(&self) -> Option<String> {
        let published = self.published();
        match &published.role {
            _ if self.is_retired() => Some("it has been removed from this node".into()),
            StoredRole::Owner | StoredRole::Writer => None,
            // The volume may have changed hands again since this node stepped down.
            StoredRole::Fenced(_) if published.lease.epoch > published.epoch && !published.lease.deleted => {
                Some(self.describe_fence(&FenceCause::RestoredOn(published.lease.epoch.owner)))
            }
            StoredRole::Fenced(cause) | StoredRole::FormerWriter(cause) => Some(self.describe_fence(cause)),
            StoredRole::Follower if self.is_guest() => Some("it is shared with this node only for reading".into()),
            StoredRole::Follower => Some("this node only follows it".into()),
        }
    }

    /// Whether this node owns the volume, and is not fenced.
    pub fn is_owner(&self) -> bool {
        self.published().role == StoredRole::Owner && !self.is_retired()
    }

    pub(crate) fn ensure_owner(&self) -> Result<()> {
        self.ensure_working()?;
        let owner = self.group.members.name(self.lease().epoch.owner);
        anyhow::ensure!(self.is_owner(), "only the owner of {} can do this; do it on {owner}", self.name);
        Ok(())
    }

    /// Whether leaving the group would cut this node off from a volume of its own, or from sending its last changes.
    pub fn needs_group(&self) -> bool {
        self.fenced().is_none() || !self.is_idle()
    }

    fn describe_fence(&self, cause: &FenceCause) -> String {
        cause.describe(|node| self.group.members.name(node))
    }

    pub(crate) fn ensure_working(&self) -> Result<()> {
        match self.fenced() {
            Some(cause) if self.lease().epoch.owner == self.group.id => {
                bail!("{} is read-only here, because {cause}; see `p2pfs status`", self.name)
            }
            Some(cause) => bail!("{} is read-only here, because {cause}; do this on its owner", self.name),
            None => Ok(()),
        }
    }

    /// Reacts to the lease and the heads that a peer has for the volume.
    pub fn heed(&self, lease: Option<&Signed<Lease>>, heads: &[Signed<Head>]) {
        let (id, own) = (self.maintainer.id, self.published());
        let lease =
            lease.filter(|lease| lease.volume == id && lease.position() > own.lease.position() && lease.is_valid());
        let heads = heads.iter().filter(|head| head.volume == id && Some(*head) != own.head.as_ref());
        if own.role == StoredRole::Owner {
            self.heed_as_owner(&own, lease, heads.clone().filter(|head| head.writer().is_none()));
        }
        // An older copy that has missed only leases has missed no data. It continues from the newer lease's sequence
        // number.
        if let Some(newer) = lease {
            self.publish_or_warn(|published| {
                if newer.position() > published.lease.position() {
                    published.lease = newer.clone();
                }
            });
        }
        self.stop_writing_if_unlisted();
        match self.published().role {
            StoredRole::Owner | StoredRole::Writer => heads.for_each(|head| self.offer_for_merging(head)),
            StoredRole::Follower => heads.for_each(|head| self.offer_for_following(head)),
            StoredRole::Fenced(_) | StoredRole::FormerWriter(_) => {}
        }
    }

    fn heed_as_owner<'a>(
        &self,
        own: &Published,
        lease: Option<&Signed<Lease>>,
        heads: impl Iterator<Item = &'a Signed<Head>> + Clone,
    ) {
        let rank = |head: &Signed<Head>| (head.position(), head.hash());
        let is_newer = |head: &&Signed<Head>| {
            let ahead = Some(rank(head)) > own.head.as_ref().map(rank);
            !head.fork && head.epoch >= own.epoch && (ahead || self.has_missed(head))
        };
        let newest = heads.clone().filter(is_newer).filter(|head| head.is_valid()).max_by_key(|head| rank(head));
        let evidence = Evidence {
            lease_epoch: lease.map(|lease| lease.epoch),
            deleted: lease.is_some_and(|lease| lease.deleted),
            head_epoch: newest.map(|head| head.epoch),
        };
        match (must_step_down(own.epoch, evidence), lease) {
            (Some(FenceCause::RestoredOn(_)), Some(lease))
                if lease.epoch > own.epoch && lease.lists_writer(self.group.id) =>
            {
                self.become_writer(lease)
            }
            (Some(cause), _) => self.fence(cause, lease),
            (None, _) => heads.for_each(|head| self.note_fork(head)),
        }
    }

    /// Whether this state directory is an old copy, however many heads it has signed since. A head from after this
    /// process started belongs to a clone.
    fn has_missed(&self, head: &Head) -> bool {
        let awaited = self.forks().iter().any(|fork| fork.origin.writer == head.origin.writer);
        head.time < self.opened && !awaited && self.volume.explains(head.origin) == Ok(false)
    }

    /// Fences a volume whose own files show that it must not be written.
    pub fn fence_if_unfit(&self) {
        let published = self.published();
        if !published.role.writes() {
            self.volume.make_read_only();
        } else if self.group.clones.is_aside() {
            self.fence(FenceCause::Cloned, None);
        } else if published.epoch.owner != self.group.id {
            self.fence(FenceCause::NewIdentity, None);
        }
    }

    /// Turns read-only. Whatever the new owner may lack goes to the peers as a fork.
    fn fence(&self, cause: FenceCause, newer: Option<&Signed<Lease>>) {
        self.volume.make_read_only();
        if !self.publishing.change_role(StoredRole::Owner, StoredRole::Fenced(cause.clone())) {
            return self.stop_writing(cause);
        }
        tracing::error!("{} is now read-only: {}", self.name, self.describe_fence(&cause));
        self.edit_confirmed(|generations| generations.clear());
        self.volume.flush_all().unwrap_or_else(|error| tracing::warn!("{}: {error}", self.name));
        let backlog = self.volume.backlog();
        self.publish_or_warn(|published| {
            // A database that lost the end of its WAL reuses generation numbers.
            published.generation =
                published.generation.min(backlog.chores_generation.saturating_sub(backlog.uncommitted.into()));
            if let Some(head) =
                published.head.as_mut().filter(|head| newer.is_none_or(|newer| newer.base != Some(head.origin)))
            {
                *head = self.key.sign(Head { fork: true, ..(**head).clone() });
            }
        });
        // A copy of the running machine has the same writer id, and would take this node's heads for its own.
        let has_clone = newer.is_none_or(|newer| newer.epoch == self.epoch())
            && self.head().is_some_and(|head| self.volume.is_writer_of(head.origin));
        self.collection_due.notify_one();
        self.volume.renew_writer(has_clone).unwrap_or_else(|error| tracing::warn!("{}: {error}", self.name));
    }

    /// The name of the snapshot that a head becomes, which both of its owners can tell.
    pub(crate) fn fork_name(&self, fork: &Head) -> String {
        let name = self.group.members.given_name(fork.epoch.owner);
        let safe: String = name.chars().filter(|c| c.is_ascii_alphanumeric() || "-_.".contains(*c)).take(32).collect();
        timed_name(&format!("fork-{safe}-"), fork.time)
    }

    /// The heads that are to become snapshots.
    pub(crate) fn forks(&self) -> Vec<Signed<Head>> {
        self.published().forks.clone()
    }

    pub(crate) fn note_fork(&self, head: &Signed<Head>) {
        let covers =
            |a: &Head, b: &Head| a.origin.writer == b.origin.writer && a.origin.generation >= b.origin.generation;
        let forks = self.forks();
        let known = forks.len() >= MAX_AWAITED || forks.iter().any(|fork| covers(fork, head));
        if !known && self.volume.explains(head.origin) == Ok(false) && head.is_valid() {
            self.publish_or_warn(|published| {
                published.forks.retain(|fork| !covers(head, fork));
                published.forks.push(head.clone());
                // The newest may descend from the others, which then need no snapshot of their own.
                published.forks.sort_by_key(|fork| std::cmp::Reverse(fork.time));
            });
            self.collection_due.notify_one();
            self.merging.wake();
        }
    }

    pub(crate) fn describe_awaited_fork(&self, fork: &Head) -> String {
        let (writer, time) = (self.group.members.name(fork.epoch.owner), text::moment(fork.time));
        format!(
            "changes that {writer} made up to {time} become a snapshot once enough peers are on \
             (`p2pfs snapshot delete {} {}` gives them up)",
            self.name,
            self.fork_name(fork)
        )
    }

    /// Makes snapshots of the forks that can be read now, and looks for what snapshots still lack.
    pub(crate) fn adopt_forks(self: &Arc<Self>) -> Result<()> {
        let (maintainer, mut forks) = (&self.maintainer, self.forks());
        forks.retain(|fork| self.is_owner() && !self.is_merged_and_not_kept(fork));
        if forks.is_empty() && self.volume.backlog().lost_chunks == 0 && !self.volume.has_unread_trees()? {
            return Ok(());
        }
        self.group.runtime.block_on(async {
            maintainer.survey_all(false).await;
            fetch_metadata(maintainer, &self.volume, &mut HashSet::new(), |_, _| Ok(())).await
        })?;
        for fork in forks {
            if !self.volume.explains(fork.origin)? {
                match self.volume.adopt_fork(&self.fork_name(&fork), fork.state()) {
                    Ok(name) => {
                        tracing::warn!("{}: changes that another copy made are kept as the snapshot {name}", self.name)
                    }
                    Err(p2pfs_fs::Error::Unreachable(_)) => continue,
                    Err(error) => return Err(error.into()),
                }
                self.volume.sync()?;
                self.snapshots_changed();
            }
            self.publish(|published| published.forks.retain(|awaited| *awaited != fork))?;
        }
        Ok(())
    }

    /// Gives up on the fork that would have got this name, and says whether there was one.
    pub(crate) fn dismiss_fork(&self, name: &str) -> Result<bool> {
        let Some(fork) = self.forks().into_iter().find(|fork| self.fork_name(fork) == name) else { return Ok(false) };
        self.volume.dismiss_fork(fork.origin)?;
        self.publish(|published| published.forks.retain(|awaited| *awaited != fork)).map(|()| true)
    }
}
