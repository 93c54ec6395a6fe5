//! The lock requests of a shared volume's mount. Each has a thread, since it waits for the other writers.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use fuser::{Errno, ReplyEmpty};
use serde::{Deserialize, Serialize};

use super::served::Served;
use super::waiting::Waiter;
use crate::base::Ino;
use crate::locks::{Lock, Locker};

/// A further request fails with ENOLCK.
const MAX_WAITING: usize = 1024;

/// A request for a lock, in a form in which another process can take it over.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LockRequest {
    pub request: u64,
    pub thread: u32,
    pub ino: Ino,
    pub locker: Locker,
    pub lock: Lock,
    pub waits: bool,
}

impl Served {
    pub fn lock(self: &Arc<Self>, wanted: LockRequest, reply: ReplyEmpty) {
        self.waiting.add(wanted.request, Waiter::Lock(wanted, Some(reply)));
        self.start_lock(wanted);
    }

    /// Starts on a request that is in the table of waiting ones.
    pub fn start_lock(self: &Arc<Self>, LockRequest { request, ino, locker, lock, waits, .. }: LockRequest) {
        let served = self.clone();
        let take = move || {
            let taken = served.volume.lock(ino, locker, lock, waits, || served.waiting.has(request));
            let outcome = match taken {
                Ok(true) => Ok(&[][..]),
                Ok(false) => Err(Errno::EAGAIN),
                Err(_) => Err(Errno::ENOLCK),
            };
            if !served.waiting.answer(request, outcome) && outcome.is_ok() {
                // The program has been interrupted at the last moment.
                served.volume.unlock(ino, |other| other.owner == locker.owner, lock.start, lock.end);
            }
            served.waiting_for_locks.fetch_sub(1, Ordering::AcqRel);
        };
        let has_room = self.waiting_for_locks.fetch_add(1, Ordering::AcqRel) < MAX_WAITING;
        if !has_room || std::thread::Builder::new().name("lock".into()).spawn(take).is_err() {
            self.waiting_for_locks.fetch_sub(1, Ordering::AcqRel);
            self.waiting.answer(request, Err(Errno::ENOLCK));
        }
    }
}
