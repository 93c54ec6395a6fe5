//! `snapshot`, `gc` and `volume delete`.

use std::io::{BufRead, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Subcommand;
use p2pfs_cluster::report::outcomes::{Collected, Deleted, Difference, RollbackReport, ScheduleReport, SnapshotReport};
use p2pfs_cluster::report::status::{Role, Status};
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::text::{count, names, plain, size};
use p2pfs_cluster::volumes::arrival::check_name;
use p2pfs_fs::{Change, SnapshotKind};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::Output;
use super::show::table;
use crate::control::client::Client;
use crate::control::protocol::{Command, VolumeCommand};

#[derive(Subcommand)]
pub enum Snapshot {
    /// Keep the volume as it is now, under .snapshots/SNAP at its root
    Create {
        name: String,
        /// What to call it [default: the time]
        #[arg(value_name = "SNAP", value_parser = check_name)]
        snapshot: Option<String>,
    },
    /// List a volume's snapshots, oldest first, with the space that deleting each would free
    List { name: String },
    /// Delete a snapshot, so that the space which only it needs comes back
    Delete {
        name: String,
        #[arg(value_name = "SNAP")]
        snapshot: String,
    },
    /// List the paths that differ between two snapshots, or between one and the present
    Diff {
        name: String,
        /// The earlier snapshot
        #[arg(value_name = "A")]
        old: String,
        /// The later snapshot [default: the present]
        #[arg(value_name = "B")]
        new: Option<String>,
    },
    /// Make the volume, or one path in it, as it was in a snapshot, after taking a snapshot of the present
    Rollback {
        name: String,
        #[arg(value_name = "SNAP")]
        snapshot: String,
        /// From the volume's root, in full under its mount point, or from ./ within the mount [default: the whole volume]
        path: Option<PathBuf>,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Show or set which automatic snapshots one volume keeps
    Schedule {
        name: String,
        /// Such as 24h,7d,4w; none; or default, to follow the setting snapshots.keep again
        #[arg(value_parser = check_schedule)]
        schedule: Option<String>,
    },
}

fn check_schedule(text: &str) -> Result<String, String> {
    if text == "default" {
        Ok(text.into())
    } else {
        text.parse::<p2pfs_policy::Retention>().map(|keep| keep.to_string())
    }
}

pub(super) fn call<T: DeserializeOwned>(node: &Client, name: &str, command: VolumeCommand) -> Result<T> {
    node.call(Command::Volume { name: name.into(), command })
}

pub fn snapshot(action: Snapshot, dir: &StateDir, out: Output) -> Result<()> {
    let node = Client::running_or_own(dir)?;
    match action {
        Snapshot::Create { name, snapshot } => {
            let made: SnapshotReport = call(&node, &name, VolumeCommand::CreateSnapshot(snapshot))?;
            out.print(&made, |made| plain(&made.name))?;
            out.hint(&format!(
                "Read it under .snapshots at the mount's root. `p2pfs sync {name}` waits until peers have it."
            ));
            Ok(())
        }
        Snapshot::List { name } => {
            out.print(&call::<Vec<SnapshotReport>>(&node, &name, VolumeCommand::ListSnapshots)?, |all| {
                let row = |snapshot: &SnapshotReport| {
                    let unique = snapshot.unique_bytes.map_or("-".into(), size);
                    [snapshot.name.clone(), snapshot.time.clone(), word(snapshot.kind).into(), unique]
                };
                match all.is_empty() {
                    true => plain(format!("{name} has no snapshots. Take one with `p2pfs snapshot create {name}`.")),
                    false => table(["SNAPSHOT", "TIME", "KIND", "UNIQUE"], all.iter().map(row)),
                }
            })
        }
        Snapshot::Delete { name, snapshot } => {
            call::<()>(&node, &name, VolumeCommand::DeleteSnapshot(snapshot.clone()))?;
            out.print(&json!({ "deleted": snapshot }), |_| plain(format!("Deleted {snapshot}.")))
        }
        Snapshot::Diff { name, old, new } => {
            let differences: Vec<Difference> = call(&node, &name, VolumeCommand::Diff { old, new })?;
            if differences.is_empty() {
                out.hint("Nothing differs.");
            }
            out.print(&differences, |all| all.iter().map(difference).collect())
        }
        Snapshot::Rollback { name, snapshot, path, yes } => {
            let done = roll_back(&node, &name, &snapshot, &path.unwrap_or_default(), yes)?;
            out.print(&done, |done| {
                let (what, before) = (subject(&name, &done.path), plain(&done.before));
                format!(
                    "Rolled back {what} to {}, which changed {}.\nThe state before that is in the snapshot {before}, \
                     which stays until you delete it.",
                    plain(&done.snapshot),
                    count(done.changed_files, "file")
                )
            })
        }
        Snapshot::Schedule { name, schedule } => out
            .print(&call(&node, &name, VolumeCommand::Schedule(schedule))?, |report: &ScheduleReport| {
                plain(report.schedule.as_deref().unwrap_or("none"))
            }),
    }
}

pub(super) fn difference(difference: &Difference) -> String {
    let word = match difference.change {
        Change::Added => "added",
        Change::Removed => "removed",
        Change::Modified => "modified",
    };
    format!("{word:8}  {}\n", plain(&difference.path))
}

/// What a rollback is about, in words.
fn subject(volume: &str, path: impl AsRef<[u8]>) -> String {
    match path.as_ref() {
        b"" | b"/" => format!("all of {}", plain(volume)),
        path => format!("{} in {}", plain(path), plain(volume)),
    }
}

fn roll_back(node: &Client, name: &str, snapshot: &str, path: &Path, yes: bool) -> Result<RollbackReport> {
    let volume = node.call::<Status>(Command::Status)?.volumes.into_iter().find(|volume| volume.name == name);
    let mount = volume.and_then(|volume| volume.mounted_at).map(PathBuf::from);
    // Within the mount, whoever writes `.` means the current directory and not the whole volume.
    let absolute = if path.starts_with(".") { std::path::absolute(path)? } else { path.into() };
    let path = mount.as_ref().and_then(|mount| absolute.strip_prefix(mount).ok()).unwrap_or(path);
    let path = path.as_os_str().as_bytes();
    let command = |dry_run| VolumeCommand::Rollback { snapshot: snapshot.into(), path: path.into(), dry_run };
    if !yes {
        call::<()>(node, name, command(true))?;
        let (what, snapshot) = (subject(name, path), plain(snapshot));
        let question = format!("This makes {what} as it was in {snapshot}. The present is kept as a snapshot first.");
        ensure!(agrees(&question), "nothing was changed; --yes skips the question");
    }
    // Pages that programs have changed through a mapping belong to the present, and must not land on the result.
    if let Some(Ok(root)) = mount.as_ref().map(std::fs::File::open) {
        let _ = nix::unistd::syncfs(&root);
    }
    let done = call(node, name, command(false))?;
    mount.inspect(|mount| refresh_open_files(mount));
    Ok(done)
}

/// The kernel keeps an open file's old size, even after it was told to forget that, until somebody asks for the file's
/// attributes. So this asks for those of each file under `mount` that a visible process has open.
fn refresh_open_files(mount: &Path) {
    let list = |dir: PathBuf| std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    for descriptor in list("/proc".into()).flat_map(|process| list(process.join("fd"))) {
        if descriptor.read_link().is_ok_and(|file| file.starts_with(mount)) {
            let _ = descriptor.metadata();
        }
    }
}

/// Says what is about to happen, and reads whether to go on.
fn agrees(warning: &str) -> bool {
    eprint!("{warning}\nType yes to go on: ");
    let mut answer = String::new();
    let _ = std::io::stdin().lock().take(256).read_line(&mut answer);
    matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}

fn word(kind: SnapshotKind) -> &'static str {
    match kind {
        SnapshotKind::Named => "named",
        SnapshotKind::Automatic => "automatic",
        SnapshotKind::Restored => "restored",
        SnapshotKind::Fork => "fork",
    }
}

pub fn collect(name: &str, dir: &StateDir, out: Output) -> Result<()> {
    out.print(&call(&Client::running(dir)?, name, VolumeCommand::Collect)?, |done: &Collected| {
        let mut text = format!(
            "The peers freed {}, in {}. {} was copied into new packs.",
            size(done.freed_bytes),
            count(done.collected_packs, "pack"),
            size(done.copied_bytes)
        );
        if done.withheld_bytes > 0 {
            text += &format!(
                "\n{} stays, since an earlier owner's unsent changes may need it. Once that machine is back, delete \
                 any restored-… or healed-… snapshot; if it is gone for good, also run `p2pfs peers remove` on it.",
                size(done.withheld_bytes)
            );
        }
        text
    })
}

pub fn delete(name: &str, yes: bool, dir: &StateDir, out: Output) -> Result<()> {
    let node = Client::running_or_own(dir)?;
    let volume = node.call::<Status>(Command::Status)?.volumes.into_iter().find(|volume| volume.name == name);
    if let Some(volume) = volume.filter(|_| !yes) {
        let what = match volume.role {
            Role::Owner => "and all its snapshots, here, on every peer and for all who share it, for good".into(),
            _ => format!("from this machine only ({})", plain(&volume.advice)),
        };
        let warning = format!("This deletes {} {what}.", plain(name));
        ensure!(agrees(&warning), "nothing was deleted; --yes skips the question");
    }
    out.print(&call(&node, name, VolumeCommand::Delete)?, |deleted: &Deleted| {
        let name = plain(&deleted.name);
        match &deleted.waiting_for[..] {
            _ if !deleted.on_peers => format!("Removed {name} from this machine. Nothing was deleted on the peers."),
            [] => format!("Deleted {name}, here and on the peers."),
            waiting => format!(
                "Deleted {name} here. The peers delete it once this node has heard from {}.",
                names(waiting.iter().map(plain))
            ),
        }
    })
}
