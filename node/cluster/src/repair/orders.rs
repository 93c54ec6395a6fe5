//! The owner's side of working with holders by mail: the orders that it writes, and the receipts that come back.
//!
//! Orders are worked out afresh from the ledger, and leave no record in it. A fragment counts only once its holder's
//! contract has come back.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use p2pfs_fs::PackId;
use p2pfs_policy::fresh_indices;
use p2pfs_proto::coding::FragmentIndex;
use p2pfs_proto::digest::Digest;
use p2pfs_proto::identity::{Hash, NodeId, VolumeId};
use p2pfs_proto::letter::{Contents, MAX_SOURCES, MAX_TASKS, Orders, Receipt, RepairTask};
use p2pfs_proto::tombstone::{MAX_BURIED, Tombstone};
use p2pfs_proto::wire::Survey;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::Instant;

use super::Maintainers;
use super::local_copy::LocalCopy;
use super::maintainer::Maintainer;
use crate::env::blocking;
use crate::jobs::Job;
use crate::ledger::contracts::{ContractState, Pack};
use crate::members::presence::PRESUMED_GONE;
use crate::store::fragments::MAX_FRONT;

/// The most peers that have repair tasks of one volume at once.
const MAX_ABSENTEES: usize = 32;
/// A pass over the ledgers is followed by a pause this many times as long.
const REST: u32 = 20;
/// While a volume keeps changing, orders to one peer are rewritten at most once in this many `commit.interval`s.
const REWRITTEN_AFTER: u32 = 6;
const MAX_JUDGED: usize = 4096;

/// The last orders to one peer.
struct Written {
    tasks: Vec<RepairTask>,
    buried: Vec<PackId>,
    head: Option<Hash>,
    at: Instant,
}

/// What an owner remembers of one volume's orders. Forgetting it costs a letter to each peer.
#[derive(Default)]
struct OrdersSent {
    written: HashMap<NodeId, Written>,
    /// The inputs of the last full pass, and its time.
    passed: Option<(Situation, Instant)>,
}

#[derive(PartialEq)]
struct Situation {
    ledger: Digest,
    head: Option<Hash>,
    absent: Vec<(NodeId, Option<Instant>)>,
    present: usize,
    leftovers: HashMap<NodeId, Vec<PackId>>,
}

/// An absent peer, and what it is to do.
struct AbsentHolder {
    peer: NodeId,
    room: u64,
    sources: Vec<NodeId>,
    tasks: Vec<RepairTask>,
}

impl Maintainers {
    pub async fn keep_ordering(&'static self, job: Job) {
        self.group.ping_circle().await;
        let mut all_sent: HashMap<VolumeId, OrdersSent> = HashMap::new();
        loop {
            job.wait(self.group.pause(|settings| settings.commit_interval.min(settings.heartbeat))).await;
            let started = Instant::now();
            let mut kept = HashMap::new();
            for maintainer in self.of_owned_volumes() {
                let (volume, mut sent) = (maintainer.id, all_sent.remove(&maintainer.id).unwrap_or_default());
                let write = move || {
                    maintainer.write_orders(&mut sent);
                    sent
                };
                kept.insert(volume, blocking(write).await);
            }
            all_sent = kept;
            job.sleep((started.elapsed() * REST).min(self.group.settings().repair_interval)).await;
        }
    }

    pub fn write_last_orders(&self) {
        self.of_owned_volumes().iter().for_each(|maintainer| maintainer.write_orders(&mut OrdersSent::default()));
    }
}

impl Maintainer {
    /// The holders that are out of reach but not presumed gone. Those that have written come first.
    fn absent_holders(&self) -> Vec<(NodeId, Option<Instant>)> {
        let (presence, mail) = (&self.group.presence, self.mail);
        let mut peers = self.prospects();
        peers.retain(|&peer| !presence.is_online(peer) && presence.standing(peer).gone < PRESUMED_GONE);
        peers.sort_by_key(|&peer| Reverse(mail.has_heard_from(peer)));
        peers.into_iter().map(|peer| (peer, mail.last_answer(peer))).collect()
    }

