//! A heap that gives small objects the same addresses in every run.
//!
//! parking_lot hashes a lock's address to decide when to hand it over fairly, so addresses affect the schedule. Those
//! from malloc depend on what RocksDB's own threads happen to have allocated.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::threads::is_scheduled;

const START: usize = 0x20_0000_0000;
const LEN: usize = 8 << 30;
/// Anything larger is a buffer, and holds no lock.
const LARGEST: usize = 32 << 10;

#[global_allocator]
static HEAP: Heap = Heap { next: AtomicUsize::new(START), free: [const { AtomicUsize::new(0) }; 16] };

/// Only the running thread uses it, so plain loads and stores are enough.
struct Heap {
    next: AtomicUsize,
    /// For each power of two, the first free block. Each free block begins with the address of the next.
    free: [AtomicUsize; 16],
}

/// Must be called before the scheduler starts.
pub fn reserve() {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: the flags forbid replacing any other mapping.
    let start = unsafe { libc::mmap(START as _, LEN, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
    assert_eq!(start.addr(), START, "cannot reserve the heap");
}

fn block_size(layout: Layout) -> usize {
    layout.size().max(layout.align()).max(size_of::<usize>()).next_power_of_two()
}

// SAFETY: blocks lie in the reserved range, are aligned to their size, and are either in use or in one free list.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = block_size(layout);
        if size > LARGEST || !is_scheduled() {
            // SAFETY: the layout is the caller's.
            return unsafe { System.alloc(layout) };
        }
        let free = &self.free[size.ilog2() as usize];
        let mut block = free.load(Relaxed);
        if block == 0 {
            block = self.next.load(Relaxed).next_multiple_of(size);
            if block + size > START + LEN {
                return std::ptr::null_mut();
            }
            self.next.store(block + size, Relaxed);
        } else {
            // SAFETY: `dealloc` wrote this link.
            free.store(unsafe { (block as *const usize).read() }, Relaxed);
        }
        block as *mut u8
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from whichever heap its address is in, and is no longer used.
        unsafe {
            if !(START..self.next.load(Relaxed)).contains(&block.addr()) {
                System.dealloc(block, layout);
            } else if is_scheduled() {
                let free = &self.free[block_size(layout).ilog2() as usize];
                block.cast::<usize>().write(free.load(Relaxed));
                free.store(block.addr(), Relaxed);
            }
        }
    }
}
