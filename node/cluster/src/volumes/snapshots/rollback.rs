//! `snapshot diff` and `snapshot rollback`.

use anyhow::{Result, anyhow, ensure};
use p2pfs_fs::{Error, MAX_ROLLBACK_ROWS};

use super::timed_name;
use crate::report::outcomes::{Difference, RollbackReport};
use crate::volumes::LocalVolume;
use crate::{env, text};

/// The answer is one message, so it has at most this many paths, and this many bytes in them.
const MAX_DIFFERENCES: usize = 1_000_000;
const MAX_DIFFERENCE_BYTES: usize = 128 << 20;

/// A path as a JSON string. Only one that is not UTF-8 is escaped here.
pub(crate) fn path_text(path: &[u8]) -> String {
    str::from_utf8(path).map_or_else(|_| text::plain(path), String::from)
}

impl LocalVolume {
    fn ensure_snapshot(&self, name: &str) -> Result<()> {
        ensure!(self.volume.snapshots()?.iter().any(|(known, _)| known == name), self.no_snapshot(name));
        Ok(())
    }

    pub fn diff(&self, old: &str, new: Option<&str>) -> Result<Vec<Difference>> {
        [old].into_iter().chain(new).try_for_each(|name| self.ensure_snapshot(name))?;
        let (mut differences, mut bytes, mut fits) = (Vec::new(), 0, true);
        self.volume.diff(old, new, |path, change| {
            differences.push(Difference { path: path_text(path), change });
            bytes += path.len();
            fits = differences.len() <= MAX_DIFFERENCES && bytes <= MAX_DIFFERENCE_BYTES;
            fits
        })?;
        ensure!(fits, "too many paths differ to list them; compare directories under .snapshots with `diff -rq`");
        Ok(differences)
    }

    pub fn check_rollback(&self, snapshot: &str, path: &[u8]) -> Result<()> {
        self.ensure_working()?;
        self.ensure_snapshot(snapshot)?;
        self.volume.check_rollback(snapshot, path).map_err(|error| self.explain_refusal(error, snapshot, path))
    }

    pub fn roll_back(&self, snapshot: &str, path: &[u8]) -> Result<RollbackReport> {
        self.check_rollback(snapshot, path)?;
        let _no_restart = self.hold_off_restart();
        let done = self.volume.roll_back(
            snapshot,
            path,
            &self.own_snapshot_name(&timed_name("before-rollback-", env::wall_time())),
        );
        let done = done.map_err(|error| self.explain_refusal(error, snapshot, path))?;
        self.invalidate(&done.stale_names, &done.stale_inodes);
        self.snapshots_changed();
        let path = format!("/{}", path_text(path).trim_matches('/'));
        tracing::info!("{}: rolled back {path:?} to {snapshot:?}; the state before is {}", self.name, done.before);
        Ok(RollbackReport { snapshot: snapshot.into(), path, before: done.before, changed_files: done.changed_files })
    }

    fn explain_refusal(&self, error: Error, snapshot: &str, path: &[u8]) -> anyhow::Error {
        let (name, path) = (&self.name, path_text(path));
        match error {
            Error::NotFound => anyhow!(
                "neither {name} nor its snapshot {snapshot:?} has {path:?}; give the path from the volume's root, as \
                 `p2pfs snapshot diff` shows it"
            ),
            Error::NotDirectory => {
                anyhow!("a directory above {path:?} is now a file; roll back that directory, or move the file away")
            }
            Error::Invalid => anyhow!("{path:?} has .. in it; give the path from the volume's root"),
            Error::TooManyLinks => anyhow!("{name} has as many snapshots as it can, and needs one more; delete some"),
            Error::FileTooLarge => anyhow!(
                "one rollback can change up to {MAX_ROLLBACK_ROWS} records, or about a million small files; roll back \
                 one directory at a time"
            ),
            error => anyhow::Error::new(error).context("cannot roll back"),
        }
    }
}
