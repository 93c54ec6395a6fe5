//! An owner's side: complaining, answering proposals, and moving what is due.

use std::collections::BTreeSet;
use std::sync::Arc;

use p2pfs_fs::PackId;
use p2pfs_policy::{Complaint, EXAMINED_PER_ROUND, Move};
use p2pfs_proto::identity::{NodeId, VolumeId};
use p2pfs_proto::moves::{Rebalancing, Terms};
use p2pfs_proto::wire::{Refusal, Request};

use super::Rebalancer;
use crate::env::{blocking, unix_now};
use crate::repair::maintainer::Maintainer;
use crate::repair::moves::Outcome;
use crate::{ask, env, text};

/// The most peers that are sent new terms in a round.
const TOLD_PER_ROUND: usize = 16;

impl Rebalancer {
    /// The Unix time, and the seconds for which a contract stays tentative.
    fn move_clock(&self) -> (u64, u64) {
        (unix_now(), self.group.settings().move_interval.as_secs())
    }

    pub(super) fn examine_volumes(&self) {
        let (volumes, rebalance) = (self.maintainers.of_owned_volumes(), self.group.settings().rebalance);
        let is_kept = |id: &VolumeId| rebalance && volumes.iter().any(|maintainer| maintainer.id == *id);
        self.books.edit(|book| book.owned.retain(|id, _| is_kept(id)));
        for maintainer in &volumes {
            let packs = self.next_packs(maintainer);
            if let Err(error) = maintainer.resize(&packs) {
                tracing::warn!("cannot update the ledger of {}: {error}", maintainer.name());
            }
            if !rebalance {
                continue;
            }
            let scorer = maintainer.scorer();
            let worst = self.books.edit(|book| {
                book.owned.entry(maintainer.id).or_default().examine(
                    &scorer,
                    packs,
                    &scorer.sample(),
                    self.move_clock(),
                )
            });
            if let Some((score, fragment_len)) = worst.flatten() {
                let complaint = Complaint { owner: self.group.id, volume: maintainer.id, score, fragment_len, age: 0 };
                self.worst.lock().hear(&[complaint]);
            }
        }
    }

    /// Returns the next packs to examine. It starts at a random pack, so that a machine that is often restarted reaches
    /// them all.
    fn next_packs(&self, maintainer: &Maintainer) -> Vec<PackId> {
        let mut examined = self.examined.lock();
        let last = examined.entry(maintainer.id).or_insert_with(|| PackId(env::random()));
        let ids = || maintainer.ledger.ids();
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
        let _weighing = self.weighing.try_lock().ok_or(Refusal::Busy)?;
        let contact = self.group.presence.contact(peer);
        let fit =
            self.group.settings().rebalance && contact.held.is_some() && !contact.careless && !contact.is_refusing();
        let open =
            |maintainer: &Arc<Maintainer>| fit && maintainer.working_owner().is_some() && maintainer.welcomes(peer);
        let Some(maintainer) = self.maintainers.get(volume).filter(open) else { return Ok(None) };
        let scorer = maintainer.scorer();
        let taken = self
            .books
            .edit(|book| book.owned.entry(volume).or_default().negotiate(&scorer, (peer, promised), self.move_clock()));
        let terms = (taken.ok_or(Refusal::Disk)? > 0).then(|| self.terms(volume, peer));
        self.told.lock().extend(terms.clone().map(|terms| ((volume, peer), terms)));
        Ok(terms)
    }

    /// The moves that are agreed for a volume, and not yet made.
    pub fn open_moves(&self, volume: VolumeId) -> Vec<(PackId, Move<NodeId>)> {
        self.books.read(|book| book.owned.get(&volume).map(|moves| moves.open().collect()).unwrap_or_default())
    }

    fn terms(&self, volume: VolumeId, peer: NodeId) -> Terms {
        let with_peer = self.open_moves(volume).into_iter().filter(|(_, contract)| contract.to == peer);
        let packs = with_peer.map(|(pack, contract)| (pack, contract.len)).collect();
        Terms { volume, packs, lifetime: Move::<NodeId>::lifetime(self.move_clock().1) }
    }

    /// Reconciles the two sides: a peer gets the owner's list whenever that may differ from its own.
    pub(super) async fn tell_terms(&'static self) {
        let told = &self.told;
        told.lock().retain(|(_, peer), _| self.group.members.contains(*peer));
        let mut parties: BTreeSet<_> = told.lock().keys().copied().collect();
        for volume in self.maintainers.of_owned_volumes().iter().map(|maintainer| maintainer.id) {
            parties.extend(self.open_moves(volume).into_iter().map(|(_, contract)| (volume, contract.to)));
        }
        let on = parties.into_iter().filter(|&(_, peer)| self.group.presence.is_online(peer));
        let all = on.map(|(volume, peer)| ((volume, peer), self.terms(volume, peer)));
        let news: Vec<_> =
            all.filter(|(party, terms)| told.lock().get(party) != Some(terms)).take(TOLD_PER_ROUND).collect();
        let tell = async |(party, terms): ((VolumeId, NodeId), Terms)| {
            if ask!(self.group, party.1, Request::Rebalancing(Rebalancing::Terms(terms.clone()))).is_ok() {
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
        let (Ok(_moving), books) = (self.moving.try_lock(), &self.books) else { return };
        for maintainer in self.maintainers.of_owned_volumes() {
            let (volume, mut moved) = (maintainer.id, 0);
            for (pack, contract) in self.open_moves(volume) {
                let (now, interval) = self.move_clock();
                if !contract.is_due(now, interval) || !self.group.settings().rebalance {
                    continue;
                }
                let weighing = maintainer.clone();
                let commit = move || {
                    let committed = books.edit(|book| book.owned.get_mut(&volume)?.commit(&weighing.scorer(), pack));
                    committed
                        .flatten()
                        .is_some_and(|committed| (committed.from, committed.to) == (contract.from, contract.to))
                };
                let patient = contract.awaits_old_holder(now, interval);
                let outcome = maintainer.fulfil(pack, contract, patient, commit).await;
                if outcome != Outcome::Postponed {
                    blocking(move || books.edit(|book| book.owned.get_mut(&volume).map(|moves| moves.end(pack)))).await;
                }
                moved += usize::from(outcome == Outcome::Moved);
            }
            if moved > 0 {
                tracing::info!("{}: moved {} to better peers", maintainer.name(), text::count(moved, "fragment"));
            }
        }
    }
}
