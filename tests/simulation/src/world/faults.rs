//! Faults that pass: in the network, in processes, in clocks and in free space.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Step, World};
use crate::history;
use crate::network::{Address, Mishaps};
use crate::os::Space;

pub const STEPS: &[(u32, Step)] = &[
    (2, World::spoil_network),
    (4, World::partition),
    (2, World::heal_network),
    (2, World::kill),
    (3, World::crash_soon),
    (1, World::stop),
    (2, World::hang),
    (6, World::bring_back),
    (1, World::jump_clock),
    (2, World::fill_disk),
];

const YEAR: i64 = 365 * 86_400;

impl World {
    fn spoil_network(&mut self) -> Option<()> {
        let mut odds = || *[0.0, 0.0, 0.01, 0.1].choose(&mut self.rng).expect("there are some");
        let mishaps = Mishaps { lost: odds(), truncated: odds(), late: odds(), repeated: odds() * 3.0, reset: odds() };
        history::fault(format_args!("{mishaps:?}"));
        self.network.set_mishaps(mishaps);
        Some(())
    }

    fn partition(&mut self) -> Option<()> {
        self.pick_victim().map(|victim| _ = self.partition_around(victim))
    }

    /// Returns the machines on the other side.
    pub fn partition_around(&mut self, victim: Address) -> Vec<Address> {
        let share = self.rng.random_range(0.0..0.6);
        let on_its_side = |&at: &Address| at == victim || self.rng.random_bool(share);
        let (near, far): (Vec<_>, Vec<_>) = (0..self.machines.len()).partition(on_its_side);
        let (outward, inward, words) = match self.rng.random_range(0..4) {
            0 => (true, false, "cannot send to"),
            1 => (false, true, "cannot hear"),
            _ => (true, true, "are cut off from"),
        };
        history::fault(format_args!("machines {near:?} {words} {far:?}"));
        for (&near, &far) in near.iter().flat_map(|near| far.iter().map(move |far| (near, far))) {
            outward.then(|| self.network.cut(near, far));
            inward.then(|| self.network.cut(far, near));
        }
        far
    }

    fn heal_network(&mut self) -> Option<()> {
        history::note("the network heals");
        self.network.heal();
        Some(())
    }

    fn kill(&mut self) -> Option<()> {
        let (at, stays_on) = (self.pick_victim()?, self.rng.random());
        history::fault(format_args!("m{at} {}", if stays_on { "is killed" } else { "stops without a sign" }));
        self.machines[at].kill(stays_on);
        Some(())
    }

    fn crash_soon(&mut self) -> Option<()> {
        let (at, steps) = (self.pick_victim()?, self.rng.random_range(0..40));
        history::note(format_args!("m{at} will crash after {steps} steps on its disk"));
        self.machines[at].crash_after(Some(steps));
        Some(())
    }

    /// Cleans up after the nodes that have reached the step at which they crash.
    pub fn notice_crashes(&mut self) {
        for machine in self.machines.iter_mut().filter(|machine| machine.has_crashed()) {
            history::fault(format_args!("m{} has crashed between two steps", machine.address));
            machine.kill(self.rng.random());
        }
    }

    fn stop(&mut self) -> Option<()> {
        let at = self.pick_victim()?;
        history::outcome(format_args!("m{at} stops"), self.machines[at].stop());
        Some(())
    }

    fn hang(&mut self) -> Option<()> {
        let at = self.pick_victim()?;
        history::fault(format_args!("m{at} hangs"));
        self.machines[at].set_paused(true);
        Some(())
    }

    fn bring_back(&mut self) -> Option<()> {
        let at = self.pick_member(|machine| !machine.is_responsive())?;
        if self.machines[at].is_on() {
            history::note(format_args!("m{at} goes on"));
            self.machines[at].set_paused(false);
        } else {
            let crash_after = self.rng.random_ratio(1, 5).then(|| self.rng.random_range(0..20));
            history::outcome(format_args!("m{at} starts"), self.machines[at].start(crash_after));
        }
        Some(())
    }

    fn jump_clock(&mut self) -> Option<()> {
        let at = self.pick_victim()?;
        let seconds = self.rng.random_range(-3 * YEAR..3 * YEAR) >> (6 * self.rng.random_range(0..4));
        history::fault(format_args!("the clock of m{at} is now ahead by {seconds} s"));
        self.machines[at].set_clock_offset(seconds);
        Some(())
    }

    fn fill_disk(&mut self) -> Option<()> {
        let (at, space) = (self.pick_victim()?, *[Space::Low, Space::Full].choose(&mut self.rng)?);
        history::fault(format_args!("the disk of m{at} is {space:?}"));
        self.machines[at].set_space(space);
        // A disk that stays full for the whole round leaves its node little to do.
        if self.rng.random() {
            (0..3).for_each(|_| _ = self.edit());
            self.rest(Duration::from_secs(3));
            history::note(format_args!("the disk of m{at} has room again"));
            self.machines[at].set_space(Space::Ample);
        }
        Some(())
    }

    /// One machine is off for long enough to be judged gone, while the others go on working.
    pub fn long_absence(&mut self) {
        const PERIODS: u32 = 4;
        self.end_faults(None);
        let at = self.pick_victim().or_else(|| self.pick_member(|_| true)).expect("there are members");
        history::fault(format_args!("m{at} is off for {} days", self.plan.absence.as_secs() / 86_400));
        self.machines[at].kill(false);
        for _ in 0..PERIODS {
            self.rest(self.plan.absence / PERIODS);
            (0..3).for_each(|_| _ = self.edit());
            if let Some(replica) = self.pick_replica() {
                self.collect(replica);
                self.evict(replica);
            }
        }
    }
}
