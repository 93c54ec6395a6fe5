//! Snapshots as users see them: their names, their sizes, and those that keep what a restore left out.

pub mod give_up;
pub mod rollback;
pub mod schedule;
pub mod unsent;

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use p2pfs_fs::{Error, Ino, Snapshot, SnapshotKind, Time};

use super::LocalVolume;
use super::arrival::check_name;
use crate::report::outcomes::SnapshotReport;
use crate::{env, text};

/// A name that sorts by time, and has nothing that Windows would refuse through Samba.
pub(crate) fn timed_name(prefix: &str, time: Time) -> String {
    let seconds = std::time::UNIX_EPOCH + Duration::from_secs(time.seconds.clamp(0, 250_000_000_000).unsigned_abs());
    format!("{prefix}{}", humantime::format_rfc3339_seconds(seconds).to_string().replace(':', ""))
}

fn report((name, snapshot): (String, Snapshot), unique_bytes: Option<u64>) -> SnapshotReport {
    SnapshotReport { name, time: text::moment(snapshot.time), kind: snapshot.kind, unique_bytes }
}

impl LocalVolume {
    pub fn snapshots(&self) -> Result<Vec<SnapshotReport>> {
        let snapshots = self.volume.snapshots()?;
        let sizes = self.volume.unique_bytes(snapshots.iter().map(|(_, snapshot)| snapshot))?;
        Ok(snapshots.into_iter().zip(sizes).map(|(snapshot, size)| report(snapshot, size)).collect())
    }

    pub fn create_snapshot(&self, name: Option<String>) -> Result<SnapshotReport> {
        self.ensure_working()?;
        let renumber = name.is_none();
        let name = check_name(&name.unwrap_or_else(|| timed_name("", env::wall_time()))).map_err(anyhow::Error::msg)?;
        let name = self.own_snapshot_name(&name);
        let taken = match self.volume.take_snapshot(&name, SnapshotKind::Named, renumber) {
            Err(Error::Exists) => {
                bail!("{} already has a snapshot {name:?}; choose another name, or delete it", self.name)
            }
            Err(Error::TooManyLinks) => bail!("{} has as many snapshots as it can; delete some", self.name),
            taken => taken?,
        };
        self.snapshots_changed();
        // It shares everything with the present.
        Ok(report(taken, Some(0)))
    }

    /// Deletes a snapshot at the user's command.
    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        self.remove_snapshot(name)?;
        self.note_deleted_by_user(name)
    }

    pub(crate) fn remove_snapshot(&self, name: &str) -> Result<()> {
        self.ensure_owner()?;
        if let Some(dir) = self.mounted_at(Some(name)) {
            bail!("snapshot {name:?} is mounted at {dir:?}; unmount it first");
        }
        let _no_restart = self.hold_off_restart();
        match self.volume.delete_snapshot(name) {
            Err(Error::NotFound) => ensure!(self.dismiss_fork(name)?, self.no_snapshot(name)),
            deleted => deleted?,
        }
        self.invalidate(&[(Ino::SNAPSHOTS, name.into())], &[]);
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

    pub(crate) fn no_snapshot(&self, name: &str) -> String {
        format!("{0} has no snapshot {name:?}; `p2pfs snapshot list {0}` shows those that it has", self.name)
    }

    /// Sends the new list of snapshots to the peers, and to the kernel.
    pub(crate) fn snapshots_changed(&self) {
        self.maintainer.hurried.store(true, Ordering::Release);
        self.maintainer.changed();
        self.invalidate(&[], &[Ino::SNAPSHOTS]);
    }

    /// What `status` says of the snapshots that nobody asked for, and of pins that are not met.
    pub(crate) fn describe_kept(&self) -> Result<Vec<String>> {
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
        Ok(kinds.into_iter().filter_map(describe).chain(self.pin_trouble.lock().clone()).collect())
    }
}
