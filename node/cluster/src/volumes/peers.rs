//! The answers that the filesystem gets about the peers.

use std::ops::Range;
use std::sync::Arc;

use p2pfs_fs::{Fetched, PackId, PackState, Peers};

use super::{LocalVolume, Volumes};
use crate::env::{blocking, suspend};
use crate::repair::maintainer::Maintainer;

impl Volumes {
    pub(crate) fn peers_of(&'static self, maintainer: &Arc<Maintainer>) -> Arc<dyn Peers> {
        Arc::new(VolumePeers { maintainer: maintainer.clone(), volumes: self })
    }
}

struct VolumePeers {
    maintainer: Arc<Maintainer>,
    volumes: &'static Volumes,
}

impl VolumePeers {
    /// There is none while the volume is being restored.
    fn local_copy(&self) -> Option<Arc<LocalVolume>> {
        self.volumes.get(self.maintainer.id)
    }
}

impl Peers for VolumePeers {
    fn fetch(&self, pack: PackId, range: Range<u32>, done: Fetched) {
        let reader = self.maintainer.reader.clone();
        let volumes = self.volumes;
        volumes.group.runtime.spawn(async move {
            let bytes = suspend::while_awake(reader.read(pack, range.start as usize..range.end as usize)).await;
            let _turn = volumes.delivering.acquire().await;
            blocking(move || done(bytes)).await;
        });
    }

    fn state(&self, pack: PackId) -> PackState {
        self.maintainer.state(pack)
    }

    fn can_reach(&self, pack: PackId, range: Range<u32>) -> bool {
        self.maintainer.reader.can_reach(pack, range.start as usize..range.end as usize)
    }

    fn may_evict(&self, pack: PackId) -> bool {
        self.maintainer.state(pack) == PackState::Evictable
            && self.local_copy().is_none_or(|local| local.eviction_ban().is_none() && !local.must_keep_copy(pack))
    }

    fn confirm(&self, packs: Vec<PackId>) -> Vec<PackId> {
        if packs.is_empty() { packs } else { self.volumes.group.runtime.block_on(self.maintainer.confirm(packs)) }
    }

    /// The cache is the node's, so any volume's uploads may make room in it.
    fn hurry(&self) -> bool {
        // A writer that waited on would keep the machine awake.
        if suspend::is_near() {
            return false;
        }
        let volumes = self.volumes.open.read();
        let hurry = |maintainer: &Maintainer| {
            maintainer.hurry();
            maintainer.is_working()
        };
        volumes.values().fold(false, |any, local| any | hurry(&local.maintainer))
    }

    fn make_room(&self) -> bool {
        let volumes: Vec<_> = self.volumes.all();
        !suspend::is_near() && volumes.iter().fold(false, |any, local| any | local.make_room())
    }

    fn room(&self) -> u64 {
        self.local_copy().map_or(0, |local| local.room_on_peers())
    }

    fn is_merged(&self, pack: PackId, generation: u64) -> bool {
        let local = self.local_copy().filter(|local| local.is_shared());
        local.is_some_and(|local| {
            self.maintainer.ledger.header(pack).is_ok_and(|header| local.has_merged_past(&header, generation))
        })
    }

    fn bytes_kept_here(&self) -> u64 {
        self.local_copy().and_then(|local| local.kept_here()).map_or(0, |kept| kept.bytes)
    }
}
