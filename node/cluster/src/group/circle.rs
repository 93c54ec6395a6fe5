//! A node's circle is the set of peers that it exchanges heartbeats with. In a large group, its size does not depend on
//! the size of the group.

use futures::StreamExt;
use p2pfs_policy::SMALL_GROUP;
use p2pfs_proto::identity::NodeId;

use super::Group;

impl Group {
    pub fn is_in_small_group(&self) -> bool {
        self.members.peers().len() <= SMALL_GROUP
    }

    /// In a small group this is every peer. In a large one it is the peers involved in this node's volumes, those whose
    /// offers it has, and its synchro-peers. The list is sorted.
    pub fn circle(&self) -> Vec<NodeId> {
        let deals_with = self.duties().watched_holders().into_iter().chain(self.offers.makers());
        p2pfs_policy::circle(&self.members.peers(), self.id, deals_with)
    }

    /// Pings the whole circle, for work that needs to know now who is online.
    pub async fn ping_circle(&'static self) {
        futures::stream::iter(self.circle()).for_each_concurrent(2 * SMALL_GROUP, |peer| self.ping_briefly(peer)).await;
    }

    /// Like [`Self::ping_circle`], for a command that reports on the peers: those that still hang count as offline.
    pub async fn find_who_answers(&'static self) {
        self.ping_circle().await;
        let hung = self.circle().into_iter().filter(|&peer| self.presence.contact(peer).stalled);
        hung.for_each(|peer| self.presence.note_silent(peer));
    }

    /// Pings the whole circle in the background.
    pub fn doubt_circle(&'static self) {
        self.circle().into_iter().for_each(|peer| self.doubt(peer));
    }
}
