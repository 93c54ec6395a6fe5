//! The node's end of the control socket. Each connection has a thread, so commands may block.

use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{UnixCredentials, getsockopt};
use nix::unistd::geteuid;
use p2pfs_cluster::node::Node;
use p2pfs_cluster::progress::Reporter;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::{RwLockReadGuard, Semaphore, mpsc};
use zeroize::Zeroizing;

use super::execute::Execution;
use super::protocol::{Answer, Command, Envelope, MAX_COMMAND, VERSION};
use crate::daemon::Daemon;

static CONNECTIONS: Semaphore = Semaphore::const_new(128);
const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// The connection of a command that waits, and when it was last told of progress.
struct Caller(Mutex<(UnixStream, Instant)>);

impl Caller {
    fn new(stream: UnixStream) -> Self {
        Self(Mutex::new((stream, Instant::now())))
    }

    fn conclude(&self, outcome: Result<Value>) {
        // Nobody is left to tell if this fails.
        let _ = self.send(&outcome.map_or_else(|error| Answer::Failed(format!("{error:#}")), Answer::Done));
    }

    fn send(&self, answer: &Answer) -> Result<()> {
        let mut line = Zeroizing::new(serde_json::to_vec(answer)?);
        line.push(b'\n');
        self.0.lock().0.write_all(&line).context("the command was interrupted")
    }

    fn tick(&self, label: &str, done: u64, total: u64, bytes: bool) -> Result<()> {
        if self.0.lock().1.elapsed() < PROGRESS_EVERY {
            return Ok(());
        }
        // The time moves on only after a success, so that every call fails once one has.
        self.send(&Answer::Progress { label: label.into(), done, total, bytes })?;
        self.0.lock().1 = Instant::now();
        Ok(())
    }
}

impl Reporter for Caller {
    fn progress(&self, label: &str, done_bytes: u64, total_bytes: u64) -> Result<()> {
        self.tick(label, done_bytes, total_bytes, true)
    }

    fn count(&self, label: &str, done: u64, total: u64) -> Result<()> {
        self.tick(label, done, total, false)
    }

    fn note(&self, text: &str) -> Result<()> {
        self.send(&Answer::Note(text.into()))
    }
}

pub fn bind(node: &Node) -> Result<UnixListener> {
    let socket = node.dir.socket(node.lifetime)?;
    // This process has the lock, so whatever is there was left by a node that is gone.
    let _ = std::fs::remove_file(&socket.path);
    UnixListener::bind(&socket.path).with_context(|| format!("cannot make a socket in {:?}", node.dir.path()))
}

/// Serves commands. Only the process can restart itself, so the connections that ask for that are passed on.
pub fn listen(daemon: &'static Daemon, listener: UnixListener) -> Result<mpsc::Receiver<UnixStream>> {
    let (runtime, (restarts, requested)) = (&daemon.node.group.runtime, mpsc::channel(1));
    thread::Builder::new().name("control".into()).spawn(move || {
        while let Ok(permit) = runtime.block_on(CONNECTIONS.acquire()) {
            // A connection that has not been accepted is still there for the next executable.
            while poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE) == Err(Errno::EINTR)
            {
            }
            let (no_restart, restarts) = (daemon.commands.blocking_read(), restarts.clone());
            let started = listener.accept().and_then(|(stream, _)| {
                thread::Builder::new().name("command".into()).spawn(move || {
                    let _entered = runtime.enter();
                    serve(daemon, stream, no_restart, &restarts);
                    drop(permit);
                })
            });
            if let Err(error) = started {
                tracing::warn!("cannot take a command: {error}");
                thread::sleep(Duration::from_secs(1));
            }
        }
    })?;
    Ok(requested)
}

pub fn stop_listening(node: &Node) {
    let _ = node.dir.socket(node.lifetime).and_then(|socket| std::fs::remove_file(&socket.path));
}

fn serve(
    daemon: &'static Daemon,
    stream: UnixStream,
    no_restart: RwLockReadGuard<'static, ()>,
    restarts: &mpsc::Sender<UnixStream>,
) {
    let received = receive(&stream);
    if let Ok((Command::Restart, ..)) = received {
        drop(no_restart);
        return drop(restarts.blocking_send(stream));
    }
    let _no_restart =
        Some(no_restart).filter(|_| !received.as_ref().is_ok_and(|(command, ..)| command.is_repeatable()));
    let reporter = Caller::new(stream);
    let execution = Execution { daemon, reporter: &reporter };
    reporter.conclude(received.and_then(|(command, caller, descriptors)| execution.obey(command, caller, descriptors)));
}

/// Answers a connection that asked for a restart.
pub fn conclude(stream: UnixStream, outcome: Result<()>) {
    Caller::new(stream).conclude(outcome.map(|()| Value::Null));
}

fn receive(stream: &UnixStream) -> Result<(Command, UnixCredentials, Vec<OwnedFd>)> {
    stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let caller = getsockopt(stream, PeerCredentials)?;
    ensure!([0, geteuid().as_raw()].contains(&caller.uid()), "only root and the node's own user may command it");
    let (mut line, mut len, mut descriptors) = (Zeroizing::new(vec![0; MAX_COMMAND]), 0, Vec::new());
    while !line[..len].ends_with(b"\n") {
        let (read, passed) = p2pfs_mount_helper::receive_with_descriptors(stream, &mut line[len..])?;
        ensure!(read > 0, "the command is incomplete or too long");
        (len, descriptors) = (len + read, if descriptors.is_empty() { passed } else { descriptors });
    }
    let Envelope { version, command } = serde_json::from_slice::<Envelope<Value>>(&line[..len])?;
    let command = serde_json::from_value(command).ok().filter(|_| version <= VERSION);
    let newer = || {
        format!("the running node (control version {VERSION}) is older than this command; stop it, and start it again")
    };
    Ok((command.with_context(newer)?, caller, descriptors))
}
