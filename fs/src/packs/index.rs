//! Indexing packs that another writer made, so that their chunks can be found.
//!
//! A pack's table of contents says where its chunks are. It comes from a metadata pack, or else from the pack's own
//! end.

use super::format;
use super::packer::{Packer, put_pack};
use crate::base::record::Record;
use crate::base::{ChunkKind, Error, PackId, Result};
use crate::db::{ChunkRow, Contents, PackRow, Txn, layout, pending};

impl Packer {
    /// Whether the index has this pack's table of contents.
    pub fn knows_pack(&self, pack: PackId) -> Result<bool> {
        Ok(self.store.handle()?.live().bytes(&layout::summary(pack))?.is_some())
    }

    /// Indexes a data pack from its own table of contents, for when the metadata pack with the copy is out of reach.
    pub fn index_data_pack(&self, pack: PackId, len: u32) -> Result<()> {
        let contents = format::read_contents(&self.keys, pack, len, |range| {
            let (sender, receiver) = std::sync::mpsc::sync_channel(1);
            self.peers.fetch(pack, range, Box::new(move |bytes| drop(sender.send(bytes))));
            receiver.recv().unwrap_or_else(|_| Err(Error::stopping()))
        })?;
        let mut txn = self.store.txn()?;
        if self.store.ensure_writable().is_ok() {
            self.keep_contents(&mut txn, &contents)?;
            txn.counters.gc_changed = true;
        }
        self.index(&mut txn, contents)?;
        txn.commit()
    }

    /// Takes in the nodes and the tables of contents that another writer's metadata pack holds.
    pub fn add_pack(&self, pack: PackId, bytes: &[u8]) -> Result<()> {
        let slice = |range: std::ops::Range<u32>| {
            bytes.get(range.start as usize..range.end as usize).ok_or_else(|| Error::damaged(format!("pack {pack}")))
        };
        let contents = format::read_contents(&self.keys, pack, bytes.len() as u32, |at| slice(at).map(Vec::from))?;
        let mut chunks = Vec::new();
        for (chunk, location) in contents.locations() {
            let sealed = slice(location.range())?;
            let plain = self.keys.open(&chunk.id.0, sealed)?;
            // These go first, so that a pack which the index has is one that was taken in whole.
            if chunk.kind == ChunkKind::Contents {
                let mut txn = self.store.txn()?;
                self.index(&mut txn, Contents::decode(&plain)?)?;
                txn.commit()?;
            }
            chunks.push((chunk, sealed));
        }
        let mut txn = self.store.txn_for(bytes.len())?;
        self.index(&mut txn, contents.clone())?;
        for (chunk, sealed) in chunks {
            if txn.chunk(chunk.id)?.as_ref().is_none_or(|row| row.cached.is_none()) {
                txn.cache(chunk.id, chunk.kind, sealed.into())?;
            }
            if let Some(table) = txn.chunk(chunk.id)?.as_mut().filter(|row| row.kind == ChunkKind::Contents) {
                table.references = 1;
            }
        }
        txn.commit()
    }

    /// Records where a pack has its chunks. If two packs have a chunk, the better kept one becomes its primary
    /// location, or else the newer.
    pub fn index(&self, txn: &mut Txn<'_>, contents: Contents) -> Result<()> {
        if txn.view().bytes(&layout::summary(contents.pack))?.is_some() {
            return Ok(());
        }
        let rank = (self.peers.state(contents.pack), contents.made);
        let is_released = txn.view().bytes(&layout::released(contents.pack))?.is_some();
        let mut beaten = std::collections::HashMap::new();
        for (chunk, location) in contents.locations() {
            let row = txn.chunk(chunk.id)?.get_or_insert_with(|| ChunkRow::new(chunk.kind));
            let first = match row.location {
                _ if row.locations().any(|known| known == location) => continue,
                // One that waits in the queue is about to get a better pack.
                None => row.cached.is_none(),
                Some(_) if is_released => false,
                Some(other) => match beaten.get(&other.pack) {
                    Some(&beaten) => beaten,
                    None => {
                        let made = txn.view().get::<PackRow>(&layout::pack(other.pack))?.map(|row| row.contents.made);
                        let beats = pending(&txn.view(), other.pack)?.is_none()
                            && rank > (self.peers.state(other.pack), made.unwrap_or_default());
                        *beaten.entry(other.pack).or_insert(beats)
                    }
                },
            };
            match txn.chunk(chunk.id)? {
                Some(row) if first => {
                    row.unpack();
                    row.location = Some(location);
                }
                Some(row) => row.add_spare(location),
                None => {}
            }
        }
        put_pack(txn, PackRow { contents, ending: None });
        Ok(())
    }
}
