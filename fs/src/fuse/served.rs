//! The state of a mount that outlasts a pause: its options, and the work that goes on apart from fuser's threads.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Instant;

use fuser::{ReplyData, ReplyWrite};
use parking_lot::Mutex;

use super::owners::Owners;
use super::waiting::{Read, Waiter, Waiting};
use super::{AccessTimes, Health};
use crate::base::{Ino, Result, WorkQueue};
use crate::volume::Volume;

/// With more requests than this in a work queue, each holding up to 1 MiB, the FUSE threads block too.
const MAX_WAITING: usize = 128;

pub struct Served {
    pub volume: Arc<Volume>,
    /// What is mounted: the volume's root or a snapshot's.
    pub root: Ino,
    pub follows: bool,
    /// The kernel reports each `open`, so that merges can wait for files that are being written.
    pub reports_opens: bool,
    pub times: Mutex<AccessTimes>,
    pub owners: Owners,
    pub waiting: Arc<Waiting>,
    health: Health,
    waiting_for_room: WorkQueue,
    reporting: WorkQueue,
    pausing: AtomicBool,
    pub waiting_for_locks: AtomicUsize,
    /// The handle of the next file that is opened. It is even, and one that is open for writing has 1 added.
    pub next_handle: AtomicU64,
}

impl Served {
    pub fn new(
        volume: Arc<Volume>,
        root: Ino,
        (times, owners, reports_opens): (AccessTimes, Owners, bool),
        health: Health,
        device: &File,
    ) -> io::Result<Self> {
        Ok(Self {
            follows: volume.is_follower(),
            reports_opens,
            volume,
            root,
            times: times.into(),
            owners,
            waiting: Waiting::start(device.try_clone()?)?,
            health,
            waiting_for_room: WorkQueue::new("room", MAX_WAITING)?,
            reporting: WorkQueue::new("health", MAX_WAITING)?,
            pausing: false.into(),
            waiting_for_locks: 0.into(),
            // Files that an earlier process opened keep their handles.
            next_handle: (rand::random::<u64>() & !1).into(),
        })
    }

    pub fn read(&self, read: Read, reply: ReplyData) {
        self.waiting.add(read.request, Waiter::Read(read, Some(reply)));
        self.start_read(read);
    }

    /// Starts on a read that is in the table of waiting requests.
    pub fn start_read(&self, read: Read) {
        let waiting = self.waiting.clone();
        let finish = move |data| waiting.finish_read(read.request, data);
        self.volume.read_then(read.ino, read.offset, read.size as usize, finish);
    }

    /// Calls `write` with the outcome of waiting for room, unless the program's thread is interrupted first.
    ///
    /// A pause ends the wait, and lets the writes that were waiting go over the cache's limit.
    pub fn write_when_there_is_room(
        self: &Arc<Self>,
        (request, thread): (u64, u32),
        reply: ReplyWrite,
        write: impl FnOnce(ReplyWrite, Result<()>) + Send + 'static,
    ) {
        self.waiting.add(request, Waiter::Write { thread, reply });
        let (served, since) = (self.clone(), Instant::now());
        self.waiting_for_room.run(move || {
            let may_overshoot = || served.pausing.load(Ordering::Acquire) && served.volume.disk_has_room();
            let room = served.volume.wait_for_room_to_write(since, || !served.waiting.has(request) || may_overshoot());
            if let Some(reply) = served.waiting.take_write(request) {
                write(reply, room);
            }
        });
    }

    pub fn report_health(self: &Arc<Self>, ino: Ino, reply: impl FnOnce(Result<Vec<u8>>) + Send + 'static) {
        let served = self.clone();
        self.reporting.run(move || reply((served.health)(ino)));
    }

    pub fn set_pausing(&self, pausing: bool) {
        self.pausing.store(pausing, Ordering::Release);
    }

    /// Returns whether all queued work was done by `deadline`.
    pub fn drain(&self, deadline: Instant) -> bool {
        self.waiting_for_room.wait_until(deadline) && self.reporting.wait_until(deadline)
    }
}
