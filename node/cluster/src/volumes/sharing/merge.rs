//! The `merge` job, and `sync --pull`.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail};
use p2pfs_fs::{Foreign, Ino, Merge, MergeOutcome, PackId, PackKind, PackState, Supply};
use p2pfs_proto::head::Head;
use p2pfs_proto::identity::{NodeId, Signed};
use tokio::time::Instant;

use super::direct::Offers;
use crate::env::blocking;
use crate::jobs::Job;
use crate::progress::Reporter;
use crate::state::Lifetime;
use crate::text;
use crate::volumes::LocalVolume;
use crate::volumes::restore::fetch_metadata;

/// How often the job looks for work that nothing tells it of, such as a file that has been closed.
const POLL: Duration = Duration::from_secs(1);
/// A merge that keeps failing is tried again after ten times as long as it took, but within this time.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A survey that takes longer goes on by itself, and the merge is tried with what is known.
const SURVEY_TIME: Duration = Duration::from_secs(2);
/// The kernel lets go of a deleted file a moment after it is told, so its packs are looked at so many more times.
const RELEASE_TRIES: u32 = 5;
/// Beyond this many, the heads that were passed over are tried again.
const MAX_OUTDATED: usize = 256;
/// Without `--timeout`, `sync --pull` gives up on a head that cannot be merged after this long.
const STALLED: Duration = Duration::from_secs(30);

/// Whose state is merged, and how.
pub(super) struct Source<'a> {
    pub machine: NodeId,
    pub state: Foreign,
    pub is_from_owner: bool,
    pub supply: Option<&'a dyn Supply>,
    pub is_for_lock: bool,
    pub is_index_complete: bool,
}

impl LocalVolume {
    /// Starts the job, once the volume is shared and if this node writes it.
    pub(crate) fn start_merging(self: &Arc<Self>) {
        if self.is_shared() && self.fenced().is_none() && !self.merging.started.swap(true, Ordering::AcqRel) {
            self.volume.set_writer_name(&self.plain_name_of(self.group.id));
            self.volume.set_lock_peers(self.lock_peers());
            // The job tries again, and reports a failure.
            let _ = self.volume.share();
            if self.volumes.lifetime == Lifetime::Lasting {
                self.group.jobs.spawn_for(self.maintainer.id, "merge", |job| self.clone().keep_merging(job));
            }
        }
    }

    async fn keep_merging(self: Arc<Self>, mut job: Job) {
        let (mut offers, mut release_tries, mut pause) = (Offers::default(), 1, POLL);
        while self.fenced().is_none() {
            let _ = job.wait(tokio::time::timeout(pause, self.merging.due.notified())).await;
            if self.needs_healing() {
                continue;
            }
            let (local, started) = (self.clone(), Instant::now());
            let outcome;
            (outcome, release_tries) = blocking(move || (local.merge_round(&mut release_tries), release_tries)).await;
            let error = outcome.err().filter(|_| self.fenced().is_none());
            job.record(error.map(|error| format!("{}: {error:#}", self.name)));
            self.offer_unplaced_changes(&mut offers);
            let is_stuck = !self.merging.obstacles.lock().is_empty();
            pause = if is_stuck { (started.elapsed() * 10).clamp(POLL, LONGEST_PAUSE) } else { POLL };
        }
    }

    fn merge_round(self: &Arc<Self>, release_tries: &mut u32) -> Result<()> {
        self.volume.share()?;
        let owner = self.lease().epoch.owner;
        let before = self.volume.last_merged(&owner.0)?;
        self.merge_what_waits();
        self.merge_offered_changes();
        if self.is_owner() {
            return self.finish_departures().and(self.expire_conflict_snapshots());
        }
        if self.volume.last_merged(&owner.0)? != before {
            *release_tries = RELEASE_TRIES;
        }
        if *release_tries > 0 {
            *release_tries -= 1;
            *release_tries *= u32::from(self.collect_as_writer()?);
        }
        Ok(())
    }

    /// Merges the heads that have been heard of. `status` says why one has to wait.
    pub(crate) fn merge_what_waits(&self) {
        self.merge_heads(false);
    }

    pub(super) fn merge_heads(&self, is_for_lock: bool) {
        let heads = self.unmerged_heads();
        let is_awaited = |machine: &NodeId| {
            heads.iter().any(|head| head.epoch.owner == *machine) || self.merging.offered.lock().contains(machine)
        };
        self.merging.obstacles.lock().retain(|machine, _| is_awaited(machine));
        if heads.is_empty() || self.fenced().is_some() {
            return;
        }
        let _kept = self.volume.prepare_to_merge();
        // Judged before the fetch, so that a holder which comes on during it cannot have an unread pack.
        let mut holders = self.group.living_peers();
        holders.retain(|&peer| self.takes_part(peer));
        let have_answered = holders.iter().all(|&peer| self.maintainer.is_surveyed(peer));
        let fetched = self.fetch_new_metadata();
        let is_index_complete = have_answered && fetched.as_ref().is_ok_and(|&complete| complete);
        for head in heads {
            let merged = self.merge_head(&head, is_for_lock, is_index_complete).map_err(|error| match &fetched {
                Err(cause) if error.is::<p2pfs_fs::Error>() => anyhow::anyhow!("{cause:#}"),
                _ => error,
            });
            self.note_outcome(head.epoch.owner, merged);
        }
        self.maintainer.make_second_copies_soon();
    }

