//! An owner's side: complaining, answering proposals, and moving what is due.

use std::collections::BTreeSet;
use std::sync::Arc;

use p2pfs_fs::PackId;
use p2pfs_policy::{Complaint, EXAMINED_PER_ROUND, Move};

use super::{Rebalancing, Terms};
use crate::group::weeks::unix_now;
use crate::identity::{NodeId, VolumeId};
use crate::keeper::Outcome;
use crate::node::{Node, blocking};
use crate::owner::Owned;
use crate::wire::{Refusal, Request};
use crate::{ask, text};

/// The most peers that are sent new terms in a round.
const TOLD_PER_ROUND: usize = 16;

impl Node {
    /// The volumes that this node owns, and is not fenced from.
    pub fn working_volumes(&self) -> Vec<Arc<Owned>> {
        let volumes: Vec<_> = self.volumes.read().values().cloned().collect();
        volumes.into_iter().filter(|owned| owned.fenced().is_none()).collect()
    }

    /// The Unix time, and the seconds for which a contract stays tentative.
    fn move_clock(&self) -> (u64, u64) {
        (unix_now(), self.settings().move_interval.as_secs())
    }

    pub(super) fn examine_volumes(&self) {
        let (rebalancer, volumes, rebalance) = (&self.rebalancer, self.working_volumes(), self.settings().rebalance);
        let is_kept = |id: &VolumeId| rebalance && volumes.iter().any(|owned| owned.keeper.id == *id);
        rebalancer.books.edit(|book| book.owned.retain(|id, _| is_kept(id)));
        for owned in &volumes {
            let (keeper, packs) = (&owned.keeper, self.next_packs(owned));
            if let Err(error) = keeper.resize(&packs) {
                tracing::warn!("cannot update the ledger of {}: {error}", owned.name);
            }
            if !rebalance {
                continue;
            }
            let scales = keeper.scales();
            let worst = rebalancer.books.edit(|book| {
                book.owned.entry(keeper.id).or_default().examine(&scales, packs, &scales.sample(), self.move_clock())
            });
            if let Some((score, fragment_len)) = worst.flatten() {
                let complaint = Complaint { owner: self.id, volume: keeper.id, score, fragment_len, age: 0 };
                rebalancer.worst.lock().hear(&[complaint]);
            }
        }
    }

    /// The packs whose turn it is. It starts anywhere, so that a machine that is often restarted reaches them all.
    fn next_packs(&self, owned: &Owned) -> Vec<PackId> {
        let mut examined = self.rebalancer.examined.lock();
        let last = examined.entry(owned.keeper.id).or_insert_with(|| PackId(rand::random()));
        let ids = || owned.keeper.ledger.ids();
        let in_turn = ids().skip_while(|id| id <= last).chain(ids().take_while(|id| id <= last));
        let packs: Vec<PackId> = in_turn.take(EXAMINED_PER_ROUND).collect();
        *last = packs.last().copied().unwrap_or(*last);
        packs
    }

    /// The terms that a proposer gets, if it improves any placement.
    pub(super) fn weigh_proposal(
        &self,
        peer: NodeId,
        volume: VolumeId,
        promised: u64,
    ) -> Result<Option<Terms>, Refusal> {
        let _weighing = self.rebalancer.weighing.try_lock().ok_or(Refusal::Busy)?;
        let contact = self.presence.contact(peer);
        let fit = self.settings().rebalance && contact.held.is_some() && !contact.careless && !contact.is_refusing();
        let open = |owned: &Arc<Owned>| fit && owned.fenced().is_none() && owned.keeper.welcomes(peer);
        let Some(owned) = self.owned(volume).filter(open) else { return Ok(None) };
        let scales = owned.keeper.scales();
        let taken = self
            .rebalancer
            .books
            .edit(|book| book.owned.entry(volume).or_default().negotiate(&scales, (peer, promised), self.move_clock()));
        let terms = (taken.ok_or(Refusal::Disk)? > 0).then(|| self.terms(volume, peer));
        self.rebalancer.told.lock().extend(terms.clone().map(|terms| ((volume, peer), terms)));
        Ok(terms)
    }

    /// The moves that are agreed for a volume, and not yet made.
    pub fn open_moves(&self, volume: VolumeId) -> Vec<(PackId, Move<NodeId>)> {
        self.rebalancer
            .books
            .read(|book| book.owned.get(&volume).map(|moves| moves.open().collect()).unwrap_or_default())
    }

    fn terms(&self, volume: VolumeId, peer: NodeId) -> Terms {
        let with_peer = self.open_moves(volume).into_iter().filter(|(_, contract)| contract.to == peer);
        let packs = with_peer.map(|(pack, contract)| (pack, contract.len)).collect();
        Terms { volume, packs, lifetime: Move::<NodeId>::lifetime(self.move_clock().1) }
    }

    /// Reconciles the two sides: a peer gets the owner's list whenever that may differ from its own.
    pub(super) async fn tell_terms(&'static self) {
        let told = &self.rebalancer.told;
        told.lock().retain(|(_, peer), _| self.members.contains(*peer));
        let mut parties: BTreeSet<_> = told.lock().keys().copied().collect();
        for volume in self.working_volumes().iter().map(|owned| owned.keeper.id) {
            parties.extend(self.open_moves(volume).into_iter().map(|(_, contract)| (volume, contract.to)));
        }
        let on = parties.into_iter().filter(|&(_, peer)| self.presence.is_online(peer));
        let all = on.map(|(volume, peer)| ((volume, peer), self.terms(volume, peer)));
        let news: Vec<_> =
            all.filter(|(party, terms)| told.lock().get(party) != Some(terms)).take(TOLD_PER_ROUND).collect();
        let tell = async |(party, terms): ((VolumeId, NodeId), Terms)| {
            if ask!(self, party.1, Request::Rebalancing(Rebalancing::Terms(terms.clone()))).is_ok() {
                if terms.packs.is_empty() {
                    told.lock().remove(&party)
                } else {
                    told.lock().insert(party, terms)
                };
            }
        };
        futures::future::join_all(news.into_iter().map(tell)).await;
    }

    pub(super) async fn fulfil_contracts(&'static self) {
        let (Ok(_moving), books) = (self.rebalancer.moving.try_lock(), &self.rebalancer.books) else { return };
        for owned in self.working_volumes() {
            let (volume, mut moved) = (owned.keeper.id, 0);
            for (pack, contract) in self.open_moves(volume) {
                let (now, interval) = self.move_clock();
                if !contract.is_due(now, interval) || !self.settings().rebalance {
                    continue;
                }
                let keeper = owned.keeper.clone();
                let commit = move || {
                    let committed = books.edit(|book| book.owned.get_mut(&volume)?.commit(&keeper.scales(), pack));
                    committed
                        .flatten()
                        .is_some_and(|committed| (committed.from, committed.to) == (contract.from, contract.to))
                };
                let patient = contract.awaits_old_holder(now, interval);
                let outcome = owned.keeper.fulfil(pack, contract, patient, commit).await;
                if outcome != Outcome::Postponed {
                    blocking(move || books.edit(|book| book.owned.get_mut(&volume).map(|moves| moves.end(pack)))).await;
                }
                moved += usize::from(outcome == Outcome::Moved);
            }
            if moved > 0 {
                tracing::info!("{}: moved {} to better peers", owned.name, text::count(moved, "fragment"));
            }
        }
    }
}
