//! Keeping `status` answering, and saying what is wrong, while the state directory's disk fails or hangs.

mod background;
mod spare_inodes;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use p2pfs_cluster::node::Node;
use p2pfs_cluster::report::status::{Protection, Status};
use p2pfs_cluster::state::Lifetime;
use p2pfs_cluster::text;
use p2pfs_fs::{disk, disk_watch};
use parking_lot::Mutex;

use self::background::BackgroundThreads;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Going through all threads in /proc is dearer than a look, and is done only in one of so many.
const LOOKS_PER_SURVEY: u32 = 20;
const TRY_EVERY: Duration = Duration::from_secs(2);
/// A call that has waited this long is reported.
const SLOW: Duration = Duration::from_secs(1);
/// After this long it is no busy disk, and the volumes no longer count as protected.
const HUNG: Duration = Duration::from_secs(30);
/// How many threads may be gathering a status that nobody waits for any more.
const MAX_ABANDONED: usize = 4;

pub struct DiskHealth {
    node: &'static Node,
    /// The last status that could be gathered, as JSON.
    last: Mutex<Option<serde_json::Value>>,
    gathering: AtomicUsize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Figures {
    Fresh,
    /// They are the last that could be gathered, since the disk does not answer.
    Stale,
}

/// What the last look at RocksDB's threads found.
static BACKGROUND_WAIT: Mutex<Duration> = Mutex::new(Duration::ZERO);

fn longest_wait() -> Duration {
    disk_watch::longest_wait().max(*BACKGROUND_WAIT.lock())
}

pub fn is_slow() -> bool {
    longest_wait() >= SLOW
}

impl DiskHealth {
    pub fn start(node: &'static Node) -> Result<&'static Self> {
        let health: &Self = Box::leak(Box::new(Self { node, last: Mutex::default(), gathering: 0.into() }));
        std::thread::Builder::new().name("disk-watch".into()).spawn(move || health.keep_watching())?;
        if node.lifetime == Lifetime::Lasting {
            std::thread::Builder::new().name("disk-trial".into()).spawn(move || health.keep_trying_to_write())?;
        }
        health.gather()?;
        Ok(health)
    }

    fn keep_watching(&self) {
        let (mut was_hung, mut background) = (false, BackgroundThreads::default());
        for look in (0..LOOKS_PER_SURVEY).cycle() {
            std::thread::sleep(LOOK_EVERY);
            if look == 0 || !BACKGROUND_WAIT.lock().is_zero() {
                let wait = background.longest_wait();
                *BACKGROUND_WAIT.lock() = wait;
            }
            let is_hung = longest_wait() >= HUNG;
            match (std::mem::replace(&mut was_hung, is_hung), is_hung) {
                (false, true) => tracing::error!("the disk with {:?} does not answer", self.node.dir.path()),
                (true, false) => tracing::info!("the disk with {:?} answers again", self.node.dir.path()),
                _ => {}
            }
        }
    }

    fn keep_trying_to_write(&self) {
        let dir = &self.node.dir;
        loop {
            if disk_watch::watched(|| spare_inodes::review(&dir.spare_inodes())) {
                disk_watch::note_failure("it is out of inodes, so delete some files on it");
            } else if disk_watch::recent_failure().is_some() {
                // An idle node may write only once a minute, and a disk that takes no writes must stay named meanwhile.
                let _ = disk_watch::recorded(|| disk::ensure_writable(dir.path()));
            }
            std::thread::sleep(TRY_EVERY);
        }
    }

    fn gather(&'static self) -> std::io::Result<mpsc::Receiver<Status>> {
        let (sender, receiver) = mpsc::channel();
        std::thread::Builder::new().name("status".into()).spawn(move || {
            let _entered = self.node.group.runtime.enter();
            self.gathering.fetch_add(1, Ordering::Relaxed);
            let status = self.node.status();
            *self.last.lock() = serde_json::to_value(&status).ok();
            self.gathering.fetch_sub(1, Ordering::Relaxed);
            let _ = sender.send(status);
        })?;
        Ok(receiver)
    }

    /// The node's status, or the last one if the disk keeps it from being gathered.
    pub fn status(&'static self) -> Result<Status> {
        let started = Instant::now();
        if longest_wait() < SLOW / 2 || self.gathering.load(Ordering::Relaxed) < MAX_ABANDONED {
            let gathered = self.gather()?;
            while started.elapsed() < SLOW / 2 || longest_wait() < SLOW / 2 {
                match gathered.recv_timeout(LOOK_EVERY / 2) {
                    Err(RecvTimeoutError::Timeout) => {}
                    status => return Ok(self.with_trouble(status?, Figures::Fresh)),
                }
            }
        }
        let last = self.last.lock().clone();
        let last = last.with_context(|| format!("the disk with {:?} does not answer", self.node.dir.path()))?;
        Ok(self.with_trouble(serde_json::from_value(last)?, Figures::Stale))
    }

    pub fn with_trouble(&self, mut status: Status, figures: Figures) -> Status {
        let (dir, store, wait) = (self.node.dir.path(), &self.node.store, longest_wait());
        let advice = "Check the disk and `dmesg`; the node goes on by itself once the disk works.";
        status.disk_trouble = match disk_watch::recent_failure() {
            _ if wait >= SLOW || figures == Figures::Stale => {
                let remark = if figures == Figures::Stale { " The figures here are from before that." } else { "" };
                Some(format!("The disk with {dir:?} has not answered for {}.{remark} {advice}", text::span(wait)))
            }
            Some(error) => Some(format!("The disk with {dir:?} is failing: {error}. {advice}")),
            None => store.recent_failed_read().map(|error| {
                format!("The disk with {:?} has failed to read a fragment: {error}. {advice}", store.path())
            }),
        };
        for volume in
            status.volumes.iter_mut().filter(|volume| wait >= HUNG && volume.protection < Protection::Degraded)
        {
            (volume.protection, volume.lasting_protection) = (Protection::Degraded, None);
            volume.summary = "cannot store or send changes".into();
        }
        status.concluded()
    }
}
