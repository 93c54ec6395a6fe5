//! `health`: how well the peers keep one file or tree.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use p2pfs_fs::{Ino, PackId, PackKind};

use super::Owned;
use crate::control::protocol::{ChunkHealth, Health, PackHealth};
use crate::group::presence::JUDGED_GONE;
use crate::keeper::Estimates;
use crate::keeper::ledger::ContractState;

const MAX_LISTED_CHUNKS: usize = 250_000;

impl PackHealth {
    /// Less is worse.
    fn rank(&self) -> (isize, f64, isize) {
        let spare = |count: usize| count as isize - self.data as isize;
        (spare(self.estimate), -self.loss_probability, spare(self.online))
    }

    fn worse(self, other: Self) -> Self {
        if other.rank() < self.rank() { other } else { self }
    }
}

impl Owned {
    fn pack_health(&self, pack: Option<PackId>, estimates: &mut Estimates) -> PackHealth {
        let Some(pack) = pack.and_then(|pack| self.keeper.ledger.pack(pack)) else {
            let (data, fragments) = self.code().map_or((1, 1), |code| (code.data, code.fragments));
            return PackHealth { data, fragments, online: 0, estimate: 0, loss_probability: 1.0, holders: Vec::new() };
        };
        let (estimate, mut holdings) = (estimates.of(&pack), estimates.counted(&pack, ContractState::Unchecked));
        holdings.retain(|holding| estimates.standing(holding.holder).gone < JUDGED_GONE);
        holdings.sort_by_key(|holding| holding.index);
        PackHealth {
            data: pack.code.data,
            fragments: pack.code.fragments,
            online: estimate.online,
            estimate: estimate.remaining,
            loss_probability: estimate.loss_probability,
            holders: holdings.iter().map(|holding| self.keeper.node.members.given_name(holding.holder)).collect(),
        }
    }

    /// The health of the worst chunk under `ino`, and with `list` that of each.
    pub fn health(&self, ino: Ino, list: bool) -> Result<Health> {
        let mut estimates = self.keeper.estimates();
        let (mut packs, mut chunks) = (HashMap::new(), Vec::new());
        self.volume.chunks_under(ino, |chunk, pack| {
            let health = packs.entry(pack).or_insert_with(|| self.pack_health(pack, &mut estimates));
            if list && chunks.len() <= MAX_LISTED_CHUNKS {
                chunks.push(ChunkHealth {
                    inode: chunk.ino.0,
                    offset: chunk.offset,
                    length: chunk.len,
                    health: health.clone(),
                });
            }
        })?;
        ensure!(
            chunks.len() <= MAX_LISTED_CHUNKS,
            "there are over {MAX_LISTED_CHUNKS} chunks there; ask about less, or without --chunks"
        );
        if packs.is_empty() {
            // What has no data is as safe as the metadata that names it.
            let is_metadata =
                |pack: &PackId| self.keeper.ledger.pack(*pack).is_none_or(|pack| pack.kind == PackKind::Metadata);
            let metadata = self.volume.live_packs()?.into_iter().filter(is_metadata);
            packs.extend(metadata.map(|pack| (Some(pack), self.pack_health(Some(pack), &mut estimates))));
        }
        let loss_per_year = self.loss_per_year(packs.keys().flatten().copied());
        let worst =
            packs.into_values().reduce(PackHealth::worse).unwrap_or_else(|| self.pack_health(None, &mut estimates));
        Ok(Health { worst, loss_per_year, unsent_changes: !self.counts_as_sent(), chunks: list.then_some(chunks) })
    }
}
