//! Invalidating the kernel's caches from a short-lived process.
//!
//! An invalidation waits in the kernel for the pages and directories that unanswered requests have locked, and no
//! signal ends that wait. If a thread of the node were in it when the node died, nobody could answer those requests.
//! The thread would stay for ever, and keep the node's locks and its port.
//!
//! So a guard process does it, on a clone of the device. When the node dies, the kernel fails the requests that the
//! node had read. The guard fails the others, until its own wait has ended.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Command, Stdio};

use nix::sys::signal::SigSet;

use super::wire;

/// What a mount needs to start guard processes.
pub struct Guard {
    /// The result of `FUSE_DEV_IOC_CLONE` on the mount's device.
    pub cloned_device: OwnedFd,
    /// Gives a command whose process calls [`run_guard`].
    pub command: fn() -> Command,
}

impl Guard {
    /// Returns once the kernel has acted on all the notifications.
    pub(super) fn send(&self, messages: &[u8]) -> io::Result<()> {
        let mut child = (self.command)().stdin(Stdio::piped()).stdout(self.cloned_device.try_clone()?).spawn()?;
        // The pipe stays open until the guard has ended, because its closing tells the guard that the node is gone.
        let mut pipe = child.stdin.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let sent = pipe.write_all(&(messages.len() as u64).to_ne_bytes()).and_then(|()| pipe.write_all(messages));
        match child.wait()? {
            status if status.success() => sent,
            status => Err(io::Error::other(format!("it ended with {status}"))),
        }
    }
}

/// The work of a guard process, which has the notifications as its input and the device as its output.
pub fn run_guard() -> io::Result<()> {
    // Whatever signal stops the node may be sent to its whole process group.
    SigSet::all().thread_block()?;
    let device = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (mut len, mut messages) = ([0; 8], Vec::new());
    io::stdin().read_exact(&mut len)?;
    io::stdin().take(u64::from_ne_bytes(len)).read_to_end(&mut messages)?;
    let requests = device.try_clone()?;
    std::thread::Builder::new().spawn(move || {
        let _ = io::stdin().read(&mut [0]);
        while let Some(id) = wire::receive(&requests).ok().and_then(|request| wire::id_of(&request)) {
            wire::send_all(&requests, &wire::reply(id, Err(libc::ENOTCONN)));
        }
    })?;
    wire::send_all(&device, &messages);
    Ok(())
}
