//! Fetching a volume on another machine, which is the test of all that was promised.

use anyhow::{Context, Result, ensure};
use p2pfs_cluster::report::outcomes::Restored;
use p2pfs_cluster::report::status::Role;
use p2pfs_cluster::volumes::restore::Purpose;
use rand::RngExt;

use super::{Step, VolumeIndex, World};
use crate::machine::User;
use crate::model::Replica;
use crate::network::Address;
use crate::{history, os};

pub const STEPS: &[(u32, Step)] =
    &[(2, World::take_over), (2, World::follow_without_owner), (1, World::collect_behind_partition)];

const MOST_REPLICAS: usize = 3;

impl World {
    pub fn fetch(&self, (index, at): (VolumeIndex, Address), purpose: Purpose) -> Result<Restored> {
        let (name, secret) = (self.volumes[index].name.clone(), self.volumes[index].secret.clone());
        self.machines[at].call(move |node| node.volumes.fetch_volume(&name, secret, purpose, &User::new()))
    }

    fn pick_machine_without(&mut self, index: VolumeIndex) -> Option<Address> {
        let taken: Vec<Address> = self.volumes[index].model.replicas.keys().copied().collect();
        self.pick_member(|machine| machine.is_responsive() && !taken.contains(&machine.address))
    }

    /// Restores in the middle of the faults. The former owner may go on writing, unaware.
    fn take_over(&mut self) -> Option<()> {
        let index = self.rng.random_range(0..self.volumes.len());
        (self.volumes[index].model.replicas.len() < MOST_REPLICAS).then_some(())?;
        let at = self.pick_machine_without(index).filter(|&at| self.machines[at].has_ample_space())?;
        let _ = self.restore((index, at));
        Some(())
    }

    /// An owner that reaches only some peers deletes everything and collects, perhaps after the others have replaced it.
    fn collect_behind_partition(&mut self) -> Option<()> {
        let (index, owner) = self.pick_replica().filter(|&(index, _)| !self.volumes[index].model.diverged)?;
        self.sync((index, owner));
        let far = self.partition_around(owner);
        let heir = self.pick_member(|it| it.is_responsive() && it.has_ample_space() && far.contains(&it.address));
        if let Some(heir) = heir.filter(|_| self.rng.random()) {
            let _ = self.restore((index, heir));
        }
        if self.delete_everything((index, owner)).is_ok() {
            self.collect((index, owner));
            // In the background, a pack is found unused, condemned and buried in three rounds.
            self.rest(self.plan.settings.repair_interval * 4);
        }
        self.follow_without_owner();
        Some(())
    }

    pub fn restore(&mut self, (index, at): (VolumeIndex, Address)) -> Result<()> {
        let fetched = self.fetch((index, at), Purpose::Restore { accept_older: false });
        let remark = match &fetched {
            Ok(restored) => format!("without hearing {:?}", restored.silent_peers),
            Err(error) => format!("failed: {error:#}"),
        };
        history::note(format_args!("{}: restore: {remark}", self.label((index, at))));
        self.volumes[index].followers.remove(&at);
        if fetched.is_err() && !self.has_restored_after_all((index, at)) {
            return fetched.map(drop);
        }
        history::count_restore();
        // A peer that was silent may have a newer head, which has to turn up later as a fork.
        let holders = self.members().into_iter().map(|member| &self.machines[member].settings.name);
        let heard_all = |restored: Restored| holders.clone().all(|name| !restored.silent_peers.contains(name));
        let is_heard = fetched.is_ok_and(heard_all);
        let exact = is_heard && self.clone.is_none() && self.ensure_knows_everyone(at).is_ok();
        let model = &mut self.volumes[index].model;
        let replica = match exact && !model.diverged {
            true => Replica { candidates: model.keeping_promises(), snapshots: model.promised_snapshots.clone() },
            false => Replica { candidates: model.versions.all(), snapshots: Default::default() },
        };
        if !is_heard && !model.replicas.is_empty() {
            model.unheard_restore.get_or_insert(os::now());
        }
        model.diverged |= !exact || !model.replicas.is_empty();
        model.replicas.insert(at, replica);
        // Reading at once would fill the cache every time.
        if self.rng.random() {
            let _ = self.read((index, at));
        }
        Ok(())
    }

    /// A restore that crashed or failed late has taken the volume over all the same.
    fn has_restored_after_all(&mut self, (index, at): (VolumeIndex, Address)) -> bool {
        self.machines[at].crash_after(None);
        self.notice_crashes();
        if !self.machines[at].is_on() {
            self.machines[at].start(None).unwrap_or_else(|error| history::violation(error.context("it cannot start")));
        }
        self.status((index, at)).is_ok_and(|status| status.role != Role::Follower)
    }

    /// Stops the owner where it is, and ends all other faults. The peers alone must then have a whole, promised tree.
    fn follow_without_owner(&mut self) -> Option<()> {
        let index = self.rng.random_range(0..self.volumes.len());
        let model = &self.volumes[index].model;
        let owner = *model.replicas.keys().next().filter(|_| !model.diverged)?;
        self.can_spare(owner).then_some(())?;
        history::fault(format_args!("m{owner} hangs, to see what its peers have"));
        self.machines[owner].set_paused(true);
        self.end_faults(Some(owner));
        let at = self.pick_machine_without(index)?;
        let label = self.label((index, at));
        self.eventually(&format!("{label} follows without its owner"), |world| {
            world.ensure_knows_everyone(at)?;
            let silent = world.fetch((index, at), Purpose::Follow)?.silent_peers;
            let (observed, model) = (world.observe((index, at), None)?, &world.volumes[index].model);
            if let Err(cause) = model.explain(&model.keeping_promises(), &observed) {
                // Connections outlast a partition for a while, and only the silent peers may have the newest head.
                let is_silent = |&peer: &Address| silent.contains(&world.machines[peer].settings.name);
                let unheard = world.members().into_iter().filter(|&peer| peer != owner).find(is_silent);
                ensure!(unheard.is_none(), "{cause}, and {silent:?} did not answer");
                history::violation(format_args!("{label} lacks what was promised: {cause}"));
            }
            observed.ensure_readable().and_then(|()| world.read_snapshots((index, at), &model.promised_snapshots))
        });
        history::note(format_args!("{label}: follow, and read everything"));
        self.volumes[index].followers.insert(at);
        self.machines[owner].set_paused(false);
        Some(())
    }

    /// Drops a follower's or a former owner's copy.
    pub fn drop_copy(&mut self, (index, at): (VolumeIndex, Address)) -> Result<()> {
        let name = self.volumes[index].name.clone();
        let deleted = self.machines[at].call(move |node| node.volumes.delete_volume(&name));
        if deleted.context("cannot drop a copy")?.on_peers {
            history::violation(format_args!("dropping {} has deleted it on the peers", self.label((index, at))));
        }
        Ok(())
    }
}
