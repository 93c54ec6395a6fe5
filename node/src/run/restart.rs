//! `p2pfs restart`: replacing the node's process with the executable on disk, while its mounts stay.
//!
//! Everything that can refuse comes first, so that a refusal leaves the node as it was. After that the node can only
//! start again, from the new executable or else from the one that it ran before.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use p2pfs_cluster::volumes::handover::PausedVolumes;
use p2pfs_fs::record::Record;
use p2pfs_fs::{disk, disk_watch};
use tokio::sync::RwLockWriteGuard;

use super::handover::{Handover, adopt};
use crate::control::server;
use crate::daemon::Daemon;

/// How long a restart waits for a moment at which nothing is under way that it would cut short.
const PATIENCE: Duration = Duration::from_secs(30);
/// Between two attempts, programs and commands have this long to themselves.
const RETRY_AFTER: Duration = Duration::from_millis(500);
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
const LEAST_TIME_TO_WRITE: Duration = Duration::from_secs(2);
const CONFIRMATION: &[u8] = b"p2pfs can take over\n";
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

/// Says that this executable can read a record of this version, or fails.
pub fn confirm_can_take_over(version: u8) -> Result<()> {
    ensure!(version <= Handover::VERSION, "it is older than the running node");
    Ok(std::io::stdout().write_all(CONFIRMATION)?)
}

pub fn prepare(daemon: &'static Daemon, program: &Path, caller: &UnixStream) -> Result<Prepared> {
    let executable = File::open(program).map_err(Into::into).and_then(|file| check(program).map(|()| file));
    let executable = executable.with_context(|| format!("{program:?} cannot take over"))?;
    let previous = File::open("/proc/self/exe").context("the running executable cannot be opened")?;
    let deadline = Instant::now() + PATIENCE;
    loop {
        let attempt = || {
            let lock_commands = || daemon.commands.try_write().ok().context("another command is changing the node");
            daemon.ensure_disks_answer()?;
            // Writing is dear, so it waits for the commands. They are not locked out meanwhile, since it may hang.
            drop(lock_commands()?);
            write_everything(daemon, deadline)?;
            ensure!(is_waiting(caller), "the command was interrupted");
            let no_commands = lock_commands()?;
            Ok((daemon.node.volumes.pause()?, no_commands))
        };
        match attempt() {
            Ok((volumes, _no_commands)) => return Ok(Prepared { executable, previous, volumes, _no_commands }),
            Err(error) if Instant::now() + RETRY_AFTER > deadline || !is_waiting(caller) => return Err(error),
            Err(_) => std::thread::sleep(RETRY_AFTER),
        }
    }
}

/// Leaves on disk all that the next process will read. It has a thread of its own, since the disk may hang.
fn write_everything(daemon: &'static Daemon, deadline: Instant) -> Result<()> {
    let (node, patience) = (daemon.node, deadline.saturating_duration_since(Instant::now()).max(LEAST_TIME_TO_WRITE));
    let written = disk_watch::within(patience, move || {
        let _entered = node.group.runtime.enter();
        let writable = disk_watch::recorded(|| disk::ensure_writable(node.dir.path()));
        writable.with_context(|| format!("cannot write to {:?}", node.dir.path()))?;
        node.volumes.prepare_handover()?;
        node.mend_keys()?;
        node.save();
        Ok(())
    });
    written.with_context(|| format!("the disk with {:?} does not answer", node.dir.path()))?
}

/// A command sends nothing more once it has asked, so its connection is readable only after it has ended.
fn is_waiting(caller: &UnixStream) -> bool {
    poll(&mut [PollFd::new(caller.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(1)
}

/// Asks the executable whether it can take over, which also shows that it runs on this machine.
fn check(program: &Path) -> Result<()> {
    let mut command = Command::new(program);
    command.args(["hook", "can-take-over", &Handover::VERSION.to_string()]).env("P2PFS_STATE", "/");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let started = Instant::now();
    while started.elapsed() < CHECK_TIMEOUT {
        if child.try_wait()?.is_some() {
            let answer = child.wait_with_output()?;
            ensure!(answer.stdout == CONFIRMATION, "it is damaged, or older than the running node ({})", answer.status);
            return Ok(());
        }
        std::thread::sleep(POLL);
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
            previous: Some(self.previous.into_raw_fd()),
            failure: None,
            listen: daemon.node.settings().listen.clone(),
            volumes: self.volumes.hand_over(),
        };
        let failure = handover.execute(self.executable.as_fd(), &daemon.node.dir);
        handover.fall_back(failure, &daemon.node.dir)
    }
}

/// Serves the mounts again, and tells the waiting command how the restart went.
pub fn finish(daemon: &'static Daemon, handover: Handover) -> Result<(Holdings, impl FnOnce())> {
    let Handover { program, locks, listener, caller, previous, failure, volumes, .. } = handover;
    previous.map(adopt).transpose()?;
    let mut outcome = match failure {
        Some(cause) => Err(anyhow::anyhow!("{program:?} could not take over, so the node runs as before: {cause}")),
        None => Ok(()),
    };
    for mount in volumes.mounts {
        let fuse = (adopt(mount.fuse)?, mount.cloned_fuse.map(adopt).transpose()?.map(crate::process::guard));
        let resumed = daemon.node.volumes.resume(mount, fuse);
        // A lost mount is the worse news.
        outcome = resumed.inspect_err(|error| tracing::error!("{error:#}")).and(outcome);
    }
    let locks = locks.into_iter().map(|lock| adopt(lock).map(File::from)).collect::<Result<_>>()?;
    let (listener, caller) = (adopt(listener)?.into(), UnixStream::from(adopt(caller)?));
    Ok((Holdings { program: program.into(), locks, listener }, move || server::conclude(caller, outcome)))
}
