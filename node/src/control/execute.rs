//! Carrying out a command that has come over the control socket.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::socket::UnixCredentials;
use nix::unistd::geteuid;
use p2pfs_cluster::progress::Reporter;
use p2pfs_cluster::report::outcomes::LocalReport;
use p2pfs_cluster::volumes::LocalVolume;
use p2pfs_fs::fuse::MountState;
use p2pfs_fs::{Ino, Secret};
use serde_json::{Value, to_value};
use zeroize::Zeroizing;

use super::protocol::{Command, GroupCommand, MountedFile, VolumeCommand};
use crate::daemon::Daemon;

/// One command at work.
pub struct Execution<'a> {
    pub daemon: &'static Daemon,
    pub reporter: &'a dyn Reporter,
}

impl Execution<'_> {
    pub fn obey(&self, command: Command, caller: UnixCredentials, fuse: Vec<OwnedFd>) -> Result<Value> {
        let node = self.daemon.node;
        Ok(match command {
            Command::Reload => to_value(self.daemon.reload_settings().map(|()| node.volumes.store_schedules())?),
            Command::ReviewStore => {
                node.store.look_again();
                to_value(node.store.trouble())
            }
            Command::ResetStore => to_value(node.store.reset().map(|()| node.store.used())?),
            Command::ListStore => to_value(node.hosted_volumes()?),
            Command::Overview { ping_first } => {
                if ping_first {
                    node.group.runtime.block_on(node.group.ping_all());
                }
                to_value(self.daemon.overview())
            }
            Command::Invite { valid_for } => to_value(node.group.invite(valid_for)?),
            Command::InviteSeveral { valid_for, uses } => to_value(node.group.invite_several(valid_for, uses)?),
            Command::Join { ticket } => {
                node.group.runtime.block_on(node.group.join(&ticket))?;
                to_value(node.peer_reports())
            }
            Command::Peers => to_value(node.peer_reports()),
            Command::Group(command) => Ok(self.obey_about_group(command)?),
            Command::Status => to_value(self.daemon.status()?),
            Command::Jobs => to_value(node.jobs()),
            Command::Plan => to_value(node.plan(None)?),
            Command::PlanFor { loss_target } => to_value(node.plan(Some(loss_target))?),
            Command::Create { name, code } => {
                to_value(&*node.volumes.create_volume(&name, code, (caller.uid(), caller.gid()))?.phrase())
            }
            Command::Volume { name, command } => Ok(self.obey_for_volume(&name, command)?),
            Command::Phrase { name } => to_value(&*node.volumes.secret_of(&name)?.phrase()),
            Command::Sync { name, timeout } => {
                let local = node.volumes.volume_named(&name)?;
                node.group.runtime.block_on(local.sync(timeout, self.reporter))?;
                to_value(local.status()?)
            }
            Command::Check { name, read_data } => {
                to_value(node.volumes.volume_named(&name)?.check(read_data, self.reporter)?)
            }
            Command::Health { place, chunks } => {
                to_value(self.volume_at(place)?.health(self.inode_at(place)?, chunks)?)
            }
            Command::Evict(place) => to_value(self.volume_at(place)?.evict(self.inode_at(place)?)?),
            Command::Pin(place) => {
                let progress = |done, total| self.reporter.progress("fetching", done, total).is_ok();
                match self.volume_at(place)?.volume.pin(self.inode_at(place)?, progress) {
                    Err(p2pfs_fs::Error::NoSpace) => {
                        bail!("it does not fit in the cache; raise cache.size, or unpin something")
                    }
                    Err(p2pfs_fs::Error::Unsupported) => bail!("a snapshot cannot be pinned; copy the files out of it"),
                    pinned => to_value(pinned.context("it is pinned, but not all of it could be fetched")?),
                }
            }
            Command::Unpin(place) => to_value(self.volume_at(place)?.volume.unpin(self.inode_at(place)?)?),
            Command::Local(place) => {
                to_value(LocalReport::from(self.volume_at(place)?.volume.local_copy(self.inode_at(place)?)?))
            }
            Command::Serves(device) => {
                to_value(node.volumes.volume_mounted_as(device).map(|(local, snapshot)| (local.name.clone(), snapshot)))
            }
            Command::PrepareMount { name, snapshot } => {
                to_value((node.volumes.volume_named(&name)?.settled_mount(snapshot.as_deref())?, geteuid().is_root()))
            }
            Command::Mount { name, snapshot, device, dir, times, owners } => {
                let (local, mut fuse) = (node.volumes.volume_named(&name)?, fuse.into_iter());
                let state = MountState::new(local.root(snapshot.as_deref())?, times, owners);
                let fuse = (fuse.next().context("no descriptor came")?, fuse.next().map(crate::process::guard));
                to_value(local.serve(snapshot, fuse, (device, dir.into()), state)?)
            }
            Command::Owners { name, snapshot } => {
                let local = node.volumes.volume_named(&name)?;
                let root = local.volume.attributes(local.root(snapshot.as_deref())?)?.inode;
                to_value((local.owners(snapshot.as_deref()), (root.uid, root.gid)))
            }
            Command::CanRestart => Ok(Value::Null),
            Command::Restart => bail!("only the node's main thread can restart it"),
            Command::Remount { device, times } => {
                self.volume_at(MountedFile { device, inode: 0 })?.set_access_times(device, times);
                Ok(Value::Null)
            }
        }?)
    }

    /// The kernel may know the root of a snapshot's mount as inode 1.
    fn inode_at(&self, place: MountedFile) -> Result<Ino> {
        let node = self.daemon.node;
        match node.volumes.volume_mounted_as(place.device) {
            Some((local, snapshot)) if Ino(place.inode) == Ino::ROOT => local.root(snapshot.as_deref()),
            _ if Ino(place.inode) == Ino::SNAPSHOTS => bail!("name one snapshot, or something in it"),
            Some((local, _)) => Ok(local.volume.inode_for(Ino(place.inode))),
            None => Ok(Ino(place.inode)),
        }
    }

    fn volume_at(&self, place: MountedFile) -> Result<Arc<LocalVolume>> {
        let node = self.daemon.node;
        node.volumes.volume_mounted_as(place.device).map(|(local, _)| local).ok_or_else(|| {
            anyhow!("that is not in a mount of the node at {:?}; check the path and --state", node.dir.path())
        })
    }

    fn obey_about_group(&self, command: GroupCommand) -> Result<Value> {
        let node = self.daemon.node;
        Ok(match command {
            GroupCommand::Remove { name } => to_value(node.group.runtime.block_on(node.group.remove_peer(&name))?),
            GroupCommand::Leave(how) => to_value(node.group.runtime.block_on(node.group.leave(how, self.reporter))?),
            GroupCommand::Stay => to_value(node.group.runtime.block_on(node.group.stay())?),
            GroupCommand::RenewIdentity { name, own_store } => {
                let (id, name) = self.daemon.renew_identity(name, own_store)?;

                to_value((id.to_string(), name))
            }
            GroupCommand::KeepIdentity => to_value(node.group.keep_identity()?),
        }?)
    }

    fn obey_for_volume(&self, name: &str, command: VolumeCommand) -> Result<Value> {
        let node = self.daemon.node;
        let local = || node.volumes.volume_named(name);
        Ok(match command {
            VolumeCommand::CreateSnapshot(snapshot) => to_value(local()?.create_snapshot(snapshot)?),
            VolumeCommand::ListSnapshots => to_value(local()?.snapshots()?),
            VolumeCommand::DeleteSnapshot(snapshot) => to_value(local()?.delete_snapshot(&snapshot)?),
            VolumeCommand::Collect => to_value(local()?.collect(self.reporter)?),
            VolumeCommand::Fetch { phrase, purpose } => {
                let secret = match phrase {
                    Some(phrase) => Secret::from_phrase(&Zeroizing::new(phrase))?,
                    None => node.volumes.secret_of(name)?,
                };
                to_value(node.volumes.fetch_volume(name, secret, purpose, self.reporter)?)
            }
            VolumeCommand::Delete => to_value(node.volumes.delete_volume(name)?),
            VolumeCommand::Diff { old, new } => to_value(local()?.diff(&old, new.as_deref())?),
            VolumeCommand::Rollback { snapshot, path, dry_run: true } => {
                to_value(local()?.check_rollback(&snapshot, &path)?)
            }
            VolumeCommand::Rollback { snapshot, path, .. } => to_value(local()?.roll_back(&snapshot, &path)?),
            VolumeCommand::Share { peer, read_only } => to_value(local()?.share(&peer, read_only, self.reporter)?),
            VolumeCommand::Unshare(peer) => to_value(local()?.unshare(&peer, self.reporter)?),
            VolumeCommand::Move(peer) => to_value(local()?.move_to(&peer, self.reporter)?),
            VolumeCommand::Accept { local_name } => {
                to_value(node.volumes.accept_volume(name, local_name.as_deref(), self.reporter)?)
            }
            VolumeCommand::Members => to_value(local()?.members()?),
            VolumeCommand::Conflicts => to_value(local()?.conflicts()?),
            VolumeCommand::Pull(timeout) => {
                let local = local()?;
                local.pull_and_sync(timeout, self.reporter)?;
                to_value(local.status()?)
            }
            VolumeCommand::Changes(from) => to_value(local()?.merged_paths(from)?),
            VolumeCommand::Schedule(new) => to_value(local()?.schedule_command(new.as_deref())?),
        }?)
    }
}
