//! A thread for requests that may take long, so that the FUSE threads stay free for those that do not.

use std::io;

use crossbeam_channel::Sender;

/// With more than this many waiting, each holding up to 1 MiB, the FUSE threads wait too.
const MAX_WAITING: usize = 128;

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in order. Its thread ends when it is dropped.
pub struct Lane(Sender<Job>);

impl Lane {
    pub fn new(name: &str) -> io::Result<Self> {
        let (sender, receiver) = crossbeam_channel::bounded::<Job>(MAX_WAITING);
        std::thread::Builder::new().name(name.into()).spawn(move || receiver.iter().for_each(|job| job()))?;
        Ok(Self(sender))
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        // A job that cannot be sent is dropped with its reply, which answers EIO.
        let _ = self.0.send(Box::new(job));
    }
}
