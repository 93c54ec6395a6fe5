//! Packs of which the peers have too few fragments left, and uploading again what the cache has of them.

use p2pfs_fs::{PackId, PackState};

use crate::volumes::LocalVolume;

impl LocalVolume {
    /// Whether repair should look after a pack. Uploads see to a pending one, and one that was given up needs nothing.
    pub(crate) fn maintains(&self, pack: PackId) -> bool {
        let ours = || self.maintainer.ledger.header(pack).is_ok_and(|header| header.epoch == self.epoch());
        self.volume.is_pending(pack) == Ok(false) && (self.volume.knows_pack(pack) != Ok(false) || !ours())
    }

    /// The placed packs that the volume needs, and of which too few fragments are left.
    pub fn lost_packs(&self) -> p2pfs_fs::Result<Vec<PackId>> {
        let (maintainer, mut estimates) = (&self.maintainer, self.maintainer.estimates());
        let weak = maintainer.ledger.packs_where(|pack| estimates.of(pack).remaining < pack.code.data);
        let mut lost = self.volume.live_packs()?;
        lost.retain(|&pack| {
            (weak.binary_search(&pack).is_ok() || !maintainer.ledger.has(pack))
                && self.volume.is_pending(pack) == Ok(false)
                && maintainer.state(pack) == PackState::Lost
        });
        Ok(lost)
    }

    /// Stores again what the cache has of packs that are lost, and indexes packs that a restore could not reach.
    pub fn heal(&self) {
        let heal = || {
            let lost = self.lost_packs()?;
            for &pack in &lost {
                if self.maintainer.claim(pack).is_some() {
                    self.volume.store_again(pack)?;
                }
            }
            if lost.is_empty() && self.volume.backlog().lost_chunks == 0 { Ok(()) } else { self.index_stray_packs() }
        };
        if let Err(error) = heal() {
            tracing::warn!("{}: {error}", self.name);
        }
    }
}
