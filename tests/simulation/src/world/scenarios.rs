//! Fixed stories about what a group does, or leaves undone, as time passes. The seed draws only the schedule.

use std::time::Duration;

use anyhow::{Result, ensure};
use p2pfs_cluster::Settings;
use p2pfs_cluster::report::status::Peer;
use p2pfs_fs::{Ino, PackKind};
use p2pfs_policy::{Code, Priors};

use super::plan::Plan;
use super::{VolumeIndex, World};
use crate::model::Edit;
use crate::network::Address;
use crate::{disks, history};

pub const OWNER: Address = 0;
pub const VOLUME: (VolumeIndex, Address) = (0, OWNER);
const CODE: Code = Code { data: 4, fragments: 8 };
pub const FILE_SIZE: usize = 1 << 20;
const MEAN_TIME_OFF: Duration = Duration::from_secs(8);
const SNAPSHOT_PERIOD: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// The owner leaves sleeping holders alone, and replaces dead ones
    OwnerRepairs,
    /// The next steward does the same once the first has died
    NextStewardRepairs,
    /// The owner learns of a steward's repairs, and trims the surplus when the holders return
    SurplusIsTrimmed,
    /// A group that was off for long, and comes back one machine at a time, repairs nothing
    GroupReturnsSlowly,
    /// A volume that is only read takes no more snapshots, and signs no more heads
    IdleVolume,
    /// A former owner keeps its copy of the last changes while only the new owner has room for them
    ForkMeetsFullPeers,
    /// A former owner that its successor has removed joins again, and hands over its last changes
    RemovedOwnerRejoins,
    /// A follower reports the loss of data that only a snapshot has
    FollowerLosesSnapshots,
}

impl Scenario {
    pub fn plan(self) -> Plan {
        let peers = match self {
            Self::ForkMeetsFullPeers | Self::RemovedOwnerRejoins | Self::FollowerLosesSnapshots => 3,
            Self::IdleVolume => CODE.fragments,
            Self::GroupReturnsSlowly => 10,
            Self::OwnerRepairs | Self::SurplusIsTrimmed => 11,
            Self::NextStewardRepairs => 12,
        };
        let schedule = format!("{}s", SNAPSHOT_PERIOD.as_secs()).parse().expect("it is a schedule");
        let settings = Settings {
            heartbeat: Duration::from_millis(500),
            repair_interval: Duration::from_secs(1),
            priors: Priors { mttf: 60.0, mttr: MEAN_TIME_OFF.as_secs_f64(), lifetime: 3600.0, learn: true },
            snapshots_keep: (self == Self::IdleVolume).then_some(schedule),
            mdns: false,
            ..Settings::default()
        };
        Plan { nodes: peers + 1, volumes: 1, rounds: 0, steps: 0, absence: Duration::ZERO, settings }
    }
}

impl World {
    pub fn play_scenario(&mut self, scenario: Scenario) -> Result<()> {
        self.create_volume_on(OWNER, Some(CODE).filter(|code| code.fragments < self.plan.nodes));
        let edit = Edit::Put { path: "a/0".into(), contents: self.random_bytes(FILE_SIZE) };
        ensure!(self.apply(VOLUME, edit).and_then(|()| self.sync(VOLUME)).is_some(), "the file is not synced");
        match scenario {
            Scenario::OwnerRepairs => {
                self.evict(VOLUME);
                self.sleep_then_die(OWNER)
            }
            Scenario::NextStewardRepairs => self.lose_first_steward(),
            Scenario::SurplusIsTrimmed => self.repair_then_return(),
            Scenario::GroupReturnsSlowly => self.return_slowly(),
            Scenario::IdleVolume => self.stay_idle(),
            Scenario::ForkMeetsFullPeers => self.fork_among_full_peers(),
            Scenario::RemovedOwnerRejoins => self.rejoin_after_removal(),
            Scenario::FollowerLosesSnapshots => self.lose_followed_snapshots(),
        }
    }

    /// The members that have a fragment of the file on their disks.
    fn holders(&self) -> Vec<Address> {
        let is_data = |fragment: &disks::Fragment| fragment.header.kind == PackKind::Data;
        let holds = |&at: &Address| disks::fragments(&self.machines[at].dir).iter().any(is_data);
        self.members().into_iter().filter(holds).collect()
    }

    fn await_holders(&mut self, wanted: usize) {
        self.eventually(&format!("the file has {wanted} holders"), |world| {
            let holders = world.holders();
            ensure!(holders.len() == wanted, "they are {holders:?}");
            Ok(())
        });
    }

    /// The fragments that these machines have repaired since they started.
    fn repaired_by(&self, machines: &[Address]) -> Result<u64> {
        machines.iter().map(|&at| self.machines[at].call(|node| Ok(node.status().repaired_fragments))).sum()
    }

    fn report_of(&self, observer: Address, peer: Address) -> Result<Peer> {
        let name = self.machines[peer].settings.name.clone();
        let report = self.machines[observer].call(|node| Ok(node.peer_reports()))?;
        report.into_iter().find(|peer| peer.name == name).ok_or_else(|| anyhow::anyhow!("{name} is not listed"))
    }

