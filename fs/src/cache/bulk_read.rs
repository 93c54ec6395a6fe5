//! Reading many sealed chunks at once, for a pack that is being uploaded.
//!
//! Chunks that were written together lie together in a segment, so they are read with one call that bypasses the page
//! cache.

use super::chunks::ChunkCache;
use crate::base::direct::PAGE;
use crate::base::{ChunkId, Error, Result};
use crate::db::{Cached, View, layout};

/// The most adjacent chunks of a segment that are read in one call.
const READ_TOGETHER: usize = 16;

impl ChunkCache {
    /// Appends the sealed bytes of `chunks`. It stops and returns false once one turns out to be damaged.
    pub fn append_sealed(&self, view: &View<'_>, chunks: &[(ChunkId, Cached)], bytes: &mut Vec<u8>) -> Result<bool> {
        for group in chunks.chunk_by(|a, b| are_adjacent(a.1, b.1)).flat_map(|all| all.chunks(READ_TOGETHER)) {
            if !self.append_chunks(view, group, bytes)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Appends one chunk or several adjacent ones, and returns whether all were intact. A damaged one is dropped from
    /// the cache.
    fn append_chunks(&self, view: &View<'_>, group: &[(ChunkId, Cached)], bytes: &mut Vec<u8>) -> Result<bool> {
        let (before, (id, first), (_, last)) = (bytes.len(), group[0], group[group.len() - 1]);
        let appended = match first.address.zip(last.address) {
            Some((from, to)) => {
                self.segments.read_once(from.segment, from.offset..to.offset + u64::from(last.len)).and_then(|read| {
                    group.iter().filter_map(|(_, cached)| Some((cached.address?, cached.len))).try_for_each(
                        |(at, len)| {
                            let sealed = &read[(at.offset - from.offset) as usize..][..len as usize];
                            append(bytes, Some(sealed).filter(|sealed| at.matches(sealed)))
                        },
                    )
                })
            }
            None => view.bytes(&layout::value(first.slot)).and_then(|sealed| {
                append(bytes, sealed.as_deref().filter(|sealed| sealed.len() == first.len as usize))
            }),
        };
        match appended {
            // Read them one by one to find the damaged one.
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
fn are_adjacent(first: Cached, second: Cached) -> bool {
    first.address.zip(second.address).is_some_and(|(a, b)| {
        a.segment == b.segment
            && b.offset.checked_sub(a.offset + u64::from(first.len)).is_some_and(|gap| gap < PAGE as u64)
    })
}
