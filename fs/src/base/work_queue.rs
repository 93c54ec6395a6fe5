//! A thread for jobs that may wait long, so that other threads stay free for those that do not.

use std::io;

use crossbeam_channel::Sender;

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in order. Its thread ends when it is dropped.
pub struct WorkQueue(Sender<Job>);

impl WorkQueue {
    /// With `most` jobs waiting, whoever brings the next waits too.
    pub fn new(name: &str, most: usize) -> io::Result<Self> {
        let (sender, receiver) = crossbeam_channel::bounded::<Job>(most);
        std::thread::Builder::new().name(name.into()).spawn(move || receiver.iter().for_each(|job| job()))?;
        Ok(Self(sender))
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        // The thread outlives the sender.
        let _ = self.0.send(Box::new(job));
    }

    /// Returns once the jobs that were brought before are done.
    pub fn wait(&self) {
        let (sender, receiver) = crossbeam_channel::bounded::<()>(0);
        self.run(move || drop(sender));
        let _ = receiver.recv();
    }
}
