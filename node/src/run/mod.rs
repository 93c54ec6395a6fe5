//! The life of a node's process: taking the locks, starting every part, and stopping on a signal.

mod notify;

use std::convert::identity;
use std::fs::File;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use p2pfs_cluster::state::{Lifetime, StateDir};
use tokio::signal::unix::{SignalKind, signal};

use crate::control::protocol::BUSY;
use crate::daemon::Daemon;
use crate::{alert, control, dashboard, process};

/// A node that was just killed may take a moment to let go of its lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const MAX_BLOCKING_THREADS: usize = 64;

/// Runs a node until it is told to stop.
pub fn run(dir: StateDir, lifetime: Lifetime) -> Result<()> {
    dir.ensure_initialised()?;
    dir.become_owner()?;
    process::prepare();
    let _locks = lock(&dir, lifetime)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_name("network")
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .build()?;
    let _entered = runtime.enter();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let daemon = Daemon::start(dir, lifetime)?;
    let node = daemon.node;
    control::server::listen(daemon)?;
    if lifetime == Lifetime::Lasting {
        node.group.jobs.spawn("trim-memory", process::keep_lean);
        node.group.jobs.spawn("metrics", |job| dashboard::metrics::keep_serving_metrics(daemon, job));
        alert::start(daemon)?;
        notify::ready(node)?;
    }

    let (ended, command_ended) = tokio::sync::oneshot::channel();
    if lifetime == Lifetime::OneCommand {
        println!("ready");
        std::thread::spawn(move || ended.send(std::io::stdin().read(&mut [0])));
    }
    let again = runtime.block_on(async {
        let again = tokio::select! {
            _ = terminate.recv() => false,
            _ = interrupt.recv() => false,
            _ = command_ended => false,
            () = daemon.restart.notified(), if lifetime == Lifetime::Lasting => true,
        };
        node.say_goodbye().await;
        again
    });
    if lifetime == Lifetime::Lasting && !again {
        notify::stopping();
    }
    tracing::info!("stopping");
    daemon.alerts.stop();
    control::server::stop_listening(node);
    let stopped = node.stop();
    if let Err(error) = &stopped {
        tracing::error!("{error:#}");
    }
    if again {
        tracing::error!("cannot start again: {}", start_again(&node.dir));
    }
    process::exit_now((again || stopped.is_err()).into())
}

/// Replaces the process, which so keeps its id for systemd. It returns only if that fails.
fn start_again(dir: &StateDir) -> std::io::Error {
    std::env::current_exe().map_or_else(identity, |program| {
        std::process::Command::new(program).arg0("p2pfs").arg("node").arg("--state").arg(dir.path()).exec()
    })
}

fn lock(dir: &StateDir, lifetime: Lifetime) -> Result<(Option<File>, File)> {
    let context = || format!("cannot lock {:?}", dir.path());
    let contents = dir.contents_lock().with_context(context)?;
    if lifetime == Lifetime::OneCommand {
        return if contents.try_lock().is_ok() { Ok((None, contents)) } else { std::process::exit(BUSY) };
    }
    let (node, started) = (dir.node_lock().with_context(context)?, Instant::now());
    while node.try_lock().is_err() {
        if started.elapsed() > LOCK_PATIENCE {
            bail!("another node is already running on {:?}; stop it, or give this one its own --state DIR", dir.path());
        }
        std::thread::sleep(LOCK_PATIENCE / 100);
    }
    contents.lock().with_context(context)?;
    Ok((Some(node), contents))
}
