//! Serving a volume to the kernel.

mod adapter;
mod guard;
mod locking;
mod owners;
mod polling;
mod served;
mod session;
mod translate;
mod waiting;
mod wire;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::guard::{Guard, run_guard};
pub use self::owners::{IdMap, Owners};
use self::served::Served;
use self::session::Session;
use self::waiting::Waiter;
use crate::base::{Ino, Result, pool};
use crate::volume::Volume;

/// The attribute that gives a file's health. It is never listed, so that `rsync -X` does not copy it.
pub const HEALTH_XATTR: &str = "user.p2pfs.health";

/// When reads change a file's access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum AccessTimes {
    Never,
    #[default]
    Relative,
    Strict,
}

/// Gives the value of [`HEALTH_XATTR`].
pub type Health = Box<dyn Fn(Ino) -> Result<Vec<u8>> + Send + Sync>;

/// All that one process must tell the next about a mount. The volume's own part is a [`crate::KernelState`].
#[derive(Clone, Serialize, Deserialize)]
pub struct MountState {
    /// What is mounted: the volume's root or a snapshot's.
    root: Ino,
    times: AccessTimes,
    owners: Owners,
    reports_opens: bool,
    /// The kernel's INIT request, once it has been answered.
    init: Option<Vec<u8>>,
    reads: Vec<waiting::Read>,
    locks: Vec<locking::LockRequest>,
}

impl MountState {
    /// The state of a mount that nobody has served yet.
    pub fn new(root: Ino, times: AccessTimes, owners: Owners) -> Self {
        Self { root, times, owners, reports_opens: false, init: None, reads: Vec::new(), locks: Vec::new() }
    }
}

/// A mount that is being served.
pub struct Mount {
    device: File,
    guard: Option<Guard>,
    init: Vec<u8>,
    served: Arc<Served>,
    ending: std::sync::Weak<Ending>,
    /// There are several if a pause was given up while threads of the last were still at work.
    sessions: Mutex<Vec<Session>>,
}

/// Ends the mount when the last session or pause lets go of it.
struct Ending {
    served: Arc<Served>,
    ended: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Drop for Ending {
    fn drop(&mut self) {
        let (volume, Some(ended)) = (&self.served.volume, self.ended.get_mut().take()) else { return };
        if let Err(error) = volume.flush_all().and_then(|()| volume.sync()) {
            tracing::error!("cannot store the last writes of a mount: {error}");
        }
        if self.served.root == Ino::ROOT {
            volume.release_all();
        }
        ended();
    }
}

impl Mount {
    /// Serves the tree at `root` on a mounted /dev/fuse descriptor, and calls `ended` once it is unmounted.
    pub fn serve(
        volume: Arc<Volume>,
        root: Ino,
        device: OwnedFd,
        times: AccessTimes,
        health: Health,
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        Self::serve_from(volume, MountState::new(root, times, Owners::default()), (device, None), health, ended)
    }

    /// Like [`Mount::serve`], for a new mount or for one that another process has handed over.
    pub fn serve_from(
        volume: Arc<Volume>,
        MountState { root, times, owners, reports_opens, init, reads, locks }: MountState,
        (device, guard): (OwnedFd, Option<Guard>),
        health: Health,
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let (device, answered) = (File::from(device), init.is_some());
        let init = init.map_or_else(|| wire::receive(&device), Ok)?;
        let reports_opens = if answered { reports_opens } else { root == Ino::ROOT && volume.is_shared() };
        if root == Ino::ROOT && !reports_opens {
            volume.note_blind_mount();
        }
        let served = Arc::new(Served::new(volume, root, (times, owners, reports_opens), health, &device)?);
        let ending = Arc::new(Ending { served: served.clone(), ended: Mutex::default() });
        let mount = Self { device, guard, init, served, ending: Arc::downgrade(&ending), sessions: Mutex::default() };
        // Another restart may come before they are under way, and it hands over what is in this table.
        reads.iter().for_each(|&read| mount.served.waiting.add(read.request, Waiter::Read(read, None)));
        locks.iter().for_each(|&wanted| mount.served.waiting.add(wanted.request, Waiter::Lock(wanted, None)));
        // The session cannot end the mount before it has this lock, so `ended` is called only if it has started.
        let mut on_end = ending.ended.lock();
        mount.start_session(&ending, answered)?;
        *on_end = Some(Box::new(ended));
        drop(on_end);
        // The caller may hold a lock that `ended` takes, and a read may have to wait for the metadata that it needs.
        std::thread::Builder::new().name("mount".into()).spawn(move || {
            locks.into_iter().for_each(|wanted| ending.served.start_lock(wanted));
            reads.into_iter().for_each(|read| ending.served.start_read(read));
        })?;
        Ok(mount)
    }

