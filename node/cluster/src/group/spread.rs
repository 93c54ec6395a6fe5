//! Keeping the member list the same on every node, and acting on its changes.

use std::sync::atomic::Ordering;

use anyhow::Result;
use p2pfs_fs::record::Record;
use p2pfs_proto::descriptor::Descriptor;
use p2pfs_proto::identity::{Hash, NodeId, Signed, Statement};
use p2pfs_proto::membership::{MAX_MEMBERS, Member, Removal};
use p2pfs_proto::wire::{Reply, Request};

use super::Group;
use crate::ask;
use crate::env::blocking;
use crate::members::list::PAGE_WEIGHT;
use crate::rpc::LAST_WORDS;

/// Bounds the pages that a member can make us ask for. The longest list fits.
const MAX_PAGES: usize = 48;

impl Group {
    /// Fetches a peer's member list in the background if its hash differs from this node's.
    pub(super) fn compare_lists(&'static self, peer: NodeId, theirs: Hash) {
        let busy = || self.is_pulling_from(peer);
        // Each distinct list is fetched once. Otherwise two lists that cannot converge would be fetched for ever.
        if theirs != self.members.hash() && !busy() && self.lists_seen.lock().insert(peer, theirs) != Some(theirs) {
            tokio::spawn(self.pull_members(peer, Some(theirs)));
        }
    }

    pub(super) fn is_pulling_from(&self, peer: NodeId) -> bool {
        self.rpc.quotas.of(peer).pulling.try_lock().is_err()
    }

    /// Fetches and merges a peer's member list, and returns whether that succeeded. It sends nothing if this node's
    /// hash has become `theirs` in the meantime.
    pub(super) async fn pull_members(&'static self, peer: NodeId, theirs: Option<Hash>) -> bool {
        let quota = self.rpc.quotas.of(peer);
        let _pulling = quota.pulling.lock().await;
        if theirs == Some(self.members.hash()) || !self.members.contains(peer) {
            return true;
        }
        let (outline, mut news) = (self.members.outline(), Vec::<Member>::new());
        // All pages are merged at once, since a record may depend on one in a later page.
        for _ in 0..MAX_PAGES {
            let request = Request::Members { outline: outline.clone(), after: news.last().map(|it| it.admission.node) };
            let Ok(page) = ask!(self, peer, request, Reply::Members(page) => page) else { return false };
            let weight: usize = page.iter().map(Member::weight).sum();
            news.extend(page.into_iter().filter(|member| member.descriptor.is_sound()));
            if weight < PAGE_WEIGHT || news.len() > MAX_MEMBERS {
                break;
            }
        }
        blocking(move || self.take_members(news)).await.inspect_err(|error| tracing::warn!("{error:#}")).is_ok()
    }

    /// Says whether the list has changed.
    pub(super) fn take_members(&'static self, news: Vec<Member>) -> Result<bool> {
        Ok(self.take_or_warn(Ok(self.members.merge(news)?)))
    }

    fn take_or_warn(&'static self, merged: Result<bool>) -> bool {
        let changed = merged.inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or(false);
        if changed {
            self.members_changed();
        }
        changed
    }

    pub fn take_descriptor(&'static self, descriptor: Signed<Descriptor>) {
        let (node, wanted) = (descriptor.node, self.members.is_news(&descriptor));
        let Some(permit) = self.unverified.try_acquire().ok().filter(|_| wanted && self.members.contains(node)) else {
            return;
        };
        tokio::task::spawn_blocking(move || {
            let lost = !self.presence.is_online(node) && self.members.ways(node) != descriptor.ways;
            if self.take_or_warn(self.members.merge_descriptor(descriptor)) && lost {
                tracing::info!("Kademlia has a new address of {}", self.members.name(node));
            }
            drop(permit);
        });
    }

    /// Tells the group of a member's record as it is now.
    pub(super) fn announce(&self, node: NodeId) {
        self.members.record(node).into_iter().for_each(|record| self.rpc.transport.announce(record.encode()));
    }

    /// Merges a broadcast member record, and calls `judged` with whether it is the current one and should be passed on.
    pub fn take_news(&'static self, news: Vec<u8>, judged: impl FnOnce(bool) + Send + 'static) {
        let (Ok(permit), Ok(record)) = (self.unverified.try_acquire(), Member::decode(&news)) else {
            return judged(false);
        };
        tokio::task::spawn_blocking(move || {
            let changed = self.take_or_warn(self.members.merge(vec![record.clone()]));
            // A heartbeat may have brought it a moment before.
            judged(changed || self.members.record(record.admission.node) == Some(record));
            drop(permit);
        });
    }

    pub async fn take_removal(&'static self, removal: Signed<Removal>) {
        let is_own = removal.node == self.id && removal.is_valid();
        blocking(move || self.take_or_warn(self.members.merge_removal(removal))).await;
        self.shown_removal.store(is_own && self.members.contains(self.id), Ordering::Release);
    }

    /// The former members that still hold fragments listed in one of this node's ledgers. They are only read from.
    pub(super) fn former_holders(&self) -> Vec<NodeId> {
        let holders = self.duties().listed_holders().into_iter();
        holders
            .filter(|&holder| holder != self.id && self.members.knows(holder) && !self.members.contains(holder))
            .collect()
    }

    /// Gives presence the current peers and former holders, and returns those that are new to it.
    pub(super) fn watch_peers(&self) -> Vec<NodeId> {
        let former = self.former_holders();
        let _watching = self.watching.lock();
        let mut watched = [self.members.peers(), former].concat();
        watched.sort_unstable();
        watched.dedup();
        self.presence.set_peers(&watched)
    }

    pub fn members_changed(&'static self) {
        let (new, circle) = (self.watch_peers(), self.circle());
        self.store.set_closed(!self.members.is_staying(self.id) || self.clones.is_aside());
        if !self.members.contains(self.id) {
            self.members.peers().into_iter().for_each(|peer| self.presence.note_silent(peer));
        }
        let has_moved =
            |peer| !self.presence.is_online(peer) && !self.rpc.transport.has_tried(peer, &self.members.ways(peer));
        circle.into_iter().filter(|&peer| new.contains(&peer) || has_moved(peer)).for_each(|peer| self.doubt(peer));
        self.presence.changes.send_replace(());
        self.duties().members_changed();
        // Closing a removed peer's links also ends its Kademlia and relay streams.
        for link in self.rpc.links.all() {
            let out = self.members.knows(link.peer) && !self.members.contains(link.peer);
            if out && link.was_member.swap(false, Ordering::AcqRel) {
                self.runtime.spawn(async move {
                    // A peer that has just left waits for the answer that says so.
                    tokio::time::sleep(LAST_WORDS).await;
                    link.close().await;
                });
            } else if self.members.contains(link.peer) {
                link.was_member.store(true, Ordering::Release);
            }
        }
    }
}
