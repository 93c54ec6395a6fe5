//! Setting up and ending the node's process: the two places where it needs libc itself.
#![expect(unsafe_code, reason = "neither std nor nix wraps mallopt or _exit")]

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};

/// Call it before any thread starts.
pub fn prepare() {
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

/// Exits without running exit handlers, since RocksDB's would free what other threads still use.
pub fn exit_now(code: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code) }
}
