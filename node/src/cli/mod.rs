//! The commands. Results go to standard output, everything else to standard error.

mod arguments;
mod automount;
mod doctor;
mod group;
mod history;
mod hook;
mod install;
mod joining;
pub mod mount;
mod phrase;
mod setup;
mod sharing;
mod show;
mod store;

use std::io::{IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use p2pfs_cluster::jobs::JobStatus;
use p2pfs_cluster::report::outcomes::CheckOutcome;
use p2pfs_cluster::report::plan::GroupPlan;
use p2pfs_cluster::report::status::Role;
use p2pfs_cluster::report::status::{Peer, Status, VolumeStatus};
use p2pfs_cluster::state::{Lifetime, StateDir};
use p2pfs_cluster::text;
use p2pfs_cluster::volumes::restore::Purpose;
use p2pfs_policy::Code;
use serde::Serialize;
use serde_json::json;

use self::arguments::{Action, Arguments, Volume};
use crate::control::client::Client;
use crate::control::protocol::{Command, MountedFile, VolumeCommand};

/// A mistake in the command line, which exits with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

fn usage(error: impl std::fmt::Display) -> anyhow::Error {
    Usage(format!("{error:#}")).into()
}

pub fn run() -> ExitCode {
    let Arguments { state, json, command } = Arguments::parse();
    match StateDir::new(state).and_then(|dir| act(command, dir, Output { json })) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            complain("p2pfs", &error);
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}

fn complain(program: &str, error: &anyhow::Error) {
    let _ = writeln!(std::io::stderr(), "{program}: {}", text::plain(format!("{error:#}")));
}

#[derive(Clone, Copy)]
struct Output {
    json: bool,
}

impl Output {
    fn print<T: Serialize>(self, result: &T, words: impl FnOnce(&T) -> String) -> Result<()> {
        let text = if self.json { text::plain_json(&serde_json::to_string_pretty(result)?) } else { words(result) };
        match if text.is_empty() { Ok(()) } else { writeln!(std::io::stdout(), "{}", text.trim_end()) } {
            // Whoever reads has seen enough.
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            written => written.context("cannot write the result"),
        }
    }

    /// Advice for a person, which a script's log can do without.
    fn hint(self, hint: &str) {
        if std::io::stderr().is_terminal() {
            eprintln!("{hint}");
        }
    }
}

fn act(action: Action, dir: StateDir, out: Output) -> Result<()> {
    let node = || Client::running(&dir);
    match action {
        Action::Init(init) => setup::init(&dir, init, out),
        Action::Config(config) => setup::config(&dir, config, out),
        Action::Node { for_one_command, detach, handover } => run_node(dir, for_one_command, detach, handover),
        Action::Restart => {
            let node = node()?;
            node.call::<()>(Command::CanRestart)
                .context("a node that is too old to restart must be stopped and started")?;
            node.call::<()>(Command::Restart)?;
            out.print(&json!({ "restarted": true }), |_| "The node has restarted.".into())
        }
        Action::Invite { expires, uses } => joining::invite(expires, uses, &dir, out),
        Action::Join { ticket } => joining::join(ticket.concat(), &dir, out),
        Action::Peers { action: Some(action) } => group::peers(action, &dir, out),
        Action::Leave(how) => group::leave(how, &dir, out),
        Action::Identity(action) => group::identity(action, &dir, out),
        Action::Peers { action: None } => {
            out.print(&node()?.call::<Vec<Peer>>(Command::Peers)?, |peers| show::peers(peers))
        }
        Action::Volume(action) => volume(action, &dir, out),
        Action::Mount { name, dir: at, options } => mount::run_as_command(dir, &name, at, &options),
        Action::Conflicts { name } => sharing::conflicts(&name, &node()?, out),
        Action::Changes { name } => sharing::changes(&name, &dir, out),
        Action::Sync { name, timeout, pull: true } => {
            let command = Command::Volume { name, command: VolumeCommand::Pull(timeout) };
            out.print(&node()?.call(command)?, |volume: &VolumeStatus| match volume.role {
                Role::Follower | Role::Reader => format!("{} is up to date.", volume.name),
                _ => format!("{} is up to date, and safe on peers.", volume.name),
            })
        }
        Action::Sync { name, timeout, pull: false } => out
            .print(&node()?.call(Command::Sync { name, timeout })?, |volume: &VolumeStatus| {
                format!("{} is safe on peers.", volume.name)
            }),
        Action::Status { check } => {
            let status = node()?.call::<Status>(Command::Status)?.concluded();
            out.print(&status, show::status)?;
            ensure!(status.safe || !check, "{}", status.headline);
            Ok(())
        }
        Action::Jobs => out.print(&node()?.call::<Vec<JobStatus>>(Command::Jobs)?, |jobs| show::jobs(jobs)),
        Action::Automount(wanted) => automount::run(wanted, &dir, out),
        Action::Install(flags) => install::install(flags, dir, out),
        Action::Uninstall => install::uninstall(dir, out),
        Action::Hook(hook) => hook::run(hook, &dir),
        Action::Doctor => doctor::run(&dir, out),
        Action::Dashboard { port } => {
            crate::dashboard::serve(dir, port, |url| out.print(&json!({ "url": url }), |_| url.into()))
        }
        Action::Store(action) => store::run(action, &dir, out),
        Action::Health { path, chunks } => {
            out.print(&node()?.call(Command::Health { place: place(&path)?, chunks })?, show::health)
        }
        Action::Local { path } => out.print(&node()?.call(Command::Local(place(&path)?))?, show::local),
        Action::Evict { path } => out.print(&node()?.call(Command::Evict(place(&path)?))?, show::evicted),
        Action::Pin { path } => {
            node()?.call::<()>(Command::Pin(place(&path)?))?;
            out.print(&json!({ "pinned": true }), |_| format!("{path:?} is on this machine, and stays."))
        }
        Action::Unpin { path } => {
            let pins: usize = node()?.call(Command::Unpin(place(&path)?))?;
            out.print(&json!({ "unpinned": pins }), |_| match pins {
                0 => format!("Nothing at or under {path:?} has a pin. One on a directory above would still hold."),
                pins => format!("Removed {}.", text::count(pins, "pin")),
            })
        }
        Action::Check { name, read_data } => {
            let outcome: CheckOutcome = node()?.call(Command::Check { name, read_data })?;
            out.print(&outcome, show::check)?;
            match outcome.unreadable_count {
                0 => Ok(()),
                count => {
                    bail!("{} cannot be read; bring peers back, or copy them in again", text::count(count, "file"))
                }
            }
        }
        Action::Snapshot(action) => history::snapshot(action, &dir, out),
        Action::Gc { name } => history::collect(&name, &dir, out),
        Action::Plan(plan) if plan.is_about_group() => {
            let command = plan.loss_target().map_or(Command::Plan, |loss_target| Command::PlanFor { loss_target });
            out.print(&node()?.call(command)?, GroupPlan::in_words)
        }
        Action::Plan(plan) => simulated(plan.run(), out),
        Action::Simulate(simulation) => simulated(simulation.run(), out),
    }
}

fn simulated(report: Result<p2pfs_sim::Report, p2pfs_sim::Error>, out: Output) -> Result<()> {
    let report = report.map_err(|error| if error.is_usage() { usage(error) } else { anyhow::anyhow!("{error}") })?;
    out.print(&report, ToString::to_string)
}

fn run_node(dir: StateDir, for_one_command: bool, detach: bool, handover: Option<i32>) -> Result<()> {
    if detach {
        nix::unistd::setsid().context("cannot leave the terminal's session")?;
        let inherited = p2pfs_cluster::state::entries::<i32>(Path::new("/proc/self/fd")).unwrap_or_default();
        for (fd, _) in inherited.into_iter().filter(|(fd, _)| *fd > 2) {
            // One of them was the listing's own, and is closed already.
            let _ = nix::unistd::close(fd);
        }
    }
    crate::log::start();
    crate::run::run(dir, if for_one_command { Lifetime::OneCommand } else { Lifetime::Lasting }, handover)
}

fn volume(action: Volume, dir: &StateDir, out: Output) -> Result<()> {
    match action {
        Volume::Create { name, data, fragments } => {
            let code = data.zip(fragments).map(|(data, fragments)| Code { data, fragments });
            if code.is_some_and(|code| code.fragments < code.data) {
                return Err(usage("--fragments must be at least --data, since any --data of them rebuild a pack"));
            }
            let node = Client::running_or_own(dir)?;
            let peers: Vec<Peer> = node.call(Command::Peers)?;
            let phrase = node.call(Command::Create { name: name.clone(), code })?;
            for warning in code.map(|code| show::code_warnings(code, &peers)).unwrap_or_default() {
                eprintln!("Warning: {warning}");
            }
            phrase::print(&name, phrase, out)
        }
        Volume::Phrase { name, verify: true } => phrase::verify(&name, &Client::running_or_own(dir)?, out),
        Volume::Phrase { name, verify: false } => {
            phrase::print(&name, Client::running_or_own(dir)?.call(Command::Phrase { name: name.clone() })?, out)
        }
        Volume::Restore { name, accept_older } => fetch(name, Purpose::Restore { accept_older }, dir, out),
        Volume::Rebuild { name, accept_older } => fetch(name, Purpose::Rebuild { accept_older }, dir, out),
        Volume::Follow { name } => fetch(name, Purpose::Follow, dir, out),
        Volume::Delete { name, yes } => history::delete(&name, yes, dir, out),
        Volume::Sharing(action) => sharing::run(action, dir, out),
        Volume::List => {
            let Status { volumes, .. } = Client::running_or_own(dir)?.call(Command::Status)?;
            out.print(&volumes, |volumes| show::volumes(volumes))
        }
    }
}

fn fetch(name: String, purpose: Purpose, dir: &StateDir, out: Output) -> Result<()> {
    dir.ensure_initialised()?;
    let phrase = match purpose {
        Purpose::Rebuild { .. } => None,
        _ => Some(phrase::read()?.phrase().to_string()),
    };
    let command = Command::Volume { name: name.clone(), command: VolumeCommand::Fetch { phrase, purpose } };
    let node = Client::running_or_own(dir)?;
    out.print(&node.call(command)?, show::restored)?;
    mount::advise_on_owners(&node, &name);
    Ok(())
}

/// Looks at a disk that may have stopped answering, and gives `None` if it has.
fn briefly<T: Send + 'static>(look: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    p2pfs_fs::disk_watch::within(std::time::Duration::from_secs(2), look)
}

fn place(path: &Path) -> Result<MountedFile> {
    let file = path.metadata().with_context(|| format!("cannot use {path:?}"))?;
    Ok(MountedFile { device: file.dev(), inode: file.ino() })
}
