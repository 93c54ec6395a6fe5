//! Starting fuser's threads on a device that may have been served before, and ending them while the mount stays.
//!
//! fuser can do neither. It waits for the kernel's INIT, which comes only once, and its threads read until the mount
//! ends. But they know the device only by a descriptor's number, so this module changes what the number refers to.
#![expect(unsafe_code, reason = "nix has no safe dup3 onto a borrowed descriptor, no safe sigaction and no tgkill")]

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fuser::{Config, Filesystem, Notifier, SessionACL};
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use super::wire;
use crate::base::Slice;

const POLL: Duration = Duration::from_millis(1);
const MAX_INIT_REPLY: usize = 4096;

pub struct Session {
    /// The number by which fuser reads requests and writes replies.
    channel: RawFd,
    /// It shares fuser's descriptor, and so keeps that number from being closed.
    _keep_open: Notifier,
    thread: JoinHandle<()>,
}

impl Session {
    /// Serves `device`, whose INIT request was `init`. Unless it is `answered` already, the kernel gets the reply.
    ///
    /// `token` is dropped when the last thread has ended.
    pub fn start(
        filesystem: impl Filesystem,
        device: &File,
        (init, answered): (&[u8], bool),
        threads: usize,
        token: impl Send + 'static,
    ) -> io::Result<Self> {
        let mut config = Config::default();
        (config.n_threads, config.clone_fd) = (Some(threads), false);
        let (kernel, channel) = UnixDatagram::pair()?;
        kernel.send(init)?;
        kernel.set_nonblocking(true)?;
        // The kernel decides who may enter, by `allow_other` and the permissions.
        let session = fuser::Session::from_fd(filesystem, channel.into(), SessionACL::All, config);
        if !answered {
            let mut reply = [0; MAX_INIT_REPLY];
            kernel.recv(&mut reply).map(|len| wire::send_all(device, &reply[..len]))?;
        }
        let session = session?;
        let (channel, _keep_open) = (session.as_fd().as_raw_fd(), session.notifier());
        redirect(channel, device.as_fd())?;
        let thread = thread::Builder::new().name("mount".into()).spawn(move || {
            Slice::Short.apply();
            // EBADF is how `stop` ends the threads.
            if let Some(error) = session.run().err().filter(|error| error.raw_os_error() != Some(libc::EBADF)) {
                tracing::warn!("a mount ended with an error: {error}");
            }
            drop(token);
        })?;
        Ok(Self { channel, _keep_open, thread })
    }

    /// Ends the threads, each once it has finished its request, and returns whether all had ended by `deadline`.
    ///
    /// Any that has not goes on serving. Replies that other threads owe can be sent at any time.
    pub fn stop(&self, device: &File, deadline: Instant) -> io::Result<bool> {
        // A file that is open only for appending fails the next read, which ends a thread, and keeps each reply whole.
        let mut spool = File::from(memfd_create("replies", MFdFlags::MFD_CLOEXEC)?);
        let appender = File::options().append(true).open(format!("/proc/self/fd/{}", spool.as_raw_fd()))?;
        appender.lock()?;
        redirect(self.channel, appender.as_fd())?;
        drop(appender);
        while !self.thread.is_finished() && Instant::now() < deadline {
            restart_reads();
            thread::sleep(POLL);
        }
        redirect(self.channel, device.as_fd())?;
        // The appender's lock lasts until the last write that was using it has returned.
        spool.lock()?;
        let mut replies = Vec::new();
        spool.read_to_end(&mut replies)?;
        wire::send_all(device, &replies);
        Ok(self.thread.is_finished())
    }
}

fn redirect(channel: RawFd, target: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: `channel` is open and stays so. Only the file behind it changes, in one step.
    Ok(Errno::result(unsafe { libc::dup3(target.as_raw_fd(), channel, libc::O_CLOEXEC) }).map(drop)?)
}

/// Makes each of fuser's threads that waits for a request begin its `read` again, and so look up the number again.
fn restart_reads() {
    extern "C" fn ignore(_: libc::c_int) {}
    let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handler does nothing, and by default the signal is ignored too.
    let _ = unsafe { sigaction(Signal::SIGURG, &action) };
    for task in fs::read_dir("/proc/self/task").into_iter().flatten().flatten() {
        if fs::read(task.path().join("comm")).is_ok_and(|name| name.starts_with(b"fuser-"))
            && let Some(id) = task.file_name().to_str().and_then(|id| id.parse::<libc::pid_t>().ok())
        {
            // SAFETY: it takes only numbers, and reaches only a thread of this process.
            unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), id, libc::SIGURG) };
        }
    }
}
