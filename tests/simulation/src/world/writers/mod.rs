//! A run with one volume that several machines write, through the same faults as any other.
//!
//! `edits` changes files, `roles` changes who writes and owns, `full_peers` fills the group, and `settling` checks what
//! is left when the faults end.

mod edits;
mod full_peers;
mod roles;
mod settling;

use std::path::PathBuf;

use p2pfs_cluster::report::status::{Protection, Role};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Step, VolumeIndex, World, faults};
use crate::history;
use crate::model::Writes;
use crate::network::Address;

const VOLUME: VolumeIndex = 0;

/// The machines that have a copy are the keys of the volume's `replicas`, so that faults pick them as victims.
#[derive(Default)]
pub struct Writers {
    pub is_in_play: bool,
    pub model: Writes,
    backups: Vec<(Address, PathBuf)>,
    /// A number for names that must not be used twice.
    names: usize,
}

impl World {
    pub fn play_with_writers(&mut self) {
        self.writers.is_in_play = true;
        self.create_volume_on(0, None);
        // These files are from before the volume is shared.
        (0..4).for_each(|_| _ = self.edit_shared());
        for _ in 0..self.rng.random_range(1..=3.min(self.plan.nodes - 1)) {
            self.eventually("the volume is shared", |world| world.add_writer());
        }
        self.settle_writers();
        for round in 0..self.plan.rounds {
            history::note(format_args!("round {round}"));
            let all = [edits::STEPS, roles::STEPS, faults::STEPS].concat();
            let mut steps: Vec<(u32, Step)> = all.into_iter().filter(|_| self.rng.random_ratio(3, 4)).collect();
            steps.push((40, Self::edit_shared));
            for _ in 0..self.plan.steps * 2 {
                let (_, step) = *steps.choose_weighted(&mut self.rng, |(weight, _)| *weight).expect("there are steps");
                if step(self).is_some() {
                    self.notice_crashes();
                    self.take_writers_statuses_as_promises();
                }
            }
            self.settle_writers();
        }
        self.end_with_writers();
    }

    fn copies(&self) -> Vec<Address> {
        self.volumes[VOLUME].model.replicas.keys().copied().collect()
    }

    fn role_of(&self, at: Address) -> Option<Role> {
        self.status((VOLUME, at)).ok().map(|status| status.role)
    }

    fn take_writers_statuses_as_promises(&mut self) {
        for at in self.copies() {
            let status = self.status((VOLUME, at));
            if status
                .is_ok_and(|it| matches!(it.role, Role::Owner | Role::Writer) && it.protection == Protection::Protected)
            {
                self.writers.model.note_synced(at);
            }
        }
    }
}
