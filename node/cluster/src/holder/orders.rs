//! Following an offline owner's orders: fetching a pack from other holders, and storing one fragment of it.
//!
//! Nobody sends this node the fragment. It rebuilds the pack, checks it against the owner's hash, and makes the
//! fragment that the owner named. It signs the fragment as a steward would, so the owner verifies it before relying on
//! it.

use std::collections::BTreeMap;

use bytes::Bytes;
use p2pfs_fs::PackId;
use p2pfs_proto::coding::{Coder, FragmentIndex};
use p2pfs_proto::contract::{Contract, Fragment, PackHeader};
use p2pfs_proto::fragment;
use p2pfs_proto::fragment::{BLOCK, WholePack};
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use p2pfs_proto::letter::{Address, Contents, Letter, MAX_RECOUNTED, Orders, Receipt, Recount, RepairTask, Topic};
use p2pfs_proto::wire::{MAX_BLOCKS, Refusal, Reply, Request};
use rand::seq::SliceRandom;
use tokio::time::Instant;

use super::Holder;
use crate::env::blocking;
use crate::jobs::Job;
use crate::store::fragments::MAX_FRONT;
use crate::{ask, env, text};

/// This node may be switched off at any time, so it sends a receipt after each batch of this many fragments.
const REPORTED_EVERY: usize = 64;
/// Each failed download doubles the wait, from one heartbeat up to this many.
const MOST_HEARTBEATS_WAITED: u32 = 1024;

/// The progress made on one version of the orders.
struct Progress {
    version: u64,
    /// How many contracts the last receipt had.
    reported: Option<usize>,
    wait: u32,
    tried: Option<Instant>,
}

enum Outcome {
    Stored,
    /// The pack was collected while it was being fetched.
    Unwanted,
    /// Too few sources are online, or there is no room. It cost next to nothing.
    Postponed,
    Failed,
}

impl Holder {
    pub async fn keep_running_tasks(&'static self, job: Job) {
        self.group.ping_circle().await;
        let mut progress: BTreeMap<Address, Progress> = BTreeMap::new();
        loop {
            // While there are unread orders, this comes each heartbeat and whenever a peer comes online.
            job.wait(self.mail.orders_arrived.notified()).await;
            let mut unread = self.mail.postbox.envelopes().unread();
            unread.retain(|address| matches!(address.topic, Topic::Orders(_)));
            progress.retain(|address, _| unread.contains(address));
            for address in unread {
                let Some(letter) = blocking(move || self.mail.postbox.read(&address)).await else { continue };
                let fresh = || Progress { version: letter.version, reported: None, wait: 0, tried: None };
                let mut so_far =
                    progress.remove(&address).filter(|old| old.version == letter.version).unwrap_or_else(fresh);
                let due =
                    so_far.tried.is_none_or(|tried| tried.elapsed() >= self.group.settings().heartbeat * so_far.wait);
                if due && self.follow_orders(&letter, &mut so_far).await {
                    blocking(move || self.mail.postbox.finish(&letter)).await;
                }
                progress.insert(address, so_far);
            }
        }
    }

