//! What former owners sent without a head. It stays for as long as they may come back with changes that need it.

use anyhow::Result;
use p2pfs_fs::{PackKind, PackState, SnapshotKind};
use p2pfs_proto::contract::PackHeader;

use super::Collector;
use crate::ledger::contracts::distinct;
use crate::volumes::LocalVolume;

impl LocalVolume {
    /// Lets collection take the packs of former owners that are out of the group, once the user has deleted the
    /// snapshot of the restore.
    pub(super) fn dismiss_former_owners(&self, collector: &mut Collector) -> Result<()> {
        if self.volume.snapshots()?.iter().any(|(_, snapshot)| snapshot.kind == SnapshotKind::Restored) {
            return Ok(());
        }
        let (mut indexed, mut unindexed) = (Vec::new(), Vec::new());
        for header in self.maintainer.ledger.headers().filter(|it| it.epoch < self.epoch() && it.grant.is_none()) {
            if self.group.members.contains(header.epoch.owner) {
                continue;
            }
            let is_indexed = self.volume.knows_pack(header.pack)?;
            if self.maintainer.reader.can_rebuild(header.pack) {
                if header.kind == PackKind::Data && !is_indexed {
                    self.volume.index_data_pack(header.pack, header.len)?;
                }
                indexed.push(header.pack);
            } else if self.was_cut_short(&header)? {
                if is_indexed { indexed.push(header.pack) } else { unindexed.push(header.pack) }
            }
        }
        self.volume.dismiss_packs(&indexed)?;
        self.delete_on_peers(&unindexed, collector)
    }

    /// Whether a pack's upload ended before it had k fragments. No file may be missing data, or the rest of them might
    /// be on a disk that somebody is about to plug in.
    pub(super) fn was_cut_short(&self, header: &PackHeader) -> Result<bool> {
        let holdings = self.maintainer.ledger.pack(header.pack).map(|pack| pack.holdings).unwrap_or_default();
        Ok(distinct(holdings.iter().map(|holding| holding.index)) < header.code.data
            && self.group.members.peers().into_iter().all(|peer| self.maintainer.is_surveyed(peer))
            && self.volume.backlog().lost_chunks == 0
            && !self.volume.has_unread_trees()?
            && !self.volume.is_live(header.pack)?)
    }

    /// The bytes of former owners' and writers' packs that are on the peers, and that the inventory does not count.
    pub(super) fn unlisted_bytes_of_former_owners(&self) -> Result<u64> {
        let (ledger, mut bytes) = (&self.maintainer.ledger, 0);
        for header in ledger.headers().filter(|header| header.epoch < self.epoch() || header.grant.is_some()) {
            let is_held = ledger.pack(header.pack).is_some_and(|pack| !pack.holdings.is_empty());
            let is_listed =
                self.volume.knows_pack(header.pack)? && self.maintainer.state(header.pack) > PackState::Lost;
            bytes += if is_held && !is_listed { u64::from(header.len) } else { 0 };
        }
        Ok(bytes)
    }
}
