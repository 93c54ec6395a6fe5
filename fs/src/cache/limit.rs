//! The size limit that the caches of all volumes share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::base::pool::Pool;

/// The limit that all of a node's volumes share. It counts sealed file data; metadata is never evicted.
pub struct Cache {
    limit: AtomicU64,
    used: AtomicU64,
    freed: (Mutex<()>, Condvar),
    pub(super) pool: Pool,
}

impl Cache {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit.into(), used: 0.into(), freed: Default::default(), pool: Pool::default() })
    }

    pub fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Ordering::Relaxed);
    }

    pub fn limit(&self) -> u64 {
        self.limit.load(Ordering::Relaxed)
    }

    pub fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// Whether it is time to evict, and to get waiting data to the peers so that it can be evicted.
    pub fn is_tight(&self) -> bool {
        self.used() > self.limit() / 10 * 9
    }

    /// Sleeps until some volume frees space, but no longer than `timeout`.
    pub(super) fn wait_until_freed(&self, timeout: Duration) {
        self.freed.1.wait_for(&mut self.freed.0.lock(), timeout);
    }

    pub(super) fn adjust(&self, before: u64, after: u64) {
        self.used.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
        if after < before {
            self.freed.1.notify_all();
        }
    }
}