    fn write_orders(&self, sent: &mut OrdersSent) {
        let Some(local) = &self.working_owner() else { return };
        let (settings, absent) = (self.group.settings(), self.absent_holders());
        sent.written.retain(|peer, _| absent.iter().any(|(absent, _)| absent == peer));
        let leftovers = self.leftovers();
        if absent.is_empty() {
            return;
        }
        let (head, present) = (local.head().map(|head| head.hash()), self.candidates(0).len());
        let situation = Situation { ledger: self.ledger.digest(), head, absent, present, leftovers };
        if sent.passed.as_ref().is_some_and(|(last, at)| *last == situation && at.elapsed() < settings.repair_interval)
        {
            return;
        }
        let mut absentees: Vec<AbsentHolder> = situation.absent.iter().map(|&(peer, _)| self.absentee(peer)).collect();
        let fragments = self.assign_tasks(local, &mut absentees);
        let head_holders = local.newest_head_holders();
        let backlog = local.volume().backlog();
        let changing = backlog.uncommitted || backlog.unplaced_bytes > 0;
        let (mut heads_needed, mut finished) = (fragments.saturating_sub(head_holders.len()), true);
        for (AbsentHolder { peer, sources, tasks, .. }, &(_, answered)) in absentees.into_iter().zip(&situation.absent)
        {
            let last = sent.written.get(&peer);
            let needs_head = heads_needed > 0 && head.is_some() && !head_holders.contains(&peer);
            heads_needed -= usize::from(needs_head);
            let buried = situation.leftovers.get(&peer).cloned().unwrap_or_default();
            let due = last.map_or(&[][..], |last| &last.tasks) != tasks
                || (!buried.is_empty() && last.is_none_or(|last| last.buried != buried))
                || (needs_head && last.is_none_or(|last| last.head != head))
                // This peer is online only at other hours, so orders are the only reconciliation that it gets.
                || answered > last.map(|last| last.at);
            if due
                && changing
                && last.is_some_and(|last| last.at.elapsed() < settings.commit_interval * REWRITTEN_AFTER)
            {
                finished = false;
            } else if due {
                let recorded = self.ledger.digests(peer).buckets;
                let tombstone = Tombstone { volume: self.id, epoch: local.epoch(), packs: buried.clone() };
                let tombstone = (!buried.is_empty()).then(|| local.key().sign(tombstone));
                let orders = Orders {
                    lease: local.lease(),
                    head: local.head(),
                    recorded,
                    sources,
                    tasks: tasks.clone(),
                    tombstone,
                };
                if self.mail.post(peer, Contents::Orders(orders.into())) {
                    sent.written.insert(peer, Written { tasks, buried, head, at: Instant::now() });
                }
            }
        }
        sent.passed = finished.then(|| (situation, Instant::now()));
    }

    /// A holder that has been surveyed since its receipt has had its tombstones.
    fn leftovers(&self) -> HashMap<NodeId, Vec<PackId>> {
        let (members, mut all) = (&self.group.members, self.mail.leftovers.lock());
        all.retain(|&(volume, peer), _| members.contains(peer) && !(volume == self.id && self.is_surveyed(peer)));
        let own = all.iter().filter(|((volume, _), _)| *volume == self.id);
        own.map(|(&(_, peer), packs)| (peer, packs.clone())).collect()
    }

    fn absentee(&self, peer: NodeId) -> AbsentHolder {
        let (group, contact) = (self.group, self.group.presence.contact(peer));
        let has_said = contact.heard.is_some() || self.mail.has_heard_from(peer);
        let room = if has_said { contact.free } else { group.members.descriptor(peer).map_or(0, |it| it.offer) };
        AbsentHolder { peer, room, sources: Vec::new(), tasks: Vec::new() }
    }

