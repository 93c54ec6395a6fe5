//! Which peers a maintainer deals with. In a large group that is a bounded number, and not every online member.

use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::{SAMPLE, SMALL_GROUP};
use p2pfs_proto::identity::NodeId;
use rand::seq::IndexedRandom;

use super::maintainer::Maintainer;
use crate::env;

/// A volume with this many online holders that have room uses no further peers. Otherwise it would spread over the
/// whole group in time, and its maintainers would have to track every member.
const ENOUGH_HOLDERS: usize = 2 * SMALL_GROUP;
/// In each round the owner also reconciles with this many other peers, so that it eventually finds fragments that no
/// ledger lists.
const STRAYS_PER_ROUND: usize = 2;

impl Maintainer {
    /// The peers that fragments may go to, online or not: the volume's holders, and the peers whose offers this node
    /// has. In a small group that is every peer with space. The list is sorted.
    pub fn prospects(&self) -> Vec<NodeId> {
        let (group, mut prospects) = (self.group, self.group.members.offering_space());
        if !group.is_in_small_group() {
            let mut known: Vec<NodeId> = self.ledger.holders().into_iter().map(|(holder, _)| holder).collect();
            if !self.has_enough_holders() {
                known.extend(group.offers.makers());
            }
            known.push(group.id);
            known.sort_unstable();
            prospects.retain(|peer| known.binary_search(peer).is_ok());
        }
        prospects
    }

    fn has_enough_holders(&self) -> bool {
        let contacts = self.ledger.holders().into_iter().map(|(holder, _)| self.group.presence.contact(holder));
        contacts.filter(|contact| contact.online && contact.free > PACK_SIZE as u64).count() >= ENOUGH_HOLDERS
    }

    /// Whether a peer's proposal may be considered. Any peer may hear a complaint, so proposals too could spread a
    /// volume over the whole group.
    pub fn welcomes(&self, peer: NodeId) -> bool {
        self.ledger.digests(peer).whole.count > 0 || !self.has_enough_holders()
    }

    /// Whether it places fragments, and the peers that it knows to have room are too few for that.
    pub fn lacks_prospects(&self) -> bool {
        let fixed = self.local_copy().and_then(|local| local.fixed_code()).map_or(0, |code| code.fragments);
        self.authority().is_some() && self.candidates(PACK_SIZE / 4).len() <= fixed.max(SAMPLE as usize / 2)
    }

    /// The peers to reconcile with, besides the holders and the owner. A restore must ask every peer with space, and so
    /// must a maintainer that cannot find some data.
    pub(super) fn worth_surveying(&self) -> Vec<NodeId> {
        let group = self.group;
        let restoring = self.local_copy().is_none() && self.maintainers.volumes().is_arriving(self.id);
        let lost = || self.local_copy().is_some_and(|local| local.volume().backlog().lost_chunks > 0);
        if group.is_in_small_group() || restoring || self.reader.is_waiting() || lost() {
            return group.members.offering_space();
        }
        self.prospects().into_iter().chain(self.lease().into_iter().flat_map(|lease| lease.stewards.clone())).collect()
    }

    /// Picks a few online peers with space that have not been reconciled with.
    pub(super) fn strays(&self) -> Vec<NodeId> {
        let mut strays = if self.working_owner().is_some() { self.group.members.offering_space() } else { Vec::new() };
        strays.retain(|&peer| self.group.presence.is_online(peer) && !self.is_surveyed(peer));
        strays.sample(&mut env::rng(), STRAYS_PER_ROUND).copied().collect()
    }
}
