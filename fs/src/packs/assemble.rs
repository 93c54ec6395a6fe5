//! Assembling a pack's bytes from the cache. A pack is never stored whole, so this runs each time that the node needs
//! one.

use super::format;
use super::packer::Packer;
use crate::base::{PackId, Result};
use crate::db::{ChunkRow, PackRow, layout};

impl Packer {
    /// The pack's bytes, if the cache has all of its chunks.
    ///
    /// A chunk that was dropped and written again has another nonce, so compare the result with the pack's hash.
    pub fn assemble(&self, pack: PackId) -> Result<Option<Vec<u8>>> {
        let db = self.store.handle()?;
        let view = db.snapshot();
        let Some(PackRow { contents, ending: Some(ending) }) = view.get(&layout::pack(pack))? else { return Ok(None) };
        let mut chunks = Vec::with_capacity(contents.chunks.len());
        for chunk in &contents.chunks {
            let row = view.get::<ChunkRow>(&layout::chunk(chunk.id))?;
            let Some(cached) = row.and_then(|row| row.cached).filter(|cached| cached.len == chunk.len) else {
                return Ok(None);
            };
            chunks.push((chunk.id, cached));
        }
        // The spare capacity lets the coder round the length up without copying.
        let mut bytes = Vec::with_capacity(format::pack_len(&contents, &ending) + 256);
        if !self.cache.append_sealed(&view, &chunks, &mut bytes)? {
            return Ok(None);
        }
        format::append_ending(&self.keys, &contents, &ending, &mut bytes);
        Ok(Some(bytes))
    }
}
