//! Reconciling a ledger with the holders, and with other maintainers' ledgers. One such exchange with a peer is a
//! survey.
//!
//! Both sides compare digests, then buckets, then lists, so an idle volume costs one small message for each peer.
//! Reconciliation never deletes a fragment. A holder is believed about what it lacks; another maintainer can only add
//! contracts.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use p2pfs_fs::PackId;
use p2pfs_proto::contract::Contract;
use p2pfs_proto::digest::{BUCKETS, Digest};
use p2pfs_proto::identity::{Hash, NodeId, Signed};
use p2pfs_proto::wire::{MAX_CONTRACTS_SENT, MAX_HEADS_SENT, MAX_LISTED, Refusal, Reply, Request};

use super::maintainer::Maintainer;
use crate::env::blocking;
use crate::jobs::Job;
use crate::ledger::contracts::ContractState;
use crate::rpc::ask::AskError;
use crate::settings::Settings;
use crate::{ask, text};

const SURVEYED_AT_ONCE: usize = 64;
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// A holder with up to this many fragments of a volume can look for all their files in a few milliseconds.
const QUICK_RECOUNT: u64 = 1024;
const MAX_HOLDERS: usize = 10_000;

/// What the surveys of one peer have found.
#[derive(Default)]
pub struct Surveys {
    /// The peer's session in which it was last surveyed in full.
    session: AtomicU64,
    disowns: AtomicBool,
    other_heads: parking_lot::Mutex<Vec<Hash>>,
    /// For each holder, the pair of digests last reconciled through this peer: some differences cannot be removed.
    running: tokio::sync::Mutex<HashMap<NodeId, (Digest, Digest)>>,
}

impl Maintainer {
    fn surveys(&self, peer: NodeId) -> Arc<Surveys> {
        self.surveys.lock().entry(peer).or_default().clone()
    }

    /// Whether the ledger has been reconciled with this peer since it came online.
    pub fn is_surveyed(&self, peer: NodeId) -> bool {
        let contact = self.group.presence.contact(peer);
        contact.online && self.surveys(peer).session.load(Ordering::Acquire) == contact.session + 1
    }

    /// Makes every peer due for a new survey. It is called when this node's role in the volume has changed.
    pub fn resurvey(&self) {
        self.surveys.lock().values().for_each(|surveys| surveys.session.store(0, Ordering::Release));
        self.stir();
    }

    /// Whether the peer has said that it does not look after the volume as its owner.
    pub(super) fn disowns(&self, peer: NodeId) -> bool {
        self.is_surveyed(peer) && self.surveys(peer).disowns.load(Ordering::Acquire)
    }

    /// The nodes that are online and may know something of the volume, this one included.
    pub fn sources(&self) -> Vec<NodeId> {
        let mut sources = self.worth_surveying();
        sources.extend(self.ledger.holders().into_iter().map(|(holder, _)| holder));
        if let Some(lease) = self.lease() {
            sources.extend(lease.sharers().chain([lease.epoch.owner]));
        }
        sources.push(self.group.id);
        sources.sort();
        sources.dedup();
        sources.retain(|&peer| self.group.presence.is_online(peer) && self.group.members.contains(peer));
        sources
    }

    pub(super) async fn keep_surveying(self: Arc<Self>, job: Job) {
        let mut presence = self.group.presence.changes.subscribe();
        let mut round = Box::pin(self.group.pause(round_length));
        let mut due = false;
        while !self.retire_if_idle() {
            if let Some(local) = self.working_owner() {
                local.renew_lease().await;
            }
            let (mut sources, watched) = (self.sources(), self.maintainers.watched_holders());
            // In a large group, only the peers involved in the volume are surveyed in each round.
            let small = self.group.is_in_small_group();
            sources.extend(if due && !small { self.strays() } else { Vec::new() });
            let mut unfinished = false;
            for &peer in &sources {
                let regular = due && (small || watched.binary_search(&peer).is_ok());
                let behind = self.local_copy().is_some_and(|local| local.is_behind(peer));
                let again = regular || !self.is_surveyed(peer);
                unfinished |= behind || !self.is_surveyed(peer);
                // A peer that hangs must hold up no other.
                if (again || behind) && self.surveys(peer).running.try_lock().is_ok() {
                    let maintainer = self.clone();
                    tokio::spawn(async move { maintainer.bring_up_to_date(peer, again, false).await });
                }
            }
            due = job
                .wait(async {
                    tokio::select! {
                        _ = &mut round => true,
                        _ = presence.changed() => false,
                        () = self.survey_due.notified() => false,
                        () = tokio::time::sleep(RETRY_AFTER), if unfinished => false,
                    }
                })
                .await;
            if due {
                round.set(self.group.pause(round_length));
            }
        }
    }

