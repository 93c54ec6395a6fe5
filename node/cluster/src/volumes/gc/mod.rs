//! Garbage collection: compacting packs, and deleting unused ones from the peers.
//!
//! An unused pack is first marked ("condemned"), and later gets a tombstone ("buried"). That happens only after every
//! witness has accepted a head that was signed since the mark. So the last head never needs the pack, and an owner that
//! has been replaced deletes nothing, because some witness would have told it. Witnesses that are presumed gone are not
//! waited for; docs/internals/garbage-collection.md has the one case in which that matters.

mod compaction;
mod former_owners;
pub mod horizon;
mod writers;

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_fs::{Inventory, PackId};
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::tombstone::{MAX_BURIED, Tombstone};
use p2pfs_proto::wire::Request;
use tokio::time::Instant;

use self::horizon::{Witness, awaited, horizon};
use super::LocalVolume;
use crate::env::blocking;
use crate::jobs::Job;
use crate::progress::Reporter;
use crate::report::outcomes::Collected;
use crate::rpc::ask::AskError;
use crate::{ask, text};

/// Compaction waits for uploads once this much is queued.
const MAX_QUEUED: u64 = 128 << 20;
/// Compaction makes a little metadata garbage of its own, so `gc` makes this many passes.
const PASSES: usize = 3;
const STALLED: Duration = Duration::from_secs(30);
/// Repair may have claimed a pack or be making its copy safe, and a writer may release one at any moment. `gc` tries
/// again for this long before it reports such a pack.
const REPAIR_TIME: Duration = Duration::from_secs(10);
const FORK_POLL: Duration = Duration::from_secs(3);
/// Machines often join one after another, so recoding waits this long for the last.
const GROUP_SETTLES: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(50);

/// What rounds of collection remember and have done.
#[derive(Default)]
pub struct Collector {
    /// The packs that the last round found unneeded. A file that is being rewritten may want them back.
    unneeded: HashSet<PackId>,
    /// On a writer, the packs of file data whose code did not suit the group at the last round.
    outdated: HashSet<PackId>,
    /// The generation, and the numbers of candidates and of peers, at the last round that left nothing to do.
    rested: Option<(u64, usize, usize)>,
    /// How many peers there are, and since when.
    group: Option<(usize, Instant)>,
    outcome: Collected,
    /// Holders that have not confirmed a tombstone. Surveys will tell them.
    untold: BTreeSet<NodeId>,
}

impl Collector {
    pub fn note_copied(&mut self, bytes: u64) {
        self.outcome.copied_bytes += bytes;
    }
}

impl LocalVolume {
    /// The peers that would know of a restore, whether they are presumed gone or not.
    pub(crate) fn witnesses(&self) -> Vec<NodeId> {
        let mut peers = self.group.members.peers();
        peers.retain(|&peer| self.holds_or_stewards(peer));
        peers
    }

    /// What is known now of each witness.
    fn testimony(&self) -> Vec<Witness> {
        let witness = |peer| Witness {
            peer,
            generation: self.generation_at(peer),
            is_gone: self.group.presence.is_presumed_gone(peer),
        };
        self.witnesses().into_iter().map(witness).collect()
    }

    pub(crate) async fn keep_collecting(self: Arc<Self>, mut job: Job) {
        while !self.is_retired() {
            job.wait(async {
                tokio::select! {
                    _ = self.group.pause(|settings| settings.repair_interval) => {}
                    () = self.collection_due.notified() => {}
                    () = tokio::time::sleep(FORK_POLL), if self.is_sending_fork() => {}
                }
            })
            .await;
            let local = self.clone();
            let error = blocking(move || local.collect_in_background()).await.err().filter(|_| !self.is_retired());
            job.record(error.map(|error| format!("{}: cannot collect: {error:#}", self.name)));
        }
    }

