//! What `status` says about a shared volume: conflicts, merges that wait, and writers that hold up collection.

use anyhow::Result;
use p2pfs_proto::sharing::Access;

use super::finding::Finding;
use super::redundancy::{Redundancy, Share};
use crate::report::status::Protection;
use crate::text;
use crate::volumes::LocalVolume;

/// Less than this is not worth a line.
const NOTABLE_BYTES: u64 = 1 << 20;

impl LocalVolume {
    pub(super) fn findings_about_sharing(&self) -> Result<Vec<Finding>> {
        if !self.is_shared() {
            return Ok(Vec::new());
        }
        let conflicts = Some(self.volume.count_conflicts()?).filter(|&count| count > 0).map(|count| {
            format!(
                "both sides of {} are kept; `p2pfs conflicts {}` lists the copies",
                text::count(count, "conflict"),
                self.name
            )
        });
        let remount = self.volume.needs_remount().then(|| {
            "unmount it and mount it again: until then, other writers' changes wait, and locks hold only here".into()
        });
        let lease = self.lease();
        let next_owner = lease.participants().find(|it| it.access == Access::Own && it.node != lease.epoch.owner);
        let moving = next_owner.map(|it| {
            format!("it moves to {} once `p2pfs volume accept` is run there", self.group.members.name(it.node))
        });
        let remarks = conflicts.into_iter().chain(remount).chain(moving).chain(self.describe_waiting_merges());
        let remarks = remarks.chain(self.describe_departures()).chain(self.describe_held_up(NOTABLE_BYTES)?);
        Ok(self.removed_owner().into_iter().chain(remarks.map(Finding::remark)).collect())
    }

    /// Writers can go on, but nobody collects, shares or names stewards.
    fn removed_owner(&self) -> Option<Finding> {
        let owner = Some(self.lease().epoch.owner).filter(|&owner| !self.group.members.contains(owner))?;
        let detail =
            format!("its owner {} is no longer a member, so no space is freed", self.group.members.name(owner));
        let next = format!("run `p2pfs volume restore {}` on any member, with the recovery phrase", self.name);
        Some(Finding::new(Protection::Degraded, "has no owner", detail).and(next))
            .filter(|_| !self.group.belonging().is_out())
    }

    pub(super) fn single_copies(&self, redundancy: &Redundancy) -> Option<Finding> {
        self.data_only_here(&redundancy.only_here).or_else(|| self.data_only_elsewhere(&redundancy.only_elsewhere))
    }

    /// In a group of two, the second copy is on this machine if there is room for it.
    fn data_only_elsewhere(&self, share: &Share) -> Option<Finding> {
        let [other] = self.group.living_peers()[..] else { return None };
        let (amount, other) = (text::size(share.bytes), self.group.members.name(other));
        let detail = format!("{amount} is held only by {other}, and would be lost with it");
        let finding = Finding::new(Protection::Degraded, format!("has {amount} that only {other} holds"), detail);
        let lacks_room = share.packs > 0 && self.maintainer.room_here() < share.bytes;
        lacks_room.then(|| finding.and("raise `offer` on this machine, which then keeps a second copy"))
    }

    fn data_only_here(&self, only_here: &Share) -> Option<Finding> {
        let amount = Some(only_here).filter(|share| share.packs > 0).map(|share| text::size(share.bytes))?;
        let phrase = format!("has {amount} that only this machine holds");
        let detail = format!("{amount} is held only by this machine");
        let finding = |protection| Finding::new(protection, phrase, detail);
        Some(match self.maintainer.candidates(p2pfs_fs::pack::PACK_SIZE).is_empty() {
            true => finding(Protection::AtRisk).and("a second copy needs a peer that is on and has room"),
            false => finding(Protection::Syncing).and("a second copy is on the way"),
        })
    }

    /// The owner no longer keeps anything for a former writer or reader.
    pub(super) fn end_of_sharing(&self) -> Option<Finding> {
        let name = &self.name;
        let next = format!(
            "`p2pfs volume delete {name}` drops this copy, and `p2pfs volume accept {name}` goes on with it once it is shared again"
        );
        if self.is_former_writer() && !self.has_sent_all() {
            let phrase = "is read-only, and its last changes are only on this machine";
            let finding = Finding::new(
                Protection::AtRisk,
                phrase,
                "its last changes are only on this machine, so copy them elsewhere",
            );
            return Some(finding.and(next));
        }
        let finding = Finding::new(
            Protection::Protected,
            "is an old, read-only copy; ask its owner",
            "this copy gets no more changes, and what is not cached may go from the peers",
        );
        (self.is_former_writer() || self.is_former_reader()).then(|| finding.and(next))
    }
}