    pub fn kill_all(&mut self, machines: &[Address]) {
        history::fault(format_args!("machines {machines:?} are killed"));
        machines.iter().for_each(|&at| self.machines[at].kill(true));
    }

    pub fn start_all(&mut self, machines: &[Address]) -> Result<()> {
        history::note(format_args!("machines {machines:?} start"));
        machines.iter().try_for_each(|&at| self.machines[at].start(None))
    }

    /// Three holders sleep and are left alone. Then they die and are replaced. Then three more die, and the owner.
    fn sleep_then_die(&mut self, repairer: Address) -> Result<()> {
        let holders = self.holders();
        let victims: Vec<Address> = holders.iter().copied().filter(|&at| at != repairer).collect();
        let (first, second) = (&victims[..3], &victims[3..6]);
        let mut others = self.members();
        others.retain(|at| self.machines[*at].is_on() && !first.contains(at));
        let before = self.repaired_by(&others)?;

        let nap = MEAN_TIME_OFF.mul_f64(0.7);
        self.kill_all(first);
        while self.report_of(repairer, first[0])?.downtime_seconds <= nap.as_secs_f64() {
            self.rest(self.plan.settings.heartbeat);
        }
        self.start_all(first)?;
        self.rest(MEAN_TIME_OFF);
        ensure!((self.repaired_by(&others)?, self.holders()) == (before, holders), "sleeping holders were replaced");

        first.iter().for_each(|&at| self.destroy(at));
        self.await_holders(CODE.fragments);
        // The packs of metadata are repaired too.
        self.rest(MEAN_TIME_OFF);
        ensure!(self.repaired_by(&others)? >= before + 3, "the repairs were not counted");

        second.iter().chain([&OWNER]).for_each(|&at| self.destroy(at));
        let heir = self.join_without_faults();
        self.restore((0, heir))?;
        self.read((0, heir))?;
        self.ensure_promises_kept((0, heir))
    }

    fn lose_first_steward(&mut self) -> Result<()> {
        let stewards = self.on_volume(VOLUME, |local| Ok(local.lease().stewards.clone()))?;
        let address = |place: usize| self.machines.iter().position(|machine| machine.id == stewards[place]);
        let (first, next) = address(0).zip(address(1)).expect("stewards are machines");
        self.kill_all(&[OWNER]);
        self.destroy(first);
        // What the first steward held is replaced before the others sleep, so that it is not taken for a false alarm.
        self.eventually("the first steward is given up", |world| {
            ensure!(world.report_of(next, first)?.permanent_failure_probability > 0.97, "it may be asleep");
            Ok(())
        });
        self.await_holders(CODE.fragments);
        self.rest(MEAN_TIME_OFF);
        self.sleep_then_die(next)
    }

    fn repair_then_return(&mut self) -> Result<()> {
        let away = &self.holders()[..3];
        self.kill_all(&[&[OWNER], away].concat());
        self.await_holders(CODE.fragments + away.len());
        self.start_all(&[OWNER])?;
        self.eventually("the owner knows of the repairs", |world| {
            let online = world.on_volume(VOLUME, |local| local.health(Ino::ROOT, false))?.worst.online;
            ensure!(online == CODE.fragments, "it counts {online} fragments");
            Ok(())
        });
        self.start_all(away)?;
        self.await_holders(CODE.fragments);
        ensure!(self.sync(VOLUME).is_some(), "sync fails");
        self.evict(VOLUME);
        self.read(VOLUME)
    }

    fn return_slowly(&mut self) -> Result<()> {
        let (mut order, holders) = (self.members(), self.holders());
        order.iter().try_for_each(|&at| self.machines[at].stop())?;
        // That is long enough to judge every peer gone, had anyone been watching.
        self.rest(MEAN_TIME_OFF * 5);
        order.sort_by_key(|at| holders.contains(at));
        self.start_all(&order[..1])?;
        for at in &order[1..] {
            self.start_all(&[*at])?;
            self.rest(MEAN_TIME_OFF / 3);
        }
        ensure!(self.sync(VOLUME).is_some(), "sync fails");
        let repaired = self.repaired_by(&order)?;
        ensure!(repaired == 0, "{repaired} fragments were repaired");
        Ok(())
    }

    fn stay_idle(&mut self) -> Result<()> {
        self.rest(SNAPSHOT_PERIOD * 4);
        ensure!(self.sync(VOLUME).is_some(), "sync fails");
        let state = |world: &Self| anyhow::Ok((world.snapshots(VOLUME)?, world.on_volume(VOLUME, |it| Ok(it.head()))?));
        let before = state(self)?;
        ensure!(!before.0.is_empty(), "the file is in no snapshot");
        for _ in 0..20 {
            self.read(VOLUME)?;
            self.rest(SNAPSHOT_PERIOD);
        }
        ensure!(state(self)? == before, "its snapshots or its head have changed");
        Ok(())
    }
}
