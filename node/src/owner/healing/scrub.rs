//! When the owner's disk is verified: a part at each opening, and all of it slowly in the background.

use std::sync::Arc;
use std::time::Duration;

use p2pfs_fs::{Scrub, Volume};

use crate::node::blocking;
use crate::owner::{Owned, PUBLISHED_FILE, load_identity};
use crate::state;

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

impl Owned {
    pub(in crate::owner) async fn keep_scrubbing(self: Arc<Self>, mut scrub: Scrub) {
        let (node, mut last_error) = (self.keeper.node, None);
        while !self.is_retired() {
            let (done, rows) = (scrub.is_done(), !scrub.has_verified_rows());
            node.pause(|settings| match (done, rows) {
                (true, _) => settings.repair_interval * REST,
                (_, true) => BETWEEN_STEPS,
                _ => (settings.repair_interval / STEPS_PER_INTERVAL).max(BETWEEN_STEPS),
            })
            .await;
            if self.volume.is_streaming() || self.volume.damage().is_some() {
                continue;
            }
            let (owned, mut next) = (self.clone(), if done { Scrub::default() } else { scrub });
            let step = move || {
                let outcome = owned.volume.scrub(&mut next, STEP).map_err(anyhow::Error::from);
                (outcome.and(if done { owned.scrub_small_files() } else { Ok(()) }), next)
            };
            let outcome;
            (outcome, scrub) = blocking(step).await;
            let error = outcome.err().map(|error| format!("{error:#}"));
            if let Some(error) = error.as_ref().filter(|_| error != last_error && !self.is_retired()) {
                tracing::warn!("{}: a scrub of the local disk found that {error}", self.name);
            }
            last_error = error;
        }
    }

    /// Loading them mends whichever copy has decayed.
    fn scrub_small_files(&self) -> anyhow::Result<()> {
        load_identity(&self.dir)?;
        self.while_not_publishing(|| {
            state::load_mirrored::<crate::owner::publish::Published>(&self.dir.join(PUBLISHED_FILE)).map(drop)
        })
    }
}
