//! Lookups in the indexes that several parts need.

use super::layout;
use super::records::{ChunkRow, Known, Pending};
use super::store::Store;
use super::view::View;
use crate::base::{ChunkId, Error, PackId, Result};

pub(crate) fn chunk_row(view: &View<'_>, id: ChunkId) -> Result<ChunkRow> {
    view.get(&layout::chunk(id))?.ok_or_else(|| Error::damaged("the chunk index"))
}

pub(crate) fn pending(view: &View<'_>, pack: PackId) -> Result<Option<Pending>> {
    view.get(&layout::pending_by_id(pack))
}

/// How far the volume descends from `writer`.
pub(crate) fn known(view: &View<'_>, writer: u64) -> Result<Known> {
    Ok(view.get(&layout::writer(writer))?.unwrap_or_default())
}

impl Store {
    pub fn is_pending(&self, pack: PackId) -> Result<bool> {
        Ok(pending(&self.db.handle()?.live(), pack)?.is_some())
    }
}
