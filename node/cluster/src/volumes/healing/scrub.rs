//! When the owner's disk is verified: a part at each opening, and all of it slowly in the background.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use p2pfs_fs::record::Record;
use p2pfs_fs::{Scrub, Volume};

use crate::env::blocking;
use crate::jobs::Job;
use crate::state;
use crate::volumes::LocalVolume;
use crate::volumes::files::{IDENTITY_FILE, Identity, PUBLISHED_FILE};

/// This much is verified before a volume is used, which is all the rows of about 50,000 files.
const AT_OPEN: usize = 16 << 20;
const STEP: usize = 4 << 20;
/// Rows are verified at up to this pace, and cached chunks at this many steps for each `repair.interval`.
const BETWEEN_STEPS: Duration = Duration::from_millis(250);
const STEPS_PER_INTERVAL: u32 = 16;
/// The rest after a whole pass, in `repair.interval`s.
const REST: u32 = 30;

/// Damage that it finds shows in [`Volume::damage`]. The background goes on from what it returns.
pub fn verify_at_open(volume: &Volume) -> Scrub {
    let mut scrub = Scrub::default();
    let _ = volume.scrub(&mut scrub, AT_OPEN);
    scrub
}

impl LocalVolume {
    pub(crate) async fn keep_scrubbing(self: Arc<Self>, mut scrub: Scrub, mut job: Job) {
        while !self.is_retired() {
            let (done, rows) = (scrub.is_done(), !scrub.has_verified_rows());
            job.wait(self.group.pause(|settings| match (done, rows) {
                (true, _) => settings.repair_interval * REST,
                (_, true) => BETWEEN_STEPS,
                _ => (settings.repair_interval / STEPS_PER_INTERVAL).max(BETWEEN_STEPS),
            }))
            .await;
            if self.volume.is_streaming() || self.volume.damage().is_some() {
                continue;
            }
            let (local, mut next) = (self.clone(), if done { Scrub::default() } else { scrub });
            let step = move || (local.volume.scrub(&mut next, STEP), next);
            let outcome;
            (outcome, scrub) = blocking(step).await;
            let error = outcome.err().filter(|_| !self.is_retired());
            job.record(error.map(|error| format!("{}: a scrub of the local disk found that {error:#}", self.name)));
        }
    }

    /// Writes the volume's key and published state again, from memory, wherever a copy is damaged or missing.
    pub(crate) fn mend_small_files(&self) -> anyhow::Result<()> {
        fn mend_both<T: Record>(path: &Path, value: &T) -> anyhow::Result<()> {
            state::rewrite_if_damaged(&state::mirror_of(path), value).and(state::rewrite_if_damaged(path, value))
        }
        let identity =
            Identity { name: self.name.clone(), credential: self.credential.clone(), fixed_code: self.fixed_code };
        self.while_not_publishing(|| {
            if self.is_retired() {
                return Ok(());
            }
            self.volumes.list(self.maintainer.id, &self.name);
            let key = mend_both(&self.dir.join(IDENTITY_FILE), &identity);
            key.and(mend_both(&self.dir.join(PUBLISHED_FILE), &*self.published()))
        })
    }
}
