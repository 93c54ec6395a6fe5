//! Returning the space of dropped chunks to the disk.
//!
//! Deleting a chunk's row frees nothing by itself. A segment needs holes punched in it, and RocksDB needs a compaction.

use std::time::{Duration, Instant};

use super::chunks::ChunkCache;
use crate::base::record::Record;
use crate::base::{Error, Result, SegmentId};
use crate::db::{Blobs, Span, View, go_on, layout};

/// Less garbage than this is not worth a compaction while there is room.
const MIN_GARBAGE: u64 = 32 << 20;
/// The most of the blob files that one pass of garbage collection takes.
const COLLECTED_SHARE: f64 = 0.25;
/// How long a compaction waits for the readers that still see what it would drop. Most are done much sooner.
const READER_WAIT: Duration = Duration::from_secs(1);
const READER_POLL: Duration = Duration::from_millis(10);

impl ChunkCache {
    /// Frees the parts of segments that no row refers to, and returns whether there were any.
    pub fn reclaim_segments(&self, eagerly: bool) -> Result<bool> {
        if self.store.db().has_failed() {
            return Ok(false);
        }
        self.segments.close_if_garbage(eagerly);
        let changes = self.store.lock_writes();
        let db = self.store.handle()?;
        // A reader with an older view may still want those parts.
        let mut segments = self.segments.take_reclaimable(&db.snapshots());
        if segments.is_empty() {
            return Ok(false);
        }
        let view = db.snapshot();
        drop(changes);
        // So may the rows that a power loss would bring back, or a failed write that reached the log after all. Sync
        // first.
        let synced = self
            .store
            .db()
            .sync()
            .and_then(|()| if self.store.db().has_failed() { Err(Error::NoSpace) } else { Ok(()) });
        let mut outcome = synced.clone().map(|()| false);
        segments.retain(|&segment| {
            if synced.is_err() || self.signals.is_stopping() {
                return true;
            }
            let cleared = self.reclaim_segment(&view, segment);
            outcome = outcome.clone().and_then(|freed| Ok(freed | cleared.clone()?));
            cleared.is_err()
        });
        segments.into_iter().for_each(|segment| self.segments.note_free(segment, db.sequence()));
        outcome
    }

    fn reclaim_segment(&self, view: &View<'_>, segment: SegmentId) -> Result<bool> {
        let mut kept = Vec::new();
        view.scan(&layout::spans(segment), &[], |key, value| {
            let start = layout::number(key)?;
            kept.push(start..start + u64::from(Span::decode(value)?.0));
            Ok(go_on(true))
        })?;
        Ok(self.segments.clear(segment, &kept)?)
    }

    /// Makes RocksDB return the space of deleted chunks, if there is enough of it or `eagerly`. Returns whether it ran.
    pub fn reclaim_db_space(&self, eagerly: bool) -> Result<bool> {
        let freed = self.store.freed_bytes();
        let enough = if eagerly { 1 } else { MIN_GARBAGE.max(self.store.db().blobs()?.live_bytes / 8) };
        // A compaction keeps all that a database snapshot sees, so the bytes stay on the books until none does.
        let mut ran = freed >= enough && self.wait_for_older_readers()?;
        if ran {
            self.store.note_compacted(freed);
        }
        if ran || (freed >= enough && !self.capacity.disk_has_room()) {
            self.store.db().compact(layout::VALUES)?;
        }
        // Moved values join the newest files, so two passes over the files reach all of them, whatever the rounding.
        let mut visited = if ran || eagerly { 0.0 } else { 1.0 };
        while visited < 1.0 && !self.signals.is_stopping() {
            let (disk, Blobs { files, live_bytes: live, garbage_bytes }) =
                (self.store.db().disk()?, self.store.db().blobs()?);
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
            self.store.db().relocate(share)?;
            (ran, visited) = (true, visited + share / 2.0);
        }
        self.store.db().delete_obsolete_files()?;
        Ok(ran)
    }

    /// Waits briefly for the database snapshots that are older than the last write, and returns whether they ended.
    fn wait_for_older_readers(&self) -> Result<bool> {
        let (sequence, started) = (self.store.handle()?.sequence(), Instant::now());
        while self.store.handle()?.snapshots().iter().any(|&snapshot| snapshot < sequence) {
            if started.elapsed() > READER_WAIT || !self.signals.pause(READER_POLL, false) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
