//! A queue with a thread of its own. It takes jobs that may block for long, so that other threads stay free for those
//! that do not.

use std::io;
use std::time::Instant;

use crossbeam_channel::Sender;

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in order. Its thread ends when it is dropped.
pub struct WorkQueue(Sender<Job>);

impl WorkQueue {
    /// Once `most` jobs are queued, [`Self::run`] blocks.
    pub fn new(name: &str, most: usize) -> io::Result<Self> {
        let (sender, receiver) = crossbeam_channel::bounded::<Job>(most);
        std::thread::Builder::new().name(name.into()).spawn(move || receiver.iter().for_each(|job| job()))?;
        Ok(Self(sender))
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        // The thread outlives the sender.
        let _ = self.0.send(Box::new(job));
    }

    /// Returns once all jobs that were queued earlier are done.
    pub fn wait(&self) {
        let (sender, receiver) = crossbeam_channel::bounded::<()>(0);
        self.run(move || drop(sender));
        let _ = receiver.recv();
    }

    /// Like [`Self::wait`], but gives up at `deadline`. Returns whether the jobs are done.
    pub fn wait_until(&self, deadline: Instant) -> bool {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.0.send_deadline(Box::new(move || _ = sender.send(())), deadline).is_ok()
            && receiver.recv_deadline(deadline).is_ok()
    }
}