    /// Returns whether the orders are finished.
    async fn follow_orders(&'static self, letter: &Letter, progress: &mut Progress) -> bool {
        let (owner, Contents::Orders(orders)) = (letter.from, &letter.contents) else { return true };
        if progress.tried.replace(Instant::now()).is_none() && !self.group.is_in_small_group() {
            orders.sources.iter().for_each(|&source| self.group.doubt(source));
            self.group.ping(owner).await;
        }
        // An owner that is online can send a fragment for 1/k of the traffic, and has more recent information.
        if self.group.presence.is_online(owner) || orders.lease.epoch.owner != owner {
            return true;
        }
        let (volume, lease, head) = (orders.lease.volume, orders.lease.clone(), orders.head.clone());
        if let Err(refusal) = blocking(move || self.take_current_publication(owner, lease, head)).await {
            tracing::debug!("not following {}'s orders: {refusal}", self.group.members.name(owner));
            return refusal != Refusal::Disk;
        }
        if let Some(tombstone) = orders.tombstone.clone().filter(|tombstone| tombstone.volume == volume)
            && let Err(refusal) = blocking(move || self.obey_tombstone(&tombstone)).await
        {
            // The receipt shows what is left, and the owner sends it again.
            tracing::debug!("not following {}'s tombstone: {refusal}", self.group.members.name(owner));
        }
        let (mut stored, mut left, mut failed) = (0, 0, false);
        for task in &orders.tasks {
            let latest = self.mail.postbox.envelopes().get(&letter.address()).map(|envelope| envelope.version);
            let superseded = self.leases.lease(volume).is_none_or(|known| known.epoch != orders.lease.epoch);
            // Orders that are replaced faster than they are read must still get something done.
            if (stored > 0 && latest != Some(letter.version)) || superseded || self.group.presence.is_online(owner) {
                left += 1;
                break;
            }
            if self.store.holds(volume, task.pack) || self.is_unwanted(volume, task.pack) {
                continue;
            }
            match self.run_task(orders, task).await {
                Outcome::Stored => {
                    stored += 1;
                    if stored % REPORTED_EVERY == 0 {
                        self.report(owner, orders, progress).await;
                    }
                }
                Outcome::Unwanted => {}
                Outcome::Postponed => left += 1,
                Outcome::Failed => (left, failed) = (left + 1, true),
            }
        }
        if stored > 0 {
            let (made, name) = (text::count(stored, "fragment"), self.group.members.name(owner));
            tracing::info!("made {made} from other holders' for {name}, which is out of reach");
        }
        progress.wait = if failed { (progress.wait * 2).clamp(1, MOST_HEARTBEATS_WAITED) } else { 0 };
        self.report(owner, orders, progress).await && left == 0
    }

    /// Orders may be weeks old, and holders that missed a collection still serve the pack.
    fn is_unwanted(&self, volume: VolumeId, pack: PackId) -> bool {
        self.ledgers.is_buried(volume, pack) || self.leases.lease(volume).is_none_or(|lease| lease.deleted)
    }

    async fn run_task(&'static self, orders: &Orders, task: &RepairTask) -> Outcome {
        let sources = task.sources.iter().filter_map(|&place| orders.sources.get(usize::from(place)).copied());
        let mut sources: Vec<NodeId> =
            sources.filter(|&peer| peer != self.group.id && self.group.presence.is_online(peer)).collect();
        if sources.len() < task.data || self.store.free() <= MAX_FRONT as u64 {
            return Outcome::Postponed;
        }
        // A source that serves a false fragment is noticed only by the pack's hash, so the next attempt uses other
        // sources.
        sources.shuffle(&mut env::rng());
        let mut header: Option<Signed<PackHeader>> = None;
        let mut parts: Vec<(FragmentIndex, Vec<u8>)> = Vec::new();
        for source in sources {
            let Some(fragment) = self.fragment_at(source, orders, task).await else { continue };
            let header = header.get_or_insert_with(|| fragment.header.clone());
            if self.store.free() < (header.fragment_len() + MAX_FRONT) as u64 {
                return Outcome::Failed;
            }
            if fragment.header.agrees_with(header) && parts.iter().all(|(index, _)| *index != fragment.index) {
                parts.extend(self.fetch_fragment(source, &fragment).await.map(|bytes| (fragment.index, bytes)));
            }
            if parts.len() == header.code.data {
                let (header, index) = (header.clone(), task.index);
                return blocking(move || self.keep_fragment_of(header, &parts, index).unwrap_or(Outcome::Failed)).await;
            }
        }
        Outcome::Failed
    }

    async fn fragment_at(
        &'static self,
        source: NodeId,
        orders: &Orders,
        task: &RepairTask,
    ) -> Option<Signed<Fragment>> {
        let volume = orders.lease.volume;
        let request = Request::Contracts { volume, holder: source, packs: vec![task.pack] };
        let contract = ask!(self.group, source, request, Reply::Contracts(contracts) => contracts).ok()?.pop()?;
        let header = &contract.fragment.header;
        ((header.volume, header.pack) == (volume, task.pack) && contract.is_valid()).then(|| contract.fragment.clone())
    }