    pub(super) fn note_outcome(&self, machine: NodeId, outcome: Result<()>) {
        let mut obstacles = self.merging.obstacles.lock();
        match outcome.map_err(|error| text::plain(format!("{error:#}"))) {
            Ok(()) => drop(obstacles.remove(&machine)),
            Err(cause) if obstacles.get(&machine) == Some(&cause) => {}
            Err(cause) => {
                tracing::info!("{}: changes of {} wait: {cause}", self.name, self.group.members.name(machine));
                obstacles.insert(machine, cause);
            }
        }
        self.maintainer.changed();
    }

    /// Indexes the metadata packs that are new, and returns whether every peer that is on has listed its own.
    fn fetch_new_metadata(&self) -> Result<bool> {
        let (maintainer, mut damaged) = (&self.maintainer, HashSet::new());
        // Every writer does this for every head, so those that can have no fragment are not asked.
        let offering = self.group.members.offering_space();
        let may_hold = |peer: &NodeId| offering.contains(peer) || maintainer.ledger.digests(*peer).whole.count > 0;
        let holders = maintainer.sources().into_iter().filter(may_hold);
        let survey = |peer| {
            let maintainer = maintainer.clone();
            tokio::spawn(async move { maintainer.bring_up_to_date(peer, true, false).await })
        };
        let (surveyed, unreached) = self.group.runtime.block_on(async {
            let surveys = futures::future::join_all(holders.map(survey));
            let surveyed = tokio::time::timeout(SURVEY_TIME, surveys)
                .await
                .is_ok_and(|all| all.into_iter().all(|it| it.is_ok_and(|it| it)));
            (surveyed, fetch_metadata(maintainer, &self.volume, &mut damaged, |_, _| Ok(())).await)
        });
        // A pack whose upload was given up has too few fragments for good, and no head needs it.
        let is_awaited =
            |&pack: &PackId| maintainer.state(pack) > PackState::Lost && self.volume.knows_pack(pack) == Ok(false);
        let metadata =
            unreached?.into_iter().flat_map(|_| maintainer.ledger.packs_where(|pack| pack.kind == PackKind::Metadata));
        match metadata.into_iter().find(is_awaited) {
            Some(pack) => bail!("too few holders are on: {}", maintainer.reader.need(pack)),
            None => Ok(surveyed && damaged.is_empty()),
        }
    }

    fn merge_head(&self, head: &Signed<Head>, is_for_lock: bool, is_index_complete: bool) -> Result<()> {
        let _running = self.merging.running.lock();
        // Another thread may have merged this one meanwhile, or a newer one.
        if !self.unmerged_heads().contains(head) {
            return Ok(());
        }
        let (is_fork, machine) = (self.forks().contains(head), head.epoch.owner);
        let is_owner_s_head = !is_fork && head.writer().is_none();
        if is_owner_s_head && self.published().shared.as_ref().and_then(|it| it.owner_s_head) < Some(head.position()) {
            self.publish(|published| published.shared.get_or_insert_default().owner_s_head = Some(head.position()))?;
        }
        if !(is_fork && self.volume.explains(head.origin)?) {
            let source = Source {
                machine,
                state: head.state(),
                is_from_owner: is_owner_s_head,
                supply: None,
                is_for_lock,
                is_index_complete,
            };
            if let Err(error) = self.merge_from(source) {
                if !matches!(error.downcast_ref(), Some(p2pfs_fs::Error::Unreachable(_))) {
                    return Err(error);
                }
                // Holders keep the last head that an owner signed as a writer, but nothing keeps that head's tree.
                // The same goes for a later head of this writer's own, once the owner has merged it and seen the writer off.
                let is_own_and_gone = machine == self.group.id && is_index_complete;
                if head.writer().is_some() && (is_own_and_gone || self.volume.explains(head.origin)?) {
                    let mut outdated = self.merging.outdated.lock();
                    if outdated.len() >= MAX_OUTDATED {
                        outdated.clear();
                    }
                    outdated.insert(head.root);
                    return Ok(());
                }
                self.ask_directly(machine);
                return Err(error);
            }
        }
        if (is_fork || machine == self.group.id) && !self.volume.explains(head.origin)? {
            self.volume.absorb_lineage(head.state()).and_then(|()| self.volume.sync())?;
        }
        if is_fork {
            self.publish(|published| published.forks.retain(|awaited| awaited != head))?;
        }
        Ok(())
    }

