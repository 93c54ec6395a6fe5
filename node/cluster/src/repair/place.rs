//! Making fragments of a pack and putting them on peers.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use p2pfs_fs::PackId;
use p2pfs_policy::{Candidate, fresh_indices};
use p2pfs_proto::coding::FragmentIndex;
use p2pfs_proto::contract::{Fragment, FragmentName, PackHeader, Revocation};
use p2pfs_proto::fragment::WholePack;
use p2pfs_proto::identity::{Hash, NodeId, Signed};
use p2pfs_proto::wire::{Refusal, Reply, Request};

use super::maintainer::{Authority, Maintainer};
use crate::env::blocking;
use crate::ledger::contracts::{ContractState, Holding, Pack};
use crate::rpc::ask::AskError;
use crate::store::fragments::MAX_FRONT;
use crate::{ask, env};

/// Fragments to make of one pack.
pub struct Placing<'a> {
    pub authority: &'a Authority,
    pub header: &'a Signed<PackHeader>,
    pub whole: &'a Arc<WholePack>,
    pub repair: bool,
}

impl Maintainer {
    /// The peers that could take a fragment of this length now, whatever they hold.
    pub fn candidates(&self, fragment_len: usize) -> Vec<Candidate<NodeId>> {
        let group = self.group;
        let writer = self.writer();
        let candidate = |peer: NodeId| {
            let contact = group.presence.contact(peer);
            let free = if peer == group.id { self.store.free() } else { contact.free };
            // Until a peer is surveyed, it may hold what an earlier run of this node sent it.
            let usable = Some(peer) != writer && self.is_surveyed(peer) && !contact.is_refusing() && !contact.stalled;
            (usable && free >= (fragment_len + MAX_FRONT) as u64).then(|| Candidate {
                peer,
                free,
                availability: group.presence.standing(peer).availability,
            })
        };
        self.prospects().into_iter().filter_map(candidate).collect()
    }

    /// Those of `candidates` that can take a fragment of `pack`. Only the owner can replace a spent one in place.
    pub fn vacant(&self, pack: PackId, candidates: &[Candidate<NodeId>], as_owner: bool) -> Vec<Candidate<NodeId>> {
        let mut vacant = self
            .ledger
            .pack(pack)
            .map_or_else(|| candidates.to_vec(), |pack| self.vacant_in(&pack, candidates, as_owner));
        // The maker's own disk is a place only for the second copy of a pack that a peer has.
        let is_ours = |header: Signed<PackHeader>| header.epoch.owner == self.group.id && header.code.fragments > 1;
        let is_ours = || self.is_writer() && self.ledger.header(pack).is_ok_and(is_ours);
        vacant.retain(|candidate| candidate.peer != self.group.id || !is_ours());
        vacant
    }

    pub(super) fn vacant_in(
        &self,
        pack: &Pack,
        candidates: &[Candidate<NodeId>],
        as_owner: bool,
    ) -> Vec<Candidate<NodeId>> {
        let spent = |held| as_owner && pack.is_spent(held, |peer| self.is_surveyed(peer));
        let is_vacant = |candidate: &Candidate<NodeId>| pack.holding(candidate.peer).is_none_or(spent);
        candidates.iter().copied().filter(is_vacant).collect()
    }

    /// Places up to `count` new fragments, each on another peer, and returns how many it placed.
    pub async fn place(self: &Arc<Self>, placing: Placing<'_>, count: usize) -> usize {
        let (header, local) = (placing.header, placing.authority.as_owner());
        let (mut placed, mut tried) = (0, HashSet::new());
        while placed < count {
            let len = header.fragment_len();
            let candidates = if placing.repair { self.candidates_for_repair(len) } else { self.candidates(len) };
            let mut vacant = self.vacant(header.pack, &candidates, local.is_some());
            vacant.retain(|candidate| !tried.contains(&candidate.peer));
            if !placing.repair {
                self.leave_out_writers(&mut vacant, count - placed);
            }
            let holders = self.scorer().choose(header, &vacant, count - placed);

            // Only the owner that made a pack knows every low index in use. Anyone else might make a duplicate.
            let knows_all = local.is_some_and(|local| local.epoch() == header.epoch);
            let holdings = self.ledger.pack(header.pack).map(|pack| pack.holdings).unwrap_or_default();
            let sound = holdings.iter().filter(|holding| holding.state < ContractState::Failed);
            let mut used: Vec<u8> = sound.map(|holding| holding.index.0).collect();
            let mut indices =
                fresh_indices(header.code, &used, if knows_all { holders.len() } else { 0 }, true, &mut env::rng());
            used.extend(&indices);
            indices.extend(fresh_indices(header.code, &used, holders.len() - indices.len(), false, &mut env::rng()));
            if indices.is_empty() {
                break;
            }
            tried.extend(holders.iter().copied());
            let sends = holders
                .into_iter()
                .zip(indices)
                .map(|(holder, index)| self.send(&placing, holder, FragmentIndex(index)));
            placed += futures::future::join_all(sends).await.into_iter().filter(|&sent| sent).count();
        }
        placed
    }

