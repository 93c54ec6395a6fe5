//! Passing the volumes and their mounts to the process that replaces this one.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use p2pfs_fs::KernelState;
use p2pfs_fs::fuse::{Guard, MountState, Paused};
use p2pfs_mount_helper::Device;
use p2pfs_proto::identity::VolumeId;
use parking_lot::{RecursiveRwLockReadGuard, RecursiveRwLockWriteGuard};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::mount::Mounted;
use super::{LocalVolume, Volumes};

/// How long the mounts wait for their last requests before they go on. The next process needs the rest of two seconds.
const LONGEST_PAUSE: Duration = Duration::from_millis(800);
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct HandedVolumes {
    volumes: BTreeMap<VolumeId, HandedVolume>,
    pub mounts: Vec<HandedMount>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct HandedVolume {
    pub kernel: KernelState,
    /// What the next `sync` has to report.
    pub lost_writes: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct HandedMount {
    volume: VolumeId,
    snapshot: Option<String>,
    device: Device,
    dir: OsString,
    pub fuse: RawFd,
    pub cloned_fuse: Option<RawFd>,
    state: MountState,
}

/// The volumes with all their writes stored, and their mounts paused. They go on when this is dropped.
pub struct PausedVolumes {
    volumes: Vec<Arc<LocalVolume>>,
    mounts: Vec<(VolumeId, Option<String>, Mounted, Paused)>,
    no_changes: RecursiveRwLockWriteGuard<'static, ()>,
}

fn cannot_store(local: &LocalVolume) -> String {
    format!("{} cannot store its last writes", local.name)
}

impl LocalVolume {
    /// Hold this from a change that the kernel did not ask for until the kernel has been told of it.
    pub(crate) fn hold_off_restart(&self) -> RecursiveRwLockReadGuard<'static, ()> {
        self.volumes.changes_unknown_to_kernel.read()
    }
}

impl Volumes {
    /// Does all that may take long before [`Volumes::pause`], and fails if a volume is in no state to be handed over.
    pub fn prepare_handover(&self) -> Result<()> {
        self.all().iter().try_for_each(|local| {
            ensure!(!local.needs_healing(), "the database of {} is being healed", local.name);
            local.volume.prepare_handover().with_context(|| cannot_store(local))
        })
    }

    /// Fails, with the mounts going on, if something cannot be finished soon.
    pub fn pause(&'static self) -> Result<PausedVolumes> {
        let volumes = self.all();
        let no_changes = self.changes_unknown_to_kernel.try_write_for(LOCK_PATIENCE);
        let no_changes = no_changes.context("a rollback, an eviction or a follower's update is under way")?;
        let (deadline, mut mounts) = ((Instant::now() + LONGEST_PAUSE).into_std(), Vec::new());
        for local in &volumes {
            let served: Vec<_> =
                local.mounts.lock().iter().map(|(key, mounted)| (key.clone(), mounted.clone())).collect();
            for (snapshot, mounted) in served {
                let busy = |_| anyhow!("a program's call in {:?} is waiting for a disk or for peers", mounted.dir);
                let paused = mounted.mount.pause(deadline).map_err(busy)?;
                mounts.extend(paused.map(|paused| (local.maintainer.id, snapshot, mounted, paused)));
            }
        }
        for local in &volumes {
            local.volume.ensure_all_is_stored().with_context(|| cannot_store(local))?;
        }
        Ok(PausedVolumes { volumes, mounts, no_changes })
    }

    /// Call it before the volumes are opened.
    pub fn expect(&self, handed: &HandedVolumes) {
        self.handed.lock().clone_from(&handed.volumes);
    }

    /// Fails unless the volume of every mount has been opened.
    pub fn ensure_can_serve(&self, handed: &HandedVolumes) -> Result<()> {
        match handed.mounts.iter().find(|mount| self.get(mount.volume).is_none()) {
            Some(mount) => bail!("the volume that is mounted at {:?} cannot be opened", mount.dir),
            None => Ok(()),
        }
    }

    pub fn resume(&self, mount: HandedMount, fuse: (OwnedFd, Option<Guard>)) -> Result<()> {
        let failed = format!("cannot take over the mount at {:?}", mount.dir);
        let local = self.get(mount.volume).context("its volume cannot be opened");
        local
            .and_then(|local| local.serve(mount.snapshot, fuse, (mount.device, mount.dir.into()), mount.state))
            .context(failed)
    }
}

impl PausedVolumes {
    /// Stops the volumes for good. The process must replace itself next.
    pub fn hand_over(self) -> HandedVolumes {
        std::mem::forget(self.no_changes);
        let hand_over = |local: &Arc<LocalVolume>| {
            let (kernel, lost_writes) = (local.volume.hand_over(), local.lost_writes.lock().clone());
            (local.maintainer.id, HandedVolume { kernel, lost_writes })
        };
        let volumes = self.volumes.iter().map(hand_over).collect();
        let mounts = self.mounts.into_iter().map(|(volume, snapshot, Mounted { mount, device, dir }, paused)| {
            let (fuse, clone) = mount.descriptors();
            let (fuse, cloned_fuse) = (fuse.as_raw_fd(), clone.map(|clone| clone.as_raw_fd()));
            HandedMount { volume, snapshot, device, dir: dir.into(), fuse, cloned_fuse, state: paused.hand_over() }
        });
        HandedVolumes { volumes, mounts: mounts.collect() }
    }
}
