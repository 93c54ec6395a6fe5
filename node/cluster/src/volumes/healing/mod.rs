//! Healing a volume whose local database is damaged, without a command.
//!
//! The newest head is fetched as for a restore, the unsent changes that can be read are added, and the result takes
//! the damaged database's place, under a live mount if there is one. The epoch stays, so a node that has been replaced
//! takes nothing back by healing.

pub mod aside;
pub mod rebuild;
pub mod scrub;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use p2pfs_fs::Ino;
use p2pfs_proto::identity::VolumeId;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::heads::role::StoredRole;
use super::status::finding::Finding;
use super::{LocalVolume, Volumes};
use crate::jobs::Job;
use crate::report::status::Protection;
use crate::state::Lifetime;
use crate::text;

const POLL: Duration = Duration::from_millis(200);
/// A failed attempt doubles the wait for the next, up to the longest. A peer that comes online ends the wait.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// How long a command waits for an attempt that is under way.
const COMMAND_PATIENCE: Duration = Duration::from_secs(60);

/// The volumes that are known to be damaged.
#[derive(Default)]
pub struct Healer(Mutex<HashMap<VolumeId, Case>>);

#[derive(Default)]
struct Case {
    running: bool,
    failures: u32,
    /// Why the last attempt failed, when, and how many peers were online.
    last: Option<(String, Instant, usize)>,
}

impl Case {
    fn is_due(&self, peers_on: usize) -> bool {
        let wait = (FIRST_RETRY * (1 << self.failures.saturating_sub(1).min(16))).min(LONGEST_RETRY);
        !self.running && self.last.as_ref().is_none_or(|(_, at, on)| at.elapsed() >= wait || peers_on > *on)
    }
}

impl Healer {
    /// Queues a volume for healing.
    pub fn admit(&self, volume: VolumeId) {
        self.0.lock().entry(volume).or_default();
    }

    pub fn discharge(&self, volume: VolumeId) {
        self.0.lock().remove(&volume);
    }

    /// No head is signed while this is true, since the new database is built on the last one.
    pub fn is_running(&self, volume: VolumeId) -> bool {
        self.0.lock().get(&volume).is_some_and(|case| case.running)
    }

    /// How the healing of a volume stands, if it is being healed.
    pub fn describe(&self, volume: VolumeId) -> Option<String> {
        Some(match &self.0.lock().get(&volume)?.last {
            Some((obstacle, ..)) => format!("it will be fetched again from the peers, but {obstacle}"),
            None => "it is being fetched again from the peers".into(),
        })
    }
}

impl Volumes {
    pub async fn keep_healing(&'static self, job: Job) {
        self.group.ping_circle().await;
        loop {
            let volumes: Vec<_> = self.all();
            for local in volumes {
                if local.needs_healing() {
                    self.healer.admit(local.maintainer.id);
                }
                if let Some(stale) = local.volume.take_stale() {
                    // The kernel may keep this waiting for a program that is in the middle of a call.
                    tokio::task::spawn_blocking(move || local.forget(stale));
                }
            }
            self.start_due_attempt();
            job.sleep(POLL).await;
        }
    }

    /// One volume is healed at a time, since each takes a restore's worth of memory and traffic.
    fn start_due_attempt(&'static self) {
        let peers_on =
            self.group.members.peers().into_iter().filter(|&peer| self.group.presence.is_online(peer)).count();
        let mut cases = self.healer.0.lock();
        if cases.values().all(|case| !case.running)
            && let Some((&volume, case)) = cases.iter_mut().find(|(_, case)| case.is_due(peers_on))
        {
            case.running = true;
            tokio::task::spawn_blocking(move || self.attempt_healing(volume, peers_on));
        }
    }

    fn attempt_healing(&'static self, volume: VolumeId, peers_on: usize) {
        let outcome = self.rebuild_database(volume);
        let mut cases = self.healer.0.lock();
        match (outcome, cases.get_mut(&volume)) {
            (Err(error), Some(case)) => {
                let obstacle = format!("{error:#}");
                if case.last.as_ref().is_none_or(|(said, ..)| *said != obstacle) {
                    tracing::warn!("volume {volume} cannot be healed yet: {}", text::plain(&obstacle));
                }
                let last = Some((obstacle, Instant::now(), peers_on));
                *case = Case { running: false, failures: case.failures + 1, last };
            }
            _ => drop(cases.remove(&volume)),
        }
    }

    /// Waits for the attempt that is under way or about to begin, so that a mount at boot finds the volume whole.
    pub(crate) fn wait_for_healing(&self, volume: VolumeId) {
        let started = Instant::now();
        let is_near = || self.healer.0.lock().get(&volume).is_some_and(|case| case.running || case.failures < 2);
        while self.lifetime == Lifetime::Lasting && is_near() && started.elapsed() < COMMAND_PATIENCE {
            std::thread::sleep(POLL / 10);
        }
    }
}

impl LocalVolume {
    /// A fenced node is never healed: its unsent changes belong in a fork, not in the new owner's tree.
    pub(crate) fn needs_healing(&self) -> bool {
        self.volume.damage().is_some()
            && !matches!(self.published().role, StoredRole::Fenced(_) | StoredRole::FormerWriter(_))
            && !self.is_retired()
    }

    /// The damage that has been found and not yet healed, and how the healing stands.
    pub(crate) fn describe_damage(&self) -> Option<String> {
        let (damage, name) = (self.volume.damage()?, &self.name);
        Some(match self.volumes.healer.describe(self.maintainer.id) {
            Some(healing) => format!("{damage}; {healing}"),
            None if self.needs_healing() => format!("{damage}; it is about to be fetched again from the peers"),
            None => format!("{damage}; `p2pfs volume rebuild {name}` or `p2pfs volume follow {name}` fetches it again"),
        })
    }

    pub(crate) fn findings_about_damage(&self) -> Vec<Finding> {
        let present = self.describe_damage().map(|it| Finding::new(Protection::AtRisk, "has a damaged database", it));
        present.into_iter().chain(self.describe_past_damage().into_iter().map(Finding::remark)).collect()
    }

    fn forget(self: Arc<Self>, stale: p2pfs_fs::Stale) {
        if !self.volume.is_follower() {
            let files = text::count(stale.lost_files, "file");
            let loss = format!("the local disk has lost recent changes to {files}, which had not reached the peers");
            tracing::error!("{}: {loss}", self.name);
            *self.lost_writes.lock() = Some(loss);
        }
        let names: Vec<_> = stale.names.into_iter().map(|name| (Ino::ROOT, name)).collect();
        self.invalidate(&names, &stale.inodes);
    }
}
