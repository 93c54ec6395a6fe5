//! Automatic snapshots: the schedule that a volume stores, and the job that follows it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use p2pfs_fs::{Snapshot, SnapshotKind, Volume};
use p2pfs_policy::Retention;
use tokio::time::Instant;

use super::timed_name;
use crate::env;
use crate::env::blocking;
use crate::jobs::Job;
use crate::report::outcomes::ScheduleReport;
use crate::settings::Settings;
use crate::volumes::sharing::conflicts::is_of_conflict;
use crate::volumes::{LocalVolume, Volumes};

/// The property with the schedule that the volume was created with, or last took from `snapshots.keep`.
const INHERITED: &str = "snapshots.keep";
/// The property with the schedule that was set for this volume alone, which comes before the other.
const OWN: &str = "snapshots.keep.own";

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A snapshot waits this long after the first change that it will hold, so that short-lived files are not kept.
const SETTLE: Duration = Duration::from_secs(45);
/// It waits this long at most for a second in which the volume is quiet, so as not to slow a burst of work.
const LONGEST_WAIT: Duration = Duration::from_secs(75);

/// Gives a new volume its schedule.
pub(crate) fn store_first(volume: &Volume, settings: &Settings) -> p2pfs_fs::Result<()> {
    let schedule = settings.snapshots_keep.clone().unwrap_or_else(Retention::standard);
    volume.set_property(INHERITED, Some(&schedule.to_string())).map(drop)
}

/// What the job remembers between rounds.
#[derive(Default)]
struct Rotation {
    /// Changes from before the node started have waited long enough already.
    started: bool,
    /// Since when the volume has had changes that are in no snapshot.
    changed_since: Option<Instant>,
    write_count: u64,
    /// The schedule at the last round, if that left nothing to do.
    rested: Option<Retention>,
}

impl Volumes {
    /// Stores `snapshots.keep` in every volume at once, so that a `sync` which follows `config set` covers it.
    pub fn store_schedules(&self) {
        let volumes: Vec<_> = self.all();
        // The job tries again, and reports a failure. That must not keep a setting from being changed on a full disk.
        volumes.iter().for_each(|local| drop(local.store_schedule()));
    }
}

impl LocalVolume {
    /// Whether this node owns a volume that was made before schedules were stored, and has not been given one since.
    pub fn lacks_schedule(&self) -> Result<bool> {
        Ok(self.is_owner() && self.schedule()?.schedule.is_none())
    }

    fn schedule(&self) -> Result<ScheduleReport> {
        if let Some(own) = self.volume.property(OWN)? {
            return Ok(ScheduleReport { schedule: Some(own), own: true });
        }
        let setting = self.group.settings().snapshots_keep.clone().filter(|_| self.is_owner());
        let schedule = setting.map(|keep| keep.to_string()).or(self.volume.property(INHERITED)?);
        Ok(ScheduleReport { schedule, own: false })
    }

    /// Shows the schedule. First it sets one for this volume alone, or with `default` follows the node's again.
    pub fn schedule_command(&self, new: Option<&str>) -> Result<ScheduleReport> {
        if let Some(new) = new {
            self.ensure_owner()?;
            if new == "default" {
                self.volume.set_property(OWN, None)?;
                store_first(&self.volume, &self.group.settings())?;
            } else {
                let schedule: Retention = new.parse().map_err(anyhow::Error::msg)?;
                self.volume.set_property(OWN, Some(&schedule.to_string()))?;
            }
            self.volume.sync()?;
            self.maintainer.changed();
        }
        self.schedule()
    }

    /// Stores `snapshots.keep` in the volume if it is set, so that it goes along to a restored machine.
    fn store_schedule(&self) -> Result<()> {
        let setting = self.group.settings().snapshots_keep.clone().filter(|_| self.is_owner());
        if let Some(schedule) = setting.map(|keep| keep.to_string())
            && self.volume.set_property(INHERITED, Some(&schedule))?
            && self.volume.property(OWN)?.is_none()
        {
            tracing::info!("{} now keeps the automatic snapshots {schedule}, as snapshots.keep says", self.name);
        }
        Ok(())
    }

