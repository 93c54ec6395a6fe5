//! Disks that take time, fill up, and stop a host between two steps.
//!
//! A step is a batch written to RocksDB, or a rename or deletion of a file outside it. What RocksDB does with its own
//! files depends on its threads, and so is left alone.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::time::Duration;

use rand::RngExt;

use super::fail_with;
use super::threads::{is_scheduled, scheduler, take_turns, unscheduled};

const BLOCK: u64 = 4096;
const CAPACITY: u64 = 100 << 30;
const DATABASE_DIRECTORIES: [&str; 2] = ["/db/", "/ledgers/"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Space {
    #[default]
    Ample,
    /// The disk reports no free space, but writes still succeed.
    Low,
    /// Writes fail too.
    Full,
}

unsafe extern "C" {
    fn __real_rename(from: *const c_char, to: *const c_char) -> c_int;
    fn __real_unlink(path: *const c_char) -> c_int;
    fn __real_statvfs(path: *const c_char, stat: *mut libc::statvfs) -> c_int;
    fn __real_rocksdb_write(db: *mut c_void, options: *const c_void, batch: *mut c_void, error: *mut *mut c_char);
}

fn space() -> Space {
    let mut scheduler = scheduler();
    let host = scheduler.current_host();
    scheduler.host(host).space
}

/// The host may crash here, and other threads may run.
fn step() {
    let mut scheduler = scheduler();
    let id = scheduler.current_host();
    let host = scheduler.host(id);
    let crashes = host.steps_until_crash == Some(0);
    host.crashed |= crashes;
    host.steps_until_crash = host.steps_until_crash.and_then(|steps| steps.checked_sub(1));
    if crashes || scheduler.rng.random_ratio(1, 4) {
        let latency = scheduler.rng.random_range(0..8);
        scheduler.wait(None, Some(latency), true);
        drop(scheduler);
        take_turns();
    }
}

/// # Safety
/// `path` must be a C string that outlives the result.
unsafe fn simulated_path<'a>(path: *const c_char) -> Option<&'a str> {
    // SAFETY: the caller promises it.
    let path = unsafe { CStr::from_ptr(path) }.to_str().ok()?;
    (is_scheduled() && !DATABASE_DIRECTORIES.iter().any(|dir| path.contains(dir))).then_some(path)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_rename(from: *const c_char, to: *const c_char) -> c_int {
    // SAFETY: the caller passes C strings.
    unsafe {
        let Some(path) = simulated_path(from) else { return __real_rename(from, to) };
        step();
        // Every file is written under this ending and then renamed, so this stands for the failure of the write.
        if space() == Space::Full && path.ends_with(p2pfs_fs::disk::PARTIAL) {
            return fail_with(libc::ENOSPC);
        }
        let result = __real_rename(from, to);
        if result == 0 {
            step();
        }
        result
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_unlink(path: *const c_char) -> c_int {
    // SAFETY: the caller passes a C string.
    unsafe {
        if simulated_path(path).is_some() {
            step();
        }
        __real_unlink(path)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_statvfs(path: *const c_char, stat: *mut libc::statvfs) -> c_int {
    // SAFETY: the caller passes a C string and room for the result, which a successful call has filled.
    unsafe {
        let result = __real_statvfs(path, stat);
        if result == 0 && is_scheduled() {
            let (stat, free) = (&mut *stat, if space() == Space::Ample { CAPACITY / 2 / BLOCK } else { 0 });
            (stat.f_bsize, stat.f_frsize, stat.f_blocks) = (BLOCK, BLOCK, CAPACITY / BLOCK);
            (stat.f_bfree, stat.f_bavail) = (free, free);
        }
        result
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_rocksdb_write(
    db: *mut c_void,
    options: *const c_void,
    batch: *mut c_void,
    error: *mut *mut c_char,
) {
    // SAFETY: the arguments are the caller's, who frees an error with `free`.
    unsafe {
        if is_scheduled() {
            step();
            if space() == Space::Full {
                return error.write(libc::strdup(c"IO error: No space left on device".as_ptr()));
            }
        }
        __real_rocksdb_write(db, options, batch, error);
    }
}

/// Returns once RocksDB's own threads have nothing to do, so that its files can be copied or moved.
pub fn wait_for_rocksdb() {
    // One thread may wake another that was looked at before it, so one look is not enough.
    unscheduled(|| {
        let mut quiet_looks = 0;
        while quiet_looks < 2 {
            quiet_looks = if is_rocksdb_running() { 0 } else { quiet_looks + 1 };
            if quiet_looks == 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    });
}

fn is_rocksdb_running() -> bool {
    let tasks = std::fs::read_dir("/proc/self/task").expect("/proc is mounted").flatten();
    let unknown = tasks.filter(|task| {
        task.file_name().to_str().and_then(|id| id.parse().ok()).is_some_and(|id| !super::threads::is_known(id))
    });
    let mut states = unknown.filter_map(|task| std::fs::read_to_string(task.path().join("stat")).ok());
    states.any(|stat| stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with(['R', 'D'])))
}
