//! `sync` and `check`: the two commands that answer whether the data is safe, by making sure.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use p2pfs_fs::{PackId, PackState};
use p2pfs_proto::wire::Request;
use tokio::time::Instant;

use super::LocalVolume;
use crate::env::blocking;
use crate::progress::Reporter;
use crate::report::outcomes::{CheckOutcome, Unreadable};
use crate::{ask, text};

/// Without `--timeout`, it gives up once nothing has moved for this long.
const STALLED: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

impl LocalVolume {
    /// Returns once all that was closed before has n fragments on peers, and n peers have its head.
    pub async fn sync(self: &Arc<Self>, timeout: Option<Duration>, reporter: &dyn Reporter) -> Result<()> {
        let (maintainer, group, started) = (&self.maintainer, self.group, Instant::now());
        let (volume, _syncing) = (self.volume.clone(), self.syncing.clone());
        blocking(move || volume.flush_all().and_then(|()| volume.reclaim())).await?;
        if let Some(loss) = self.lost_writes.lock().take() {
            bail!("in {}, {loss}; look them over, and run this again", self.name);
        }
        group.doubt_circle();
        maintainer.stir();
        let (mut wanted, mut changes) = (self.volume.backlog(), maintainer.changes.subscribe());
        let (mut moved, mut surveyed) = (Instant::now(), false);
        let (mut most, mut unused) = (0, HashMap::new());
        loop {
            if let Some(cause) = self.fenced() {
                bail!("{} is read-only here, because {cause}; see `p2pfs status`", self.name);
            }
            let local = self.clone();
            let shortfall;
            (shortfall, unused) = blocking(move || (local.shortfall(wanted.generation, &mut unused), unused)).await;
            let shortfall = shortfall?;
            let backlog = self.volume.backlog();
            if backlog.healed != wanted.healed {
                wanted = backlog;
                continue;
            }
            let Some(shortfall) = shortfall else {
                if std::mem::replace(&mut surveyed, true) {
                    break;
                }
                // The ledger may be minutes old: a holder may have been wiped since, or the volume restored elsewhere.
                let hear = futures::future::join(maintainer.survey_all_with_quick_recounts(), maintainer.spot_check());
                let _ = tokio::time::timeout(group.settings().answer_timeout(), hear).await;
                continue;
            };
            if self.published_generation() < Some(wanted.generation)
                && self.volume.last_commit()?.is_none_or(|(commit, _)| commit.generation < wanted.generation)
                && backlog.generation >= wanted.generation
            {
                maintainer.hurry();
            }
            most = backlog.unplaced_bytes.max(most);
            if maintainer.is_working() {
                moved = Instant::now();
            }
            let hopeless = self.code().is_none_or(|code| code.fragments > self.group.living_peers().len())
                && moved.elapsed() > STALLED / 10;
            if timeout.map_or(hopeless || moved.elapsed() > STALLED, |timeout| started.elapsed() >= timeout) {
                bail!("{} is not yet safe: {shortfall}", self.name);
            }
            reporter.progress("uploading", most - backlog.unplaced_bytes, most)?;
            let _ = tokio::time::timeout(POLL, changes.changed()).await;
        }
        self.pass_on_owner_s_head().await;
        // This machine may be switched off next, and the stewards must not take its last packs for damaged ones.
        self.renew_lease().await;
        let catch_up = async |steward| {
            if maintainer.is_surveyed(steward) && self.inform(steward).await.is_ok() {
                let _ = ask!(group, steward, Request::CatchUp(maintainer.id));
            }
        };
        let lease = self.lease();
        let stewards = futures::future::join_all(lease.stewards.iter().map(|&steward| catch_up(steward)));
        let _ = tokio::time::timeout(group.settings().answer_timeout(), stewards).await;
        Ok(())
    }

