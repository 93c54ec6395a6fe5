//! Switches threads without the kernel, on x86-64.
//!
//! A new thread lends its context, which is its stack, its registers and its thread-local storage, and then sleeps. The
//! process's first kernel thread runs all contexts in turn. A context goes back to its own kernel thread only to exit.

use std::arch::naked_asm;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use super::futex::real_futex;

const NEW: u32 = 0;
const LENT: u32 = 1;
const RETURNED: u32 = 2;

/// The kernel lets programs set the register that points to thread-local storage.
const HWCAP2_FSGSBASE: u64 = 1 << 1;

#[derive(Default)]
pub struct Context {
    state: AtomicU32,
    /// While the context is not running, its registers lie here on its stack.
    stack_pointer: AtomicUsize,
}

pub fn is_supported() -> bool {
    // SAFETY: it has no preconditions.
    unsafe { libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0 }
}

impl Context {
    /// That of the kernel thread which runs all the others.
    pub fn running() -> Self {
        Self { state: LENT.into(), ..Self::default() }
    }

    /// Returns when another context switches to this one.
    ///
    /// # Safety
    /// Only one thread may call it, once, and no signal handler may run on that thread afterwards.
    pub unsafe fn lend(&'static self) {
        // SAFETY: the caller promises it.
        unsafe { save_and_sleep(self) }
    }

    /// Returns when another context switches back or, with `is_last`, on the thread that lent this one.
    ///
    /// # Safety
    /// This context must be the one that is running, and `next` must be another that has not been given back.
    pub unsafe fn switch_to(&'static self, next: &'static Self, is_last: bool) {
        while next.state.load(Ordering::Acquire) == NEW {
            real_futex(&next.state, libc::FUTEX_WAIT, NEW);
        }
        // SAFETY: `next` has been saved, and nothing else runs it.
        unsafe { save_and_resume(self, next, is_last) }
    }
}

/// Saves the registers that a call must keep in the context at rdi. glibc keeps the thread pointer at fs:0.
macro_rules! save {
    () => {
        "push rbp; push rbx; push r12; push r13; push r14; push r15; push qword ptr fs:0
         mov [rdi + {stack_pointer}], rsp"
    };
}

/// Continues the context at r8, which returns from the function that saved it.
macro_rules! resume {
    () => {
        "mov rsp, [r8 + {stack_pointer}]
         pop rax; wrfsbase rax; pop r15; pop r14; pop r13; pop r12; pop rbx; pop rbp; ret"
    };
}

/// Another kernel thread uses the stack while this one sleeps, so the sleep must not touch it.
#[unsafe(naked)]
unsafe extern "C" fn save_and_sleep(own: &Context) {
    naked_asm!(
        save!(),
        "mov r8, rdi; add rdi, {state}",
        "mov dword ptr [rdi], {lent}",
        "mov eax, {futex}; mov esi, {wake}; mov edx, 1; syscall",
        "2: mov eax, {futex}; mov esi, {wait}; mov edx, {lent}; xor r10d, r10d; syscall",
        "cmp dword ptr [rdi], {lent}; je 2b",
        resume!(),
        stack_pointer = const offset_of!(Context, stack_pointer),
        state = const offset_of!(Context, state),
        lent = const LENT,
        futex = const libc::SYS_futex,
        wake = const libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG,
        wait = const libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG,
    )
}

/// With `gives_back`, it wakes the thread that lent `own`, and must not touch that stack afterwards.
#[unsafe(naked)]
unsafe extern "C" fn save_and_resume(own: &Context, next: &Context, gives_back: bool) {
    naked_asm!(
        save!(),
        "mov r8, rsi",
        "test dl, dl; jz 2f",
        "add rdi, {state}; mov dword ptr [rdi], {returned}",
        "mov eax, {futex}; mov esi, {wake}; mov edx, 1; syscall",
        "2:",
        resume!(),
        stack_pointer = const offset_of!(Context, stack_pointer),
        state = const offset_of!(Context, state),
        returned = const RETURNED,
        futex = const libc::SYS_futex,
        wake = const libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG,
    )
}
