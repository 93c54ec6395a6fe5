//! `snapshot`, `gc` and `volume delete`.

use std::io::{BufRead, Read};

use anyhow::{Result, ensure};
use clap::Subcommand;
use p2pfs_fs::SnapshotKind;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::Output;
use super::show::table;
use crate::control::client::Client;
use crate::control::history::{Collected, Deleted, SnapshotReport, VolumeCommand};
use crate::control::protocol::{Command, Role, Status};
use crate::owner::check_name;
use crate::state::StateDir;
use crate::text::{count, names, plain, size};

#[derive(Subcommand)]
pub enum Snapshot {
    /// Keep the volume as it is now, under .snapshots/SNAP at its root
    Create {
        name: String,
        /// What to call it [default: the time]
        #[arg(value_name = "SNAP", value_parser = check_name)]
        snapshot: Option<String>,
    },
    /// List a volume's snapshots, oldest first
    List { name: String },
    /// Delete a snapshot, so that the space which only it needs comes back
    Delete {
        name: String,
        #[arg(value_name = "SNAP")]
        snapshot: String,
    },
}

fn call<T: DeserializeOwned>(node: &Client, name: &str, command: VolumeCommand) -> Result<T> {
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
                    [snapshot.name.clone(), snapshot.time.clone(), word(snapshot.kind).into()]
                };
                match all.is_empty() {
                    true => plain(format!("{name} has no snapshots. Take one with `p2pfs snapshot create {name}`.")),
                    false => table(["SNAPSHOT", "TIME", "KIND"], all.iter().map(row)),
                }
            })
        }
        Snapshot::Delete { name, snapshot } => {
            call::<()>(&node, &name, VolumeCommand::DeleteSnapshot(snapshot.clone()))?;
            out.print(&json!({ "deleted": snapshot }), |_| plain(format!("Deleted {snapshot}.")))
        }
    }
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
            "Peers let go of {}, in {}. {} was copied into new packs.",
            size(done.freed_bytes),
            count(done.collected_packs, "pack"),
            size(done.copied_bytes)
        );
        if done.withheld_bytes > 0 {
            text += &format!(
                "\n{} stays, since an earlier owner's unsent changes may need it. If there is a restored-… snapshot, \
                 delete it once that machine is back or gone for good.",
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
            Role::Owner => "and all its snapshots, here and on every peer, for good".into(),
            _ => format!("from this machine only ({})", plain(&volume.advice)),
        };
        eprint!("This deletes {} {what}.\nType yes to go on: ", plain(name));
        let mut answer = String::new();
        let _ = std::io::stdin().lock().take(256).read_line(&mut answer);
        ensure!(
            matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"),
            "nothing was deleted; --yes skips the question"
        );
    }
    out.print(&call(&node, name, VolumeCommand::Delete)?, |deleted: &Deleted| {
        let name = plain(&deleted.name);
        match &deleted.waiting_for[..] {
            _ if !deleted.on_peers => format!("Removed {name} from this machine. The peers keep it, for its owner."),
            [] => format!("Deleted {name}, here and on the peers."),
            waiting => format!(
                "Deleted {name} here. The peers let go once this node has heard from {}.",
                names(waiting.iter().map(plain))
            ),
        }
    })
}
