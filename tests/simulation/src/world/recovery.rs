//! Ends the faults, and checks that the group settles with nothing lost.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_cluster::report::status::Role;
use p2pfs_fs::SnapshotKind;
use rand::RngExt;

use super::{VolumeIndex, World};
use crate::model::Edit;
use crate::network::Address;
use crate::os::Space;
use crate::{history, os};

/// The rests between attempts, in rounds of repair. Their sum is how long anything may take once there are no faults.
const LONG_RESTS: [u32; 7] = [1, 1, 2, 4, 8, 16, 32];
/// The first attempts come sooner, since most things need no round of repair.
const SHORT_RESTS: [Duration; 3] = [Duration::from_secs(2), Duration::from_secs(10), Duration::from_secs(100)];
/// No machine is presumed gone sooner than this.
const WEEK: Duration = Duration::from_secs(7 * 86_400);

impl World {
    /// Tries until `attempt` succeeds. It is a violation if it never does.
    pub fn eventually<T>(&mut self, goal: &str, mut attempt: impl FnMut(&mut Self) -> Result<T>) -> T {
        let long_rests = LONG_RESTS.map(|rounds| self.plan.settings.repair_interval * rounds);
        let mut rests = SHORT_RESTS.into_iter().chain(long_rests);
        loop {
            match (attempt(self), rests.next()) {
                (Ok(value), _) => return value,
                (Err(_), Some(rest)) => self.rest(rest),
                (Err(error), None) => {
                    self.note_state();
                    history::violation(format_args!("it never happens that {goal}: {error:#}"))
                }
            }
        }
    }

    /// Mends everything that can be mended, and starts every member but the one that is `left_out`.
    pub fn end_faults(&mut self, left_out: Option<Address>) {
        history::note("the faults end");
        self.network.heal();
        self.notice_crashes();
        for machine in self.machines.iter_mut().filter(|machine| Some(machine.address) != left_out) {
            machine.crash_after(None);
            machine.set_paused(false);
            machine.set_space(Space::Ample);
            machine.set_clock_offset(0);
        }
        for at in self.members() {
            if Some(at) != left_out
                && !self.machines[at].is_on()
                && let Err(error) = self.machines[at].start(None)
            {
                history::violation(format_args!("m{at} cannot start: {error:#}"));
            }
        }
    }

    pub fn recover(&mut self) {
        self.end_faults(None);
        self.eventually("a clone and its original are told apart", Self::separate_clone);
        self.eventually("the members agree on who they are", Self::agree_on_members);
        self.switch_off_expelled();
        (0..self.volumes.len()).for_each(|index| _ = self.settle_volume(index));
        self.budget.refill();
    }

    /// A machine that was removed while it ran must find that out, and stop calling its volumes safe.
    fn switch_off_expelled(&mut self) {
        let expelled = self.machines.iter().filter(|machine| machine.gone && machine.is_on());
        for at in expelled.map(|machine| machine.address).collect::<Vec<_>>() {
            self.eventually(&format!("m{at} knows that it is out, and not safe"), |world| {
                let status = world.machines[at].call(|node| Ok(node.status()))?;
                ensure!(status.belonging.is_out() && (status.volumes.is_empty() || !status.safe), status.headline);
                Ok(())
            });
            self.machines[at].kill(true);
        }
    }

