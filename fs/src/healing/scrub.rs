//! Scrubbing: reading the database and the cached chunks a little at a time, to find corruption before a program does.

use crate::base::{ChunkId, Error, Keys, Peers, Result};
use crate::cache::{CHUNKS_PER_STEP, ChunkCache, Segments};
use crate::db::{ChunkRow, Store, layout, successor};

/// The position of a scrub. Rows go first, since damage to them costs the most.
#[derive(Clone, Debug)]
pub struct Scrub(Position);

#[derive(Clone, Debug)]
enum Position {
    Rows(Vec<u8>),
    /// Chunks are taken from a random one to the end and then from the start, so that a machine which is never on for
    /// a whole pass still gets round to all of them.
    Chunks {
        from: Vec<u8>,
        began: Vec<u8>,
        wrapped: bool,
    },
    Done,
}

impl Default for Scrub {
    fn default() -> Self {
        Self(Position::Rows(Vec::new()))
    }
}

impl Scrub {
    pub fn has_verified_rows(&self) -> bool {
        !matches!(self.0, Position::Rows(_))
    }

    pub fn is_done(&self) -> bool {
        matches!(self.0, Position::Done)
    }
}

pub(crate) struct Scrubber<'a> {
    pub store: &'a Store,
    pub keys: &'a Keys,
    pub peers: &'a dyn Peers,
    pub segments: &'a Segments,
    pub cache: &'a ChunkCache,
}

impl Scrubber<'_> {
    /// Verifies about `bytes` more, of rows or of chunks. A damaged chunk is dropped, so that it is fetched again.
    /// Other damage is an error, and shows in `Volume::damage`.
    pub fn scrub(&self, Scrub(position): &mut Scrub, bytes: usize) -> Result<()> {
        match position {
            Position::Rows(from) => {
                let began = layout::chunk(ChunkId(rand::random()));
                *position = match self.store.handle()?.live().verify(from, bytes)? {
                    Some(next) => Position::Rows(next),
                    None => Position::Chunks { from: began.clone(), began, wrapped: false },
                };
            }
            Position::Chunks { from, began, wrapped } => match self.scrub_chunks(from, bytes)? {
                Some(next) if !*wrapped || next < *began => *from = next,
                None if !*wrapped => (*from, *wrapped) = (Vec::new(), true),
                _ => *position = Position::Done,
            },
            Position::Done => {}
        }
        Ok(())
    }

    /// Returns the key to go on from, unless it reached the end.
    fn scrub_chunks(&self, from: &[u8], mut bytes: usize) -> Result<Option<Vec<u8>>> {
        let mut from = from.to_vec();
        while bytes > 0 {
            let db = self.store.handle()?;
            let view = db.snapshot();
            let page = view.page::<ChunkRow>(layout::CHUNKS, &from, CHUNKS_PER_STEP)?;
            let Some((last, _)) = page.last() else { return Ok(None) };
            from = successor(last);
            for (key, row) in &page {
                bytes = bytes.saturating_sub(key.len() + row.cached.map_or(0, |cached| cached.len as usize));
                let (id, Some(cached)) = (ChunkId(layout::tail(key)?), row.cached) else { continue };
                match self.cache.read_sealed(&view, cached).and_then(|sealed| self.keys.open_in_place(&id.0, sealed)) {
                    Err(damage @ Error::Damaged(_)) => self.cache.drop_damaged(id, cached.slot, &damage),
                    // A bad sector takes only this chunk. A segment that is gone or cut short takes the database.
                    Err(error) => match self.segments.ensure_whole(&view) {
                        Ok(()) if row.location.is_some_and(|at| self.peers.may_evict(at.pack)) => {
                            self.cache.drop_damaged(id, cached.slot, &error)
                        }
                        whole => return Err(self.store.db().note_damage(whole.err().unwrap_or(error))),
                    },
                    Ok(_) => {}
                }
            }
        }
        Ok(Some(from))
    }
}
