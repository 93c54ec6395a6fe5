//! What the systemd units run around the node. People have no need of it.

use anyhow::Result;
use clap::Subcommand;
use p2pfs_cluster::state::StateDir;

use crate::service::{Manager, mounts, sleep};

#[derive(Subcommand)]
pub enum Hook {
    /// Replace the mounts that the last node left dead
    RestoreMounts,
    /// Write the node's mounts back, and unmount those that should not outlast it
    ReleaseMounts,
    /// Wait until no request is open on any mount
    BeforeSleep,
    /// Fail unless this executable can take over from a node whose record of a restart has this version
    CanTakeOver { version: u8 },
    /// Tell the kernel what to forget of a mount, on behalf of its node
    GuardMount,
    /// Have the service, if it runs, take up a new executable
    Upgrade,
}

pub fn run(hook: Hook, dir: &StateDir) -> Result<()> {
    match hook {
        Hook::RestoreMounts => mounts::restore(dir, |call| super::mount::mount(call, None)),
        Hook::ReleaseMounts => mounts::release(dir),
        Hook::CanTakeOver { version } => crate::run::restart::confirm_can_take_over(version),
        Hook::GuardMount => {
            let _ = nix::sys::prctl::set_name(c"mount-guard");
            Ok(p2pfs_fs::fuse::run_guard()?)
        }
        Hook::Upgrade => super::install::upgrade_running_node(Manager::own()).map(drop),
        Hook::BeforeSleep => {
            sleep::wait_for_quiet();
            Ok(())
        }
    }
}
