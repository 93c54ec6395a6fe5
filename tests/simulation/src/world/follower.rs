//! The scenario in which the peers lose data that only a follower's snapshots need.

use anyhow::{Context, Result, ensure};
use p2pfs_cluster::report::status::Protection;
use p2pfs_cluster::volumes::restore::Purpose;
use p2pfs_fs::PackKind;

use super::World;
use super::scenarios::{FILE_SIZE, OWNER, VOLUME};
use crate::history;
use crate::machine::User;
use crate::model::Edit;
use crate::network::Address;

impl World {
    /// The follower finds one snapshot when it begins, and learns of another from a later head.
    pub fn lose_followed_snapshots(&mut self) -> Result<()> {
        self.leave_only_in_snapshot("a/0", "early")?;
        let follower = self.join_without_faults();
        self.fetch((0, follower), Purpose::Follow)?;
        let edit = Edit::Put { path: "a/1".into(), contents: self.random_bytes(FILE_SIZE) };
        self.apply(VOLUME, edit).context("the file cannot be written")?;
        self.leave_only_in_snapshot("a/1", "late")?;
        self.eventually("the follower has caught up, and is safe", |world| {
            let newest = world.on_volume(VOLUME, |local| Ok(local.head()))?;
            ensure!(world.on_volume((0, follower), |local| Ok(local.head()))? == newest, "it shows an older head");
            world.ensure_protected((0, follower))
        });
        ensure!(self.unreadable_paths(follower, false)?.is_empty(), "`check` reports a loss before there is one");

        self.kill_all(&[OWNER]);
        history::fault("every fragment of file data is deleted");
        let fragments = self.fragments_except(None);
        fragments.iter().filter(|fragment| fragment.header.kind == PackKind::Data).for_each(|it| it.delete());
        for read_data in [true, false] {
            let paths = self.unreadable_paths(follower, read_data)?;
            ensure!(paths == ["/.snapshots/early/a/0", "/.snapshots/late/a/1"], "`check` lists {paths:?}");
        }
        let status = self.status((0, follower))?;
        ensure!(status.protection == Protection::AtRisk && !status.readable, "the follower says: {}", status.advice);
        Ok(())
    }

    fn leave_only_in_snapshot(&mut self, path: &str, snapshot: &'static str) -> Result<()> {
        self.on_volume(VOLUME, move |local| local.create_snapshot(Some(snapshot.into())))?;
        let removed = self.apply(VOLUME, Edit::Remove { path: path.into() });
        removed.and_then(|()| self.sync(VOLUME)).context("the removal is not synced")
    }

    /// What `check` lists, apart from the automatic snapshots.
    fn unreadable_paths(&self, at: Address, read_data: bool) -> Result<Vec<String>> {
        let outcome = self.on_volume((0, at), move |local| local.check(read_data, &User::new()))?;
        Ok(outcome.unreadable.into_iter().map(|file| file.path).filter(|path| !path.contains("/auto-")).collect())
    }
}
