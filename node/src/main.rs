//! The one executable: the node, its commands, and under the name `mount.p2pfs` the mount helper.

mod alert;
mod checksum;
mod cli;
mod coding;
mod contract;
mod control;
mod dashboard;
mod digest;
mod fragment;
#[cfg(test)]
mod fuzz;
mod group;
mod head;
mod identity;
mod keeper;
mod mail;
mod net;
mod node;
mod owner;
mod process;
mod rebalance;
mod replicator;
mod service;
mod settings;
mod state;
mod text;
mod wire;

use std::path::Path;
use std::process::ExitCode;

fn main() -> ExitCode {
    // A thread that died with a lock or a reply in hand would hang every mount. After a crash, nothing closed is lost.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if !net::gate::contains_panics() {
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
