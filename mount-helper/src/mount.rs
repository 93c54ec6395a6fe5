//! Mounting and unmounting: by system call as root, and through fusermount3 as anyone else.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use nix::unistd::{getegid, geteuid};

use crate::{Device, Error, Options, Result, receive_with_descriptor};

/// The kernel's default of 128 KiB keeps only one core decrypting.
const READ_AHEAD_KB: &str = "2048";
const MAX_SYMLINKS: usize = 40;

fn failed<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl FnOnce(E) -> Error {
    move |error| Error::System { action, path: path.into(), cause: error.into() }
}

/// Resolves `dir` without looking into it: that would fail on a dead mount, and deadlock under an automount.
pub fn absolute(dir: &Path) -> Result<PathBuf> {
    let resolve = || {
        let mut dir = std::path::absolute(dir)?;
        for _ in 0..MAX_SYMLINKS {
            let (Some(parent), Some(name)) = (dir.parent(), dir.file_name()) else { return fs::canonicalize(dir) };
            let parent = fs::canonicalize(parent)?;
            match fs::read_link(parent.join(name)) {
                Ok(target) => dir = parent.join(target),
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(error),
                Err(_) => return Ok(parent.join(name)),
            }
        }
        Err(Errno::ELOOP.into())
    };
    resolve().map_err(failed("mount on", dir))
}

/// Mounts, and returns the descriptor to serve. Until something serves it, whatever touches `dir` waits.
pub fn mount(volume: &str, dir: &Path, options: &Options) -> Result<OwnedFd> {
    let mut data = vec!["default_permissions".to_owned()];
    data.extend(options.allow_other.unwrap_or(geteuid().is_root()).then(|| "allow_other".into()));
    data.extend(options.for_kernel.iter().cloned());
    if !geteuid().is_root() {
        return mount_unprivileged(volume, dir, options, data);
    }
    let device = File::options().read(true).write(true).open("/dev/fuse").map_err(Error::NoDevice)?;
    data.push(format!("fd={},rootmode=40000,user_id=0,group_id={}", device.as_raw_fd(), getegid()));
    let kind = if options.nosubtype { "fuse" } else { "fuse.p2pfs" };
    nix::mount::mount(Some(volume), dir, Some(kind), options.kernel_flags(), Some(data.join(",").as_str()))
        .map_err(failed("mount on", dir))?;
    Ok(device.into())
}

fn mount_unprivileged(volume: &str, dir: &Path, options: &Options, mut data: Vec<String>) -> Result<OwnedFd> {
    data.push(format!("fsname={}", volume.replace('\\', "\\\\").replace(',', "\\,")));
    data.extend((!options.nosubtype).then(|| "subtype=p2pfs".into()));
    data.extend(options.fusermount_flags().map(String::from));
    let (ours, theirs) = UnixStream::pair().map_err(failed("mount on", dir))?;
    // As standard input, the socket is inherited without being opened to any other child.
    fusermount(
        Command::new("fusermount3").env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs)),
        &["-o", &data.join(",")],
        dir,
    )?;
    let (_, device) = receive_with_descriptor(&ours, &mut [0]).map_err(failed("mount on", dir))?;
    device.ok_or_else(|| Error::Fusermount("fusermount3 gave no descriptor".into()))
}

fn fusermount(command: &mut Command, flags: &[&str], dir: &Path) -> Result<()> {
    let output = command.args(flags).arg("--").arg(dir).output().map_err(Error::NoFusermount)?;
    let complaint = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
    if output.status.success() { Ok(()) } else { Err(Error::Fusermount(complaint)) }
}

/// Shows the mount at `first` at `dir` too, as a second mount of a disk would. It needs root.
pub fn bind(first: &Path, dir: &Path, options: &Options) -> Result<()> {
    let bind =
        |source, flags| nix::mount::mount::<Path, _, str, str>(source, dir, None, MsFlags::MS_BIND | flags, None);
    bind(Some(first), MsFlags::empty()).map_err(failed("make a second mount on", dir))?;
    let flagged = bind(None, MsFlags::MS_REMOUNT | options.kernel_flags());
    flagged.map_err(failed("set the options of", dir)).inspect_err(|_| drop(detach(dir)))
}

pub fn remount(dir: &Path, options: &Options) -> Result<()> {
    let flags = options.kernel_flags() | MsFlags::MS_REMOUNT;
    nix::mount::mount(None::<&str>, dir, None::<&str>, flags, None::<&str>).map_err(failed("remount", dir))
}

/// Takes a mount out of the tree at once, even if it is in use.
pub fn detach(dir: &Path) -> Result<()> {
    if geteuid().is_root() {
        nix::mount::umount2(dir, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW).map_err(failed("unmount", dir))
    } else {
        fusermount(Command::new("fusermount3").stdin(Stdio::null()), &["-u", "-z"], dir)
    }
}

/// Whether the process that served the FUSE mount at `dir` is gone. Unlike `stat`, `statfs` is never cached.
pub fn is_dead(dir: &Path) -> bool {
    matches!(nix::sys::statfs::statfs(dir), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
}

/// Hands the node the pages of mapped files that the kernel has not written yet. A dead mount has none to save.
pub fn write_back(dir: &Path) {
    let _ = File::open(dir).map(nix::unistd::syncfs);
}

/// Only root may do this, and it only affects speed.
pub fn widen_read_ahead(device: Device) {
    let _ = fs::write(
        format!("/sys/class/bdi/{}:{}/read_ahead_kb", libc::major(device), libc::minor(device)),
        READ_AHEAD_KB,
    );
}
