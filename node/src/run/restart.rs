//! `p2pfs restart`: replacing the node's process with the executable on disk, while its mounts stay.
//!
//! Everything that can refuse comes first, so that a refusal leaves the node as it was. After that the node can only
//! start again, from the new executable or else from the one that it ran before.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use p2pfs_cluster::volumes::handover::PausedVolumes;
use p2pfs_fs::record::Record;
use tokio::sync::RwLockWriteGuard;

use super::handover::{Handover, adopt};
use crate::control::server;
use crate::daemon::Daemon;

/// How long a restart waits for a moment at which nothing is under way that it would cut short.
const PATIENCE: Duration = Duration::from_secs(30);
/// Between two attempts, programs and commands have this long to themselves.
const RETRY_AFTER: Duration = Duration::from_millis(500);
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(2);

/// What the process holds for as long as it is the directory's node.
pub struct Holdings {
    pub program: PathBuf,
    pub locks: Vec<File>,
    pub listener: UnixListener,
}

/// A node that has paused, and can still go on.
pub struct Prepared {
    executable: File,
    previous: File,
    volumes: PausedVolumes,
    _no_commands: RwLockWriteGuard<'static, ()>,
}

/// Fails unless this executable can read a record of this version.
pub fn ensure_can_take_over(version: u8) -> Result<()> {
    ensure!(version <= Handover::VERSION, "it is older than the running node");
    Ok(())
}

pub fn prepare(daemon: &'static Daemon, program: &Path) -> Result<Prepared> {
    let executable = File::open(program).map_err(Into::into).and_then(|file| check(program).map(|()| file));
    let executable = executable.with_context(|| format!("{program:?} cannot take over"))?;
    let previous = File::open("/proc/self/exe").context("the running executable cannot be opened")?;
    let started = Instant::now();
    loop {
        let attempt = || {
            daemon.ensure_disks_answer()?;
            daemon.node.save();
            let no_commands = daemon.commands.try_write().ok().context("another command is changing the node")?;
            Ok((daemon.node.volumes.pause()?, no_commands))
        };
        match attempt() {
            Ok((volumes, _no_commands)) => return Ok(Prepared { executable, previous, volumes, _no_commands }),
            Err(error) if started.elapsed() > PATIENCE => return Err(error),
            Err(_) => std::thread::sleep(RETRY_AFTER),
        }
    }
}

/// Asks the executable whether it can take over, which also shows that it runs on this machine.
fn check(program: &Path) -> Result<()> {
    let mut command = Command::new(program);
    command.args(["hook", "can-take-over", &Handover::VERSION.to_string()]).env("P2PFS_STATE", "/");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let started = Instant::now();
    while started.elapsed() < CHECK_TIMEOUT {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => bail!("it is damaged, or older than the running node ({status})"),
            None => std::thread::sleep(POLL),
        }
    }
    let _ = child.kill().and_then(|()| child.wait());
    bail!("it does not answer")
}

impl Prepared {
    /// Returns only if neither executable could be started, and the process must then end.
    pub fn replace_process(self, daemon: &Daemon, holdings: &Holdings, caller: &UnixStream) -> anyhow::Error {
        tracing::info!("restarting from {:?}", holdings.program);
        daemon.alerts.stop();
        let handover = Handover {
            program: holdings.program.clone().into(),
            locks: holdings.locks.iter().map(AsRawFd::as_raw_fd).collect(),
            listener: holdings.listener.as_raw_fd(),
            caller: caller.as_raw_fd(),
            previous: Some(std::os::fd::IntoRawFd::into_raw_fd(self.previous)),
            failure: None,
            volumes: self.volumes.hand_over(),
        };
        let failure = handover.execute(self.executable.as_fd(), &daemon.node.dir);
        handover.fall_back(failure, &daemon.node.dir)
    }
}

/// Serves the mounts again, and tells the waiting command how the restart went.
pub fn finish(daemon: &'static Daemon, handover: Handover) -> Result<(Holdings, impl FnOnce())> {
    let Handover { program, locks, listener, caller, previous, failure, volumes } = handover;
    previous.map(adopt).transpose()?;
    let mut outcome = match failure {
        Some(cause) => Err(anyhow::anyhow!("{program:?} could not take over, so the node runs as before: {cause}")),
        None => Ok(()),
    };
    for mount in volumes.mounts {
        let fuse = (adopt(mount.fuse)?, mount.cloned_fuse.map(adopt).transpose()?.map(crate::process::guard));
        let resumed = daemon.node.volumes.resume(mount, fuse);
        outcome = outcome.and(resumed.inspect_err(|error| tracing::error!("{error:#}")));
    }
    let locks = locks.into_iter().map(|lock| adopt(lock).map(File::from)).collect::<Result<_>>()?;
    let (listener, caller) = (adopt(listener)?.into(), UnixStream::from(adopt(caller)?));
    Ok((Holdings { program: program.into(), locks, listener }, move || server::conclude(caller, outcome)))
}
