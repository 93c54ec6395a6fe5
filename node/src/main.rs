//! The one executable: the node, its commands, and under the name `mount.p2pfs` the mount helper.

mod alert;
#[cfg(test)]
mod benchmark;
mod checksum;
mod cli;
mod control;
mod daemon;
mod dashboard;
mod disk_health;
mod log;
mod process;
mod run;
mod service;
mod settings;

use std::path::Path;
use std::process::ExitCode;

fn main() -> ExitCode {
    // A thread that died with a lock or a reply in hand would hang every mount. After a crash, nothing closed is lost.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if !p2pfs_net::contains_panics() {
            std::process::abort();
        }
    }));
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    match Path::new(&name).file_name().and_then(|name| name.to_str()) {
        Some("mount.p2pfs" | "mount.fuse.p2pfs") => cli::mount::run_as_helper(arguments),
        _ => cli::run(),
    }
}