    async fn fetch_fragment(&'static self, source: NodeId, fragment: &Fragment) -> Option<Vec<u8>> {
        let (len, mut bytes) = (fragment.header.fragment_len(), Vec::new());
        while bytes.len() < len {
            let (first, wanted) = (bytes.len() / BLOCK, (len - bytes.len()).min(MAX_BLOCKS as usize * BLOCK));
            self.group.rpc.traffic.repair_limit.spend(wanted).await;
            let blocks = first as u32..(first + wanted.div_ceil(BLOCK)) as u32;
            match self.group.ask(source, Request::Read { fragment: fragment.name(), blocks }, Bytes::new()).await {
                Ok((Reply::Blocks(hashes), run))
                    if run.len() == wanted
                        && fragment::root(&hashes) == fragment.root
                        && fragment::blocks_match(&hashes, first, &run) =>
                {
                    bytes.extend_from_slice(&run);
                }
                _ => return None,
            }
        }
        Some(bytes)
    }

    fn keep_fragment_of(
        &self,
        header: Signed<PackHeader>,
        parts: &[(FragmentIndex, Vec<u8>)],
        index: FragmentIndex,
    ) -> Option<Outcome> {
        let data = header.code.data;
        let parts: Vec<_> = parts.iter().map(|(index, bytes)| (*index, bytes.as_slice())).collect();
        // With k = 1 every fragment is a copy.
        let mut bytes = if data == 1 { parts[0].1.to_vec() } else { Coder::of(data).decode(&parts, 0..data)?.concat() };
        bytes.truncate(header.len as usize);
        let whole = Some(WholePack::new(bytes, data)).filter(|whole| whole.hash() == header.hash)?;
        let (bytes, root) = whole.fragment(index);
        let fragment = self.group.key.sign(Fragment { header, index, root, steward: Some(self.group.id) });
        let contract = self.group.key.sign(Contract { fragment, holder: self.group.id });
        let name = contract.fragment.name();
        if self.is_unwanted(name.volume, name.pack) {
            return Some(Outcome::Unwanted);
        }
        self.store.put(&contract, fragment::block_hashes(&bytes), &bytes).ok()?;
        // A tombstone that came during the write found no file to delete.
        if self.is_unwanted(name.volume, name.pack) {
            return self.store.remove(name).ok().map(|()| Outcome::Unwanted);
        }
        Some(Outcome::Stored)
    }

    /// Posts a receipt unless the last one is still accurate, and returns whether one is on its way.
    async fn report(&'static self, owner: NodeId, orders: &Orders, progress: &mut Progress) -> bool {
        let held = orders.tasks.iter().filter(|task| self.store.holds(orders.lease.volume, task.pack)).count();
        if progress.reported != Some(held) {
            let orders = orders.clone();
            let post = move || {
                self.receipt(&orders).is_some_and(|receipt| self.mail.post(owner, Contents::Receipt(receipt.into())))
            };
            progress.reported = blocking(post).await.then_some(held);
        }
        progress.reported.is_some()
    }

    fn receipt(&self, orders: &Orders) -> Option<Receipt> {
        let volume = orders.lease.volume;
        // The owner cannot audit this node, so files that have vanished must be found here.
        self.store.recount(volume).ok()?;
        let contracts: Vec<_> =
            orders.tasks.iter().filter_map(|task| self.store.contract(volume, task.pack).ok()).collect();
        let mut others = self.store.digests(volume);
        contracts.iter().for_each(|new| others.remove(new.fragment.header.pack, new.fragment.index));
        let compared = (0..=u8::MAX).zip(orders.recorded.iter().zip(&others.buckets));
        let mut differing: Vec<_> = compared.filter(|(_, (recorded, held))| recorded != held).collect();
        // The order is random, so that buckets which do not fit now may fit in the next receipt.
        differing.shuffle(&mut env::rng());
        let (mut recounts, mut room) = (Vec::new(), MAX_RECOUNTED);
        for (bucket, (&recorded, _)) in differing {
            let held = self.store.list(volume, bucket);
            let Some(left) = room.checked_sub(held.len()) else { break };
            recounts.push(Recount { bucket, recorded, held });
            room = left;
        }
        Some(Receipt { lease: self.leases.lease(volume)?, head: self.leases.head(volume), contracts, recounts })
    }
}
