//! The command's end of the control socket, and starting a node where none runs.

use std::fs::File;
use std::io::Seek;
use std::io::{BufRead, BufReader, Read, SeekFrom};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use p2pfs_cluster::state::{Lifetime, StateDir};
use p2pfs_cluster::text;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::progress_bar::Bar;
use super::protocol::{Answer, BUSY, Command, Envelope, MAX_COMMAND, VERSION};
use crate::service;
use crate::service::Manager;

/// A node opens all its volumes before it answers.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(10);
/// A node that the mount helper starts begins a new log if the old one is longer.
const MAX_LOG: u64 = 16 << 20;

pub struct Client {
    dir: StateDir,
    /// A node that was started for this command, and stops when its input closes.
    own_node: Option<Child>,
}

impl Client {
    /// For the running node, if there is one. It waits for one that is starting.
    pub fn if_running(dir: &StateDir) -> Result<Option<Self>> {
        let started = Instant::now();
        while connect(dir, Lifetime::Lasting).is_err() {
            // A node that answers is reached without a look at its disk, which may be what is wrong.
            dir.ensure_initialised()?;
            if !dir.has_node() {
                return Ok(None);
            }
            if started.elapsed() > START_TIMEOUT {
                bail!("the node on {:?} is running but does not answer; see its log", dir.path());
            }
            std::thread::sleep(POLL);
        }
        Ok(Some(Self { dir: dir.clone(), own_node: None }))
    }

    pub fn running(dir: &StateDir) -> Result<Self> {
        Self::if_running(dir)?
            .with_context(|| format!("no node is running; start one with `{}`", service::how_to_start(dir)))
    }

    /// For the running node, or else for one that runs as long as this client lives.
    pub fn running_or_own(dir: &StateDir) -> Result<Self> {
        let started = Instant::now();
        loop {
            if let Some(client) = Self::if_running(dir)? {
                return Ok(client);
            }
            let mut node = node_command(dir)?;
            node.arg("--for-one-command").env("P2PFS_LOG", "off");
            let mut child = node.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
            if child.stdout.as_mut().is_some_and(|ready| ready.read_exact(&mut [0]).is_ok()) {
                return Ok(Self { dir: dir.clone(), own_node: Some(child) });
            }
            let output = child.wait_with_output()?;
            if output.status.code() != Some(BUSY) {
                return Err(last_words(&output.stderr));
            }
            if started.elapsed() > START_TIMEOUT {
                bail!("another command is using {:?}; try again when it has finished", dir.path());
            }
            std::thread::sleep(POLL * 10);
        }
    }

    /// For the running node, or else for the directory's service, or for a node that outlives this process.
    pub fn running_or_started(dir: &StateDir) -> Result<Self> {
        if let Some(client) = Self::if_running(dir)? {
            return Ok(client);
        }
        if let Some(manager) = Manager::of(dir) {
            manager.start()?;
            return Self::running(dir);
        }
        let mut log = open_log(dir).with_context(|| format!("cannot write {:?}", dir.log()))?;
        let start = log.seek(SeekFrom::End(0))?;
        // It holds none of our descriptors, or whoever reads mount's output would wait for ever.
        let mut child = node_command(dir)?
            .arg("--detach")
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log.try_clone()?)
            .spawn()?;
        loop {
            let ended = child.try_wait()?.is_some();
            match Self::if_running(dir)? {
                Some(client) => return Ok(client),
                None if ended => {
                    let mut words = Vec::new();
                    log.seek(SeekFrom::Start(start)).and_then(|_| log.read_to_end(&mut words))?;
                    return Err(last_words(&words).context("cannot start a node"));
                }
                None => std::thread::sleep(POLL),
            }
        }
    }

    pub fn call<T: DeserializeOwned>(&self, command: Command) -> Result<T> {
        self.call_with(command, &[])
    }

    /// A command that a restart of the node cuts short is sent again.
    pub fn call_with<T: DeserializeOwned>(&self, command: Command, descriptors: &[BorrowedFd<'_>]) -> Result<T> {
        let lifetime = if self.own_node.is_some() { Lifetime::OneCommand } else { Lifetime::Lasting };
        let mut stream = connect(&self.dir, lifetime).context("cannot reach the node")?;
        let repeatable = command.is_repeatable();
        let ended = match command {
            Command::Restart => "the node ended during the restart; install p2pfs again if it is damaged, and start it",
            _ => "the node stopped before it had finished; start it, and try again",
        };
        let mut line = Zeroizing::new(serde_json::to_vec(&Envelope { version: VERSION, command })?);
        line.push(b'\n');
        anyhow::ensure!(line.len() <= MAX_COMMAND, "that is too long");
        loop {
            p2pfs_mount_helper::send_with_descriptors(&stream, &line, descriptors).context("cannot reach the node")?;
            if let Some(outcome) = read_outcome(stream)? {
                return Ok(outcome);
            }
            let again = repeatable.then(|| connect(&self.dir, lifetime).ok()).flatten();
            stream = again.context(ended)?;
        }
    }
}

/// Shows the progress of a command, and returns its outcome unless the connection ends first.
fn read_outcome<T: DeserializeOwned>(stream: UnixStream) -> Result<Option<T>> {
    let mut bar = Bar::default();
    for line in BufReader::new(stream).lines().map_while(Result::ok) {
        let unreadable = "the node's answer cannot be read; if p2pfs was upgraded, restart the node";
        match serde_json::from_str(&Zeroizing::new(line)).context(unreadable)? {
            Answer::Progress { label, done, total, bytes } => bar.show(label, done, total, bytes),
            Answer::Note(note) => {
                bar = Bar::default();
                eprintln!("{}", text::plain(note));
            }
            Answer::Done(outcome) => return serde_json::from_value(outcome).map(Some).context(unreadable),
            Answer::Failed(cause) => bail!(cause),
        }
    }
    Ok(None)
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Some(mut node) = self.own_node.take() {
            drop(node.stdin.take());
            let _ = node.wait();
        }
    }
}

fn connect(dir: &StateDir, lifetime: Lifetime) -> std::io::Result<UnixStream> {
    UnixStream::connect(&dir.socket(lifetime)?.path)
}

fn node_command(dir: &StateDir) -> Result<process::Command> {
    let mut command = process::Command::new(std::env::current_exe()?);
    command.arg0("p2pfs").arg("node").arg("--state").arg(dir.path()).current_dir("/");
    Ok(command)
}

/// Root may be doing this in another user's directory, so it follows no link and hands the file over.
fn open_log(dir: &StateDir) -> std::io::Result<File> {
    if dir.log().symlink_metadata().is_ok_and(|log| log.len() > MAX_LOG || log.nlink() > 1) {
        std::fs::rename(dir.log(), dir.log().with_added_extension("old"))?;
    }
    let log = File::options()
        .read(true)
        .append(true)
        .create(true)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW)
        .open(dir.log())?;
    let owner = dir.path().metadata()?;
    if nix::unistd::geteuid().is_root() {
        std::os::unix::fs::fchown(&log, Some(owner.uid()), Some(owner.gid()))?;
    }
    Ok(log)
}

fn last_words(output: &[u8]) -> anyhow::Error {
    let output = String::from_utf8_lossy(output);
    anyhow!("{}", output.lines().last().unwrap_or("it ended without a word").trim_start_matches("p2pfs: "))
}
