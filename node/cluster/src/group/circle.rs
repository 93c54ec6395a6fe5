//! The peers that this node stays in touch with. In a large group their number does not depend on the group's size.

use futures::StreamExt;
use p2pfs_policy::SMALL_GROUP;
use p2pfs_proto::identity::NodeId;

use super::Group;

impl Group {
    pub fn is_in_small_group(&self) -> bool {
        self.members.peers().len() <= SMALL_GROUP
    }

    /// All of a small group. Otherwise those with a part in its volumes, those whose offers it has, and its
    /// synchro-peers. Sorted.
    pub fn circle(&self) -> Vec<NodeId> {
        let deals_with = self.duties().watched_holders().into_iter().chain(self.offers.makers());
        p2pfs_policy::circle(&self.members.peers(), self.id, deals_with)
    }

    /// For work that needs to know now who is online.
    pub async fn ping_circle(&'static self) {
        futures::stream::iter(self.circle()).for_each_concurrent(2 * SMALL_GROUP, |peer| self.ping(peer)).await;
    }

    /// The same in the background.
    pub fn doubt_circle(&'static self) {
        self.circle().into_iter().for_each(|peer| self.doubt(peer));
    }
}