    /// The caller holds the lock on merging.
    pub(super) fn merge_from(&self, source: Source<'_>) -> Result<()> {
        let Source { machine, state, is_from_owner, supply, is_for_lock, is_index_complete } = source;
        let names = [self.group.id, machine].map(|side| self.conflict_snapshot_name(side));
        let snapshot_names = [names[0].as_str(), &names[1]];
        let merge = Merge {
            theirs: state,
            machine: &machine.0,
            is_from_owner,
            snapshot_names,
            supply,
            is_for_lock,
            is_index_complete,
        };
        let _no_restart = self.hold_off_restart();
        let snapshots = self.volume.snapshots()?;
        let mut merged = match self.volume.merge(&merge)? {
            MergeOutcome::Merged(merged) => merged,
            MergeOutcome::OpenFile(path) => bail!("a program has {} open for writing here", text::plain(path)),
            MergeOutcome::NeedsRemount => bail!("it was mounted here before it was shared"),
        };
        let has_new_snapshots = self.volume.snapshots()? != snapshots;
        merged.stale_inodes.extend(has_new_snapshots.then_some(Ino::SNAPSHOTS));
        self.invalidate(&merged.stale_names, &merged.stale_inodes);
        self.volume.note_kernel_told();
        self.look_up(&merged.moved_directories);
        if merged.conflicts > 0 {
            let (files, other) = (text::count(merged.conflicts, "file"), self.group.members.name(machine));
            tracing::warn!("{0}: this machine and {other} both changed {files}; see `p2pfs conflicts {0}`", self.name);
        }
        self.merging.changes.add(merged.paths);
        self.merging.merged_heads.fetch_add(supply.is_none().into(), Ordering::AcqRel);

        // What cannot be read now shows in `status`, and collection tries again.
        let counted = if has_new_snapshots { self.volume.count_merged_snapshots() } else { Ok(()) };
        counted.unwrap_or_else(|error| tracing::warn!("{}: cannot read a merged snapshot in full: {error}", self.name));
        Ok(())
    }

    /// Merges the writers' heads into a volume that has just been fetched, and names those that have to wait.
    pub(crate) fn merge_after_fetching(self: &Arc<Self>) -> Vec<String> {
        self.merge_what_waits();
        let heads = if self.fenced().is_none() { self.unmerged_heads() } else { Vec::new() };
        let obstacles = self.merging.obstacles.lock().clone();
        let waiting = heads.iter().map(|head| head.epoch.owner).filter(|machine| obstacles.contains_key(machine));
        waiting.map(|machine| self.group.members.given_name(machine)).collect()
    }

    pub(crate) fn describe_waiting_merges(&self) -> Vec<String> {
        let describe = |(machine, cause): (&NodeId, &String)| {
            format!("changes of {} are not merged yet, as {cause}", self.group.members.name(*machine))
        };
        self.merging.obstacles.lock().iter().map(describe).collect()
    }

    /// `sync --pull`: merges the newest head of every writer, and then syncs. A follower only catches up.
    pub fn pull_and_sync(self: &Arc<Self>, timeout: Option<Duration>, reporter: &dyn Reporter) -> Result<()> {
        let (group, started) = (self.group, Instant::now());
        group.runtime.block_on(async {
            group.find_who_answers().await;
            self.maintainer.survey_all(false).await;
        });
        if !self.volume.is_follower() {
            self.ensure_working()?;
        }
        // Heads that come later are not waited for, or a busy writer could keep this waiting for ever.
        let (mut wanted, shown) = (self.unmerged_heads(), self.following.awaited());
        loop {
            self.merge_what_waits();
            let is_pending = |head: &Signed<Head>| {
                let merged = self.volume.last_merged(&head.epoch.owner.0).ok().flatten();
                let is_overtaken = merged.is_some_and(|(_, generation)| generation >= head.origin.generation)
                    && !self.merging.obstacles.lock().contains_key(&head.epoch.owner);
                !is_overtaken && self.unmerged_heads().iter().any(|other| other.epoch == head.epoch)
            };
            wanted.retain(is_pending);
            let is_shown = shown.as_ref().is_none_or(|wanted| {
                self.following.awaited().is_none()
                    || self
                        .head()
                        .is_some_and(|head| head.progress() > wanted.progress() || head.position() >= wanted.position())
            });
            if wanted.is_empty() && is_shown {
                break;
            }
            if started.elapsed() >= timeout.unwrap_or(STALLED) {
                let causes = Some(self.describe_waiting_merges().join("; ")).filter(|causes| !causes.is_empty());
                bail!(
                    "{} is not up to date: {}",
                    self.name,
                    causes.unwrap_or("its newest state is out of reach".into())
                );
            }
            reporter.count("merging", 0, 0)?;
            group.runtime.block_on(async { tokio::time::sleep(POLL / 4).await });
        }
        if self.volume.is_follower() {
            return Ok(());
        }
        group.runtime.block_on(self.sync(timeout.map(|timeout| timeout.saturating_sub(started.elapsed())), reporter))
    }
}
