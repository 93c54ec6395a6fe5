//! Fetching what comes under a pin later: from a followed owner, by a move, a link or a rollback, or once peers are
//! back.

use std::sync::Arc;
use std::time::Duration;

use p2pfs_fs::Error;
use tokio::time::Instant;

use crate::env::blocking;
use crate::jobs::Job;
use crate::volumes::LocalVolume;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A round walks all that is pinned, so the job then rests this many times as long, up to [`LONGEST_REST`].
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(60);
/// A cached chunk can also go without any change to the tree, when it turns out to be damaged.
const RECHECK: Duration = Duration::from_secs(3600);

impl LocalVolume {
    pub(crate) async fn keep_pinned(self: Arc<Self>, mut job: Job) {
        let mut complete: Option<(_, Instant)> = None;
        while !self.is_retired() {
            let (local, started) = (self.clone(), Instant::now());
            let known = complete.filter(|(_, at)| at.elapsed() < RECHECK).map(|(version, _)| version);
            let round = blocking(move || match local.volume.pinned_version()? {
                Some(version) if Some(version) != known => {
                    local.volume.fetch_all_pinned(|| !local.is_retired()).map(|()| Some(version))
                }
                _ => Ok(None),
            });
            let trouble: Option<String> = match round.await {
                Ok(fetched) => {
                    complete = fetched.map(|version| (version, started)).or(complete);
                    None
                }
                Err(Error::NoSpace) => {
                    Some("what is pinned does not fit in the cache, so raise cache.size or unpin something".into())
                }
                Err(error) => Some(format!("some pinned data is not on this machine yet: {error}")),
            };
            job.record(
                trouble.as_ref().filter(|_| !self.is_retired()).map(|trouble| format!("{}: {trouble}", self.name)),
            );
            *self.pin_trouble.lock() = trouble;
            job.sleep((started.elapsed() * REST).clamp(LOOK_EVERY, LONGEST_REST)).await;
        }
    }
}
