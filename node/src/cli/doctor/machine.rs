//! Checks of this machine: FUSE, the helper, the state directory, ports and disks.

use std::fs;
use std::fs::File;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use nix::unistd::geteuid;
use p2pfs_cluster::report::overview::Overview;
use p2pfs_cluster::settings::Settings;
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::text::size;
use p2pfs_fs::disk::Disk;
use p2pfs_proto::wire::MAX_BODY;

use super::{Finding, ok, problem, skipped, warning};
use crate::settings::parse_listen;

const OLDEST_KERNEL: [u32; 2] = [5, 11];
/// mount(8) looks for the first to mount, and for the second to remount.
const HELPERS: [&str; 2] = ["/sbin/mount.p2pfs", "/sbin/mount.fuse.p2pfs"];

pub fn fuse() -> Finding {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let version: Vec<u32> = release.split(['.', '-']).take(2).map_while(|part| part.trim().parse().ok()).collect();
    if version.len() == 2 && version[..] < OLDEST_KERNEL[..] {
        return problem(format!("Linux {} is too old", release.trim()), "upgrade to Linux 5.11 or later");
    }
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        let fix = match error.kind() {
            ErrorKind::PermissionDenied => "run `chmod 666 /dev/fuse` as root, or give this container the device",
            _ => "run `modprobe fuse` as root, or give this container the device",
        };
        return problem(format!("/dev/fuse cannot be opened: {error}"), fix);
    }
    if !geteuid().is_root() && Command::new("fusermount3").arg("-V").output().is_err() {
        return problem("fusermount3 is missing, so only root can mount", "install the fuse3 package");
    }
    ok("/dev/fuse can be opened")
}

pub fn helper() -> Finding {
    let fix = "run `p2pfs install` as root";
    let own = Path::new("/proc/self/exe");
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    for helper in HELPERS.map(Path::new) {
        if !helper.exists() {
            let finding = format!("{helper:?} is missing, so `mount -t p2pfs` and fstab fail; `p2pfs mount` works");
            return warning(finding, fix);
        }
        if identity(helper) != identity(own) && fs::read(helper).ok() != fs::read(own).ok() {
            return warning(format!("{helper:?} is another build than this command"), fix);
        }
    }
    ok("`mount -t p2pfs` runs this executable")
}

pub fn state(dir: &StateDir) -> Finding {
    let path = dir.path();
    match dir.key().try_exists().and_then(|exists| if exists { path.metadata().map(Some) } else { Ok(None) }) {
        Ok(None) => problem(format!("{path:?} holds no node"), format!("run `p2pfs init{}`", dir.flag())),
        Err(error) => problem(format!("{path:?} cannot be used: {error}"), "run this as its owner, or as root"),
        Ok(Some(found)) if found.mode() & 0o077 != 0 => {
            warning(format!("{path:?} holds keys, and is open to other users"), format!("run `chmod 700 {path:?}`"))
        }
        Ok(Some(_)) => ok(format!("{path:?} is private")),
    }
}

fn try_port(address: SocketAddr) -> Result<(), String> {
    TcpListener::bind(address).map_err(|error| format!("TCP {address}: {error}"))?;
    UdpSocket::bind(address).map(drop).map_err(|error| format!("UDP {address}: {error}"))
}

pub fn ports(dir: &StateDir, settings: &Settings, running: bool, overview: Option<&Overview>) -> Finding {
    let Ok(address) = parse_listen(&settings.listen) else { return skipped("`listen` cannot be read") };
    let change = |key| format!("stop what has the port, or run `p2pfs config set {key} HOST:PORT{}`", dir.flag());
    if !running {
        if let Err(cause) = try_port(address) {
            return problem(format!("the node cannot listen on {cause}"), change("listen"));
        }
        if let Some(Err(error)) = settings.metrics_listen.map(TcpListener::bind) {
            return warning(format!("metrics cannot be served: {error}"), change("metrics.listen"));
        }
        return ok(format!("{address} is free"));
    }
    let Some(overview) = overview else { return skipped("the node cannot be asked") };
    if overview.listen != settings.listen {
        let finding = format!("the node listens on {}, but the settings now say {address}", overview.listen);
        return warning(finding, "restart the node");
    }
    let is_local = |address: &String| parse_listen(address).is_ok_and(|address| address.ip().is_loopback());
    if address.ip().is_loopback() && overview.peers.iter().any(|peer| !peer.addresses.iter().all(is_local)) {
        return warning(
            format!("the node listens on {address}, where no other machine can reach it"),
            format!("run `p2pfs config set listen 0.0.0.0:{}{}`, and restart the node", address.port(), dir.flag()),
        );
    }
    if let Some(error) = &overview.metrics_failure {
        return warning(format!("metrics cannot be served: {error}"), change("metrics.listen"));
    }
    ok(format!("the node listens on {address}"))
}

fn measure(path: &Path) -> Result<Disk, Finding> {
    let owned = path.to_owned();
    let disk = crate::cli::briefly(move || owned.ancestors().find_map(|dir| Disk::holding(dir).ok())).flatten();
    disk.ok_or_else(|| problem(format!("the disk under {path:?} cannot be measured"), "check the disk"))
}

/// The disk with the state directory, and so with the cache.
pub fn disk(dir: &StateDir, overview: Option<&Overview>) -> Finding {
    if let Some(trouble) = overview.and_then(|overview| overview.status.disk_trouble.as_ref()) {
        return problem(trouble, "repair or replace the disk");
    }
    let disk = match measure(dir.path()) {
        Ok(disk) => disk,
        Err(finding) => return finding,
    };
    let free = format!("{} is free under {:?}", size(disk.free), dir.path());
    if disk.room() == 0 {
        let fix = format!("free more than {} there, or lower cache.size", size(disk.reserve() - disk.free));
        return problem(format!("{free}, so writes get ENOSPC"), fix);
    }
    match overview.map(|overview| &overview.status).filter(|status| !status.volumes.is_empty()) {
        Some(status) if status.cache_limit_bytes.saturating_sub(status.cache_bytes) > disk.room() => warning(
            format!("{free}, which is too little for a cache of {}", size(status.cache_limit_bytes)),
            format!("free space, or lower cache.size to {}", size(status.cache_bytes + disk.room())),
        ),
        _ => ok(free),
    }
}

/// The disk with the fragments that are held for others.
pub fn store(dir: &StateDir, Overview { status, store_path, .. }: &Overview) -> Finding {
    match &status.store_trouble {
        Some(trouble) if trouble.away => {
            return problem(format!("{}, so peers count this node as off", trouble.cause), &trouble.fix);
        }
        Some(trouble) => {
            return warning(format!("{}, so this node takes no new fragments", trouble.cause), &trouble.fix);
        }
        None if status.offer_bytes == 0 => return ok("this node offers peers no space"),
        None => {}
    }
    let path = Path::new(store_path);
    let room = match measure(path) {
        Ok(disk) => disk.room(),
        Err(finding) => return finding,
    };
    let (hosted, offer) = (status.hosted_bytes, status.offer_bytes);
    let held = format!("{path:?} holds {} of the {} offered", size(hosted), size(offer));
    match offer.saturating_sub(hosted) {
        unused if unused > room => warning(
            format!("{held}, but its disk has room for only {} more", size(room)),
            format!("free space, set store.path to a larger disk, or lower offer to {}", size(hosted + room)),
        ),
        unused if unused < MAX_BODY as u64 => warning(
            format!("{held}, and can take little more"),
            format!("run `p2pfs config set offer SIZE{}` with a larger size", dir.flag()),
        ),
        _ => ok(held),
    }
}
