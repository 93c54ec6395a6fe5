//! Copying what is needed of one pack into a smaller one, however full the cache is.

use std::collections::HashMap;
use std::sync::mpsc;

use super::Relief;
use crate::fetch::Waiter;
use crate::pack::{CAPACITY, LISTED};
use crate::rows::{ChunkRow, PackRow, Packed};
use crate::{ChunkId, Error, PackId, Pending, Result, layout};

impl Relief {
    /// Moves the needed chunks of a placed pack into a new one, which the caller places. `None` if there are none.
    pub fn repack(&self, pack: PackId) -> Result<Option<Pending>> {
        let volume = &self.0;
        let Some(PackRow { contents, .. }) = volume.db.handle()?.live().get(&layout::pack(pack))? else {
            return Ok(None);
        };
        let sealed = self.read_needed(pack, &contents.chunks)?;
        let _packing = volume.packing.lock();
        let (mut txn, mut listed, mut bytes) = (volume.txn_for(sealed.values().map(Vec::len).sum())?, Vec::new(), 0);
        for chunk in &contents.chunks {
            let stays = txn.chunk(chunk.id)?.as_ref().is_none_or(|row| !row.is_needed() || !row.is_in(pack));
            let Some(sealed) = sealed.get(&chunk.id).filter(|_| !stays) else { continue };
            bytes += sealed.len() + LISTED;
            if bytes <= CAPACITY {
                txn.cache(chunk.id, chunk.kind, sealed[..].into())?.unpack();
                listed.push(Packed { len: sealed.len() as u32, ..*chunk });
            }
        }
        let Some(kind) = listed.first().map(|chunk| chunk.kind.pack_kind()) else { return Ok(None) };
        txn.counters.chores = true;
        let origin = txn.counters.origin();
        let pending = volume.put_in_pack(&mut txn, PackId::for_reserve(), kind, origin, listed)?;
        txn.commit().map(|()| pending)
    }

    /// The needed chunks, verified and sealed afresh. They stay in memory, since the cache may have no room for them.
    fn read_needed(&self, pack: PackId, chunks: &[Packed]) -> Result<HashMap<ChunkId, Vec<u8>>> {
        let (volume, db) = (&self.0, self.0.db.handle()?);
        let (view, mut sealed, mut wanted) = (db.snapshot(), HashMap::new(), Vec::new());
        let (sender, receiver) = mpsc::channel();
        for &Packed { id, .. } in chunks {
            let row = view.get::<ChunkRow>(&layout::chunk(id))?;
            let Some(row) = row.filter(|row| row.is_needed() && row.is_in(pack)) else { continue };
            match volume.open_cached(&view, id, &row)? {
                Some(plain) => drop(sealed.insert(id, volume.keys.seal(&id.0, &plain))),
                None => {
                    let (sender, volume) = (sender.clone(), volume.clone());
                    let waiter: Waiter = Box::new(move |plain| {
                        drop(sender.send(plain.map(|plain| (id, volume.keys.seal(&id.0, &plain)))));
                    });
                    wanted.push((id, row, Some(waiter)));
                }
            }
        }
        drop((view, sender));
        drop(db);
        let count = wanted.len();
        volume.fetch(wanted);
        for _ in 0..count {
            sealed.extend([receiver.recv().unwrap_or_else(|_| Err(Error::stopping()))?]);
        }
        Ok(sealed)
    }
}
