//! Putting a pack's bytes together from the cache, each time that the node needs them.

use crate::db::View;
use crate::direct::PAGE;
use crate::rows::{Cached, ChunkRow, PackRow};
use crate::{ChunkId, Error, PackId, Result, Volume, layout};

/// Neighbours in a segment are read together, up to this many.
const READ_TOGETHER: usize = 16;

impl Volume {
    /// The pack's bytes, if the cache has all of its chunks.
    ///
    /// A chunk that was dropped and written again has another nonce, so compare the result with the pack's hash.
    pub fn assemble(&self, pack: PackId) -> Result<Option<Vec<u8>>> {
        let db = self.db.handle()?;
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
        let mut bytes = Vec::with_capacity(ending.pack_len(&contents) + 256);
        for group in chunks.chunk_by(|a, b| are_neighbours(a.1, b.1)).flat_map(|all| all.chunks(READ_TOGETHER)) {
            if !self.append_chunks(&view, group, &mut bytes)? {
                return Ok(None);
            }
        }
        ending.append(&self.keys, &contents, &mut bytes);
        Ok(Some(bytes))
    }

    /// Appends one chunk or several neighbours, and says whether all were sound. One that is not is dropped.
    fn append_chunks(&self, view: &View<'_>, group: &[(ChunkId, Cached)], bytes: &mut Vec<u8>) -> Result<bool> {
        let (before, (id, first), (_, last)) = (bytes.len(), group[0], group[group.len() - 1]);
        let appended = match first.place.zip(last.place) {
            Some((from, to)) => {
                self.segments.read_once(from.segment, from.offset..to.offset + u64::from(last.len)).and_then(|read| {
                    group.iter().filter_map(|(_, cached)| Some((cached.place?, cached.len))).try_for_each(
                        |(at, len)| {
                            let sealed = &read[(at.offset - from.offset) as usize..][..len as usize];
                            append(bytes, Some(sealed).filter(|sealed| at.holds(sealed)))
                        },
                    )
                })
            }
            None => view.bytes(&layout::value(first.slot)).and_then(|sealed| {
                append(bytes, sealed.as_deref().filter(|sealed| sealed.len() == first.len as usize))
            }),
        };
        match appended {
            // Alone, each shows whether it is the damaged one.
            Err(Error::Damaged(_)) if group.len() > 1 => {
                bytes.truncate(before);
                group.chunks(1).try_fold(true, |sound, one| Ok(sound & self.append_chunks(view, one, bytes)?))
            }
            Err(damage @ Error::Damaged(_)) => {
                self.drop_damaged(id, first.slot, &damage);
                Ok(false)
            }
            appended => appended.map(|()| true),
        }
    }
}

fn append(bytes: &mut Vec<u8>, sound: Option<&[u8]>) -> Result<()> {
    sound.map(|sealed| bytes.extend_from_slice(sealed)).ok_or_else(|| Error::damaged("a chunk"))
}

/// Whether the second follows the first in a segment, with at most a run's padding between.
fn are_neighbours(first: Cached, second: Cached) -> bool {
    first.place.zip(second.place).is_some_and(|(a, b)| {
        a.segment == b.segment
            && b.offset.checked_sub(a.offset + u64::from(first.len)).is_some_and(|gap| gap < PAGE as u64)
    })
}
