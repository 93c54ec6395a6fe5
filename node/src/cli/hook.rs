//! What the systemd units run around the node. People have no need of it.

use anyhow::Result;
use clap::Subcommand;
use p2pfs_cluster::state::StateDir;

use crate::service::{mounts, sleep};

#[derive(Subcommand)]
pub enum Hook {
    /// Replace the mounts that the last node left dead
    RestoreMounts,
    /// Write the node's mounts back, and unmount those that should not outlast it
    ReleaseMounts,
    /// Wait until no request is open on any mount
    BeforeSleep,
}

pub fn run(hook: Hook, dir: &StateDir) -> Result<()> {
    match hook {
        Hook::RestoreMounts => mounts::restore(dir, |call| super::mount::mount(call, None)),
        Hook::ReleaseMounts => mounts::release(dir),
        Hook::BeforeSleep => {
            sleep::wait_for_quiet();
            Ok(())
        }
    }
}
