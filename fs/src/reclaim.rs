//! Getting local space back: from files that are gone, from chunks that nothing needs, from segments and from RocksDB.

use std::collections::HashSet;
use std::collections::hash_map::Entry;
use std::sync::atomic::Ordering;

use crate::cache::CHUNKS_PER_STEP;
use crate::db::{Blobs, View, go_on, successor};
use crate::extents::{self, EXTENTS_PER_STEP};
use crate::ids::SegmentId;
use crate::layout::{self, Part};
use crate::packing::pending;
use crate::record::Record;
use crate::rows::{Mark, Span};
use crate::{Attributes, ChunkId, Error, FileKind, Ino, PackState, Result, Volume};

/// Less garbage than this is not worth a compaction while there is room.
const MIN_GARBAGE: u64 = 32 << 20;
/// The most of the blob files that one pass of garbage collection takes.
const COLLECTED_SHARE: f64 = 0.25;

impl Volume {
    /// Notes that the kernel refers to an inode.
    pub fn hold(&self, ino: Ino) {
        match ino.is_shelved() {
            true => self.shelves.count(ino, |held| held + 1),
            false => *self.held.lock().entry(ino).or_default() += 1,
        }
    }

    /// Holds an inode, or its `parent`, that was found by no name. One that is gone and not held stays gone.
    pub fn hold_by_number(&self, ino: Ino, parent: bool) -> Result<Attributes> {
        if ino.is_shelved() {
            // The number may have meant another snapshot before the node restarted.
            return Err(Error::NotFound);
        }
        // Removal decides under this lock too.
        let _deciding = (!self.is_follower()).then(|| self.write_lock.lock());
        let found = self.attributes(if parent { self.attributes(ino)?.inode.parent } else { ino })?;
        if found.inode.links == 0 && !self.is_held(found.ino) {
            return Err(Error::NotFound);
        }
        self.hold(found.ino);
        Ok(found)
    }

    pub fn release(&self, ino: Ino, count: u64) {
        if ino.is_shelved() {
            self.shelves.count(ino, |held| held.saturating_sub(count));
        } else if let Entry::Occupied(mut held) = self.held.lock().entry(ino) {
            *held.get_mut() = held.get().saturating_sub(count);
            if *held.get() == 0 {
                held.remove();
            }
        }
    }

    /// For the end of a mount, when the kernel lets go of everything without saying so.
    pub fn release_all(&self) {
        *self.held.lock() = Default::default();
        self.shelves.release_all();
    }

    pub(crate) fn is_held(&self, ino: Ino) -> bool {
        self.held.lock().contains_key(&ino)
    }

    /// Does now what the background would do soon: removes files that are gone and drops chunks that nothing needs.
    pub fn reclaim(&self) -> Result<()> {
        self.finish_unfinished()?;
        self.sweep(false)?;
        self.clear_segments(false).map(drop)
    }

    /// Completes the removals and truncations that were begun, and says whether there were any.
    pub(crate) fn finish_unfinished(&self) -> Result<bool> {
        self.release_deleted_snapshots()?;
        let (mut from, mut worked) = (Vec::new(), false);
        loop {
            let page = self.db.handle()?.live().page::<Mark>(layout::UNFINISHED, &from, CHUNKS_PER_STEP)?;
            let Some((last, _)) = page.last().filter(|_| !self.upkeep.is_stopping()) else { return Ok(worked) };
            from = successor(last);
            for (key, _) in &page {
                let ino = Ino(layout::number(key)?);
                match self.with_settled_file(ino, || self.remove_if_gone(ino)) {
                    Err(Error::NotFound) => {}
                    removed => worked |= removed?,
                }
            }
        }
    }

    fn remove_if_gone(&self, ino: Ino) -> Result<bool> {
        let mut from = 0;
        loop {
            let mut txn = self.txn()?;
            let inode = txn.inode(ino)?.clone();
            if inode.links > 0 || self.is_held(ino) {
                return Ok(false);
            }
            from = extents::clear(&mut txn, ino, from..u64::MAX, EXTENTS_PER_STEP)?;
            if from < u64::MAX {
                txn.commit()?;
                continue;
            }
            let mut rows =
                Vec::from_iter((inode.kind == FileKind::Symlink).then(|| layout::row(ino, Part::Target, &[])));
            if inode.xattr_list > 0 {
                txn.view().scan(&layout::row(ino, Part::Xattr, &[]), &[], |key, _| {
                    rows.push(key.to_vec());
                    Ok(go_on(true))
                })?;
            }
            rows.iter().for_each(|key| txn.delete_row(key));
            if txn.view().bytes(&layout::pin(ino))?.is_some() {
                txn.delete(&layout::pin(ino));
            }
            txn.delete_inode(ino)?;
            return txn.commit().map(|()| true);
        }
    }

