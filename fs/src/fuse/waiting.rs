//! The requests that wait without holding one of the mount's threads: reads for peers, writes for room, and locks.
//!
//! fuser does not pass on the kernel's interrupts, and a program cannot even be killed until its request is answered.
//! So a thread looks at the signals of the programs that wait, and answers those that are asked to end with EINTR.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use fuser::{Errno, ReplyData, ReplyEmpty, ReplyWrite};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::locking::LockRequest;
use super::translate::errno;
use super::wire;
use crate::base::{Ino, Result};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// The kernel turns each signal that kills a program into SIGKILL. A program that handles a signal lives on, and a
/// failed read could reach it as SIGBUS in a mapping.
const ENDING_A_READ: &[i32] = &[libc::SIGKILL];
/// Programs do not expect EINTR from a file, so other signals wait until the call returns.
const ENDING_A_WRITE: &[i32] = &[libc::SIGINT, libc::SIGQUIT, libc::SIGKILL, libc::SIGTERM];

/// A program that waits for a lock expects any signal to interrupt it.
const EVERY_SIGNAL: [i32; 64] = {
    let (mut all, mut signal) = ([0; 64], 0);
    while signal < 64 {
        all[signal] = signal as i32 + 1;
        signal += 1;
    }
    all
};

/// A read, in a form in which another process can take it over.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Read {
    pub request: u64,
    pub thread: u32,
    pub ino: Ino,
    pub offset: u64,
    pub size: u32,
}

pub enum Waiter {
    /// There is no reply object if an earlier process took the request from the kernel.
    Read(Read, Option<ReplyData>),
    /// The thread is 0 if the kernel writes pages back for no program in particular.
    Write {
        thread: u32,
        reply: ReplyWrite,
    },
    Lock(LockRequest, Option<ReplyEmpty>),
}

impl Waiter {
    /// The program's thread, and the signals to it that end the wait.
    fn ended_by(&self) -> (u32, &'static [i32]) {
        match self {
            Self::Read(read, _) => (read.thread, ENDING_A_READ),
            Self::Write { thread, .. } => (*thread, ENDING_A_WRITE),
            Self::Lock(wanted, _) => (wanted.thread, if wanted.waits { &EVERY_SIGNAL } else { ENDING_A_READ }),
        }
    }
}

/// Whoever takes a request out of the table answers it.
pub struct Waiting {
    device: File,
    table: Mutex<HashMap<u64, Waiter>>,
    /// Held shared from taking a read out until its reply is sent.
    answering: parking_lot::RwLock<()>,
}

impl Waiting {
    pub fn start(device: File) -> io::Result<Arc<Self>> {
        let waiting = Arc::new(Self { device, table: Mutex::default(), answering: Default::default() });
        let weak = Arc::downgrade(&waiting);
        thread::Builder::new().name("interrupts".into()).spawn(move || {
            while weak.upgrade().map(|waiting| waiting.interrupt()).is_some() {
                thread::sleep(LOOK_EVERY);
            }
        })?;
        Ok(waiting)
    }

    pub fn add(&self, request: u64, waiter: Waiter) {
        self.table.lock().insert(request, waiter);
    }

    pub fn has(&self, request: u64) -> bool {
        self.table.lock().contains_key(&request)
    }

    pub fn take_write(&self, request: u64) -> Option<ReplyWrite> {
        match self.table.lock().remove(&request)? {
            Waiter::Write { reply, .. } => Some(reply),
            Waiter::Read(..) | Waiter::Lock(..) => None,
        }
    }

    pub fn finish_read(&self, request: u64, data: Result<Vec<u8>>) {
        self.answer(request, data.map_err(errno).as_deref().map_err(|errno| *errno));
    }

    /// Returns whether the request was still waiting.
    pub fn answer(&self, request: u64, outcome: Result<&[u8], Errno>) -> bool {
        let _answering = self.answering.read();
        let waiter = self.table.lock().remove(&request);
        match (waiter, outcome) {
            (Some(Waiter::Read(_, Some(reply))), Ok(data)) => reply.data(data),
            (Some(Waiter::Read(_, Some(reply))), Err(errno)) => reply.error(errno),
            (Some(Waiter::Lock(_, Some(reply))), Ok(_)) => reply.ok(),
            (Some(Waiter::Lock(_, Some(reply))), Err(errno)) => reply.error(errno),
            (Some(Waiter::Read(_, None) | Waiter::Lock(_, None)), _) => {
                wire::send_all(&self.device, &wire::reply(request, outcome.map_err(i32::from)));
            }
            (Some(Waiter::Write { reply, .. }), _) => reply.error(outcome.err().unwrap_or(Errno::EIO)),
            (None, _) => return false,
        }
        true
    }

    /// The reads and the locks that wait. From now on this process answers none of them.
    pub fn hand_over(&self) -> (Vec<Read>, Vec<LockRequest>) {
        std::mem::forget(self.answering.write());
        let read = |waiter: &Waiter| if let Waiter::Read(read, _) = waiter { Some(*read) } else { None };
        let lock = |waiter: &Waiter| if let Waiter::Lock(wanted, _) = waiter { Some(*wanted) } else { None };
        let table = MutexGuard::leak(self.table.lock());
        (table.values().filter_map(read).collect(), table.values().filter_map(lock).collect())
    }

    fn interrupt(&self) {
        let waiters: Vec<_> = self.table.lock().iter().map(|(&id, waiter)| (id, waiter.ended_by())).collect();
        let mut statuses = HashMap::new();
        for (request, (thread, signals)) in waiters {
            let read_status = || std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
            if is_pending(statuses.entry(thread).or_insert_with(read_status), signals) {
                self.answer(request, Err(Errno::EINTR));
            }
        }
    }
}

/// Whether one of these signals waits for the thread with this `status` file in /proc.
fn is_pending(status: &str, ending: &[i32]) -> bool {
    let signals = |name| {
        let field = status.lines().find_map(|line| line.strip_prefix(name));
        field.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0)
    };
    let pending = (signals("SigPnd:") | signals("ShdPnd:")) & !signals("SigBlk:");
    ending.iter().any(|signal| pending >> (signal - 1) & 1 == 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_ending_signal_that_is_not_blocked_interrupts() {
        let status = |shared: i32, blocked: u64| {
            format!("SigPnd:\t0000000000000000\nShdPnd:\t{:016x}\nSigBlk:\t{blocked:016x}\n", 1u64 << (shared - 1))
        };
        let is_asked_to_end = |status: &str| is_pending(status, ENDING_A_WRITE);
        assert!(is_asked_to_end(&status(libc::SIGINT, 0)));
        assert!(!is_asked_to_end(&status(libc::SIGINT, 2)));
        assert!(!is_asked_to_end(&status(libc::SIGCHLD, 0)));
        assert!(!is_asked_to_end(""));
    }
}