    /// Surveys every peer that is online. With `recount`, holders look at their disks first.
    pub async fn survey_all(self: &Arc<Self>, recount: bool) {
        let survey = |peer| self.bring_up_to_date(peer, true, recount).map(drop);
        futures::stream::iter(self.sources()).for_each_concurrent(SURVEYED_AT_ONCE, survey).await;
    }

    /// The same, but only the holders for which that is quick look at their disks first.
    pub async fn survey_all_with_quick_recounts(self: &Arc<Self>) {
        let is_quick = |peer| self.ledger.digests(peer).whole.count <= QUICK_RECOUNT;
        let survey = |peer| self.bring_up_to_date(peer, true, is_quick(peer)).map(drop);
        futures::stream::iter(self.sources()).for_each_concurrent(SURVEYED_AT_ONCE, survey).await;
    }

    /// Surveys the peers that have come online since they were last surveyed.
    pub(super) async fn survey_newcomers(self: &Arc<Self>) {
        let newcomers: Vec<NodeId> = self.sources().into_iter().filter(|&peer| !self.is_surveyed(peer)).collect();
        let survey = |peer| self.bring_up_to_date(peer, false, false).map(drop);
        futures::stream::iter(newcomers).for_each_concurrent(SURVEYED_AT_ONCE, survey).await;
    }

    /// Surveys the peer if it is new or `again` is set, and sends it the owner's news. Says whether it was surveyed.
    pub async fn bring_up_to_date(self: &Arc<Self>, peer: NodeId, again: bool, recount: bool) -> bool {
        let surveys = self.surveys(peer);
        let mut reconciled = surveys.running.lock().await;
        let (session, was_surveyed) = (self.group.presence.contact(peer).session, self.is_surveyed(peer));
        let mut surveyed = false;
        let outcome = async {
            if again || !was_surveyed {
                self.survey(peer, recount, &mut reconciled).await?;
                surveys.session.store(session + 1, Ordering::Release);
                surveyed = true;
            }
            match self.local_copy() {
                Some(local) => local.inform(peer).await,
                None => Ok(()),
            }
        };
        if let Err(error) = outcome.await {
            if let AskError::Refused(Refusal::Superseded) = error {
                surveys.session.store(0, Ordering::Release);
            }
            tracing::debug!("{}: cannot survey {}: {error}", self.name(), self.group.members.name(peer));
        }
        if !was_surveyed && self.is_surveyed(peer) {
            self.repair_due.notify_one();
        }
        self.changed();
        surveyed
    }

    async fn survey(
        self: &Arc<Self>,
        peer: NodeId,
        recount: bool,
        reconciled: &mut HashMap<NodeId, (Digest, Digest)>,
    ) -> Result<(), AskError> {
        let request = Request::Survey { volume: self.id, ledger: Some(self.ledger.digest()), recount };
        let survey = ask!(self.group, peer, request, Reply::Survey(survey) => survey)?;
        self.surveys(peer).disowns.store(!survey.owns, Ordering::Release);
        match self.local_copy() {
            Some(local) => {
                // A peer that was offline during a restore, or that a fenced owner has met, may have a head that we
                // lack.
                let (surveys, mut heads) = (self.surveys(peer), Vec::from_iter(survey.head.clone()));
                if !self.is_surveyed(peer) || *surveys.other_heads.lock() != survey.other_heads {
                    let all = ask!(self.group, peer, Request::Heads(self.id), Reply::Heads(heads) => heads)?;
                    heads.extend(all.into_iter().take(MAX_HEADS_SENT));
                }
                let theirs = survey.clone();
                blocking(move || local.note_survey(peer, &theirs, &heads)).await;
                *surveys.other_heads.lock() = survey.other_heads.iter().copied().take(MAX_HEADS_SENT).collect();
            }
            None if peer != self.group.id => drop(self.maintainers.holder.exchange_heads(self.id, peer, &survey).await),
            None => {}
        }
        let others = survey.ledger.iter().copied().filter(|(holder, _)| *holder != peer).take(MAX_HOLDERS);
        let sources = if survey.ledger.is_empty() { Vec::new() } else { self.sources() };
        for (holder, theirs) in [(peer, survey.held)].into_iter().chain(others) {
            let ours = self.ledger.digests(holder).whole;
            if theirs == ours || reconciled.get(&holder) == Some(&(theirs, ours)) || !self.group.members.knows(holder) {
                continue;
            }
            // An online holder reports its own fragments in its own survey. A peer that is not known as a holder gets
            // no survey.
            let online = sources.binary_search(&holder).is_ok();
            let settled = match (holder == peer, online) {
                (true, _) => self.reconcile(holder, peer).await?,
                (false, false) => self.reconcile(holder, peer).await.unwrap_or(false),
                (false, true) => {
                    ours.count == 0 && self.is_surveyed(holder) && self.reconcile(holder, holder).await.unwrap_or(false)
                }
            };
            // Only a pass that changed nothing proves that the difference is permanent.
            if settled && self.ledger.digests(holder).whole == ours {
                reconciled.insert(holder, (theirs, ours));
            }
        }
        Ok(())
    }

