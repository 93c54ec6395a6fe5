//! One round of freeing space for a shared volume. The owner still buries only what every writer has released.
//!
//! The question and the answers travel in heads, and the next ordinary head may be what does not fit. So each machine
//! that is held up puts them into its last head, once it has trimmed that.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use p2pfs_fs::{PackId, PackKind, Relief};
use p2pfs_proto::head::Head;
use p2pfs_proto::identity::Signed;

use super::round::{NO_ROOM_FOR_RECORDS, worth_copying};
use crate::volumes::LocalVolume;
use crate::volumes::gc::Collector;
use crate::volumes::gc::horizon::still_awaited;

impl LocalVolume {
    /// Says whether it got anywhere, so that another round may too.
    pub(super) fn relieve_shared(self: &Arc<Self>, relief: &Relief, collector: &mut Collector) -> Result<bool> {
        if self.is_owner() { self.relieve_as_owner(relief, collector) } else { self.relieve_as_writer(relief) }
    }

    fn relieve_as_owner(self: &Arc<Self>, relief: &Relief, collector: &mut Collector) -> Result<bool> {
        self.hear_witnesses()?;
        let Some(head) = self.hold_shared_head(relief)? else { return Ok(false) };
        let freed = self.give_up_what_is_released(relief, collector)?;
        Ok(self.trim_if_held_up(relief, &head)? || freed || self.ask_writers(relief, &head, collector)?)
    }

    fn relieve_as_writer(self: &Arc<Self>, relief: &Relief) -> Result<bool> {
        self.ensure_head_is_the_last()?;
        self.collect_as_writer()?;
        let Some(head) = self.hold_shared_head(relief)? else { return Ok(false) };
        Ok(self.trim_if_held_up(relief, &head)? || self.publish_answers(relief, &head)?)
    }

    /// `None` for a head from before the volume was shared, which nobody merges.
    fn hold_shared_head(&self, relief: &Relief) -> Result<Option<Signed<Head>>> {
        let head = self.head().filter(|head| head.epoch == self.epoch() && head.progress() > 0);
        head.iter()
            .try_for_each(|head| relief.hold(head.root))
            .context("its last synced state cannot be read in full")?;
        Ok(head)
    }

    fn trim_if_held_up(self: &Arc<Self>, relief: &Relief, head: &Signed<Head>) -> Result<bool> {
        Ok((self.is_blocked() || !self.volume.has_room()) && self.publish_deletions(relief, head)?)
    }

    /// A writer that has been put back from a backup may have sent a later head, which a trimmed one would displace.
    fn ensure_head_is_the_last(self: &Arc<Self>) -> Result<()> {
        self.group.runtime.block_on(self.maintainer.survey_all(false));
        self.ensure_working()?;
        let (own, witnesses) = (self.published(), self.witnesses());
        let silent = witnesses.iter().copied().filter(|&peer| !self.maintainer.is_surveyed(peer)).collect();
        let awaited = still_awaited(silent, witnesses.len(), |peer| self.group.presence.is_presumed_gone(peer));
        ensure!(awaited.is_empty(), "it must wait for {}; switch on", self.group.members.names(awaited));
        ensure!(
            self.merging.next_sequence(&own) <= own.head.as_ref().map_or(0, |head| head.sequence + 1),
            "this machine was put back to an earlier state, and must send its changes first; raise an `offer`"
        );
        Ok(())
    }

    fn give_up_what_is_released(self: &Arc<Self>, relief: &Relief, collector: &mut Collector) -> Result<bool> {
        let released: Vec<PackId> = self.released_by_writers()?.into_iter().map(|(pack, _)| pack).collect();
        self.give_up(relief, &released, collector)
    }

    /// Asks the writers for the packs that are not needed here, or else copies one that is mostly garbage.
    fn ask_writers(self: &Arc<Self>, relief: &Relief, head: &Head, collector: &mut Collector) -> Result<bool> {
        self.index_abandoned_packs(collector)?;
        let mut packs = self.volume.inventory()?.packs;
        self.condemn(&Vec::from_iter(packs.iter().filter(|used| used.live_bytes == 0).map(|used| used.pack)))?;
        let copies = relief.awaited_copies()?;
        if !copies.is_empty() {
            ensure!(self.place_records(relief, relief.pack_contents(&copies)?)?, NO_ROOM_FOR_RECORDS);
        }
        if self.publish_answers(relief, head)? {
            return self.await_writers(|| self.ensure_working()).map(|()| true);
        }
        // Giving up snapshots, or copying, would gain nothing meanwhile.
        let mut absent = self.asked_writers();
        absent.retain(|&writer| !self.group.presence.is_online(writer));
        ensure!(absent.is_empty(), "it must wait for {}; switch on", self.group.members.names(absent));
        // The reserves hold one copy at a time, until the pack that it replaces is gone.
        packs.retain(|used| used.kind == PackKind::Data && copies.is_empty());
        for used in worth_copying(packs).iter().take_while(|_| self.needs_room() && !self.is_retired()) {
            if self.copy_through_reserves(relief, used, collector)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Signs a head that is the last one with the present announcements and releases, if those have news.
    fn publish_answers(self: &Arc<Self>, relief: &Relief, head: &Head) -> Result<bool> {
        let Some((root, packs)) = relief.update_answers(head.root, head.origin)? else { return Ok(false) };
        ensure!(self.place_records(relief, packs)?, NO_ROOM_FOR_RECORDS);
        self.sign_trimmed_head(head, root).map(|()| true)
    }
}