    fn collect_in_background(self: &Arc<Self>) -> Result<()> {
        let Some(mut collector) = self.collector.try_lock() else { return Ok(()) };
        match self.fenced() {
            Some(_) if self.volume.is_follower() => return self.keep_index_current(),
            Some(_) if self.is_sending_fork() => return self.send_fork(),
            Some(_) => return Ok(()),
            None if !self.is_owner() => {
                self.adopt_forks()?;
                self.collect_as_writer()?;
                return self.recode_own_tree(&mut collector);
            }
            None => {}
        }
        self.adopt_forks()?;
        if !self.forks().is_empty() {
            return Ok(());
        }
        let buried = self.bury(&mut collector)?;
        let now = (
            self.volume.backlog().chores_generation,
            self.maintainer.candidates(0).len(),
            self.group.members.peers().len(),
        );
        if buried == 0 && collector.rested == Some(now) {
            return Ok(());
        }
        let living = self.group.living_peers().len();
        collector.group.take_if(|(peers, _)| *peers != living);
        let settled = collector.group.get_or_insert((living, Instant::now())).1.elapsed() >= GROUP_SETTLES;
        let (Inventory { packs, .. }, inherited) = self.volume.inventory_with_inherited()?;
        let mut chosen = self.worth_compacting((&packs, &inherited), false, settled).into_iter().peekable();
        // The user's own changes are uploaded first.
        while let Some(used) = chosen.next_if(|_| !self.is_crowded() && Arc::strong_count(&self.syncing) == 1) {
            self.group.runtime.block_on(self.group.rpc.traffic.repair_limit.spend(used.live_bytes as usize));
            self.volume.compact(used.pack)?;
        }
        let unneeded = packs.iter().filter(|used| used.live_bytes == 0).map(|used| used.pack);
        let (ripe, fresh): (Vec<_>, Vec<_>) = unneeded.partition(|pack| collector.unneeded.contains(pack));
        if self.is_worth_condemning(&packs, &ripe) {
            self.condemn(&ripe)?;
        }
        collector.rested = (settled && fresh.is_empty() && chosen.peek().is_none() && self.is_idle()).then_some(now);
        collector.unneeded = fresh.into_iter().collect();
        if chosen.peek().is_some() {
            self.group.runtime.block_on(self.settle(|| Ok(())))?;
            // While a `sync` holds compaction up there may be nothing to settle, and the job would spin.
            self.group.runtime.block_on(async { tokio::time::sleep(POLL).await });
            self.collection_due.notify_one();
        }
        Ok(())
    }

    fn is_crowded(&self) -> bool {
        self.volume.backlog().unplaced_bytes > self.most_queued()
    }

    fn most_queued(&self) -> u64 {
        MAX_QUEUED.min(self.volumes.cache.limit() / 4)
    }

    /// Buries what the witnesses allow, and tells its holders. Returns how many packs that was.
    fn bury(self: &Arc<Self>, collector: &mut Collector) -> Result<usize> {
        let (maintainer, group) = (&self.maintainer, self.group);
        self.announce_condemned()?;
        let waiting = [self.released_by_writers()?, self.volume.buried()?].concat();
        if waiting.iter().map(|(_, since)| *since).min().is_none_or(|oldest| horizon(&self.testimony()) < Some(oldest))
        {
            return Ok(0);
        }
        // The witnesses' confirmations may be from before this machine slept, and a restore may have happened since.
        group.runtime.block_on(maintainer.survey_all(false));
        let heard = self.witnesses().into_iter().any(|peer| maintainer.is_surveyed(peer));
        let Some(horizon) = horizon(&self.testimony()).filter(|_| heard && self.is_owner() && self.forks().is_empty())
        else {
            return Ok(0);
        };
        let due = |listed: Vec<(PackId, u64)>| {
            listed.into_iter().filter(|(_, since)| *since <= horizon).map(|(pack, _)| pack)
        };
        for pack in due(self.released_by_writers()?) {
            if let Some(_claim) = maintainer.claim(pack) {
                self.volume.bury(pack, horizon)?;
            }
        }
        let buried: Vec<PackId> = due(self.volume.buried()?).collect();
        self.delete_on_peers(&buried, collector)?;
        self.announce_condemned().map(|()| buried.len())
    }