    /// Returns the owner, once it is the only one, has everything and is protected.
    pub fn settle_volume(&mut self, index: VolumeIndex) -> Address {
        let name = self.volumes[index].name.clone();
        let were_long_apart = self.volumes[index].model.unheard_restore.is_some_and(|time| os::now() - time > WEEK);
        let owner = self.eventually(&format!("{name} has one owner and all its writes"), |world| world.converge(index));
        let replica = (index, owner);
        for former in self.volumes[index].model.replicas.keys().copied().filter(|&at| at != owner).collect::<Vec<_>>() {
            self.eventually(&format!("m{former} has handed {name} over"), |world| {
                world.ensure_protected((index, former))
            });
            self.eventually(&format!("m{former} drops {name}"), |world| world.drop_copy((index, former)));
        }
        if were_long_apart {
            self.eventually(&format!("{name} has only whole files"), |world| world.delete_collected_files(replica));
        }
        if self.volumes[index].model.has_outdated_replica {
            self.eventually(&format!("{name} has only whole snapshots"), |world| {
                world.delete_outdated_snapshots(replica)
            });
        }
        self.volumes[index].model.settle(owner);
        let keeps_restored = self.rng.random();
        self.eventually(&format!("{name} is protected on m{owner}"), |world| {
            world.delete_forks(replica, keeps_restored)?;
            world.ensure_protected(replica)
        });
        self.eventually(&format!("{name} can be synced"), |world| world.sync_and_count_fragments(replica));
        self.eventually(&format!("{name} can be read"), |world| world.read(replica));
        for follower in std::mem::take(&mut self.volumes[index].followers) {
            self.eventually(&format!("m{follower} shows the newest {name}"), |world| {
                let (observed, model) = (world.observe((index, follower), None)?, &world.volumes[index].model);
                model.explain(&model.replicas[&owner].candidates, &observed).map_err(anyhow::Error::msg)?;
                observed.ensure_readable()?;
                world.drop_copy((index, follower))
            });
        }
        history::note(format_args!("{} has settled", self.label(replica)));
        owner
    }

    /// One attempt to get from any number of copies to one owner that has the writes of them all.
    fn converge(&mut self, index: VolumeIndex) -> Result<Address> {
        while self.members().len() < self.budget.fewest_members {
            self.join_without_faults();
        }
        let replicas: Vec<Address> = self.volumes[index].model.replicas.keys().copied().collect();
        let mut owners = Vec::new();
        for &at in &replicas {
            // Whatever a machine that is still there has taken must not be dropped, whether it was synced or not.
            if self.volumes[index].model.tree_at(at).is_none() {
                let _ = self.read((index, at));
            }
            self.volumes[index].model.promise_tree(at);
            // An old copy may not have found out yet that it has been replaced.
            if self.volumes[index].model.diverged && self.status((index, at))?.role == Role::Owner {
                self.sync((index, at));
            }
            owners.extend((self.status((index, at))?.role == Role::Owner).then_some(at));
        }
        match owners[..] {
            [] => {
                let heir = self.join_without_faults();
                self.eventually("a new machine restores the volume", |world| world.restore((index, heir)));
                self.converge(index)
            }
            [owner] => self.ensure_promises_kept((index, owner)).map(|()| owner),
            _ => bail!("machines {owners:?} all own it"),
        }
    }

    /// A fork brings its automatic snapshots along. Those of an old disk may need data that was collected long ago.
    fn delete_outdated_snapshots(&mut self, replica: (VolumeIndex, Address)) -> Result<()> {
        for (name, kind) in self.snapshots(replica)? {
            if kind == SnapshotKind::Automatic && self.observe(replica, Some(name.clone()))?.ensure_readable().is_err()
            {
                self.remove_snapshot(replica, name)?;
            }
        }
        Ok(())
    }

    /// A former owner that never heard of a restore, and presumed the new owner gone, may have collected what its own
    /// user deleted. The new owner's files and snapshots may still name that. This is the one known gap in collection.
    fn delete_collected_files(&mut self, replica: (VolumeIndex, Address)) -> Result<()> {
        for (name, _) in self.snapshots(replica)? {
            if self.observe(replica, Some(name.clone()))?.ensure_readable().is_err() {
                self.remove_snapshot(replica, name)?;
            }
        }
        if self.read(replica).is_err() {
            for (path, _) in self.observe(replica, None)?.0.into_iter().filter(|(_, contents)| contents.is_err()) {
                self.apply(replica, Edit::Remove { path }).context("a file cannot be deleted")?;
            }
        }
        Ok(())
    }

    fn delete_forks(&mut self, replica: (VolumeIndex, Address), keeps_restored: bool) -> Result<()> {
        for (name, kind) in self.snapshots(replica)? {
            if kind == SnapshotKind::Fork || (kind == SnapshotKind::Restored && !keeps_restored) {
                self.remove_snapshot(replica, name)?;
            }
        }
        Ok(())
    }
}
