//! One run: a group, the rounds of work and faults that a seed draws for it, and the checks in between.

mod budget;
mod checks;
mod disk_faults;
mod faults;
mod finale;
mod follower;
mod former_owner;
mod membership;
mod plan;
mod recovery;
mod restores;
mod scenarios;
mod workload;
mod writers;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use p2pfs_cluster::volumes::LocalVolume;
use p2pfs_fs::Secret;
pub use plan::Overrides;
use plan::Plan;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use scenarios::Scenario;

use crate::machine::Machine;
use crate::model::{Contents, VolumeModel};
use crate::network::{Address, Network};
use crate::{history, os};

/// The nodes' timers are exact for this long at the start of a rest, when they are busy with what went before.
const EXACT_TIME: Duration = Duration::from_secs(3);
/// A node takes a gap of five ticks for a suspend, and its own timer accounts for one.
const COARSEST_GRID_IN_TICKS: u32 = 3;

/// One seed in so many has a volume with several writers.
const SEEDS_FOR_EACH_WITH_WRITERS: u64 = 5;

/// Returns whether it could do anything in the present state.
type Step = fn(&mut World) -> Option<()>;

/// An index into [`World::volumes`].
type VolumeIndex = usize;

struct World {
    rng: ChaCha8Rng,
    plan: Plan,
    root: PathBuf,
    network: &'static Network,
    /// By address.
    machines: Vec<Machine>,
    volumes: Vec<Volume>,
    budget: budget::Budget,
    backups: Vec<disk_faults::Backup>,
    /// An original and its clone, while they share a key.
    clone: Option<(Address, Address)>,
    /// What files have held. Writing it again makes use of chunks that are about to be collected.
    written: Vec<Contents>,
    writers: writers::Writers,
}

struct Volume {
    name: String,
    secret: Secret,
    model: VolumeModel,
    followers: BTreeSet<Address>,
}

/// It returns only if no rule was broken.
pub fn run(seed: u64, root: &Path, overrides: Overrides) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let plan = overrides.scenario.map_or_else(|| Plan::draw(&mut rng, overrides), Scenario::plan);
    history::note(&plan);
    let (machines, volumes, budget, backups, clone, written) = Default::default();
    let (root, network) = (root.into(), Network::start(seed));
    let mut world = World {
        rng,
        plan,
        root,
        network,
        machines,
        volumes,
        budget,
        backups,
        clone,
        written,
        writers: Default::default(),
    };
    world.found_group();
    if let Some(scenario) = overrides.scenario {
        return world.play_scenario(scenario).unwrap_or_else(|error| history::violation(error));
    }
    if overrides.writers || seed % SEEDS_FOR_EACH_WITH_WRITERS == 2 {
        return world.play_with_writers();
    }
    (0..world.plan.volumes).for_each(|_| world.create_volume());
    world.recover();
    for round in 0..world.plan.rounds {
        history::note(format_args!("round {round}"));
        world.play_round(round);
        world.recover();
    }
    world.finale();
}

impl World {
    fn play_round(&mut self, round: usize) {
        // Each round leaves some kinds of step out, so that the others meet more often.
        let all = [workload::STEPS, restores::STEPS, membership::STEPS, faults::STEPS, disk_faults::STEPS].concat();
        let mut steps: Vec<(u32, Step)> = all.into_iter().filter(|_| self.rng.random_ratio(3, 4)).collect();
        steps.push((20, Self::edit));
        for _ in 0..self.plan.steps {
            let (_, step) = *steps.choose_weighted(&mut self.rng, |(weight, _)| *weight).expect("there are steps");
            if step(self).is_some() {
                self.notice_crashes();
                self.take_statuses_as_promises();
            }
        }
        if round == 0 && !self.plan.absence.is_zero() {
            self.long_absence();
        }
    }

    /// Lets time pass. The longer the rest, the later the nodes' timers may fire.
    fn rest(&mut self, time: Duration) {
        std::thread::sleep(time.min(EXACT_TIME));
        os::set_timer_grid((time / 32).min(self.plan.settings.tick() * COARSEST_GRID_IN_TICKS));
        std::thread::sleep(time.saturating_sub(EXACT_TIME));
        os::set_timer_grid(Duration::ZERO);
        self.notice_crashes();
    }

    /// The machines that belong to the group, whether or not they are on.
    fn members(&self) -> Vec<Address> {
        self.machines.iter().filter(|machine| !machine.gone).map(|machine| machine.address).collect()
    }

    fn pick_member(&mut self, suits: impl Fn(&Machine) -> bool) -> Option<Address> {
        self.members().into_iter().filter(|&at| suits(&self.machines[at])).choose(&mut self.rng)
    }

    /// A copy of a volume on a machine that can take a command.
    fn pick_replica(&mut self) -> Option<(VolumeIndex, Address)> {
        self.replicas().into_iter().filter(|&(_, at)| self.machines[at].is_responsive()).choose(&mut self.rng)
    }

    /// Machines with a copy of a volume are the more interesting victims, and are picked half the time.
    fn pick_victim(&mut self) -> Option<Address> {
        match self.rng.random() {
            true => self.pick_replica().map(|(_, at)| at),
            false => self.pick_member(Machine::is_responsive),
        }
    }

    fn replicas(&self) -> Vec<(VolumeIndex, Address)> {
        let volumes = self.volumes.iter().enumerate();
        volumes.flat_map(|(index, volume)| volume.model.replicas.keys().map(move |&at| (index, at))).collect()
    }

    /// Runs a command on one machine's copy of a volume.
    fn on_volume<T: Send + 'static>(
        &self,
        (index, at): (VolumeIndex, Address),
        command: impl FnOnce(&Arc<LocalVolume>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let name = self.volumes[index].name.clone();
        self.machines[at].call(move |node| command(&node.volumes.volume_named(&name)?))
    }

    /// How the history names one machine's copy of a volume.
    fn label(&self, (index, at): (VolumeIndex, Address)) -> String {
        format!("m{at} {}", self.volumes[index].name)
    }
}
