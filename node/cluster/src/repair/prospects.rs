//! Which peers a maintainer deals with. In a large group that is a bounded few, and not every member that is online.

use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::{SAMPLE, SMALL_GROUP};
use p2pfs_proto::identity::NodeId;
use rand::seq::IndexedRandom;

use super::maintainer::Maintainer;
use crate::env;

/// With this many holders on and with room, a volume looks no further. Else it would spread over the whole group in
/// time, and its maintainers would have to follow every member.
const ENOUGH_HOLDERS: usize = 2 * SMALL_GROUP;
/// Other holders that the owner surveys each round, so that it finds in the end what no ledger has.
const STRAYS_PER_ROUND: usize = 2;

impl Maintainer {
    /// The holders that fragments may go to, on or off: the volume's holders, and the makers of the offers that
    /// this node has. In a small group the density is 1, so that is all of them. Sorted.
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

    /// Whether a peer's proposal may be weighed. Anyone may hear a complaint, so this too could spread a volume thin.
    pub fn welcomes(&self, peer: NodeId) -> bool {
        self.ledger.digests(peer).whole.count > 0 || !self.has_enough_holders()
    }

    /// Whether it places fragments, and the peers that it knows to have room are too few for that.
    pub fn lacks_prospects(&self) -> bool {
        let fixed = self.local_copy().and_then(|local| local.fixed_code()).map_or(0, |code| code.fragments);
        self.authority().is_some() && self.candidates(PACK_SIZE / 4).len() <= fixed.max(SAMPLE as usize / 2)
    }

    /// The holders to survey, besides the holders and the owner. A restore, and a maintainer that cannot find some
    /// data, must ask them all.
    pub(super) fn worth_surveying(&self) -> Vec<NodeId> {
        let group = self.group;
        let restoring = self.local_copy().is_none() && self.maintainers.volumes().is_arriving(self.id);
        let lost = || self.local_copy().is_some_and(|local| local.volume().backlog().lost_chunks > 0);
        if group.is_in_small_group() || restoring || self.reader.is_waiting() || lost() {
            return group.members.offering_space();
        }
        self.prospects().into_iter().chain(self.lease().into_iter().flat_map(|lease| lease.stewards.clone())).collect()
    }

    /// A few holders that are online and have not been surveyed.
    pub(super) fn strays(&self) -> Vec<NodeId> {
        let mut strays = if self.working_owner().is_some() { self.group.members.offering_space() } else { Vec::new() };
        strays.retain(|&peer| self.group.presence.is_online(peer) && !self.is_surveyed(peer));
        strays.sample(&mut env::rng(), STRAYS_PER_ROUND).copied().collect()
    }
}
