//! The owner's side of working with replicators by mail: the orders that it writes, and the receipts that come back.
//!
//! Orders are worked out afresh from the ledger, and leave no record in it. A fragment counts only once its holder's
//! contract has come back.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use p2pfs_fs::PackId;
use p2pfs_policy::fresh_indices;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::Keeper;
use super::ledger::{ContractState, Pack};
use crate::coding::FragmentIndex;
use crate::digest::Digest;
use crate::group::presence::JUDGED_GONE;
use crate::identity::{Hash, NodeId, VolumeId};
use crate::mail::letter::{Contents, Errand, MAX_ERRANDS, MAX_SOURCES, Orders, Receipt};
use crate::node::{Node, blocking};
use crate::owner::Owned;
use crate::replicator::store::MAX_FRONT;
use crate::replicator::tombstones::{MAX_BURIED, Tombstone};
use crate::wire::Survey;

/// The most peers that have errands of one volume at once.
const MAX_RUNNERS: usize = 32;
/// A pass over the ledgers is followed by a pause this many times as long.
const REST: u32 = 20;
/// While a volume keeps changing, orders to one peer are rewritten at most once in this many `commit.interval`s.
const REWRITTEN_AFTER: u32 = 6;
const MAX_JUDGED: usize = 4096;

/// The last orders to one peer.
struct Written {
    errands: Vec<Errand>,
    buried: Vec<PackId>,
    head: Option<Hash>,
    at: Instant,
}

/// What an owner remembers of one volume's orders. Forgetting it costs a letter to each peer.
#[derive(Default)]
struct Desk {
    written: HashMap<NodeId, Written>,
    /// What the last full pass went by, and when.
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
struct Runner {
    peer: NodeId,
    room: u64,
    sources: Vec<NodeId>,
    errands: Vec<Errand>,
}

impl Node {
    pub async fn keep_ordering(&'static self) {
        self.ping_circle().await;
        let mut desks: HashMap<VolumeId, Desk> = HashMap::new();
        loop {
            self.pause(|settings| settings.commit_interval.min(settings.heartbeat)).await;
            let started = Instant::now();
            let mut kept = HashMap::new();
            for owned in self.working_volumes() {
                let (volume, mut desk) = (owned.keeper.id, desks.remove(&owned.keeper.id).unwrap_or_default());
                let write = move || {
                    owned.keeper.write_orders(&owned, &mut desk);
                    desk
                };
                kept.insert(volume, blocking(write).await);
            }
            desks = kept;
            tokio::time::sleep((started.elapsed() * REST).min(self.settings().repair_interval)).await;
        }
    }

    pub fn write_last_orders(&self) {
        self.working_volumes().iter().for_each(|owned| owned.keeper.write_orders(owned, &mut Desk::default()));
    }
}

impl Keeper {
    /// The replicators that are out of reach but not judged gone. Those that have written come first.
    fn absent_replicators(&self) -> Vec<(NodeId, Option<Instant>)> {
        let (presence, mail) = (&self.node.presence, &self.node.mail);
        let mut peers = self.prospects();
        peers.retain(|&peer| !presence.is_online(peer) && presence.standing(peer).gone < JUDGED_GONE);
        peers.sort_by_key(|&peer| Reverse(mail.has_heard_from(peer)));
        peers.into_iter().map(|peer| (peer, mail.last_answer(peer))).collect()
    }

    fn write_orders(&self, owned: &Arc<Owned>, desk: &mut Desk) {
        let (node, settings, absent) = (self.node, self.node.settings(), self.absent_replicators());
        desk.written.retain(|peer, _| absent.iter().any(|(absent, _)| absent == peer));
        let leftovers = self.leftovers();
        if absent.is_empty() {
            return;
        }
        let (head, present) = (owned.head().map(|head| head.hash()), self.candidates(0).len());
        let situation = Situation { ledger: self.ledger.digest(), head, absent, present, leftovers };
        if desk.passed.as_ref().is_some_and(|(last, at)| *last == situation && at.elapsed() < settings.repair_interval)
        {
            return;
        }
        let mut runners: Vec<Runner> = situation.absent.iter().map(|&(peer, _)| self.runner(peer)).collect();
        let fragments = self.assign_errands(owned, &mut runners);
        let head_keepers = owned.newest_head_keepers();
        let backlog = owned.volume.backlog();
        let changing = backlog.uncommitted || backlog.unplaced_bytes > 0;
        let (mut heads_needed, mut finished) = (fragments.saturating_sub(head_keepers.len()), true);
        for (Runner { peer, sources, errands, .. }, &(_, answered)) in runners.into_iter().zip(&situation.absent) {
            let last = desk.written.get(&peer);
            let needs_head = heads_needed > 0 && head.is_some() && !head_keepers.contains(&peer);
            heads_needed -= usize::from(needs_head);
            let buried = situation.leftovers.get(&peer).cloned().unwrap_or_default();
            let due = last.map_or(&[][..], |last| &last.errands) != errands
                || (!buried.is_empty() && last.is_none_or(|last| last.buried != buried))
                || (needs_head && last.is_none_or(|last| last.head != head))
                // It lives but keeps other hours, so this is the only survey that it gets.
                || answered > last.map(|last| last.at);
            if due
                && changing
                && last.is_some_and(|last| last.at.elapsed() < settings.commit_interval * REWRITTEN_AFTER)
            {
                finished = false;
            } else if due {
                let recorded = self.ledger.digests(peer).buckets;
                let tombstone = Tombstone { volume: self.id, epoch: owned.epoch, packs: buried.clone() };
                let tombstone = (!buried.is_empty()).then(|| owned.key.sign(tombstone));
                let orders = Orders {
                    lease: owned.lease(),
                    head: owned.head(),
                    recorded,
                    sources,
                    errands: errands.clone(),
                    tombstone,
                };
                if node.post(peer, Contents::Orders(orders.into())) {
                    desk.written.insert(peer, Written { errands, buried, head, at: Instant::now() });
                }
            }
        }
        desk.passed = finished.then(|| (situation, Instant::now()));
    }

