//! The commands for volumes that several machines use.

use std::io::Write;

use anyhow::Result;
use clap::Subcommand;

use p2pfs_cluster::report::sharing::{Accepted, ConflictReport, MemberRole, MergedPaths, Shared, VolumeMember};
use p2pfs_cluster::report::status::Role;
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::text::{plain, plain_json, size};
use p2pfs_cluster::volumes::arrival::check_name;

use super::history::{call, difference};
use super::show::{gaps, table};
use super::{Output, mount};
use crate::control::client::Client;
use crate::control::protocol::VolumeCommand;

#[derive(Subcommand)]
pub enum Sharing {
    /// Let a member write a volume, or only read it. It never gets the recovery phrase
    Share {
        name: String,
        peer: String,
        /// Let it only read
        #[arg(long)]
        read_only: bool,
    },
    /// End a member's access, merge what it has synced, and change the key for what is written from now on
    Unshare { name: String, peer: String },
    /// Take up a volume that was shared with this node, or moved to it
    Accept {
        #[arg(value_parser = check_name)]
        name: String,
        /// What this node calls the volume, if its name is taken here
        #[arg(long = "as", value_name = "NAME", value_parser = check_name)]
        local_name: Option<String>,
    },
    /// List a volume's owner, writers and readers, and how far behind each is
    Members { name: String },
    /// Hand a volume and its recovery phrase to a member. This machine stays a writer
    Move { name: String, peer: String },
}

pub fn run(action: Sharing, dir: &StateDir, out: Output) -> Result<()> {
    let node = Client::running(dir)?;
    let print = |name: &str, command, words: &dyn Fn(&str, &str) -> String| {
        out.print(&call(&node, name, command)?, |done: &Shared| {
            words(&plain(name), &plain(&done.peer)) + &next_steps(done)
        })
    };
    match action {
        Sharing::Share { name, peer, read_only } => {
            print(&name, VolumeCommand::Share { peer, read_only }, &|name, peer| {
                let verb = if read_only { "read" } else { "write" };
                format!("{peer} may {verb} {name}. Run `p2pfs volume accept {name}` there.\n")
            })
        }
        Sharing::Move { name, peer } => print(&name, VolumeCommand::Move(peer), &|name, peer| {
            format!("Run `p2pfs volume accept {name}` on {peer}, which then owns it. This machine stays a writer.\n")
        }),
        Sharing::Unshare { name, peer } => print(&name, VolumeCommand::Unshare(peer), &|name, peer| {
            format!("{name} is no longer shared with {peer}, which keeps what it could read until now.\n")
        }),
        Sharing::Accept { name, local_name } => {
            let done: Accepted = call(&node, &name, VolumeCommand::Accept { local_name })?;
            out.print(&done, accepted)?;
            mount::advise_on_owners(&node, &done.name);
            Ok(())
        }
        Sharing::Members { name } => out
            .print(&call::<Vec<VolumeMember>>(&node, &name, VolumeCommand::Members)?, |all| {
                table(["MEMBER", "ROLE", "NOW", "LAST SENT", "STATE"], all.iter().map(member))
            }),
    }
}

fn next_steps(done: &Shared) -> String {
    let pending = done.pending.iter().map(|pending| format!("It is not finished yet: {}.\n", plain(pending)));
    let remount = done.needs_remount.then(|| {
        "Unmount it here and mount it again. Until then, other writers' changes wait, and locks hold only here.\n"
            .into()
    });
    pending.chain(remount).collect()
}

fn accepted(Accepted { name, role, fetched }: &Accepted) -> String {
    let verb = match role {
        Role::Owner => "owns",
        Role::Writer => "writes",
        _ => "reads",
    };
    let name = plain(name);
    format!("This node {verb} {name}. Mount it with `p2pfs mount {name} DIR`.\n")
        + &fetched.as_ref().map(gaps).unwrap_or_default()
}

fn member(member: &VolumeMember) -> [String; 5] {
    let role = match member.role {
        MemberRole::Owner => "owner",
        MemberRole::Writer => "writer",
        MemberRole::Reader => "reader",
        MemberRole::NextOwner => "next owner",
        MemberRole::Leaving => "leaving",
    };
    let mut state = String::from(match (member.merged, member.up_to_date) {
        (Some(false), _) => "has changes that are not merged here",
        (_, Some(true)) => "up to date",
        (_, Some(false)) => "behind",
        (_, None) => "-",
    });
    if member.held_up_bytes > 0 {
        state += &format!(", holds up {}", size(member.held_up_bytes));
    }
    let now = if member.online { "on" } else { "off" };
    [member.name.clone(), role.into(), now.into(), member.head_time.clone().unwrap_or("-".into()), state]
}

pub fn conflicts(name: &str, node: &Client, out: Output) -> Result<()> {
    out.print(&call::<Vec<ConflictReport>>(node, name, VolumeCommand::Conflicts)?, |all| {
        let row = |it: &ConflictReport| [it.path.clone(), it.copy.clone(), it.writer.clone(), it.time.clone()];
        match all.is_empty() {
            true => plain(format!("{name} has no conflict copies.")),
            false => table(["PATH", "COPY", "WRITER", "TIME"], all.iter().map(row)),
        }
    })
}

/// Prints a line for each path. With `--json` each line is one object.
pub fn changes(name: &str, dir: &StateDir, out: Output) -> Result<()> {
    let mut from = None;
    loop {
        let MergedPaths { paths, next } = call(&Client::running(dir)?, name, VolumeCommand::Changes(from))?;
        from = Some(next);
        for changed in paths {
            let line =
                if out.json { plain_json(&serde_json::to_string(&changed)?) + "\n" } else { difference(&changed) };
            match std::io::stdout().write_all(line.as_bytes()) {
                Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => return Ok(()),
                written => written?,
            }
        }
    }
}
