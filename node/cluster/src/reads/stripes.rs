//! A cache of the stripes that long reads have recently fetched, or are fetching.
//!
//! Reading around a holder takes the same stripe of k other fragments. A read of the whole pack needs all but one of
//! those anyway, so with this cache it costs no extra traffic.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use p2pfs_fs::PackId;
use p2pfs_proto::coding::FragmentIndex;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

/// Each takes 1 MiB. This is slightly more than the read-ahead.
const STRIPES: NonZeroUsize = NonZeroUsize::new(40).unwrap();
const KEPT: Duration = Duration::from_secs(2);

/// The last part is the stripe's first block.
type Key = (PackId, FragmentIndex, u32);

struct Recent {
    stripes: LruCache<Key, Arc<OnceCell<Bytes>>>,
    used: Instant,
}

#[derive(Default)]
pub struct Stripes(Arc<Mutex<Option<Recent>>>);

impl Stripes {
    /// Runs `fetch` unless another caller has, or does so now with success.
    pub async fn get(&self, key: Key, fetch: impl Future<Output = Option<Bytes>>) -> Option<Bytes> {
        let stripe = {
            let mut recent = self.0.lock();
            let recent = recent.get_or_insert_with(|| {
                tokio::spawn(expire(self.0.clone()));
                Recent { stripes: LruCache::new(STRIPES), used: Instant::now() }
            });
            recent.used = Instant::now();
            recent.stripes.get_or_insert(key, Arc::default).clone()
        };
        let bytes = stripe.get_or_try_init(|| async { fetch.await.ok_or(()) }).await.ok().cloned();
        self.0.lock().iter_mut().for_each(|recent| recent.used = Instant::now());
        bytes
    }

    pub fn has_any_of(&self, pack: PackId) -> bool {
        self.0.lock().iter().any(|recent| recent.stripes.iter().any(|(key, _)| key.0 == pack))
    }

    pub fn clear(&self) {
        self.0.lock().iter_mut().for_each(|recent| recent.stripes.clear());
    }
}

async fn expire(recent: Arc<Mutex<Option<Recent>>>) {
    // On a slow link, a stream asks for nothing new for longer than this while it waits for what it has asked.
    let is_idle = |recent: &mut Recent| {
        recent.used.elapsed() >= KEPT && recent.stripes.iter().all(|(_, stripe)| Arc::strong_count(stripe) == 1)
    };
    while recent.lock().take_if(is_idle).is_none() {
        tokio::time::sleep(KEPT).await;
    }
}
