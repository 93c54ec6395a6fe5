//! Runs real threads one at a time. Each waits at its own gate until the scheduler chooses it.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{c_int, c_void};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use libc::{pthread_attr_t, pthread_key_t, pthread_t};

use super::gate::Gate;
use super::scheduler::{Scheduler, ThreadId};

/// POSIX promises this many rounds of key destructors. A thread gives up its turn in the last, after all the others.
const DESTRUCTOR_ROUNDS: usize = 4;

type Start = extern "C" fn(*mut c_void) -> *mut c_void;

// Only the running thread takes these locks, so none of them ever waits.
static SCHEDULER: OnceLock<Mutex<Scheduler>> = OnceLock::new();
static GATES: Mutex<Vec<&'static Gate>> = Mutex::new(Vec::new());
/// The threads that have not ended.
static LIVING: Mutex<BTreeMap<pthread_t, ThreadId>> = Mutex::new(BTreeMap::new());
/// The kernel's ids of those that have begun to run.
static TASKS: Mutex<BTreeSet<i32>> = Mutex::new(BTreeSet::new());
static EXIT_KEY: OnceLock<pthread_key_t> = OnceLock::new();

thread_local! {
    static SCHEDULED: Cell<bool> = const { Cell::new(false) };
}

unsafe extern "C" {
    fn __real_pthread_create(id: *mut pthread_t, how: *const pthread_attr_t, start: Start, arg: *mut c_void) -> c_int;
    fn __real_pthread_join(id: pthread_t, result: *mut *mut c_void) -> c_int;
    fn __real_sched_yield() -> c_int;
}

/// Puts the calling thread, and all that it starts from now on, under the scheduler.
pub fn start(seed: u64) {
    let mut key = 0;
    // SAFETY: `key` is valid for the write, and the destructor has the signature that is asked for.
    assert_eq!(unsafe { libc::pthread_key_create(&raw mut key, Some(on_exit)) }, 0);
    EXIT_KEY.set(key).expect("a process runs one simulation");
    SCHEDULER.get_or_init(|| Scheduler::new(seed).into());
    enter(add_gate(Gate::of_first_thread()));
}

fn enter(gate: &Gate) {
    // The kernel's ids differ from run to run, and must not shape the simulation's heap.
    TASKS.lock().unwrap().insert(gate.task());
    SCHEDULED.set(true);
}

/// Whether the kernel's thread with this id is under the scheduler.
pub fn is_known(task: i32) -> bool {
    TASKS.lock().unwrap().contains(&task)
}

pub fn is_scheduled() -> bool {
    SCHEDULED.get()
}

/// Runs `work` with the real clock and heap, so that it leaves no trace in the simulation. No other thread runs.
pub fn unscheduled<T>(work: impl FnOnce() -> T) -> T {
    let before = SCHEDULED.replace(false);
    let result = work();
    SCHEDULED.set(before);
    result
}

pub fn scheduler() -> MutexGuard<'static, Scheduler> {
    SCHEDULER.get().expect("the simulation has started").lock().unwrap()
}

/// Lets other threads run until `address` is woken or `timeout` has passed. Returns whether it timed out.
pub fn block(address: Option<usize>, timeout: Option<Duration>) -> bool {
    let milliseconds = |time: Duration| u64::try_from(time.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
    scheduler().wait(address, timeout.map(milliseconds), false);
    take_turns();
    scheduler().timed_out()
}

/// Runs other threads until the current one is chosen again.
pub fn take_turns() {
    let (own, next) = choose_next();
    if !std::ptr::eq(own, next) {
        // SAFETY: the caller has the turn, and the scheduler never chooses a thread that has ended.
        unsafe { own.yield_to(next) };
    }
}

fn add_gate(gate: Gate) -> &'static Gate {
    let gate = Box::leak(Box::new(gate));
    GATES.lock().unwrap().push(gate);
    gate
}

fn gate(id: ThreadId) -> &'static Gate {
    GATES.lock().unwrap()[id]
}

/// The gates of the current thread, and of the one that now has its turn.
fn choose_next() -> (&'static Gate, &'static Gate) {
    let (own, next) = {
        let mut scheduler = scheduler();
        (scheduler.current, scheduler.switch())
    };
    (gate(own), gate(next.unwrap_or_else(|stuck| panic!("{stuck}"))))
}

/// What `pthread_join` waits for.
fn exit_address(id: ThreadId) -> usize {
    std::ptr::from_ref(gate(id)).addr()
}

struct Launch {
    gate: &'static Gate,
    start: Start,
    arg: *mut c_void,
}

extern "C" fn launch(launch: *mut c_void) -> *mut c_void {
    // SAFETY: `__wrap_pthread_create` leaked this for the new thread alone.
    let &Launch { gate, start, arg } = unsafe { &*launch.cast::<Launch>() };
    // SAFETY: this is the gate's thread, which has just begun.
    unsafe { gate.arrive() };
    enter(gate);
    arm_exit(1);
    start(arg)
}

fn arm_exit(round: usize) {
    // SAFETY: the key exists, and its value is only ever read as a number.
    unsafe { libc::pthread_setspecific(*EXIT_KEY.wait(), std::ptr::without_provenance(round)) };
}

extern "C" fn on_exit(round: *mut c_void) {
    if round.addr() < DESTRUCTOR_ROUNDS {
        return arm_exit(round.addr() + 1);
    }
    let id = scheduler().current;
    unscheduled(|| {
        LIVING.lock().unwrap().retain(|_, living| *living != id);
        TASKS.lock().unwrap().remove(&gate(id).task());
    });
    scheduler().wake(exit_address(id), usize::MAX);
    let (own, next) = choose_next();
    SCHEDULED.set(false);
    // SAFETY: this thread has the turn, is not runnable, and was started by `launch`.
    unsafe { own.leave_for(next) };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_pthread_create(
    id: *mut pthread_t,
    how: *const pthread_attr_t,
    start: Start,
    arg: *mut c_void,
) -> c_int {
    // SAFETY: the arguments are the caller's, who keeps the contract of `pthread_create`.
    unsafe {
        if !is_scheduled() {
            return __real_pthread_create(id, how, start, arg);
        }
        let first = Box::into_raw(Box::new(Launch { gate: add_gate(Gate::default()), start, arg }));
        assert_eq!(__real_pthread_create(id, how, launch, first.cast()), 0, "cannot start a thread");
        let thread = scheduler().add_thread();
        unscheduled(|| LIVING.lock().unwrap().insert(*id, thread));
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_pthread_join(id: pthread_t, result: *mut *mut c_void) -> c_int {
    if let Some(living) = is_scheduled().then(|| LIVING.lock().unwrap().get(&id).copied()).flatten() {
        block(Some(exit_address(living)), None);
    }
    // SAFETY: the arguments are the caller's.
    unsafe { __real_pthread_join(id, result) }
}

/// Locks yield while they spin before they block. No other thread can be halfway through such a step here.
#[unsafe(no_mangle)]
extern "C" fn __wrap_sched_yield() -> c_int {
    // SAFETY: it has no preconditions.
    if is_scheduled() { 0 } else { unsafe { __real_sched_yield() } }
}