    /// Assigns to offline peers the fragments that packs lack, in number or at other sites, and that no online peer can
    /// take. Returns the greatest n of any pack.
    fn assign_tasks(&self, local: &Arc<dyn LocalCopy>, absentees: &mut [AbsentHolder]) -> usize {
        let (mut estimates, present) = (self.estimates(), self.candidates(0));
        let (mut judged, mut widest) = (HashMap::<Pack, (usize, Vec<NodeId>)>::new(), 0);
        let roomy: Vec<NodeId> = absentees
            .iter()
            .filter(|absentee| absentee.room > MAX_FRONT as u64)
            .map(|absentee| absentee.peer)
            .collect();
        for (id, pack) in self.ledger.packs() {
            widest = widest.max(pack.code.fragments);
            if judged.len() >= MAX_JUDGED {
                judged.clear();
            }
            let (lacking, far) = &*judged.entry(pack.clone()).or_insert_with(|| {
                (
                    self.lacking(&pack, local, &mut estimates),
                    self.site_absentees(&pack, local.as_ref(), &roomy, &mut estimates),
                )
            });
            let wanted = || local.volume().is_pending(id) == Ok(true) || local.maintains(id);
            let Some(header) = (lacking + far.len() > 0 && wanted()).then(|| self.ledger.header(id).ok()).flatten()
            else {
                continue;
            };
            let size = (header.fragment_len() + MAX_FRONT) as u64;
            let in_reach = self.vacant(id, &present, true).iter().filter(|vacant| vacant.free >= size).count();
            let sources: Vec<NodeId> =
                estimates.counted(&pack, ContractState::Unchecked).iter().map(|holding| holding.holder).collect();
            if sources.len() < pack.code.data {
                continue;
            }
            let mut used: Vec<u8> = pack.holdings.iter().map(|holding| holding.index.0).collect();
            let able =
                absentees.iter_mut().filter(|absentee| absentee.room >= size && pack.holding(absentee.peer).is_none());
            let (far, others): (Vec<_>, Vec<_>) = able.partition(|absentee| far.contains(&absentee.peer));
            let count = far.len().max(if in_reach > 0 { 0 } else { *lacking });
            let able = far.into_iter().chain(others).take(MAX_ABSENTEES);
            for absentee in able.filter(|absentee| absentee.tasks.len() < MAX_TASKS).take(count) {
                let Some(index) = self.index_for(id, &pack, absentee.peer, &used) else { break };
                used.push(index.0);
                let sources = sources.iter().filter_map(|&source| absentee.place_of(source)).collect();
                absentee.tasks.push(RepairTask { pack: id, index, data: pack.code.data, sources });
                absentee.room -= size;
            }
        }
        widest
    }

    /// A fresh index, and the same one in every pass, so that orders change only when they must.
    fn index_for(&self, id: PackId, pack: &Pack, peer: NodeId, used: &[u8]) -> Option<FragmentIndex> {
        let rng = &mut StdRng::from_seed(Hash::of(&[&id.0[..], &peer.0].concat()).0);
        // A contract that has ended is not taken back by mail, so the peer's last index is passed over.
        let mut indices = fresh_indices(pack.code, used, 2, false, rng).into_iter().map(FragmentIndex);
        indices.find(|&index| self.ledger.has_ended(id, peer, index) == Ok(false))
    }

    /// Applies a holder's receipt. The letter may be weeks old, so it must not undo anything that was learned since.
    pub fn take_receipt(&self, holder: NodeId, receipt: &Receipt) {
        let Some(local) = self.working_owner().filter(|_| !self.is_surveyed(holder)) else { return };
        let said = Survey { lease: Some(receipt.lease.clone()), head: receipt.head.clone(), ..Survey::default() };
        local.note_survey(holder, &said, receipt.head.as_slice());
        let recorded = self.ledger.digests(holder).buckets;
        let mut lost = 0;
        // Only what was recorded before the holder looked can be called lost.
        for recount in receipt.recounts.iter().filter(|it| recorded[usize::from(it.bucket)] == it.recorded) {
            let held: HashSet<_> = recount.held.iter().collect();
            for (pack, holding) in self.ledger.holdings_of(holder, recount.bucket) {
                let forgotten = !held.contains(&(pack, holding.index)) && self.change(pack, holding, None);
                lost += usize::from(forgotten && holding.state < ContractState::Failed);
            }
        }
        self.note_forgotten(holder, lost);
        for contract in &receipt.contracts {
            let pack = self.ledger.pack(contract.fragment.header.pack);
            // A pack that the ledger has dropped was collected, and a holding that it has is no older than this.
            if pack.is_some_and(|pack| pack.holding(holder).is_none())
                && let Err(error) = self.adopt(contract.clone(), holder, false)
            {
                tracing::warn!("cannot update the ledger of {}: {error}", self.name());
            }
        }
        self.note_leftovers(holder, receipt);
        self.stir();
        self.changed();
    }

    fn note_leftovers(&self, holder: NodeId, receipt: &Receipt) {
        let recounted = receipt.recounts.iter().flat_map(|recount| &recount.held).map(|&(pack, _)| pack);
        let held = recounted.chain(receipt.contracts.iter().map(|contract| contract.fragment.header.pack));
        let buried: BTreeSet<PackId> = held.filter(|&pack| self.ledger.is_buried(pack)).collect();
        let mut leftovers = self.mail.leftovers.lock();
        if buried.is_empty() {
            leftovers.remove(&(self.id, holder));
        } else {
            leftovers.insert((self.id, holder), buried.into_iter().take(MAX_BURIED).collect());
        }
    }
}

impl AbsentHolder {
    fn place_of(&mut self, source: NodeId) -> Option<u8> {
        if !self.sources.contains(&source) && self.sources.len() < MAX_SOURCES {
            self.sources.push(source);
        }
        self.sources.iter().position(|&known| known == source)?.try_into().ok()
    }
}
