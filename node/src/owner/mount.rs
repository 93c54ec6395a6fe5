//! The node's side of a mount. A volume is served once, since two would each cache without the other's knowledge.
//!
//! A sandboxed node's mount table may lack its own mounts, so whether one lives is asked of its descriptor.

use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use p2pfs_fs::Ino;
use p2pfs_fs::fuse::{AccessTimes, Mount};
use p2pfs_mount_helper::{Device, mounts_of};

use super::Owned;
use crate::node::Node;

/// `umount` returns before the node has seen the end of the mount and synced.
const ENDING: Duration = Duration::from_secs(10);

pub struct Mounted {
    mount: Arc<Mount>,
    device: Device,
    dir: PathBuf,
    fuse: OwnedFd,
}

impl Mounted {
    fn is_live(&self) -> bool {
        p2pfs_mount_helper::is_connected(self.fuse.as_fd())
    }
}

impl Node {
    pub fn volume_mounted_as(&self, device: Device) -> Option<Arc<Owned>> {
        let volumes: Vec<_> = self.volumes.read().values().cloned().collect();
        // The kernel gives the number of a mount that has just ended to the next, so a volume may be stale here.
        let serves = |mounted: &Mounted| mounted.device == device && mounted.is_live();
        volumes.into_iter().find(|owned| owned.mount.lock().as_ref().is_some_and(serves))
    }
}

impl Owned {
    pub fn mounted_at(&self) -> Option<PathBuf> {
        Some(self.mount.lock().as_ref()?.dir.clone())
    }

    /// The device number of the volume's mount, once one that is ending has ended.
    pub fn settled_mount(&self) -> Option<Device> {
        let started = Instant::now();
        loop {
            let (device, live) = self.mount.lock().as_ref().map(|mounted| (mounted.device, mounted.is_live()))?;
            if live || started.elapsed() > ENDING {
                return Some(device);
            }
            std::thread::sleep(ENDING / 2000);
        }
    }

    pub fn serve(self: &Arc<Self>, fuse: OwnedFd, device: Device, dir: PathBuf, times: AccessTimes) -> Result<()> {
        let mut slot = self.mount.lock();
        if let Some(mounted) = &*slot {
            bail!("{} is already mounted at {:?}", self.name, mounted.dir);
        }
        let owned = self.clone();
        let health = Box::new(move |ino| {
            let health =
                owned.health(ino, false).map_err(|error| error.downcast().unwrap_or(p2pfs_fs::Error::Invalid))?;
            serde_json::to_vec(&health).map_err(|_| p2pfs_fs::Error::Invalid)
        });
        let owned = self.clone();
        let ended = move || {
            *owned.mount.lock() = None;
            tracing::info!("{} was unmounted", owned.name);
        };
        let mount = Mount::serve(self.volume.clone(), fuse.try_clone()?, times, health, ended)
            .context("cannot serve the mount")?;
        tracing::info!("{} is mounted at {dir:?}", self.name);
        *slot = Some(Mounted { mount: Arc::new(mount), device, dir, fuse });
        Ok(())
    }

    fn served(&self) -> Option<Arc<Mount>> {
        Some(self.mount.lock().as_ref()?.mount.clone())
    }

    pub fn set_access_times(&self, times: AccessTimes) {
        self.served().inspect(|mount| mount.set_access_times(times));
    }

    /// Evicts from the cache and from the kernel's pages alike, so that the memory is free too.
    pub fn evict(&self, ino: Ino) -> p2pfs_fs::Result<p2pfs_fs::Evicted> {
        let mount = self.served();
        self.volume.evict(ino, |file| mount.iter().for_each(|mount| mount.drop_pages(file)))
    }

    /// Unmounts if this process may. If not, the next mount clears what is left.
    pub(super) fn detach(&self) {
        // The units set this. They unmount, or keep the directory covered until the node is back.
        if std::env::var_os("P2PFS_KEEP_MOUNTS").is_some() {
            return;
        }
        let device = self.mount.lock().as_ref().map(|mounted| mounted.device);
        for mounted in device.into_iter().flat_map(|device| mounts_of(&self.name, device)) {
            let on_top = p2pfs_mount_helper::mounted_at(&mounted.dir).as_ref() == Some(&mounted);
            if let Some(Err(error)) = on_top.then(|| p2pfs_mount_helper::detach(&mounted.dir)) {
                tracing::info!("{} stays in the mount table: {error}", self.name);
            }
        }
    }
}
