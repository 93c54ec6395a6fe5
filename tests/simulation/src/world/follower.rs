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
    pub fn lose_followed_snapshots(&mut self) -> Result<()> {
        let (follower, latecomer) = (self.join_without_faults(), self.join_without_faults());
        self.follow_snapshots(follower)?;
        self.observe((0, follower), Some("cached".into()))?.ensure_readable()?;

        self.kill_all(&[OWNER]);
        history::fault("every fragment of file data is deleted");
        let fragments = self.fragments_except(None);
        fragments.iter().filter(|fragment| fragment.header.kind == PackKind::Data).for_each(|it| it.delete());
        for read_data in [true, false] {
            let paths = self.unreadable_paths(follower, read_data)?;
            ensure!(paths == ["/.snapshots/early/a/0", "/.snapshots/late/a/1"], "`check` lists {paths:?}");
        }
        self.ensure_loss_is_reported(follower)?;
        ensure!(self.fetch((0, latecomer), Purpose::Follow)?.unreachable_packs > 0, "`follow` gives no warning");
        self.ensure_loss_is_reported(latecomer)?;

        let rebuilt = self.fetch((0, follower), Purpose::Rebuild { accept_older: false })?;
        ensure!(rebuilt.unreachable_packs > 0, "`rebuild` gives no warning");
        ensure!(rebuilt.former_database.is_some(), "`rebuild` has deleted the last copy of a file");
        Ok(())
    }

    /// The follower finds one snapshot when it begins, and learns of the others from later heads. Nothing is lost yet.
    fn follow_snapshots(&mut self, follower: Address) -> Result<()> {
        self.leave_only_in_snapshot("a/0", "early")?;
        self.fetch((0, follower), Purpose::Follow)?;
        let again = self.fetch((0, follower), Purpose::Follow)?;
        ensure!(again.former_database.is_none(), "a database is kept, though the peers have all of it");
        for (path, snapshot) in [("a/1", "late"), ("a/2", "cached"), ("a/3", "deleted")] {
            self.leave_only_in_snapshot(path, snapshot)?;
        }
        self.eventually("the follower has caught up, and is safe", |world| {
            let newest = world.on_volume(VOLUME, |local| Ok(local.head()))?;
            ensure!(world.on_volume((0, follower), |local| Ok(local.head()))? == newest, "it shows an older head");
            world.ensure_protected((0, follower))
        });
        self.remove_snapshot(VOLUME, "deleted".into())?;
        self.collect(VOLUME).context("the deleted snapshot is not collected")?;
        let paths = self.unreadable_paths(follower, false)?;
        ensure!(paths.is_empty(), "`check` lists {paths:?}, though nothing is lost");
        Ok(())
    }

    fn leave_only_in_snapshot(&mut self, path: &str, snapshot: &'static str) -> Result<()> {
        let edit = Edit::Put { path: path.into(), contents: self.random_bytes(FILE_SIZE) };
        self.apply(VOLUME, edit).context("the file cannot be written")?;
        self.on_volume(VOLUME, move |local| local.create_snapshot(Some(snapshot.into())))?;
        let removed = self.apply(VOLUME, Edit::Remove { path: path.into() });
        removed.and_then(|()| self.sync(VOLUME)).context("the removal is not synced")
    }

    /// What `check` lists, apart from the automatic snapshots.
    fn unreadable_paths(&self, at: Address, read_data: bool) -> Result<Vec<String>> {
        let outcome = self.on_volume((0, at), move |local| local.check(read_data, &User::new()))?;
        Ok(outcome.unreadable.into_iter().map(|file| file.path).filter(|path| !path.contains("/auto-")).collect())
    }

    fn ensure_loss_is_reported(&self, at: Address) -> Result<()> {
        let status = self.status((0, at))?;
        ensure!(status.protection == Protection::AtRisk && !status.readable, "m{at} says: {}", status.advice);
        Ok(())
    }
}