    /// A holder that has been surveyed since its receipt has had its tombstones.
    fn leftovers(&self) -> HashMap<NodeId, Vec<PackId>> {
        let (members, mut all) = (&self.node.members, self.node.mail.leftovers.lock());
        all.retain(|&(volume, peer), _| members.contains(peer) && !(volume == self.id && self.is_surveyed(peer)));
        let own = all.iter().filter(|((volume, _), _)| *volume == self.id);
        own.map(|(&(_, peer), packs)| (peer, packs.clone())).collect()
    }

    fn runner(&self, peer: NodeId) -> Runner {
        let (node, contact) = (self.node, self.node.presence.contact(peer));
        let has_said = contact.heard.is_some() || node.mail.has_heard_from(peer);
        let room = if has_said { contact.free } else { node.members.descriptor(peer).map_or(0, |it| it.offer) };
        Runner { peer, room, sources: Vec::new(), errands: Vec::new() }
    }

    /// Shares out the fragments that packs lack, in number or at other sites, and that no peer in reach can take.
    /// Returns the greatest n of any pack.
    fn assign_errands(&self, owned: &Arc<Owned>, runners: &mut [Runner]) -> usize {
        let (mut estimates, present) = (self.estimates(), self.candidates(0));
        let (mut judged, mut widest) = (HashMap::<Pack, (usize, Vec<NodeId>)>::new(), 0);
        let roomy: Vec<NodeId> =
            runners.iter().filter(|runner| runner.room > MAX_FRONT as u64).map(|runner| runner.peer).collect();
        for (id, pack) in self.ledger.packs() {
            widest = widest.max(pack.code.fragments);
            if judged.len() >= MAX_JUDGED {
                judged.clear();
            }
            let (lacking, far) = &*judged.entry(pack.clone()).or_insert_with(|| {
                (self.lacking(&pack, owned, &mut estimates), self.site_runners(&pack, owned, &roomy, &mut estimates))
            });
            let wanted = || owned.volume.is_pending(id) == Ok(true) || owned.maintains(id);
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
            let able = runners.iter_mut().filter(|runner| runner.room >= size && pack.holding(runner.peer).is_none());
            let (far, others): (Vec<_>, Vec<_>) = able.partition(|runner| far.contains(&runner.peer));
            let count = far.len().max(if in_reach > 0 { 0 } else { *lacking });
            let able = far.into_iter().chain(others).take(MAX_RUNNERS);
            for runner in able.filter(|runner| runner.errands.len() < MAX_ERRANDS).take(count) {
                let Some(index) = self.index_for(id, &pack, runner.peer, &used) else { break };
                used.push(index.0);
                let sources = sources.iter().filter_map(|&source| runner.place_of(source)).collect();
                runner.errands.push(Errand { pack: id, index, data: pack.code.data, sources });
                runner.room -= size;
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

    /// Takes in what a replicator says by mail. The letter may be weeks old, so it must not undo what is known since.
    pub fn take_receipt(&self, holder: NodeId, receipt: &Receipt) {
        let Some(owned) = self.working_owner().filter(|_| !self.is_surveyed(holder)) else { return };
        let said = Survey { lease: Some(receipt.lease.clone()), head: receipt.head.clone(), ..Survey::default() };
        owned.note_survey(holder, &said, receipt.head.as_slice());
        let recorded = self.ledger.digests(holder).buckets;
        let mut lost = 0;
        // Only what was recorded before the replicator looked can be called lost.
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
        let buried: BTreeSet<PackId> = held.filter(|&pack| self.node.is_buried(self.id, pack)).collect();
        let mut leftovers = self.node.mail.leftovers.lock();
        if buried.is_empty() {
            leftovers.remove(&(self.id, holder));
        } else {
            leftovers.insert((self.id, holder), buried.into_iter().take(MAX_BURIED).collect());
        }
    }
}

impl Runner {
    fn place_of(&mut self, source: NodeId) -> Option<u8> {
        if !self.sources.contains(&source) && self.sources.len() < MAX_SOURCES {
            self.sources.push(source);
        }
        self.sources.iter().position(|&known| known == source)?.try_into().ok()
    }
}
