//! Setting up and ending the node's process: the few places where it needs libc itself.
#![expect(unsafe_code, reason = "neither std nor nix wraps mallopt, malloc_trim or _exit")]

use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};
use nix::time::{ClockId, clock_gettime};
use p2pfs_cluster::env::blocking;
use p2pfs_cluster::jobs::Job;
use p2pfs_fs::fuse::Guard;

/// Call it before any thread starts.
pub fn prepare() {
    p2pfs_fs::Slice::Long.apply();
    // A core dump would hold the keys, and a limit on its size does not apply to one that is piped to a handler.
    let _ = nix::sys::prctl::set_dumpable(false);
    // After a restart the kernel has named the process after a descriptor.
    let _ = nix::sys::prctl::set_name(c"p2pfs");
    umask(Mode::from_bits_truncate(0o077));
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    // Buffers pass between many threads. With an arena each, every thread would keep its own peak; and faulting in
    // a fresh mapping for each large buffer costs more than encrypting it.
    #[cfg(target_env = "gnu")]
    for (parameter, value) in
        [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 128 << 20)]
    {
        // SAFETY: `mallopt` takes any values, and no other thread is allocating.
        unsafe { libc::mallopt(parameter, value) };
    }
}

/// Gives freed memory back to the system whenever the process has been nearly idle for a while.
pub async fn keep_lean(job: Job) {
    const WHILE: Duration = Duration::from_secs(10);
    let cpu = || clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).map(Duration::from).unwrap_or_default();
    loop {
        let before = cpu();
        job.sleep(WHILE).await;
        if cpu().saturating_sub(before) < WHILE / 50 {
            // SAFETY: `malloc_trim` has no preconditions.
            #[cfg(target_env = "gnu")]
            blocking(|| unsafe { libc::malloc_trim(0) }).await;
        }
    }
}

/// Lets a mount start guard processes, from the executable that is running even if another has replaced it on disk.
pub fn guard(cloned_device: OwnedFd) -> Guard {
    let command = || {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("mount-guard").args(["hook", "guard-mount"]).env("P2PFS_STATE", "/");
        command
    };
    Guard { cloned_device, command }
}

/// Exits without running exit handlers, since RocksDB's would free what other threads still use.
pub fn exit_now(code: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code) }
}