    /// Makes tombstones for packs that are buried, and tells their holders.
    pub(crate) fn delete_on_peers(&self, buried: &[PackId], collector: &mut Collector) -> Result<()> {
        let (maintainer, group) = (&self.maintainer, self.group);
        for packs in buried.chunks(MAX_BURIED) {
            let mut holders = BTreeSet::new();
            for (id, pack) in packs.iter().filter_map(|&id| Some((id, maintainer.ledger.pack(id)?))) {
                holders.extend(pack.holdings.iter().map(|holding| holding.holder));
                collector.outcome.freed_bytes +=
                    (maintainer.ledger.header(id)?.fragment_len() * pack.holdings.len()) as u64;
            }
            self.volumes.holder.note_buried(maintainer.id, packs)?;
            self.volume.clear_buried(packs)?;
            // Stewards and writers hear first, so that they do not rebuild what the holders drop.
            let lease = self.lease();
            let stewards: BTreeSet<NodeId> =
                lease.stewards.iter().copied().chain(lease.writers().into_iter().skip(1)).collect();
            for peers in [&stewards, &(&holders - &stewards)] {
                let tell = async |&peer: &NodeId| {
                    let told = group.presence.is_online(peer) && self.send_tombstones(peer, packs).await.is_ok();
                    (!told && holders.contains(&peer)).then_some(peer)
                };
                collector.untold.extend(
                    group.runtime.block_on(futures::future::join_all(peers.iter().map(tell))).into_iter().flatten(),
                );
            }
        }
        collector.outcome.collected_packs += buried.len();
        Ok(())
    }

    /// For packs that are buried already.
    pub async fn send_tombstones(&self, peer: NodeId, packs: &[PackId]) -> Result<(), AskError> {
        for packs in packs.chunks(MAX_BURIED).filter(|_| self.is_owner()) {
            let tombstone = Tombstone { volume: self.maintainer.id, epoch: self.epoch(), packs: packs.to_vec() };
            ask!(self.group, peer, Request::Bury(self.key.sign(tombstone)))?;
        }
        Ok(())
    }

    /// Waits until all that is queued now is under a head, and the peers that are online have that.
    pub(crate) async fn settle(&self, mut tick: impl FnMut() -> Result<()>) -> Result<()> {
        let (maintainer, wanted) = (&self.maintainer, self.volume.backlog().chores_generation);
        let (mut changes, mut moved) = (maintainer.changes.subscribe(), Instant::now());
        loop {
            self.ensure_working()?;
            if self.published_generation() >= Some(wanted) {
                let lags =
                    |peer: &NodeId| self.group.presence.is_online(*peer) && self.generation_at(*peer) < Some(wanted);
                if !self.witnesses().iter().any(lags) || moved.elapsed() > STALLED {
                    return Ok(());
                }
            } else if maintainer.is_working() {
                moved = Instant::now();
            } else if let Some(obstacle) = self.obstacle().filter(|_| moved.elapsed() > STALLED / 10) {
                bail!("the latest changes must reach the peers first; {obstacle}");
            } else {
                ensure!(
                    moved.elapsed() <= STALLED,
                    "the latest changes must reach the peers first; see `p2pfs status`"
                );
            }
            if self.published_generation() < Some(wanted) {
                maintainer.hurry();
            }
            tick()?;
            let _ = tokio::time::timeout(POLL, changes.changed()).await;
        }
    }

    /// `gc`: does all that can be done now, and fails if it has to wait for a peer.
    pub fn collect(self: &Arc<Self>, reporter: &dyn Reporter) -> Result<Collected> {
        self.ensure_owner()?;
        ensure!(
            !self.volume.needs_remount(),
            "{} was mounted before it was shared; unmount it and mount it again first",
            self.name
        );
        let _syncing = self.syncing.clone();
        let mut collector = self.collector.lock();
        *collector = Collector::default();
        let collected = match self.witnesses().is_empty() {
            true => Ok(()),
            false => self.collect_on_peers(&mut collector, reporter),
        };
        reporter.count("shrinking the cache", 0, 0)?;
        self.volume.shrink()?;
        collected.with_context(|| format!("{} is not yet collected", self.name))?;
        Ok(std::mem::take(&mut collector.outcome))
    }