    /// Brings what the ledger has for `holder` into line with what `source` says. Says whether all went smoothly.
    async fn reconcile(self: &Arc<Self>, holder: NodeId, source: NodeId) -> Result<bool, AskError> {
        let volume = self.id;
        let theirs = ask!(self.group, source, Request::Buckets { volume, holder }, Reply::Buckets(all) => all)?;
        if theirs.len() != BUCKETS {
            return Err(AskError::Unexpected);
        }
        let ours = self.ledger.digests(holder).buckets;
        let differing: Vec<u8> = (0..=u8::MAX).filter(|&b| theirs[usize::from(b)] != ours[usize::from(b)]).collect();
        let largest = theirs.iter().map(|digest| digest.count).max().unwrap_or(0);
        let mut smooth = true;
        for buckets in differing.chunks((MAX_LISTED as u64 / 4 / largest.max(1)).max(1) as usize) {
            // The ledger is read first, so that a fragment which is stored while the list is in transit does not seem
            // lost.
            let known: HashMap<_, _> =
                buckets.iter().flat_map(|&bucket| self.ledger.holdings_of(holder, bucket)).collect();
            let request = Request::List { volume, holder, buckets: buckets.to_vec() };
            let listed: HashSet<_> =
                ask!(self.group, source, request, Reply::List(listed) => listed)?.into_iter().collect();
            if source == holder {
                let gone = known.iter().filter(|(pack, holding)| !listed.contains(&(**pack, holding.index)));
                let forgotten = gone.filter(|(pack, holding)| self.change(**pack, **holding, None));
                self.note_forgotten(
                    holder,
                    forgotten.filter(|(_, holding)| holding.state < ContractState::Failed).count(),
                );
            }
            let is_new = |&(pack, index): &(PackId, _)| {
                known.get(&pack).is_none_or(|known| source == holder && known.index != index)
            };
            let new = listed.into_iter().filter(is_new).map(|(pack, _)| pack);
            let (buried, new): (Vec<PackId>, Vec<PackId>) = new.partition(|&pack| self.ledger.is_buried(pack));
            // This is how a holder or a steward that was offline learns of garbage collection.
            if let Some(local) = self.working_owner().filter(|_| !buried.is_empty()) {
                local.send_tombstones(source, &buried).await?;
                smooth = false;
            }
            for packs in new.chunks(MAX_CONTRACTS_SENT) {
                let request = Request::Contracts { volume, holder, packs: packs.to_vec() };
                let contracts = ask!(self.group, source, request, Reply::Contracts(contracts) => contracts)?;
                // A holder may have failed to read a file, and succeed next time.
                smooth &= source != holder || contracts.len() == packs.len();
                let maintainer = self.clone();
                let adopt = move |contract| maintainer.adopt(contract, holder, source == holder);
                blocking(move || contracts.into_iter().try_for_each(adopt)).await?;
            }
        }
        Ok(smooth)
    }

    pub(super) fn note_forgotten(&self, holder: NodeId, fragments: usize) {
        // A steward cannot tell a lost fragment from one that the owner has released.
        if fragments > 0 && self.working_owner().is_some() {
            let lost = text::count(fragments, "fragment");
            tracing::warn!("{}: {} has lost {lost}", self.name(), self.group.members.name(holder));
            self.group.presence.note_careless(holder);
            self.repair_due.notify_one();
        }
    }

    pub(super) fn adopt(&self, contract: Signed<Contract>, holder: NodeId, first_hand: bool) -> p2pfs_fs::Result<()> {
        let fragment = &contract.fragment;
        let outdated = !first_hand && self.ledger.has_ended(fragment.header.pack, holder, fragment.index)?;
        if !outdated && contract.holder == holder && fragment.header.volume == self.id && contract.is_valid() {
            let state = if fragment.steward.is_some() { ContractState::Unchecked } else { ContractState::Stored };
            self.ledger.add(contract, state)?;
        }
        Ok(())
    }
}

fn round_length(settings: &Settings) -> Duration {
    settings.repair_interval
}
