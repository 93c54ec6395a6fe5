//! Fetching what comes under a pin later: from a followed owner, by a move, a link or a rollback, or once peers are back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use p2pfs_fs::Error;

use super::Owned;
use crate::node::blocking;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A round walks all that is pinned, so the job then rests this many times as long, up to [`LONGEST_REST`].
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(60);
/// A cached chunk can also go without any change to the tree, when it turns out to be damaged.
const RECHECK: Duration = Duration::from_secs(3600);

impl Owned {
    pub(super) async fn keep_pinned(self: Arc<Self>) {
        let mut complete: Option<(_, Instant)> = None;
        while !self.is_retired() {
            let (owned, started) = (self.clone(), Instant::now());
            let known = complete.filter(|(_, at)| at.elapsed() < RECHECK).map(|(version, _)| version);
            let round = blocking(move || match owned.volume.pinned_version()? {
                Some(version) if Some(version) != known => {
                    owned.volume.fetch_all_pinned(|| !owned.is_retired()).map(|()| Some(version))
                }
                _ => Ok(None),
            });
            let trouble = match round.await {
                Ok(fetched) => {
                    complete = fetched.map(|version| (version, started)).or(complete);
                    None
                }
                Err(Error::NoSpace) => {
                    Some("what is pinned does not fit in the cache, so raise cache.size or unpin something".into())
                }
                Err(error) => Some(format!("some pinned data is not on this machine yet: {error}")),
            };
            let before = std::mem::replace(&mut *self.pin_trouble.lock(), trouble.clone());
            if let Some(trouble) = trouble.filter(|_| before.is_none() && !self.is_retired()) {
                tracing::warn!("{}: {trouble}", self.name);
            }
            tokio::time::sleep((started.elapsed() * REST).clamp(LOOK_EVERY, LONGEST_REST)).await;
        }
    }
}
