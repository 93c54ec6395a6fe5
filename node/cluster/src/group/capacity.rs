//! Which peers can be counted on for space, and how safe a code would be among them.

use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::{Code, Dispersal, Hazard, Planner};
use p2pfs_proto::identity::NodeId;

use super::Group;
use crate::members::presence::PRESUMED_GONE;
use crate::store::fragments::MAX_FRONT;

impl Group {
    /// The peers that offer space and are not presumed gone.
    pub fn living_peers(&self) -> Vec<NodeId> {
        let mut peers = self.members.offering_space();
        peers.retain(|&peer| peer != self.id && self.presence.standing(peer).gone < PRESUMED_GONE);
        peers
    }

    /// The living peers that can take a fragment of a full pack. One that is offline is taken to have room.
    pub fn peers_with_room(&self) -> Vec<NodeId> {
        let mut peers = self.living_peers();
        peers.retain(|&peer| {
            let contact = self.presence.contact(peer);
            !contact.online || contact.free >= (PACK_SIZE / 4) as u64
        });
        peers
    }

    /// The living peers that had no room for a fragment of this length when they were last heard.
    pub fn full_peers(&self, fragment_len: usize) -> Vec<NodeId> {
        let mut peers = self.living_peers();
        peers.retain(|&peer| {
            let contact = self.presence.contact(peer);
            contact.held.is_some() && !contact.disk_away && contact.free < (fragment_len + MAX_FRONT) as u64
        });
        peers
    }

    pub fn has_a_full_peer(&self) -> bool {
        !self.full_peers(PACK_SIZE).is_empty()
    }

    /// Returns the planner for a small volume on `peers` peers, which are spread over these `sites`.
    pub fn planner(&self, peers: usize, sites: Dispersal) -> Planner {
        let settings = self.settings();
        Planner {
            hazard: Hazard { churn: self.presence.churn(), peers, interval: settings.repair_interval.as_secs_f64() },
            sites,
            packs: 0,
            target: settings.target,
            loss_target: settings.loss_target,
        }
    }

    /// The yearly probability of loss for a volume that is kept at this code on `peers` peers.
    pub fn loss_of_code(&self, code: Code, peers: usize) -> f64 {
        let planner = self.planner(peers, Dispersal::default());
        planner.loss_per_year(code, &planner.upkeep(self.settings().repair_policy, code.data))
    }
}
