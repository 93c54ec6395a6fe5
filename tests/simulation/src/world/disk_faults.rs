//! Faults that last: disks that die, are wiped, go back in time or are cloned.

use std::path::PathBuf;
use std::time::Duration;

use p2pfs_fs::PackKind;
use p2pfs_proto::identity::{NodeId, VolumeKey};
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{Step, VolumeIndex, World};
use crate::machine::Machine;
use crate::model::Replica;
use crate::network::Address;
use crate::{disks, history};

pub const STEPS: &[(u32, Step)] = &[
    (1, World::die),
    (1, World::die_while_uploading),
    (1, World::wipe_fragments),
    (1, World::wipe_every_holder),
    (2, World::back_up),
    (2, World::roll_disk_back),
    (1, World::clone_machine),
];

/// An earlier copy of a machine's disk.
pub struct Backup {
    at: Address,
    id: NodeId,
    dir: PathBuf,
    replicas: Vec<(VolumeIndex, Replica)>,
}

impl World {
    pub fn die(&mut self) -> Option<()> {
        let at = self.pick_victim()?;
        self.spend_loss(at)?;
        self.destroy(at);
        Some(())
    }

    fn die_while_uploading(&mut self) -> Option<()> {
        let (index, at) = self.pick_replica().filter(|&(_, at)| self.can_spare(at))?;
        self.edit();
        self.machines[at].crash_after(Some(self.rng.random_range(0..30)));
        self.sync((index, at));
        if self.spend_loss(at).is_some() {
            self.destroy(at);
        }
        Some(())
    }

    /// The machine never comes back.
    pub fn destroy(&mut self, at: Address) {
        history::fault(format_args!("m{at} is lost for good"));
        self.machines[at].kill(false);
        self.write_off(at);
    }

    /// Expects nothing more of a machine's disk.
    pub fn write_off(&mut self, at: Address) {
        self.machines[at].gone = true;
        self.writers.model.write_off(at);
        self.forget_replicas(at);
    }

    fn forget_replicas(&mut self, at: Address) {
        for volume in &mut self.volumes {
            volume.model.replicas.remove(&at);
            volume.followers.remove(&at);
        }
    }

    fn replicas_on(&self, at: Address) -> Vec<(VolumeIndex, Replica)> {
        let volumes = self.volumes.iter().enumerate();
        volumes.filter_map(|(index, volume)| Some((index, volume.model.replicas.get(&at)?.clone()))).collect()
    }

    fn add_outdated_replicas(&mut self, at: Address, replicas: Vec<(VolumeIndex, Replica)>) {
        for (index, replica) in replicas {
            let model = &mut self.volumes[index].model;
            (model.diverged, model.has_outdated_replica) = (true, true);
            // The snapshots that it has may have been deleted since, so none is required of it.
            model.replicas.insert(at, Replica { snapshots: Default::default(), ..replica });
        }
    }

    /// The node is not told, whether or not it is running.
    pub fn wipe_fragments(&mut self) -> Option<()> {
        let at = self.pick_member(|_| true)?;
        self.spend_loss(at)?;
        history::fault(format_args!("the fragments on m{at} are wiped"));
        disks::fragments(&self.machines[at].dir).iter().for_each(disks::Fragment::delete);
        Some(())
    }

    /// The owner's cache then has the only copy of the files. It must not evict that, and must upload it again.
    fn wipe_every_holder(&mut self) -> Option<()> {
        let (index, at) = self.pick_replica()?;
        let is_ample = self.plan.has_ample_cache();
        (is_ample && !self.volumes[index].model.diverged && self.machines[at].has_ample_space()).then_some(())?;
        // A database that has found its disk full caches nothing until it has been reopened.
        self.rest(Duration::from_secs(3));
        // Only the snapshots that the workload took can be read into the cache by name, so the others have to go.
        for (name, _) in self.snapshots((index, at)).ok()? {
            if !self.volumes[index].model.snapshot_trees.contains_key(&name) {
                self.remove_snapshot((index, at), name).ok()?;
            }
        }
        self.read((index, at)).ok()?;
        self.budget.spend_all()?;
        history::fault(format_args!("every fragment of the files of {} is wiped", self.volumes[index].name));
        let volume = VolumeKey::of(&self.volumes[index].secret).id();
        let mut fragments = self.fragments_except(None);
        fragments.retain(|fragment| fragment.header.volume == volume && fragment.header.kind == PackKind::Data);
        fragments.iter().for_each(disks::Fragment::delete);
        self.evict((index, at));
        // Later steps count on the peers, so the owner gets its chance to mend this now.
        self.recover();
        Some(())
    }

    fn back_up(&mut self) -> Option<()> {
        let at = self.pick_victim().filter(|_| self.clone.is_none())?;
        let machine = &self.machines[at];
        let dir = self.root.join(format!("backup{}", self.backups.len()));
        history::note(format_args!("the disk of m{at} is backed up"));
        disks::copy(&machine.dir, &dir);
        self.backups.push(Backup { at, id: machine.id, dir, replicas: self.replicas_on(at) });
        Some(())
    }

    fn roll_disk_back(&mut self) -> Option<()> {
        let fits = |backup: &&Backup| !self.machines[backup.at].gone && self.machines[backup.at].id == backup.id;
        let backup = self.backups.iter().filter(fits).choose(&mut self.rng)?;
        let (at, dir, replicas) = (backup.at, backup.dir.clone(), backup.replicas.clone());
        self.spend_loss(at)?;
        history::fault(format_args!("the disk of m{at} goes back to {}", dir.display()));
        self.machines[at].kill(false);
        disks::remove(&self.machines[at].dir);
        disks::copy(&dir, &self.machines[at].dir);
        self.forget_replicas(at);
        self.add_outdated_replicas(at, replicas);
        history::outcome(format_args!("m{at} starts"), self.machines[at].start(None));
        Some(())
    }

    fn clone_machine(&mut self) -> Option<()> {
        let (original, at) = (self.pick_victim()?, self.machines.len());
        self.budget.spend_all()?;
        history::fault(format_args!("m{original} is cloned as m{at}"));
        let (settings, source) = (self.plan.settings.clone(), Some(&self.machines[original]));
        self.machines.push(Machine::new(self.network, at, &self.root, settings, source));
        self.clone = Some((original, at));
        self.add_outdated_replicas(at, self.replicas_on(original));
        self.rest(Duration::from_secs(1));
        history::outcome(format_args!("m{at} starts"), self.machines[at].start(None));
        Some(())
    }
}
