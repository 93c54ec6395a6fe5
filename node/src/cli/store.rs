//! The disk that holds fragments for peers: naming it with `store.path`, listing what is on it, and giving up a dead one.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::Subcommand;
use p2pfs_cluster::report::hosted::HostedVolume;
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::store::location::Trouble;
use p2pfs_cluster::store::root::ensure_mounted;
use p2pfs_cluster::text;
use serde_json::json;

use super::Output;
use crate::control::client::Client;
use crate::control::protocol::Command;

#[derive(Subcommand)]
pub enum Action {
    /// List what this node holds, and for whom
    List,
    /// Give up a dead disk and start afresh in store.path. Peers rebuild what it held
    Reset,
}

pub fn run(action: Action, dir: &StateDir, out: Output) -> Result<()> {
    match action {
        Action::List => out.print(&Client::running_or_own(dir)?.call::<Vec<_>>(Command::ListStore)?, |it| list(it)),
        Action::Reset => reset(dir, out),
    }
}

fn list(volumes: &[HostedVolume]) -> String {
    if volumes.is_empty() {
        return "This node holds nothing for others.".into();
    }
    let row = |volume: &HostedVolume| {
        let owner = volume.owner.clone().unwrap_or("-".into());
        [
            volume.id.chars().take(12).collect(),
            if volume.owner_in_group == Some(false) { format!("{owner} (out of the group)") } else { owner },
            text::size(volume.stored_bytes),
            volume.fragments.to_string(),
            volume.last_head.clone().unwrap_or("-".into()),
        ]
    };
    super::show::table(["VOLUME", "OWNER", "HELD", "FRAGMENTS", "LAST CHANGE"], volumes.iter().map(row))
}

fn reset(dir: &StateDir, out: Output) -> Result<()> {
    let hosted: u64 = Client::running_or_own(dir)?.call(Command::ResetStore)?;
    out.print(&json!({ "hosted_bytes": hosted }), |_| match hosted {
        0 => "The store starts empty. Peers will rebuild what the old disk held.".into(),
        _ => format!("The store starts with the {} of fragments that were there.", text::size(hosted)),
    })
}

/// Before `store.path` is set.
pub fn prepare(path: &Path) -> Result<()> {
    ensure!(!path.exists() || path.is_dir(), "{path:?} is not a directory");
    ensure!(!p2pfs_mount_helper::is_inside_a_volume(path), "{path:?} is in a p2pfs mount; name a local disk");
    // The node never makes the parents, since a missing one may be a disk that is away. It reports a failure here.
    if let Some(parent) = path.parent().filter(|_| ensure_mounted(path).is_ok()) {
        let _ = std::fs::create_dir_all(parent);
    }
    Ok(())
}

/// After it is set: has the directory marked now, while its disk is known to be there.
pub fn take_up(dir: &StateDir) {
    match Client::running_or_own(dir).and_then(|node| node.call::<Option<Trouble>>(Command::ReviewStore)) {
        Ok(None) => {}
        Ok(Some(trouble)) => eprintln!("{trouble}"),
        Err(error) => eprintln!("It is saved, but could not be tried: {}", text::plain(format!("{error:#}"))),
    }
}
