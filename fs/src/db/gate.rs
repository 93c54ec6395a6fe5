//! Pausing programs' changes during a rollback.
//!
//! Every change that a program makes passes the gate first. While the gate is open, that costs one atomic load.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, MutexGuard};

/// Makes programs' changes wait during a rollback. A caller of `pass` must not hold a file's writer or the write lock.
#[derive(Default)]
pub(crate) struct Gate {
    /// Lets changes skip the lock while no rollback runs.
    closed: AtomicBool,
    lock: Mutex<()>,
}

pub(crate) struct ClosedGate<'a> {
    gate: &'a Gate,
    _lock: MutexGuard<'a, ()>,
}

impl Gate {
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    pub fn pass(&self) {
        if self.is_closed() {
            drop(self.lock.lock());
        }
    }

    pub fn close(&self) -> ClosedGate<'_> {
        let lock = self.lock.lock();
        self.closed.store(true, Ordering::Release);
        ClosedGate { gate: self, _lock: lock }
    }
}

impl Drop for ClosedGate<'_> {
    fn drop(&mut self) {
        self.gate.closed.store(false, Ordering::Release);
    }
}
