//! `peers remove`, `leave` and `identity`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use p2pfs_cluster::group::departure::{Leaving, Left, Removed};
use p2pfs_cluster::report::status::Status;
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::text::{count, names, plain, size};
use serde_json::json;

use super::Output;
use crate::control::client::Client;
use crate::control::protocol::{Command, GroupCommand};

const RESTART_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Subcommand)]
pub enum Peers {
    /// Put a peer out of the group. What it holds is replaced, and a new ticket lets it back in
    Remove {
        /// Its name, or the start of its id
        name: String,
    },
}

#[derive(Args)]
pub struct Leave {
    /// Do not wait until the fragments are handed on. Peers replace them, and can fetch them while this node runs
    #[arg(long)]
    force: bool,
    /// Leave although this node owns volumes. It can then read only what it has cached of them
    #[arg(long)]
    despite_volumes: bool,
    /// Stop waiting after this long. The handing on continues
    #[arg(long, value_name = "TIME", value_parser = p2pfs_sim::parse_duration)]
    timeout: Option<Duration>,
    /// Stay after all, and take fragments again
    #[arg(long, conflicts_with_all = ["force", "despite_volumes", "timeout"])]
    cancel: bool,
}

#[derive(Subcommand)]
pub enum Identity {
    /// On a cloned machine: take a new key and name, as a member of the same group. A running node restarts
    Renew {
        /// What peers call this node from now on [default: the old name with a suffix]
        #[arg(long)]
        name: Option<String>,
        /// The directory at store.path is a copy too, and not the one that the original uses
        #[arg(long)]
        own_store: bool,
    },
    /// On a cloned machine whose original is gone for good: take its place
    Keep,
}

pub fn peers(Peers::Remove { name }: Peers, dir: &StateDir, out: Output) -> Result<()> {
    let removed: Removed = Client::running_or_own(dir)?.call(Command::Group(GroupCommand::Remove { name }))?;
    out.print(&removed, |Removed { name, fragments_to_replace, uninformed_peers, .. }| {
        let mut words = format!("{} is out of the group.\n", plain(name));
        if *fragments_to_replace > 0 {
            let fragments = count(*fragments_to_replace, "fragment");
            words += &format!("It holds {fragments} of this node's volumes; `p2pfs status` shows the repair.\n");
        }
        if !uninformed_peers.is_empty() {
            words += &format!("Yet to hear of it: {}.\n", names(uninformed_peers.iter().map(plain)));
        }
        words
    })
}

pub fn leave(Leave { force, despite_volumes, timeout, cancel }: Leave, dir: &StateDir, out: Output) -> Result<()> {
    let node = Client::running(dir)?;
    if cancel {
        node.call::<()>(Command::Group(GroupCommand::Stay))?;
        return out.print(&json!({ "membership": "member" }), |_| "This node stays, and takes fragments again.".into());
    }
    let left: Left = node.call(Command::Group(GroupCommand::Leave(Leaving { force, despite_volumes, timeout })))?;
    out.print(&left, |&Left { kept_bytes, thinned_packs }| {
        let mut words = "This node has left the group.\n".to_string();
        if thinned_packs > 0 {
            let packs = count(thinned_packs, "pack");
            words += &format!("There is now one spare fragment fewer for {packs}. The owners will repair that.\n");
        }
        match (kept_bytes, force) {
            (0, _) => words,
            (_, true) => words + &format!("It still has {} for others; leave it running a while.", size(kept_bytes)),
            _ => {
                words + &format!("The group no longer needs the {} of fragments that are still here.", size(kept_bytes))
            }
        }
    })
}

pub fn identity(action: Identity, dir: &StateDir, out: Output) -> Result<()> {
    let Identity::Renew { name, own_store } = action else {
        Client::running_or_own(dir)?.call::<()>(Command::Group(GroupCommand::KeepIdentity))?;
        return out.print(&json!({ "kept": true }), |_| "This machine uses its key again.".into());
    };
    let renew = Command::Group(GroupCommand::RenewIdentity { name, own_store });
    let (running, started) = (Client::if_running(dir)?.is_some(), Instant::now());
    let (id, name): (String, String) = Client::running_or_own(dir)?.call(renew)?;
    let is_back =
        || Client::running(dir).and_then(|node| node.call::<Status>(Command::Status)).is_ok_and(|it| it.id == id);
    while running && !is_back() {
        ensure!(started.elapsed() < RESTART_TIMEOUT, "the node has its new key but is not back; start it again");
        std::thread::sleep(Duration::from_millis(100));
    }
    out.print(&json!({ "name": name, "id": id }), |_| {
        format!("This node is now {}, a member of its own. Volumes copied with it stay the other's.", plain(&name))
    })
}
