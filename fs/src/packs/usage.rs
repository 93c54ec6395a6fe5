//! How much of each pack the volume needs, and whether that is on this machine too.

use super::packer::Packer;
use crate::base::record::Record;
use crate::base::{ChunkKind, PackId, PackKind, Result};
use crate::db::{ChunkRow, Live, PackRow, Summary, View, go_on, layout};

impl Packer {
    /// Each pack that a file or a snapshot needs, with the bytes that are needed of it.
    pub fn live_pack_sizes(&self) -> Result<Vec<(PackId, u64)>> {
        let mut packs = Vec::new();
        self.store.handle()?.live().scan(layout::LIVE, &[], |key, value| {
            let Live(bytes) = Record::decode(value)?;
            packs.push((PackId(layout::tail(key)?), bytes));
            Ok(go_on(true))
        })?;
        Ok(packs)
    }

    /// Whether the cache has all the file data that is needed of these packs.
    pub fn has_cached(&self, packs: &[PackId]) -> Result<bool> {
        let db = self.store.handle()?;
        let view = db.snapshot();
        if packs.is_empty() || self.has_cached_everything(&view)? {
            return Ok(true);
        }
        for &pack in packs {
            let Some(PackRow { contents, .. }) = view.get(&layout::pack(pack))? else { continue };
            let is_missing = |row: ChunkRow| {
                row.kind == ChunkKind::Data && row.is_needed() && row.cached.is_none() && row.is_in(pack)
            };
            for chunk in &contents.chunks {
                if view.get(&layout::chunk(chunk.id))?.is_some_and(is_missing) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// A shortcut that looks at no chunk: the cache has only chunks that packs have, and as many bytes as they do.
    fn has_cached_everything(&self, view: &View<'_>) -> Result<bool> {
        let (counters, mut garbage, mut needed) = (self.store.counters(), false, 0);
        view.scan(layout::GARBAGE, &[], |_, _| {
            garbage = true;
            Ok(go_on(false))
        })?;
        if garbage || counters.queued_bytes > 0 {
            return Ok(false);
        }
        for (pack, bytes) in self.live_pack_sizes()? {
            let kind = view.get(&layout::summary(pack))?.map(|Summary { kind, .. }| kind);
            needed += if kind == Some(PackKind::Metadata) { 0 } else { bytes };
        }
        Ok(needed == counters.cached_bytes)
    }

    /// The packs that wait to be placed and that have chunks which nothing needs any more.
    pub fn wasteful_pending_packs(&self) -> Result<Vec<PackId>> {
        let (db, mut wasteful) = (self.store.handle()?, Vec::new());
        for pending in self.pending_packs(usize::MAX)? {
            let bytes = db.live().get::<Summary>(&layout::summary(pending.pack))?.map_or(0, |summary| summary.bytes);
            if db.live().get(&layout::live(pending.pack))?.map_or(0, |Live(bytes)| bytes) < bytes {
                wasteful.push(pending.pack);
            }
        }
        Ok(wasteful)
    }
}
