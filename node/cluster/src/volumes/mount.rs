//! The node's side of a mount. A volume is served only once, since two mounts would have incoherent kernel caches.
//!
//! A sandboxed node's mount table may lack its own mounts, so it asks the /dev/fuse descriptor whether a mount is
//! alive.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use p2pfs_fs::Ino;
use p2pfs_fs::fuse::{AccessTimes, Guard, Mount, MountState, Owners};
use p2pfs_mount_helper::{Device, mounts_of};
use tokio::time::Instant;

use super::{LocalVolume, Volumes};

/// `umount` returns before the node has seen the end of the mount and synced.
const ENDING: Duration = Duration::from_secs(10);
/// A directory beyond these gets its new path when a program next looks it up.
const MAX_LOOKED_UP: usize = 256;

#[derive(Clone)]
pub struct Mounted {
    pub(super) mount: Arc<Mount>,
    pub(super) device: Device,
    pub(super) dir: PathBuf,
}

impl Mounted {
    fn is_live(&self) -> bool {
        p2pfs_mount_helper::is_connected(self.mount.descriptors().0)
    }
}

impl Volumes {
    /// The volume that is served as this device, and the snapshot if it is one.
    pub fn volume_mounted_as(&self, device: Device) -> Option<(Arc<LocalVolume>, Option<String>)> {
        let volumes: Vec<_> = self.all();
        // The kernel gives the number of a mount that has just ended to the next, so a volume may be stale here.
        let serves = |mounted: &Mounted| mounted.device == device && mounted.is_live();
        volumes.into_iter().find_map(|local| {
            let snapshot = local.mounts.lock().iter().find(|(_, mounted)| serves(mounted))?.0.clone();
            Some((local, snapshot))
        })
    }
}

impl LocalVolume {
    fn mounted<T>(&self, snapshot: Option<&str>, look: impl FnOnce(&Mounted) -> T) -> Option<T> {
        self.mounts.lock().get(&snapshot.map(String::from)).map(look)
    }

    pub fn mounted_at(&self, snapshot: Option<&str>) -> Option<PathBuf> {
        self.mounted(snapshot, |mounted| mounted.is_live().then(|| mounted.dir.clone()))?
    }

    /// The numbers under which a mount shows owners.
    pub fn owners(&self, snapshot: Option<&str>) -> Option<Owners> {
        self.mounted(snapshot, |mounted| mounted.mount.owners().clone())
    }

    pub(crate) fn ensure_unmounted(&self) -> Result<()> {
        match self.mounts.lock().values().find(|mounted| mounted.is_live()) {
            Some(mounted) => bail!("{} is mounted at {:?}; unmount it first", self.name, mounted.dir),
            None => Ok(()),
        }
    }

    /// The device number of the mount of the volume or of a snapshot, once one that is ending has ended.
    pub fn settled_mount(&self, snapshot: Option<&str>) -> Result<Option<Device>> {
        self.root(snapshot)?;
        let started = Instant::now();
        loop {
            match self.mounted(snapshot, |mounted| (mounted.device, mounted.is_live())) {
                Some((_, false)) if started.elapsed() < ENDING => std::thread::sleep(ENDING / 2000),
                found => return Ok(found.map(|(device, _)| device)),
            }
        }
    }

    pub fn serve(
        self: &Arc<Self>,
        snapshot: Option<String>,
        fuse: (OwnedFd, Option<Guard>),
        (device, dir): (Device, PathBuf),
        state: MountState,
    ) -> Result<()> {
        let mut mounts = self.mounts.lock();
        if let Some(mounted) = mounts.get(&snapshot) {
            bail!("{} is already mounted at {:?}", self.name, mounted.dir);
        }
        let local = self.clone();
        let health = Box::new(move |ino| {
            let health =
                local.health(ino, false).map_err(|error| error.downcast().unwrap_or(p2pfs_fs::Error::Invalid))?;
            serde_json::to_vec(&health).map_err(|_| p2pfs_fs::Error::Invalid)
        });
        let (local, key) = (self.clone(), snapshot.clone());
        let ended = move || {
            local.mounts.lock().remove(&key);
            tracing::info!("{} was unmounted", local.name);
        };
        let mount =
            Mount::serve_from(self.volume.clone(), state, fuse, health, ended).context("cannot serve the mount")?;
        tracing::info!("{} is mounted at {dir:?}", self.name);
        mounts.insert(snapshot, Mounted { mount: Arc::new(mount), device, dir });
        Ok(())
    }

    /// Makes the kernel drop these names in the volume's own mount, and what it has cached of these inodes in any.
    pub(crate) fn invalidate(&self, names: &[(Ino, Vec<u8>)], inodes: &[Ino]) {
        let _no_restart = self.hold_off_restart();
        let mounts: Vec<_> = self.mounts.lock().iter().map(|(key, at)| (key.is_none(), at.mount.clone())).collect();
        mounts
            .iter()
            .for_each(|(is_live_tree, mount)| mount.invalidate(if *is_live_tree { names } else { &[] }, inodes));
    }

    /// Has the kernel look up these paths in the volume's own mount. Only so does it learn where a directory has moved
    /// to, and `getcwd` work in it again.
    ///
    /// Another process does that, since a node that waited on its own mount could not be killed.
    pub(crate) fn look_up(&self, paths: &[Vec<u8>]) {
        let Some(dir) = self.mounted_at(None).filter(|_| !paths.is_empty()) else { return };
        let within = |path: &Vec<u8>| dir.join(OsStr::from_bytes(path.strip_prefix(b"/").unwrap_or(path)));
        let mut command = Command::new("stat");
        command.args(paths.iter().take(MAX_LOOKED_UP).map(within)).stdout(Stdio::null()).stderr(Stdio::null());
        self.group.runtime.spawn(crate::env::blocking(move || {
            let _ = command.status().inspect_err(|error| tracing::debug!("cannot run stat: {error}"));
        }));
    }

    pub fn set_access_times(&self, device: Device, times: AccessTimes) {
        let mounts = self.mounts.lock();
        mounts.values().filter(|mounted| mounted.device == device).for_each(|at| at.mount.set_access_times(times));
    }

    /// Unmounts if this process may. If not, the next mount clears what is left.
    pub(crate) fn detach(&self) {
        // The units set this. They unmount, or keep the directory covered until the node is back.
        if std::env::var_os("P2PFS_KEEP_MOUNTS").is_some() {
            return;
        }
        let devices: Vec<Device> = self.mounts.lock().values().map(|mounted| mounted.device).collect();
        for mounted in devices.into_iter().flat_map(|device| mounts_of(&self.name, device)) {
            let on_top = p2pfs_mount_helper::mounted_at(&mounted.dir).as_ref() == Some(&mounted);
            if let Some(Err(error)) = on_top.then(|| p2pfs_mount_helper::detach(&mounted.dir)) {
                tracing::info!("{} stays in the mount table: {error}", self.name);
            }
        }
    }
}
