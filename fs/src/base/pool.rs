//! The thread pool that hashes, compresses and encrypts. It has one thread for each core, and a node's volumes share
//! it.

use std::sync::OnceLock;
use std::thread;

use crossbeam_channel::Sender;

use super::time_slice::Slice;

type Job = Box<dyn FnOnce() + Send>;

/// How many jobs may be queued for each thread. A full queue blocks the writer, which bounds memory.
const QUEUED_PER_THREAD: usize = 4;

/// Its threads start with the first job, and end when it is dropped.
#[derive(Default)]
pub(crate) struct Pool(OnceLock<Sender<Job>>);

impl Pool {
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        // Sending fails only if no thread could be started.
        if let Err(unsent) = self.0.get_or_init(start).send(Box::new(job)) {
            unsent.into_inner()();
        }
    }
}

fn start() -> Sender<Job> {
    let threads = cores();
    let (sender, receiver) = crossbeam_channel::bounded::<Job>(threads * QUEUED_PER_THREAD);
    for _ in 0..threads {
        let receiver = receiver.clone();
        let started = thread::Builder::new().name("seal".into()).spawn(move || {
            Slice::Long.apply();
            receiver.iter().for_each(|job| job());
        });
        if let Err(error) = started {
            tracing::warn!("cannot start a sealing thread: {error}");
        }
    }
    sender
}

pub(crate) fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}
