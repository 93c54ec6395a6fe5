//! Keeping the segments and the shared limit in step with what the transactions of a volume store.

use std::io;
use std::sync::Arc;

use super::limit::Cache;
use super::segments::Segments;
use crate::base::SegmentId;
use crate::db::CacheListener;

pub(crate) struct CacheAccounting {
    segments: Arc<Segments>,
    limit: Arc<Cache>,
}

impl CacheAccounting {
    pub fn new(segments: &Arc<Segments>, limit: &Arc<Cache>) -> Self {
        Self { segments: segments.clone(), limit: limit.clone() }
    }
}

impl CacheListener for CacheAccounting {
    fn has_segment(&self, id: SegmentId) -> bool {
        self.segments.has(id)
    }

    fn segment_freed(&self, id: SegmentId, sequence: u64) {
        self.segments.note_free(id, sequence);
    }

    fn reloaded(&self, sequence: u64) -> io::Result<()> {
        self.segments.note_free_in_all(sequence)
    }

    fn cached_bytes_changed(&self, before: u64, after: u64) {
        self.limit.adjust(before, after);
    }
}
