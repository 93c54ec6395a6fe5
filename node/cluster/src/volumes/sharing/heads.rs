//! Which of the heads that a writer hears of are to be merged.

use std::sync::atomic::Ordering;

use p2pfs_proto::head::Head;
use p2pfs_proto::identity::{NodeId, Signed};
use p2pfs_proto::sharing::Access;
use p2pfs_proto::wire::Request;

use super::Merging;
use crate::ask;
use crate::volumes::LocalVolume;
use crate::volumes::heads::publish::Published;
use crate::volumes::heads::role::StoredRole;

impl Merging {
    /// The least sequence number of a writer's next head. Holders rank its heads by that alone.
    pub(crate) fn next_sequence(&self, own: &Published) -> u64 {
        if own.role == StoredRole::Writer { self.next_sequence.load(Ordering::Acquire) } else { 0 }
    }
}

/// Whether a head is one that this node should have merged, by its newest lease.
fn is_wanted(own: &Published, head: &Head) -> bool {
    let is_wanted = match head.writer() {
        // The other writers get the last changes of one that is leaving from the owner.
        Some(writer) if own.lease.access_of(writer) == Some(Access::Leaving) => own.role == StoredRole::Owner,
        Some(writer) => own.lease.lists_writer(writer),
        None => {
            let merged = own.shared.as_ref().and_then(|shared| shared.owner_s_head);
            own.role == StoredRole::Writer && head.epoch == own.lease.epoch && Some(head.position()) >= merged
        }
    };
    is_wanted && !head.fork && head.progress() > 0
}

impl LocalVolume {
    pub(crate) fn offer_for_merging(&self, head: &Signed<Head>) {
        let own = self.published();
        if head.writer() == Some(self.group.id) && own.role == StoredRole::Writer {
            // This machine has been set up again, or put back from a backup, if it does not descend from the head.
            if head.is_valid() {
                self.merging.next_sequence.fetch_max(head.sequence.saturating_add(1), Ordering::AcqRel);
                self.note_fork(head);
            }
        } else if head.writer().is_none_or(|writer| own.lease.lists_writer(writer)) {
            self.keep_if_newest(&own, head);
        }
    }

    /// Takes the heads of writers that are leaving from a holder's list. What such a writer says itself does not count.
    pub(crate) fn note_last_heads(&self, holder: NodeId, heads: &[Signed<Head>]) {
        let own = self.published();
        let is_leaving = |writer| {
            own.lease.access_of(writer) == Some(Access::Leaving) && (writer != holder || holder == self.group.id)
        };
        let last =
            heads.iter().filter(|head| head.volume == self.maintainer.id && head.writer().is_some_and(is_leaving));
        last.for_each(|head| self.keep_if_newest(&own, head));
    }

    fn keep_if_newest(&self, own: &Published, head: &Signed<Head>) {
        let is_newer = |known: &Signed<Head>| {
            !is_wanted(own, known) || (head.position(), head.hash()) > (known.position(), known.hash())
        };
        let mut newest = self.merging.newest.lock();
        if is_wanted(own, head) && newest.get(&head.epoch.owner).is_none_or(is_newer) && head.is_valid() {
            newest.retain(|_, known| is_wanted(own, known));
            newest.insert(head.epoch.owner, head.clone());
            self.merging.wake();
        }
    }

    /// The newest head of each other machine that writes the volume, the owner's first.
    pub(super) fn newest_heads(&self) -> Vec<Signed<Head>> {
        let own = self.published();
        let mut heads: Vec<_> =
            self.merging.newest.lock().values().filter(|head| is_wanted(&own, head)).cloned().collect();
        heads.sort_by_key(|head| std::cmp::Reverse((head.writer().is_none(), head.progress())));
        heads
    }

    /// A restore starts from a head of the owner's. A holder that has joined since that was sent has none yet.
    pub(crate) async fn pass_on_owner_s_head(&self) {
        let Some(head) = self.newest_heads().into_iter().find(|head| head.writer().is_none()) else { return };
        let mut holders = self.newest_head_holders();
        holders.retain(|&peer| peer != head.epoch.owner && self.group.presence.is_online(peer));
        // One that refuses has a newer one.
        let tell = async |peer| {
            drop(ask!(self.group, peer, Request::Publish { lease: self.lease(), head: Some(head.clone()) }))
        };
        let told = futures::future::join_all(holders.into_iter().map(tell));
        let _ = tokio::time::timeout(self.group.settings().answer_timeout(), told).await;
    }

    pub(super) fn has_merged(&self, head: &Head) -> bool {
        self.volume.last_merged(&head.epoch.owner.0).is_ok_and(|last| last.is_some_and(|(root, _)| root == head.root))
            || self.merging.outdated.lock().contains(&head.root)
    }

    /// Whether a head that this node's history lacks is merged, where any other becomes a snapshot. It is a writer's
    /// own, or that of an owner which has moved the volume here.
    pub(crate) fn is_merged_and_not_kept(&self, fork: &Head) -> bool {
        let own = self.published();
        fork.progress() > 0 && !fork.fork && fork.epoch < own.lease.epoch && own.lease.lists_writer(fork.epoch.owner)
    }

    /// The heads that wait to be merged.
    pub(super) fn unmerged_heads(&self) -> Vec<Signed<Head>> {
        let mut heads = self.newest_heads();
        heads.retain(|head| !self.has_merged(head));
        let mut forks = self.forks();
        forks.retain(|fork| self.is_merged_and_not_kept(fork) && !self.merging.outdated.lock().contains(&fork.root));
        forks.sort_by_key(|fork| std::cmp::Reverse(fork.position()));
        [heads, forks].concat()
    }
}