    /// Places the fragments of a new pack that may use reserves, on the first of `peers` that take them.
    pub async fn place_in_reserves(self: &Arc<Self>, placing: Placing<'_>, peers: &[NodeId]) {
        let code = placing.header.code;
        let (mut indices, mut peers) = (fresh_indices(code, &[], code.fragments, true, &mut env::rng()), peers.iter());
        while !indices.is_empty() && peers.len() > 0 {
            let send = async |(index, &peer)| (!self.send(&placing, peer, FragmentIndex(index)).await).then_some(index);
            let sends = std::mem::take(&mut indices).into_iter().zip(peers.by_ref()).map(send);
            indices.extend(futures::future::join_all(sends).await.into_iter().flatten());
        }
    }

    async fn send(self: &Arc<Self>, placing: &Placing<'_>, holder: NodeId, index: FragmentIndex) -> bool {
        let outcome = self.make_contract(placing, holder, index).await;
        let presence = &self.group.presence;
        match &outcome {
            Ok(_) => presence.note_stored(holder, placing.header.fragment_len() as u64),
            // The next survey shows who has the volume now.
            Err(AskError::Refused(Refusal::Superseded)) if placing.authority.as_owner().is_some() => {
                if self.working_owner().is_none() {
                    self.superseded.lock().insert(placing.header.pack);
                }
                presence.note_refusing(holder, false);
                self.resurvey();
            }
            Err(AskError::Unreachable) => {}
            Err(error) => {
                let name = self.group.members.name(holder);
                tracing::warn!("{}: {name} did not take a fragment: {error}", self.name());
                presence.note_refusing(holder, matches!(error, AskError::Refused(Refusal::Disk | Refusal::Invalid)));
                // The reply to a ping says how much room it really has.
                self.group.doubt(holder);
            }
        }
        self.changed();
        outcome.unwrap_or(false)
    }

    /// Offers a fragment, sends it if it is accepted, and records the contract. Says whether the pack gained by it.
    async fn make_contract(
        self: &Arc<Self>,
        placing: &Placing<'_>,
        holder: NodeId,
        index: FragmentIndex,
    ) -> Result<bool, AskError> {
        let (group, header) = (self.group, placing.header);
        if placing.repair {
            group.rpc.traffic.repair_limit.spend(header.fragment_len()).await;
        }
        let _room = self.maintainers.sending_kib.acquire_many((header.fragment_len() >> 10) as u32).await;
        let whole = placing.whole.clone();
        self.deliver(placing.authority, header, holder, index, blocking(move || whole.fragment(index)).await).await
    }

    /// Like `make_contract`, for a fragment whose bytes and root are already computed.
    pub(super) async fn deliver(
        self: &Arc<Self>,
        authority: &Authority,
        header: &Signed<PackHeader>,
        holder: NodeId,
        index: FragmentIndex,
        (bytes, root): (Bytes, Hash),
    ) -> Result<bool, AskError> {
        let group = self.group;
        let fragment = Fragment { header: header.clone(), index, root, steward: None };
        let fragment = match authority {
            Authority::Owner(local) => local.key().sign(fragment),
            Authority::Steward(_) => group.key.sign(Fragment { steward: Some(group.id), ..fragment }),
        };
        if let Some(pack) = self.ledger.pack(header.pack)
            && let Some(spent) = pack.holding(holder).filter(|&held| pack.is_spent(held, |peer| self.is_surveyed(peer)))
        {
            self.revoke(authority, header.pack, spent).await?;
        }
        let offer = Request::Offer { lease: authority.lease(), fragment: fragment.clone() };
        let (mut reply, _) = group.ask(holder, offer, Bytes::new()).await?;
        if let Reply::Done = reply {
            (reply, _) = group.ask(holder, Request::Store(fragment.clone()), bytes).await?;
        }
        let Reply::Stored(contract) = reply else { return Err(AskError::Unexpected) };
        let (ours, held) = (contract.fragment == fragment, &contract.fragment.header);
        if contract.holder != holder || (held.volume, held.pack) != (self.id, header.pack) || !contract.is_valid() {
            return Err(AskError::Unexpected);
        }
        let state =
            if ours || contract.fragment.steward.is_none() { ContractState::Stored } else { ContractState::Unchecked };
        let maintainer = self.clone();
        Ok(blocking(move || maintainer.ledger.add(*contract, state)).await? || ours)
    }

    /// Asks a holder to delete a fragment. The fragment stops counting first, in case the message is lost.
    pub(super) async fn revoke(&self, authority: &Authority, pack: PackId, holding: Holding) -> Result<(), AskError> {
        let local = authority.as_owner().filter(|local| local.is_working_owner()).ok_or(Refusal::Superseded)?;
        let revoked = Holding { state: ContractState::Revoked, ..holding };
        if holding != revoked && !self.change(pack, holding, Some(revoked.state)) {
            return Err(Refusal::Busy.into());
        }
        let fragment = FragmentName { volume: self.id, pack, index: holding.index };
        let revocation = local.key().sign(Revocation { fragment, holder: holding.holder, epoch: local.epoch() });
        ask!(self.group, holding.holder, Request::Revoke(revocation))?;
        self.change(pack, revoked, None);
        Ok(())
    }
}
