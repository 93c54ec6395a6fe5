//! `health`: how well the peers keep one file or tree.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use p2pfs_fs::{Ino, PackId, PackKind};

use crate::ledger::contracts::ContractState;
use crate::members::presence::PRESUMED_GONE;
use crate::repair::estimate::Estimates;
use crate::report::health::{ChunkHealth, Health, PackHealth};
use crate::report::overview::{Contents, Margin};
use crate::volumes::LocalVolume;

const MAX_LISTED_CHUNKS: usize = 250_000;

impl LocalVolume {
    fn pack_health(&self, pack: Option<PackId>, estimates: &mut Estimates) -> PackHealth {
        let Some(pack) = pack.and_then(|pack| self.maintainer.ledger.pack(pack)) else {
            let (data, fragments) = self.code().map_or((1, 1), |code| (code.data, code.fragments));
            return PackHealth { data, fragments, online: 0, estimate: 0, loss_probability: 1.0, holders: Vec::new() };
        };
        let (estimate, mut holdings) = (estimates.of(&pack), estimates.counted(&pack, ContractState::Unchecked));
        holdings.retain(|holding| estimates.standing(holding.holder).gone < PRESUMED_GONE);
        holdings.sort_by_key(|holding| holding.index);
        PackHealth {
            data: pack.code.data,
            fragments: pack.code.fragments,
            online: estimate.online,
            estimate: estimate.remaining,
            loss_probability: estimate.loss_probability,
            holders: holdings.iter().map(|holding| self.group.members.given_name(holding.holder)).collect(),
        }
    }

    /// The health of the worst chunk under `ino`, and with `list` that of each.
    pub fn health(&self, ino: Ino, list: bool) -> Result<Health> {
        let mut estimates = self.maintainer.estimates();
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
                |pack: &PackId| self.maintainer.ledger.pack(*pack).is_none_or(|pack| pack.kind == PackKind::Metadata);
            let metadata = self.volume.live_packs()?.into_iter().filter(is_metadata);
            packs.extend(metadata.map(|pack| (Some(pack), self.pack_health(Some(pack), &mut estimates))));
        }
        let loss_per_year = self.loss_per_year(packs.keys().flatten().copied());
        let worst =
            packs.into_values().reduce(PackHealth::worse).unwrap_or_else(|| self.pack_health(None, &mut estimates));
        let is_held_here = self.is_shared() && worst.holders.contains(&self.group.members.given_name(self.group.id));
        Ok(Health {
            is_held_here,
            worst,
            loss_per_year,
            unsent_changes: !self.counts_as_sent(),
            chunks: list.then_some(chunks),
        })
    }

    /// The size of the volume, and how many of its packs have how many fragments.
    pub fn contents(&self) -> Result<Contents> {
        let (space, mut estimates) = (self.volume.space()?, self.maintainer.estimates());
        let unscheduled = self.lacks_schedule()?;
        let mut contents = Contents { bytes: space.used_bytes, files: space.files, unscheduled, estimates: Vec::new() };
        let mut estimate = self.maintainer.ledger.by_shape(|pack| (pack.code, estimates.of(pack).remaining));
        for id in self.volume.live_packs()? {
            let known = estimate(id);
            let margin = match known {
                Some((code, remaining)) if remaining >= code.fragments => Margin::Whole,
                _ if self.volume.is_pending(id)? => Margin::Uploading,
                Some((code, remaining)) if remaining > code.data => Margin::Short,
                Some((code, remaining)) if remaining == code.data => Margin::Bare,
                _ => Margin::Lost,
            };
            let (remaining, wanted) = known.map_or((0, 0), |(code, remaining)| (remaining, code.fragments));
            let len = contents.estimates.len().max(remaining.max(wanted) + 1);
            contents.estimates.resize(len, Default::default());
            contents.estimates[remaining][margin as usize] += 1;
        }
        Ok(contents)
    }
}
