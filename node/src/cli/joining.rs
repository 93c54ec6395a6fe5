//! `invite` and `join`.

use std::time::Duration;

use anyhow::Result;
use p2pfs_cluster::members::names::folded;
use p2pfs_cluster::report::status::{Peer, Status};
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::text;
use serde_json::json;

use super::Output;
use crate::control::client::Client;
use crate::control::protocol::Command;

pub fn invite(valid_for: Duration, uses: usize, dir: &StateDir, out: Output) -> Result<()> {
    let command = if uses == 1 { Command::Invite { valid_for } } else { Command::InviteSeveral { valid_for, uses } };
    let ticket: String = Client::running_or_own(dir)?.call(command)?;
    out.print(&json!({ "ticket": ticket, "uses": uses }), |_| ticket.clone())?;
    let (machines, time) = (text::count(uses, "machine"), text::span(valid_for));
    out.hint(&format!("{machines} can use it with `p2pfs join`, within {time}, while this node runs."));
    Ok(())
}

pub fn join(ticket: String, dir: &StateDir, out: Output) -> Result<()> {
    let node = Client::running_or_own(dir)?;
    let peers: Vec<Peer> = node.call(Command::Join { ticket })?;
    out.print(&peers, |peers| format!("Joined a group with {}.", text::count(peers.len(), "peer")))?;
    if let Ok(Status { name, .. }) = node.call(Command::Status) {
        warn_if_name_is_in_use(&name, &peers);
    }
    Ok(())
}

pub fn warn_if_name_is_in_use(name: &str, peers: &[Peer]) {
    if let Some(other) = peers.iter().find(|peer| folded(&peer.name) == folded(name)) {
        eprintln!(
            "Warning: another member is also called {}, and has the id {}. Tell them apart with `p2pfs config set name NAME`.",
            text::plain(&other.name),
            other.id.chars().take(8).collect::<String>()
        );
    }
}
