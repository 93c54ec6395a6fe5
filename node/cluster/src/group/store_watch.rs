//! Watching the disk with the fragments. While it is not mounted or does not answer, peers count this node as offline.

use std::time::Duration;

use super::Group;
use crate::env::blocking;
use crate::jobs::Job;
use crate::store::location::Trouble;
use crate::text;

impl Group {
    /// Moves the fragments whenever `store.path` names another directory.
    pub async fn keep_moving_store(&'static self, job: Job) {
        loop {
            job.sleep(LOOK_EVERY).await;
            blocking(|| self.store.move_if_due()).await;
        }
    }

    /// Tells the log and the peers whenever the store's disk goes or comes.
    pub async fn keep_watching_store(&'static self, job: Job) {
        let mut told: Option<Trouble> = None;
        loop {
            let trouble = self.store.trouble();
            if trouble != told {
                match &trouble {
                    Some(trouble) => tracing::warn!("{trouble}"),
                    None => tracing::info!(
                        "the store at {:?} is in use, with {} of fragments",
                        self.store.path(),
                        text::size(self.store.used())
                    ),
                }
                self.presence.set_own_disk_away(self.store.is_away());
                self.members.peers().into_iter().for_each(|peer| self.doubt(peer));
                told = trouble;
            }
            job.sleep(LOOK_EVERY).await;
            // A review that hangs with the disk is noticed by a later one.
            let _ = tokio::time::timeout(LOOK_EVERY, blocking(|| self.store.review(Duration::ZERO))).await;
        }
    }
}

const LOOK_EVERY: Duration = Duration::from_millis(500);