    /// In the order in which they were taken, whatever the clock said.
    pub(crate) fn automatic_snapshots(&self) -> Result<Vec<(String, Snapshot)>> {
        let mut automatic = self.volume.snapshots()?;
        automatic.retain(|(name, snapshot)| snapshot.kind == SnapshotKind::Automatic && !is_of_conflict(name));
        automatic.sort_by_key(|(_, snapshot)| snapshot.sequence());
        Ok(automatic)
    }

    pub(crate) async fn keep_snapshots(self: Arc<Self>, mut job: Job) {
        let mut rotation = Rotation::default();
        while self.is_owner() && !self.is_retired() {
            let (local, started) = (self.clone(), Instant::now());
            let outcome;
            (outcome, rotation) = blocking(move || {
                local.invalidate(&local.volume.lingering_names(), &[]);
                (local.rotate_snapshots(&mut rotation), rotation)
            })
            .await;
            job.record(outcome.err().filter(|_| self.is_owner()).map(|error| format!("{}: {error:#}", self.name)));
            job.sleep((started.elapsed() * 10).clamp(LOOK_EVERY, SETTLE / 4)).await;
        }
    }

    /// Takes an automatic snapshot if one is due, and deletes those that have expired.
    fn rotate_snapshots(&self, rotation: &mut Rotation) -> Result<()> {
        let first_round = !std::mem::replace(&mut rotation.started, true);
        self.store_schedule().context("cannot store the schedule of snapshots")?;
        let Some(schedule) = self.schedule()?.schedule else { return Ok(()) };
        let unknown = || format!("takes no automatic snapshots, because the schedule {schedule:?} is unknown here");
        let keep: Retention = schedule.parse().ok().with_context(unknown)?;
        let Some(period) = keep.shortest_period() else { return Ok(()) };
        let write_count = self.volume.write_count()?;
        let quiet = std::mem::replace(&mut rotation.write_count, write_count) == write_count;
        if quiet && rotation.rested.as_ref() == Some(&keep) {
            return Ok(());
        }
        rotation.rested = None;

        let has_present = |(name, snapshot): &(String, Snapshot)| {
            matches!(snapshot.kind, SnapshotKind::Automatic | SnapshotKind::Restored)
                && !is_of_conflict(name)
                && !self.volume.has_changed_since(snapshot)
        };
        let (mut automatic, now) = (self.automatic_snapshots()?, env::wall_time());
        let times = |all: &[(String, Snapshot)]| all.iter().map(|(_, it)| it.time.seconds).collect::<Vec<_>>();
        let changed = !self.volume.has_no_files()? && !self.volume.snapshots()?.iter().any(has_present);
        if changed {
            let waited = rotation.changed_since.get_or_insert_with(Instant::now).elapsed();
            let wait = if quiet && !self.volume.is_streaming() { SETTLE } else { LONGEST_WAIT };
            // The waits are for a period of a minute or more. A shorter period shortens them with it.
            let has_waited = first_round || waited >= wait * period.clamp(1, 60) as u32 / 60;
            if has_waited && keep.is_due(&times(&automatic[automatic.len().saturating_sub(1)..]), now.seconds) {
                let name = timed_name("auto-", now);
                let taken = self.change_automatic_snapshots(|| Ok(self.volume.take_automatic_snapshot(&name)?));
                automatic.push(taken.context("cannot take an automatic snapshot")?);
                rotation.changed_since = None;
                self.snapshots_changed();
            }
        } else {
            rotation.changed_since = None;
        }

        let mut done = !changed;
        for (name, _) in keep.expired_in_order(&times(&automatic)).into_iter().map(|place| &automatic[place]) {
            match self.mounted_at(Some(name)) {
                Some(_) => done = false,
                None => self.change_automatic_snapshots(|| self.remove_snapshot(name))?,
            }
        }
        rotation.rested = done.then_some(keep);
        Ok(())
    }
}