    fn start_session(&self, ending: &Arc<Ending>, answered: bool) -> io::Result<()> {
        // Use two threads at least, so that an fsync blocks nobody else. Each has a 16 MiB buffer, mostly untouched.
        let threads = (pool::cores() + 1).min(8);
        let pollers = polling::Pollers::new(self.device.try_clone()?.into(), threads);
        let adapter = adapter::Adapter::new(self.served.clone(), pollers);
        let session = Session::start(adapter, &self.device, (&self.init, answered), threads, ending.clone())?;
        self.sessions.lock().push(session);
        Ok(())
    }

    pub fn set_access_times(&self, times: AccessTimes) {
        *self.served.times.lock() = times;
    }

    pub fn owners(&self) -> &Owners {
        &self.served.owners
    }

    /// The device, and its clone if there is a guard.
    pub fn descriptors(&self) -> (BorrowedFd<'_>, Option<BorrowedFd<'_>>) {
        (self.device.as_fd(), self.guard.as_ref().map(|guard| guard.cloned_device.as_fd()))
    }

    /// Makes the kernel drop a name, and all under it that is not in use.
    pub fn drop_name(&self, dir: Ino, name: &[u8]) {
        self.invalidate(&[(dir, name.into())], &[]);
    }

    /// Makes the kernel drop its pages of a file.
    pub fn drop_pages(&self, ino: Ino) {
        self.invalidate(&[], &[ino]);
    }

    /// Does [`Mount::drop_name`] and [`Mount::drop_pages`] for many at once.
    pub fn invalidate(&self, names: &[(Ino, Vec<u8>)], inodes: &[Ino]) {
        let number = |ino: &Ino| self.served.volume.number_for(*ino);
        let names = names.iter().map(|(dir, name)| wire::invalidate_entry(number(dir), name));
        let messages: Vec<u8> = names.chain(inodes.iter().map(number).map(wire::invalidate_inode)).flatten().collect();
        match self.guard.as_ref().filter(|_| !messages.is_empty()).map(|guard| guard.send(&messages)) {
            Some(Ok(())) => return,
            Some(Err(error)) => tracing::warn!("cannot run a guard process for a mount: {error}"),
            None => {}
        }
        wire::send_all(&self.device, &messages);
    }

    /// Takes no more requests from the kernel, and finishes those that were taken, except reads that wait for peers.
    ///
    /// It fails with `TimedOut` if some request is not finished by `deadline`, and gives `None` if the mount has ended.
    pub fn pause(self: &Arc<Self>, deadline: Instant) -> io::Result<Option<Paused>> {
        let Some(ending) = self.ending.upgrade() else { return Ok(None) };
        let paused = Paused { mount: self.clone(), ending };
        self.served.set_pausing(true);
        let mut sessions = self.sessions.lock();
        sessions.retain(|session| session.stop(&self.device, deadline).ok() != Some(true));
        let stopped = sessions.is_empty();
        drop(sessions);
        if stopped && self.served.drain(deadline) { Ok(Some(paused)) } else { Err(io::ErrorKind::TimedOut.into()) }
    }
}

/// A mount whose programs wait. It is served again when this is dropped.
pub struct Paused {
    mount: Arc<Mount>,
    ending: Arc<Ending>,
}

impl Paused {
    /// Gives the mount up for good. The process must replace itself next, with the mount's descriptors open.
    pub fn hand_over(self) -> MountState {
        let Mount { served, init, .. } = &*self.mount;
        let (times, owners, (reads, locks)) = (*served.times.lock(), served.owners.clone(), served.waiting.hand_over());
        let state = MountState {
            root: served.root,
            times,
            owners,
            reports_opens: served.reports_opens,
            init: Some(init.clone()),
            reads,
            locks,
        };
        std::mem::forget(self);
        state
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        self.mount.served.set_pausing(false);
        while let Err(error) = self.mount.start_session(&self.ending, true) {
            // It has worked before, so the process is short of threads or descriptors for the moment.
            tracing::error!("cannot serve a mount again yet: {error}");
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
    }
}
