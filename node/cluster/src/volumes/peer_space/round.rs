//! One round of freeing space on full peers. It deletes only what a head that every witness has does not need.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result, ensure};
use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_fs::{PackId, PackState, PackUse, Pending, Relief};
use p2pfs_policy::Code;
use p2pfs_proto::head::Head;
use p2pfs_proto::identity::NodeId;

use crate::repair::maintainer::Authority;
use crate::repair::place::Placing;
use crate::volumes::LocalVolume;
use crate::volumes::gc::Collector;
use crate::volumes::gc::horizon::still_awaited;

/// Less garbage than this is not worth a round while nothing waits for room.
const MIN_GARBAGE: u64 = 1 << 20;
/// A pack is copied if that frees at least this share of it. Padding would take back a smaller gain.
const MIN_GAIN: u64 = 16;
/// The files whose deletion one head carries at first. If its records do not fit, the next try takes an eighth.
const FILES_AT_ONCE: usize = 1 << 15;
pub(super) const NO_ROOM_FOR_RECORDS: &str =
    "too few peers have room for the records of a deletion; switch them on, or raise `offer` there";

impl LocalVolume {
    /// Says whether it got anywhere, so that another round may too.
    pub(crate) fn relieve_once(self: &Arc<Self>, collector: &mut Collector) -> Result<bool> {
        if !self.is_blocked() && !self.has_garbage_worth_a_round()? {
            return Ok(false);
        }
        self.while_not_publishing(|| self.relieving.holds_head.store(true, Ordering::Release));
        let outcome = self.relieve_under_head(collector);
        self.relieving.holds_head.store(false, Ordering::Release);
        outcome
    }

    /// A writer that can send its changes answers the owner in them.
    fn has_garbage_worth_a_round(&self) -> Result<bool> {
        let is_released = || Ok::<_, anyhow::Error>(self.is_shared() && !self.released_by_writers()?.is_empty());
        Ok(self.is_owner()
            && (self.volume.inventory()?.packs.iter().map(garbage).sum::<u64>() >= MIN_GARBAGE || is_released()?))
    }

    fn relieve_under_head(self: &Arc<Self>, collector: &mut Collector) -> Result<bool> {
        let relief = Relief::begin(&self.volume)?;
        for pack in self.volume.wasteful_pending_packs()? {
            if let Some(_claim) = self.maintainer.claim(pack).filter(|_| self.is_blocked()) {
                self.volume.store_again(pack)?;
            }
        }
        if self.is_shared() {
            return self.relieve_shared(&relief, collector);
        }
        self.hear_witnesses()?;
        let head = self.head();
        head.iter()
            .try_for_each(|head| relief.hold(head.root))
            .context("its last synced state cannot be read in full")?;

        let packs = self.volume.inventory()?.packs;
        let unneeded = packs.iter().filter(|used| used.live_bytes == 0).map(|used| used.pack);
        let unneeded: Vec<PackId> =
            unneeded.chain(self.volume.condemned()?.into_iter().map(|(pack, _)| pack)).collect();
        let mut freed = self.give_up(&relief, &unneeded, collector)?;
        if let Some(head) = head.filter(|_| self.is_blocked() || !self.volume.has_room())
            && self.publish_deletions(&relief, &head)?
        {
            return Ok(true);
        }
        for used in worth_copying(packs).iter().take_while(|_| self.needs_room() && !self.is_retired()) {
            if self.copy_through_reserves(&relief, used, collector)? {
                self.hear_witnesses()?;
                freed |= self.give_up(&relief, &[used.pack], collector)?;
            }
        }
        Ok(freed)
    }

    /// Fails unless every witness has the very head that was signed last, and none knows of a restore.
    pub(super) fn hear_witnesses(self: &Arc<Self>) -> Result<()> {
        let (maintainer, group, witnesses) = (&self.maintainer, self.group, self.witnesses());
        group.runtime.block_on(async {
            maintainer.survey_all(false).await;
            let surveyed = witnesses.iter().filter(|&&peer| maintainer.is_surveyed(peer));
            // One that refuses counts as silent.
            futures::future::join_all(surveyed.map(|&peer| self.inform(peer))).await;
        });
        self.ensure_working()?;
        ensure!(!self.volumes.healer.is_running(maintainer.id), "its database is being mended");
        self.forks().first().map_or(Ok(()), |fork| Err(anyhow::anyhow!(self.describe_awaited_fork(fork))))?;
        let silent = witnesses.iter().copied().filter(|&peer| !self.has_latest(peer)).collect();
        let mut awaited = still_awaited(silent, witnesses.len(), |peer| group.presence.is_presumed_gone(peer));
        if !witnesses.iter().any(|&peer| maintainer.is_surveyed(peer)) {
            awaited = witnesses;
        }
        ensure!(awaited.is_empty(), "it must wait for {}; switch on", group.members.names(awaited));
        Ok(())
    }

    /// Buries those of `packs` that nothing needs, and has the holders delete all that is buried.
    pub(super) fn give_up(
        self: &Arc<Self>,
        relief: &Relief,
        packs: &[PackId],
        collector: &mut Collector,
    ) -> Result<bool> {
        let mut gained = false;
        for &pack in packs {
            if let Some(_claim) = self.maintainer.claim(pack) {
                gained |= relief.bury(pack)?;
            }
        }
        let buried: Vec<PackId> = self.volume.buried()?.into_iter().map(|(pack, _)| pack).collect();
        // What a failed copy left behind is no gain, or the same failure would be repeated for ever.
        let was_sent = |pack: &PackId| self.maintainer.ledger.pack(*pack).is_some_and(|it| !it.holdings.is_empty());
        gained |= buried.iter().any(|pack| !pack.may_use_reserve() && was_sent(pack));
        self.delete_on_peers(&buried, collector)?;
        if !buried.is_empty() {
            // Their answers say how much room they have now.
            let group = self.group;
            group
                .runtime
                .block_on(futures::future::join_all(self.witnesses().into_iter().map(|peer| group.ping(peer))));
            self.maintainer.stir();
            self.maintainer.changed();
        }
        Ok(gained)
    }

