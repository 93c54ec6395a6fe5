//! Holders that are leaving or were removed: their fragments are read, but replaced as if they were gone.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use p2pfs_fs::PackId;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::{Handover, Refusal};

use super::estimate::Estimates;
use super::maintainer::{Authority, Maintainer};
use crate::env::blocking;
use crate::ledger::contracts::{ContractState, Holding, Pack, distinct};

const MAX_REMEMBERED: usize = 4096;

#[derive(Clone, Copy)]
enum Stage {
    Done,
    Moving,
    Stranded,
    Thinned,
}

impl Estimates {
    /// The holdings that count and are there to stay.
    pub fn lasting(&self, pack: &Pack, worst: ContractState) -> Vec<Holding> {
        let mut holdings = self.counted(pack, worst);
        holdings.retain(|holding| self.group.members.is_staying(holding.holder));
        holdings
    }
}

impl Maintainer {
    pub fn has_departing_holder(&self) -> bool {
        self.ledger.holders().into_iter().any(|(holder, _)| !self.group.members.is_staying(holder))
    }

    /// Whether so many members have departed that the pack can never again have the least n that it may fall back to.
    pub fn is_wider_than_group(&self, id: PackId, pack: &Pack) -> bool {
        let mut able = self.group.members.offering_space();
        able.extend(pack.holdings.iter().map(|held| held.holder).filter(|&holder| self.group.members.contains(holder)));
        let able = able.into_iter().filter(|&peer| peer != self.group.id).collect::<HashSet<_>>().len();
        let least = |written| p2pfs_policy::fewer_fragments(pack.code, written, 0, 0.0, 0.5);
        able < pack.code.fragments && self.ledger.header(id).is_ok_and(|header| able < least(header.code.fragments))
    }

    /// How far a leaving holder's fragments have been replaced. Only the maintainer whose turn it is can say.
    pub async fn handover(self: Arc<Self>, holder: NodeId) -> Result<Handover, Refusal> {
        let authority = self.authority().ok_or(Refusal::Missing)?;
        if self.group.members.is_staying(holder) {
            return Ok(Handover { moving: 1, ..Handover::default() });
        }
        if authority.as_owner().is_none() {
            // The owner may have placed packs since the last survey, also on a leaver that the ledger does not list.
            self.survey_all(false).await;
        }
        if !self.bring_up_to_date(holder, true, false).await {
            return Ok(Handover { moving: 1, ..Handover::default() });
        }
        blocking(move || self.count_stages(holder)).await
    }

    fn count_stages(&self, holder: NodeId) -> Result<Handover, Refusal> {
        let authority = self.authority().ok_or(Refusal::Missing)?;
        let mut handover = Handover::default();
        self.stir();
        if self.group.members.is_staying(holder) || !self.is_surveyed(holder) {
            return Ok(Handover { moving: 1, ..handover });
        }
        let (mut estimates, mut stages) = (self.estimates(), HashMap::new());
        for (id, pack) in self.ledger.packs().filter(|(_, pack)| pack.holding(holder).is_some()) {
            if stages.len() >= MAX_REMEMBERED {
                stages.clear();
            }
            let stage = match authority.as_owner() {
                Some(local) if local.volume().is_pending(id) == Ok(true) => Stage::Moving,
                Some(local) if !local.maintains(id) => Stage::Done,
                _ => *stages.entry(pack).or_insert_with_key(|pack| self.stage(id, pack, &authority, &mut estimates)),
            };
            match stage {
                Stage::Done => {}
                Stage::Moving => handover.moving += 1,
                Stage::Stranded => handover.stranded += 1,
                Stage::Thinned => handover.thinned += 1,
            }
        }
        Ok(handover)
    }

    fn stage(&self, id: PackId, pack: &Pack, authority: &Authority, estimates: &mut Estimates) -> Stage {
        let (local, code) = (authority.as_owner(), pack.code);
        let lasting = estimates.lasting(pack, ContractState::Unchecked);
        let remaining = p2pfs_policy::Estimate::of(code.data, &estimates.holders(&lasting)).remaining;
        let at_hand = distinct(lasting.iter().filter(|it| self.is_surveyed(it.holder)).map(|it| it.index));
        let owner = authority.lease().epoch.owner;
        let all_heard = || self.living_prospects().into_iter().all(|peer| self.is_surveyed(peer));
        // A steward cannot tell the remains of an abandoned upload from a pack.
        let scraps = local.is_none() && distinct(pack.holdings.iter().map(|it| it.index)) < code.data && all_heard();
        if at_hand >= code.fragments && local.is_some() {
            // The owner is about to release it.
            return Stage::Moving;
        }
        if scraps || (remaining >= code.fragments && at_hand >= code.placed_at()) {
            return Stage::Done;
        }
        let len = self.ledger.header(id).map_or(0, |header| header.fragment_len());
        let has_taker = !self.vacant(id, &self.candidates(len), local.is_some()).is_empty();
        if has_taker && remaining < code.fragments && (local.is_some() || self.reader.can_rebuild(id)) {
            return Stage::Moving;
        }
        let fixed = match local {
            Some(local) => local.fixed_code().is_some(),
            None => self.leases.head(self.id).is_none_or(|head| head.fixed_code.is_some()),
        };
        let could_take =
            |&peer: &NodeId| peer != owner && self.group.members.is_staying(peer) && pack.holding(peer).is_none();
        let all_hold = !self.group.living_peers().iter().any(could_take);
        // The owner checks what others have made before it lets a sound fragment go.
        if local.is_some() && all_hold && pack.has(ContractState::Unchecked) && self.reader.can_rebuild(id) {
            return Stage::Moving;
        }
        // A group of two needs only one holder.
        let enough = if code.data == 1 { 1 } else { code.placed_at() };
        if !fixed && all_hold && at_hand >= enough { Stage::Thinned } else { Stage::Stranded }
    }
}
