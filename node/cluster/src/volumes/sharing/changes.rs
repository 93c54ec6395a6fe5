//! The log of the paths that merges change. The kernel sends no inotify events for those, so `p2pfs changes` prints them.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Result, ensure};
use p2pfs_fs::Change;
use parking_lot::{Condvar, Mutex};

use crate::report::outcomes::Difference;
use crate::report::sharing::MergedPaths;
use crate::volumes::LocalVolume;
use crate::volumes::snapshots::rollback::path_text;

const MAX_KEPT: usize = 16_384;
/// How long one request waits for a merge.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct ChangeLog {
    /// The position of the first path, and the paths.
    log: Mutex<(u64, VecDeque<Difference>)>,
    added: Condvar,
}

impl Default for ChangeLog {
    fn default() -> Self {
        // A position from an earlier run of the node must not pass for one of this run.
        Self { log: Mutex::new((u64::from(crate::env::random::<u32>()) << 20, VecDeque::new())), added: Condvar::new() }
    }
}

impl ChangeLog {
    pub fn add(&self, paths: Vec<(Vec<u8>, Change)>) {
        let (first, log) = &mut *self.log.lock();
        for (path, change) in paths {
            log.push_back(Difference { path: path_text(&path), change });
            if log.len() > MAX_KEPT {
                log.pop_front();
                *first += 1;
            }
        }
        self.added.notify_all();
    }
}

impl LocalVolume {
    /// The paths from a position on, or from now. If some have been missed, the root stands for them all.
    pub fn merged_paths(&self, from: Option<u64>) -> Result<MergedPaths> {
        self.ensure_working()?;
        ensure!(
            self.is_shared(),
            "{0} is not shared, so nothing is merged into it; see `p2pfs volume share`",
            self.name
        );
        let end = |(first, paths): &(u64, VecDeque<Difference>)| first + paths.len() as u64;
        let mut log = self.merging.changes.log.lock();
        if from == Some(end(&log)) {
            self.merging.changes.added.wait_for(&mut log, PATIENCE);
        }
        let paths = match from.unwrap_or(end(&log)) {
            from if (log.0..=end(&log)).contains(&from) => log.1.range((from - log.0) as usize..).cloned().collect(),
            _ => vec![Difference { path: "/".into(), change: Change::Modified }],
        };
        Ok(MergedPaths { paths, next: end(&log) })
    }
}
