//! The life of a node's process: taking the locks, starting every part, and stopping on a signal.

mod handover;
mod notify;
pub mod restart;

use std::fs::File;
use std::io::Read;
use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use p2pfs_cluster::state::{Lifetime, StateDir};
use tokio::signal::unix::{SignalKind, signal};

use self::handover::Handover;
use self::restart::Holdings;
use crate::control::protocol::BUSY;
use crate::control::server;
use crate::daemon::Daemon;
use crate::{alert, dashboard, process};

/// A node that was just killed may take a moment to let go of its lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
/// A volume's jobs block while they wait for other blocking work, so the pool must never be what runs out. Each of 256
/// volumes has six jobs, and the other users of the pool have limits of their own. Threads are made only when needed.
const MAX_BLOCKING_THREADS: usize = 4096;

/// Runs a node until it is told to stop. `handover` is the record that a restart has left for this process.
pub fn run(dir: StateDir, lifetime: Lifetime, handover: Option<RawFd>) -> Result<()> {
    let handover = handover.map(Handover::receive).transpose()?;
    if handover.is_none() {
        dir.ensure_initialised()?;
        dir.become_owner()?;
    }
    process::prepare();
    crate::log::count_repeats()?;
    let locks = if handover.is_none() { lock(&dir, lifetime)? } else { Vec::new() };
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_name("network")
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .on_thread_start(|| _ = handover::stop_signals().thread_unblock())
        .build()?;
    let _entered = runtime.enter();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    handover::stop_signals().thread_unblock()?;
    let (daemon, holdings, tell_caller) = match handover {
        None => {
            let (program, daemon) = (std::env::current_exe()?, Daemon::start(dir, lifetime, None)?);
            (daemon, Holdings { program, locks, listener: server::bind(daemon.node)? }, None)
        }
        Some(handover) => {
            let daemon = Daemon::start(dir.clone(), lifetime, Some(handover.inheritance()));
            let daemon = daemon.map_err(|error| handover.fall_back(error, &dir))?;
            // With nothing to go back to, the other mounts are better than none.
            let _ = daemon
                .node
                .volumes
                .ensure_can_serve(&handover.volumes)
                .map_err(|error| handover.fall_back(error, &dir));
            let (holdings, tell_caller) = restart::finish(daemon, handover)?;
            (daemon, holdings, Some(tell_caller))
        }
    };
    let node = daemon.node;
    let mut restarts = server::listen(daemon, holdings.listener.try_clone()?)?;
    if lifetime == Lifetime::Lasting {
        node.group.jobs.spawn("trim-memory", process::keep_lean);
        node.group.jobs.spawn("metrics", |job| dashboard::metrics::keep_serving_metrics(daemon, job));
        alert::start(daemon)?;
        notify::ready(node)?;
    }
    tell_caller.into_iter().for_each(|tell| tell());

    let (ended, mut command_ended) = tokio::sync::oneshot::channel();
    if lifetime == Lifetime::OneCommand {
        println!("ready");
        std::thread::spawn(move || ended.send(std::io::stdin().read(&mut [0])));
    }
    let mut stop = async || {
        tokio::select! {
            _ = terminate.recv() => Ending::Stop,
            _ = interrupt.recv() => Ending::Stop,
            _ = &mut command_ended => Ending::Stop,
            () = daemon.restart.notified(), if lifetime == Lifetime::Lasting => Ending::NewIdentity,
        }
    };
    let ending = loop {
        let next = async {
            tokio::select! {
                biased;
                ending = stop() => Err(ending),
                Some(caller) = restarts.recv() => Ok(caller),
            }
        };
        let caller = match runtime.block_on(next) {
            Ok(caller) => caller,
            Err(ending) => break ending,
        };
        match restart::prepare(daemon, &holdings.program, &caller) {
            Ok(prepared) => {
                // The next executable would not hear of a signal that this one has caught.
                if let Ok(ending) = runtime.block_on(tokio::time::timeout(Duration::ZERO, stop())) {
                    break ending;
                }
                tracing::error!("cannot start again: {:#}", prepared.replace_process(daemon, &holdings, &caller));
                process::exit_now(1);
            }
            Err(error) => {
                server::conclude(caller, Err(error.context("the node was not restarted, and runs as before")))
            }
        }
    };
    runtime.block_on(node.say_goodbye());
    let again = ending == Ending::NewIdentity;
    if lifetime == Lifetime::Lasting && !again {
        notify::stopping();
    }
    tracing::info!("stopping");
    daemon.alerts.stop();
    server::stop_listening(node);
    let stopped = node.stop();
    if let Err(error) = &stopped {
        tracing::error!("{error:#}");
    }
    if again {
        tracing::error!("cannot start again: {}", start_again(&holdings.program, &node.dir));
    }
    process::exit_now((again || stopped.is_err()).into())
}

#[derive(PartialEq)]
enum Ending {
    Stop,
    /// The node starts afresh, with the key that is on disk now.
    NewIdentity,
}

/// Replaces the process, which so keeps its id for systemd. It returns only if that fails.
fn start_again(program: &Path, dir: &StateDir) -> std::io::Error {
    std::process::Command::new(program).arg0("p2pfs").arg("node").arg("--state").arg(dir.path()).exec()
}

fn lock(dir: &StateDir, lifetime: Lifetime) -> Result<Vec<File>> {
    let context = || format!("cannot lock {:?}", dir.path());
    let contents = dir.contents_lock().with_context(context)?;
    if lifetime == Lifetime::OneCommand {
        return if contents.try_lock().is_ok() { Ok(vec![contents]) } else { std::process::exit(BUSY) };
    }
    let (node, started) = (dir.node_lock().with_context(context)?, Instant::now());
    while node.try_lock().is_err() {
        if started.elapsed() > LOCK_PATIENCE {
            bail!("another node is already running on {:?}; stop it, or give this one its own --state DIR", dir.path());
        }
        std::thread::sleep(LOCK_PATIENCE / 100);
    }
    contents.lock().with_context(context)?;
    Ok(vec![node, contents])
}