    /// Signs a head that is the last one less what has been deleted since, and says whether there was any such thing.
    pub(super) fn publish_deletions(self: &Arc<Self>, relief: &Relief, head: &Head) -> Result<bool> {
        let mut most_files = FILES_AT_ONCE;
        while most_files > 0 {
            let Some((root, packs)) = relief.trim(head.root, most_files)? else { return Ok(false) };
            if self.place_records(relief, packs)? {
                return self.sign_trimmed_head(head, root).map(|()| true);
            }
            most_files /= 8;
        }
        anyhow::bail!(NO_ROOM_FOR_RECORDS)
    }

    /// Places packs of metadata in the reserves, and says whether that worked. If so, all is on this disk too.
    pub(super) fn place_records(self: &Arc<Self>, relief: &Relief, packs: Vec<Pending>) -> Result<bool> {
        let code = self.group_code().context("no peer offers space")?.for_metadata();
        let (mut peers, presence) = (self.group.living_peers(), &self.group.presence);
        peers.sort_by_key(|&peer| (std::cmp::Reverse(presence.contact(peer).free), !self.holds_or_stewards(peer)));
        // A writer cannot delete the fragments of a pack that it gives up, so it does not begin one in vain.
        let mut placed =
            self.is_owner() || peers.iter().filter(|&&peer| presence.is_online(peer)).count() >= code.placed_at();
        for pending in packs {
            placed = placed && self.place_in_reserves(pending, code, &peers, code.placed_at())?;
        }
        match placed {
            true => self.volume.sync()?,
            false => self.discard_failed_packs(relief)?,
        }
        Ok(placed)
    }

    fn discard_failed_packs(&self, relief: &Relief) -> Result<()> {
        relief.discard_packs()?;
        let buried = self.volume.buried()?.into_iter().map(|(pack, _)| pack);
        let failed: Vec<_> = buried.filter(|pack| pack.may_use_reserve() && self.is_owner()).collect();
        self.delete_on_peers(&failed, &mut Collector::default())
    }

    /// Copies what is needed of a pack into one that is kept no worse, and says whether that worked.
    pub(super) fn copy_through_reserves(
        self: &Arc<Self>,
        relief: &Relief,
        used: &PackUse,
        collector: &mut Collector,
    ) -> Result<bool> {
        let maintainer = &self.maintainer;
        let Some(old) = maintainer.ledger.pack(used.pack).filter(|_| maintainer.reader.can_rebuild(used.pack)) else {
            return Ok(false);
        };
        // Its own holders get their reserves back when it goes. Others must have room to spare.
        let mut peers: Vec<NodeId> = old.holdings.iter().map(|holding| holding.holder).collect();
        let others = maintainer.vacant(used.pack, &maintainer.candidates(PACK_SIZE.div_ceil(old.code.data)), false);
        peers.extend(others.iter().map(|candidate| candidate.peer));
        let needed = maintainer.estimates().of(&old).remaining.clamp(old.code.evictable_at(), old.code.fragments);
        if peers.iter().filter(|&&peer| self.group.presence.is_online(peer)).count() < needed {
            return Ok(false);
        }
        let Some(pending) = relief.repack(used.pack)? else { return Ok(false) };
        let placed = self.place_in_reserves(pending, old.code, &peers, needed)?;
        match placed {
            true => collector.note_copied(used.live_bytes),
            false => self.discard_failed_packs(relief)?,
        }
        Ok(placed)
    }

    /// Says whether the pack got `needed` fragments, and then counts as placed.
    fn place_in_reserves(
        self: &Arc<Self>,
        pending: Pending,
        code: Code,
        peers: &[NodeId],
        needed: usize,
    ) -> Result<bool> {
        let (maintainer, authority) = (&self.maintainer, Authority::Owner(self.clone()));
        let Some(_claim) = maintainer.claim(pending.pack) else { return Ok(false) };
        let Some((header, whole)) = self.begin_pack(pending, code)? else { return Ok(false) };
        let peers: Vec<NodeId> = peers.iter().copied().filter(|&peer| maintainer.is_surveyed(peer)).collect();
        let placing = Placing { authority: &authority, header: &header, whole: &whole, repair: false };
        self.group.runtime.block_on(maintainer.place_in_reserves(placing, &peers));
        let remaining =
            maintainer.ledger.pack(pending.pack).map_or(0, |pack| maintainer.estimates().of(&pack).remaining);
        let placed = remaining >= needed && maintainer.state(pending.pack) >= PackState::Placed;
        if placed {
            self.volume.mark_placed(pending.pack)?;
        }
        Ok(placed)
    }
}

/// The packs that are worth copying, the emptiest first.
pub(super) fn worth_copying(mut packs: Vec<PackUse>) -> Vec<PackUse> {
    packs.retain(|used| used.live_bytes > 0 && garbage(used) >= (used.bytes / MIN_GAIN).max(MIN_GARBAGE / 16));
    packs.sort_by_key(|used| used.live_bytes * 1024 / used.bytes);
    packs
}

fn garbage(used: &PackUse) -> u64 {
    used.bytes.saturating_sub(used.live_bytes)
}