    /// Why the changes up to `generation` are not yet as safe as `sync` promises, if they are not.
    ///
    /// `unused` has the packs that lack fragments and are no longer live, each with the generation of the first head
    /// that cannot need it. Repair may never make them whole, such as when the group has shrunk.
    fn shortfall(&self, generation: u64, unused: &mut HashMap<PackId, u64>) -> Result<Option<String>> {
        let backlog = self.volume.backlog();
        if let Some(damage) = self.describe_damage() {
            return Ok(Some(damage));
        }
        if self.published_generation() < Some(generation) {
            let unsent = match backlog.unplaced_bytes {
                0 => "its latest changes are not on peers".into(),
                bytes => format!("{} is not on peers", text::size(bytes)),
            };
            return Ok(Some(format!("{unsent}; {}", self.obstacle().unwrap_or("uploads are under way".into()))));
        }
        if backlog.lost_chunks > 0 {
            let lost = text::count(backlog.lost_chunks, "chunk");
            return Ok(Some(format!("no copy is known of {lost}; `p2pfs check` lists the files")));
        }
        let mut estimates = self.maintainer.estimates();
        let mut packs: Vec<PackId> = self.volume.live_packs()?;
        // What was deleted since the head was signed is no longer live, but the head still needs it.
        packs.extend(self.maintainer.ledger.ids());
        // Both runs are in order, which this sort makes use of.
        packs.sort();
        packs.dedup();
        let (mut short, mut fragments) = (0, 1);
        let mut whole = self.maintainer.ledger.by_shape(|pack| {
            let is_whole = estimates.of(pack).remaining >= pack.code.fragments && !estimates.is_only_here(pack);
            is_whole.then_some(pack.code.fragments)
        });
        for id in packs {
            if let Some(count) = whole(id).flatten() {
                fragments = count.max(fragments);
            } else if !self.volume.is_pending(id)? {
                if self.volume.is_live(id)? {
                    unused.remove(&id);
                    short += 1;
                } else if self.maintainer.state(id) >= PackState::Placed && self.volume.knows_pack(id)? {
                    let since = *unused.entry(id).or_insert_with(|| self.volume.backlog().chores_generation);
                    if self.published_generation() < Some(since) {
                        self.maintainer.hurry();
                        short += 1;
                    }
                }
            }
        }
        let outlook = || match self.lost_packs().is_ok_and(|lost| !lost.is_empty()) {
            true => "some have too few to be rebuilt, and `p2pfs check` lists the files",
            false => "repair is under way",
        };
        let why = || self.absences().unwrap_or_else(|| outlook().into());
        let (holders, fragments) = (self.head_holders(generation).len(), self.head_holders_needed(fragments));
        Ok(match short {
            0 if holders >= fragments => {
                self.site_risk().filter(|risk| risk.curable).map(|risk| format!("{}; {}", risk.advice, why()))
            }
            0 => Some(format!(
                "the record of its latest changes is on {holders} of the {fragments} peers needed; {}",
                why()
            )),
            _ => Some(format!("fragments are missing from {}; {}", text::count(short, "pack"), why())),
        })
    }

    /// Verifies the ledger against the holders, and then the tree against the ledger.
    pub fn check(self: &Arc<Self>, read_data: bool, reporter: &dyn Reporter) -> Result<CheckOutcome> {
        let (maintainer, group) = (&self.maintainer, self.group);
        group.runtime.block_on(async {
            group.find_who_answers().await;
            maintainer.survey_all(true).await;
            self.catch_up().await;
            maintainer.spot_check().await;
            let holders = if read_data { maintainer.ledger.holders() } else { Vec::new() };
            let (done, total) = (AtomicU64::new(0), holders.iter().map(|(_, digest)| digest.count).sum());
            let go_on = || reporter.count("auditing fragments", done.fetch_add(1, Ordering::Relaxed), total).is_ok();
            futures::future::join_all(holders.iter().map(|(holder, _)| maintainer.audit_all(*holder, false, go_on)))
                .await;
        });
        let report =
            self.volume.check(read_data, |done, total| reporter.progress("checking files", done, total).is_ok());
        if let Some(damage) = self.describe_damage() {
            bail!("cannot check {}: {damage}", self.name);
        }
        let report = report.map_err(|error| anyhow!("cannot check {}: {error}", self.name))?;
        let unreadable = |problem: p2pfs_fs::Problem| Unreadable {
            path: if problem.path.is_empty() { "/".into() } else { text::plain(problem.path) },
            cause: problem.cause,
        };
        Ok(CheckOutcome {
            files: report.files,
            bytes: report.bytes,
            unreadable_count: report.problem_count,
            unreadable: report.problems.into_iter().map(unreadable).collect(),
            volume: self.status()?,
        })
    }
}
