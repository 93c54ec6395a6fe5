//! Steers around faults of the product that are known and not yet mended, so that they do not hide others.
//!
//! docs/internals/simulation.md lists them. `--known-faults` turns all of this off.

use super::World;

impl World {
    /// A node never tries again to open a volume for which there was no room when it started.
    pub fn stop_nodes_started_without_room(&mut self, spared: Option<usize>) {
        let machines = self.machines.iter_mut().filter(|machine| !machine.gone && Some(machine.address) != spared);
        for machine in machines.filter(|machine| !self.plan.meets_known_faults && machine.has_started_without_room()) {
            machine.kill(true);
        }
    }

    /// The size that the group needs once a volume has had two owners.
    pub fn size_after_restores(&self) -> usize {
        let was_restored = self.volumes.iter().any(|volume| volume.was_restored || volume.model.diverged);
        if self.plan.meets_known_faults || !was_restored {
            return 0;
        }
        // A former owner's packs are not coded again for a smaller group. And a fenced owner stores nothing on the new
        // one, so a fixed code needs one more machine for its fork.
        self.budget.most_members.max(self.budget.fewest_members + 1)
    }
}