    fn collect_on_peers(self: &Arc<Self>, collector: &mut Collector, reporter: &dyn Reporter) -> Result<()> {
        let group = self.group;
        let settle = |collector: &mut Collector| loop {
            let freed = self.relieve_now(collector)?;
            match group.runtime.block_on(self.settle(|| reporter.count("waiting for peers", 0, 0))) {
                Err(_) if freed || self.relieve_now(collector)? => {}
                settled => {
                    return settled.and_then(|()| self.await_writers(|| reporter.count("waiting for writers", 0, 0)));
                }
            }
        };
        self.volume.flush_all()?;
        self.volume.reclaim()?;
        group.runtime.block_on(async {
            futures::future::join_all(self.witnesses().into_iter().map(|peer| group.ping(peer))).await;
            self.maintainer.survey_all(false).await;
        });
        self.merge_what_waits();
        self.adopt_forks()?;
        if let Some(fork) = self.forks().first() {
            bail!(self.describe_awaited_fork(fork));
        }
        self.dismiss_former_owners(collector)?;
        if self.is_shared() {
            self.index_abandoned_packs(collector)?;
        }
        for pass in 0..=PASSES {
            settle(collector)?;
            self.bury(collector)?;
            let (inventory, inherited) =
                self.volume.inventory_with_inherited().context("every snapshot must be read in full first")?;
            collector.outcome.withheld_bytes = inventory.withheld_bytes + self.unlisted_bytes_of_former_owners()?;
            let chosen = if pass < PASSES {
                self.worth_compacting((&inventory.packs, &inherited), true, true)
            } else {
                Vec::new()
            };
            let (mut done, total) = (0, chosen.iter().map(|used| used.live_bytes).sum());
            for used in &chosen {
                if self.is_crowded() {
                    settle(collector)?;
                }
                self.volume.compact(used.pack)?;
                done += used.live_bytes;
                reporter.progress("compacting", done, total)?;
            }
            collector.outcome.copied_bytes += done;
            let packs: Vec<PackId> = inventory.packs.iter().map(|used| used.pack).collect();
            if self.condemn(&packs)? == 0 && chosen.is_empty() {
                break;
            }
        }
        let started = Instant::now();
        loop {
            settle(collector)?;
            self.bury(collector)?;
            let left = self.ensure_nobody_is_awaited(collector)?;
            if left == 0 {
                return Ok(());
            }
            let absences = self.absences();
            ensure!(
                absences.is_none() && started.elapsed() < REPAIR_TIME,
                "{} must stay until their copies are safe; {}",
                text::count(left, "pack"),
                absences.unwrap_or("repair is under way".into())
            );
            reporter.count("waiting for repair", 0, 0)?;
            group.runtime.block_on(async { tokio::time::sleep(REPAIR_TIME / 20).await });
        }
    }

    /// Fails if collection has to wait for a machine, and otherwise counts the packs that are still to be buried.
    fn ensure_nobody_is_awaited(&self, collector: &Collector) -> Result<usize> {
        let group = self.group;
        self.ensure_writers_have_answered()?;
        let left = [self.released_by_writers()?, self.volume.buried()?].concat();

        let mut absent: BTreeSet<NodeId> = left
            .iter()
            .map(|(_, since)| *since)
            .max()
            .map_or_else(Vec::new, |since| awaited(&self.testimony(), since))
            .into_iter()
            .collect();
        absent.extend(collector.untold.iter().filter(|peer| group.living_peers().contains(peer)));
        ensure!(
            absent.is_empty(),
            "it must wait for {}; switch on, and the space comes back by itself (`p2pfs peers remove NAME` gives up on a machine)",
            group.members.names(absent)
        );
        Ok(left.len())
    }
}