    /// Drops the cached chunks that nothing refers to, and says whether there were any.
    ///
    /// Those in a pack that is still being sent stay, since its fragments are made from them. But when room is `short`
    /// and uploads are stuck, such a pack is taken apart: deleting files must make room.
    pub(crate) fn sweep(&self, short: bool) -> Result<bool> {
        // The long part, after a first snapshot, should keep no commit waiting.
        self.spread_holds(false)?;
        let _packing = self.packing.lock();
        self.spread_holds(false)?;
        let (mut from, mut worked, mut stuck) = (Vec::new(), false, HashSet::new());
        loop {
            let mut txn = self.txn()?;
            let page = txn.view().page::<ChunkId>(layout::GARBAGE, &from, CHUNKS_PER_STEP)?;
            let Some((last, _)) = page.last() else { break };
            from = successor(last);
            for &(_, id) in &page {
                if let Some(pack) = txn.chunk(id)?.as_ref().and_then(|row| row.location).map(|at| at.pack) {
                    if pending(&txn.view(), pack)?.is_some() {
                        stuck.insert(pack);
                        continue;
                    }
                    if !short && matches!(self.peers.state(pack), PackState::Readable | PackState::Placed) {
                        continue;
                    }
                }
                if let Some(row) = txn.chunk(id)? {
                    row.cached = None;
                    row.location = row.location.or_else(|| row.spares.pop());
                    worked = true;
                }
            }
            txn.commit()?;
        }
        if short && !stuck.is_empty() && !self.peers.hurry() {
            stuck.into_iter().try_for_each(|pack| self.unpack(pack, false))?;
            worked = true;
        }
        Ok(worked)
    }

    /// Frees the parts of segments that no row names, and says whether there were any.
    pub(crate) fn clear_segments(&self, eagerly: bool) -> Result<bool> {
        if self.db.has_failed() {
            return Ok(false);
        }
        self.segments.end_if_loose(eagerly);
        let changes = self.write_lock.lock();
        let db = self.db.handle()?;
        // A reader with an older view may still want those parts.
        let mut loose = self.segments.take_loose(&db.snapshots());
        if loose.is_empty() {
            return Ok(false);
        }
        let view = db.snapshot();
        drop(changes);
        // So may the rows that a power loss would bring back, or a failed write that turns out to have landed.
        let synced = self.db.sync().and_then(|()| if self.db.has_failed() { Err(Error::NoSpace) } else { Ok(()) });
        let mut outcome = synced.clone().map(|()| false);
        loose.retain(|&segment| {
            if synced.is_err() || self.upkeep.is_stopping() {
                return true;
            }
            let cleared = self.clear_segment(&view, segment);
            outcome = outcome.clone().and_then(|freed| Ok(freed | cleared.clone()?));
            cleared.is_err()
        });
        loose.into_iter().for_each(|segment| self.segments.loosen(segment, db.sequence()));
        outcome
    }

    fn clear_segment(&self, view: &View<'_>, segment: SegmentId) -> Result<bool> {
        let mut kept = Vec::new();
        view.scan(&layout::spans(segment), &[], |key, value| {
            let start = layout::number(key)?;
            kept.push(start..start + u64::from(Span::decode(value)?.0));
            Ok(go_on(true))
        })?;
        Ok(self.segments.clear(segment, &kept)?)
    }

    /// Makes RocksDB return the space of deleted chunks, if there is enough of it or `eagerly`. Says whether it ran.
    pub(crate) fn give_back_space(&self, eagerly: bool) -> Result<bool> {
        let freed = self.freed_bytes.load(Ordering::Relaxed);
        let enough = if eagerly { 1 } else { MIN_GARBAGE.max(self.db.blobs()?.live_bytes / 8) };
        let mut ran = freed >= enough;
        if ran {
            self.freed_bytes.fetch_sub(freed.min(self.freed_bytes.load(Ordering::Relaxed)), Ordering::Relaxed);
            self.db.compact(layout::VALUES)?;
        }
        // Moved values join the newest files, so twice round the files reaches all, whatever the rounding.
        let mut visited = if ran || eagerly { 0.0 } else { 1.0 };
        while visited < 1.0 && !self.upkeep.is_stopping() {
            let (disk, Blobs { files, live_bytes: live, garbage_bytes }) = (self.db.disk()?, self.db.blobs()?);
            let tolerated = (live / 8)
                .min(disk.room())
                .max(if eagerly { MIN_GARBAGE / 32 } else { MIN_GARBAGE }.min(disk.reserve() / 8));
            // A pass writes what it keeps before it frees anything. RocksDB rounds the share down to whole files.
            let affordable = disk.free.saturating_sub(disk.reserve() / 4) as f64 / live.max(1) as f64;
            let one_file = (1.01 / files.max(1) as f64).min(1.0);
            if garbage_bytes <= tolerated || affordable < one_file {
                break;
            }
            let share = affordable.min(COLLECTED_SHARE).max(one_file);
            self.db.relocate(share)?;
            (ran, visited) = (true, visited + share / 2.0);
        }
        Ok(ran)
    }
}
