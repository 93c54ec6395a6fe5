//! Settings of the process that runs a seed.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;

/// Gives the children of this process the same addresses in every run. Some containers forbid that, and then only
/// static locks move.
pub fn disable_address_randomization() {
    // SAFETY: it takes no pointers, and only affects programs that are started later.
    unsafe { libc::personality(libc::ADDR_NO_RANDOMIZE as _) };
}

/// Keeps the process on one CPU, where switching threads is fastest and every machine counts the same number of cores.
/// Processes with different `slot`s get different CPUs while there are enough.
pub fn prepare_process(slot: usize) -> nix::Result<()> {
    let (own, mut one) = (Pid::from_raw(0), CpuSet::new());
    let allowed = sched_getaffinity(own)?;
    let cpus: Vec<usize> = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    one.set(cpus[slot % cpus.len()])?;
    sched_setaffinity(own, &one)?;
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
    // A crashed node never closes its files.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    super::heap::reserve();
    Ok(())
}

/// Ends the process without RocksDB's static destructors, which its open databases would not survive.
pub fn exit(code: i32) -> ! {
    // SAFETY: it has no preconditions.
    unsafe { libc::_exit(code) }
}
