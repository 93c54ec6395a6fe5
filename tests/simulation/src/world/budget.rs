//! Limits the faults that destroy fragments, so that no data is lost unless the product is at fault.

use super::World;
use crate::disks::{self, Fragment};
use crate::network::Address;

const LOSSES_PER_ROUND: u32 = 2;

pub struct Budget {
    /// The disks that may still be lost before the group next settles.
    losses: u32,
    /// The group is filled up to this size when it settles, so that every fixed code fits.
    pub fewest_members: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { losses: LOSSES_PER_ROUND, fewest_members: 3 }
    }
}

impl Budget {
    pub fn refill(&mut self) {
        self.losses = LOSSES_PER_ROUND;
    }

    /// For a fault whose cost cannot be told beforehand, and which must therefore be the only one.
    pub fn spend_all(&mut self) -> Option<()> {
        (self.losses == LOSSES_PER_ROUND).then(|| self.losses = 0)
    }
}

impl World {
    pub fn fragments_except(&self, left_out: Option<Address>) -> Vec<Fragment> {
        let members = self.members().into_iter().filter(|&at| Some(at) != left_out);
        members.flat_map(|at| disks::fragments(&self.machines[at].dir)).collect()
    }

    /// Whether the other disks have enough to rebuild every pack that this one has a part of.
    pub fn can_spare(&self, at: Address) -> bool {
        let elsewhere = disks::count_distinct(&self.fragments_except(Some(at)));
        let is_spare = |held: &Fragment| elsewhere.get(&held.header.pack) >= Some(&held.header.code.data);
        self.budget.losses > 0
            && self.members().len() > 2
            && disks::fragments(&self.machines[at].dir).iter().all(is_spare)
    }

    /// Returns `None` if the group cannot afford to lose this disk.
    pub fn spend_loss(&mut self, at: Address) -> Option<()> {
        self.can_spare(at).then(|| self.budget.losses -= 1)
    }
}
