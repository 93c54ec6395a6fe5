//! Snapshots as users see them: their names, the automatic ones, and those that keep what a restore left out.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use p2pfs_fs::{Error, Ino, Snapshot, SnapshotKind, Time};

use super::{Owned, check_name};
use crate::control::history::SnapshotReport;
use crate::node::blocking;
use crate::text;

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// A name that sorts by time, and has nothing that Windows would refuse through Samba.
pub(super) fn timed_name(prefix: &str, time: Time) -> String {
    let seconds = std::time::UNIX_EPOCH + Duration::from_secs(time.seconds.clamp(0, 250_000_000_000).unsigned_abs());
    format!("{prefix}{}", humantime::format_rfc3339_seconds(seconds).to_string().replace(':', ""))
}

fn report((name, snapshot): (String, Snapshot)) -> SnapshotReport {
    SnapshotReport { name, time: text::moment(snapshot.time), kind: snapshot.kind }
}

impl Owned {
    pub fn snapshots(&self) -> Result<Vec<SnapshotReport>> {
        Ok(self.volume.snapshots()?.into_iter().map(report).collect())
    }

    pub fn create_snapshot(&self, name: Option<String>) -> Result<SnapshotReport> {
        self.ensure_working()?;
        let renumber = name.is_none();
        let name = check_name(&name.unwrap_or_else(|| timed_name("", Time::now()))).map_err(anyhow::Error::msg)?;
        let taken = match self.volume.take_snapshot(&name, SnapshotKind::Named, renumber) {
            Err(Error::Exists) => {
                bail!("{} already has a snapshot {name:?}; choose another name, or delete it", self.name)
            }
            Err(Error::TooManyLinks) => bail!("{} has as many snapshots as it can; delete some", self.name),
            taken => taken?,
        };
        self.snapshots_changed();
        Ok(report(taken))
    }

    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        self.ensure_working()?;
        if let Some(dir) = self.mounted_at(Some(name)) {
            bail!("snapshot {name:?} is mounted at {dir:?}; unmount it first");
        }
        match self.volume.delete_snapshot(name) {
            Err(Error::NotFound) => ensure!(self.dismiss_fork(name)?, self.no_snapshot(name)),
            deleted => deleted?,
        }
        self.drop_name(Ino::SNAPSHOTS, name.as_bytes());
        self.snapshots_changed();
        Ok(())
    }

    /// The directory to mount: a snapshot's root, or the volume's.
    pub fn root(&self, snapshot: Option<&str>) -> Result<Ino> {
        let Some(name) = snapshot else { return Ok(Ino::ROOT) };
        match self.volume.snapshot_root(name.as_bytes()) {
            Err(Error::NotFound) => bail!(self.no_snapshot(name)),
            root => Ok(root?),
        }
    }

    fn no_snapshot(&self, name: &str) -> String {
        format!("{0} has no snapshot {name:?}; `p2pfs snapshot list {0}` shows those that it has", self.name)
    }

    /// Sends the new list of snapshots to the peers, and to the kernel.
    pub(super) fn snapshots_changed(&self) {
        self.keeper.hurried.store(true, Ordering::Release);
        self.keeper.changed();
        self.drop_pages(Ino::SNAPSHOTS);
    }

    /// What `status` says of the snapshots that nobody asked for.
    pub(super) fn describe_kept(&self) -> Result<Vec<String>> {
        let snapshots = self.volume.snapshots()?;
        let kinds = [
            (SnapshotKind::Fork, "changes that another copy made are in"),
            (SnapshotKind::Restored, "the state that it was restored from is in"),
        ];
        let describe = |(kind, what)| {
            let names: Vec<_> = snapshots
                .iter()
                .filter(|(_, kept)| kept.kind == kind)
                .map(|(name, _)| format!(".snapshots/{name}"))
                .collect();
            (!names.is_empty()).then(|| format!("{what} {}", text::names(names)))
        };
        Ok(kinds.into_iter().filter_map(describe).collect())
    }

    pub(super) async fn keep_snapshots(self: Arc<Self>) {
        let (mut failed, mut seen) = (false, None);
        while self.fenced().is_none() {
            let (owned, started) = (self.clone(), Instant::now());
            blocking(move || owned.volume.lingering_names().iter().for_each(|(dir, name)| owned.drop_name(*dir, name)))
                .await;
            tokio::time::sleep(LOOK_EVERY.max(started.elapsed() * 10)).await;
            let (owned, keep) = (self.clone(), self.keeper.node.settings().snapshots_keep.clone());
            if keep == Default::default() || seen.as_ref() == Some(&(self.volume.backlog().generation, keep.clone())) {
                continue;
            }
            let generation = self.volume.backlog().generation;
            match blocking(move || owned.rotate_snapshots()).await {
                Ok(up_to_date) => {
                    (failed, seen) = (false, (up_to_date && self.is_safe()).then_some((generation, keep)))
                }
                Err(_) if self.fenced().is_some() || std::mem::replace(&mut failed, true) => {}
                Err(error) => tracing::warn!("{}: {error:#}", self.name),
            }
        }
    }

    /// Takes an automatic snapshot if one is due, and deletes those that have expired. Says whether the newest is of
    /// the volume as it is.
    fn rotate_snapshots(&self) -> Result<bool> {
        let (keep, now) = (self.keeper.node.settings().snapshots_keep.clone(), Time::now());
        let mut automatic = self.volume.snapshots()?;
        automatic.retain(|(_, snapshot)| snapshot.kind == SnapshotKind::Automatic);
        let times =
            |all: &[(String, Snapshot)]| all.iter().map(|(_, snapshot)| snapshot.time.seconds).collect::<Vec<_>>();
        let changed = automatic.iter().all(|(_, snapshot)| self.volume.has_changed_since(snapshot));
        if changed && keep.is_due(&times(&automatic), now.seconds) {
            let taken = self.volume.take_snapshot(&timed_name("auto-", now), SnapshotKind::Automatic, true);
            automatic.push(taken.context("cannot take an automatic snapshot")?);
            self.snapshots_changed();
        }
        let mut done = !changed;
        for (name, _) in keep.expired(&times(&automatic)).into_iter().map(|place| &automatic[place]) {
            match self.mounted_at(Some(name)) {
                Some(_) => done = false,
                None => self.delete_snapshot(name)?,
            }
        }
        Ok(done)
    }
}
