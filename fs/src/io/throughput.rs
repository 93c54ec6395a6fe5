//! Detecting that a program is reading or writing at full speed.
//!
//! Uploads compete with such a program for the cores, so the node asks here whether to hold them back.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Moving `STREAMING_BYTES` within one window counts as streaming. That is 20 MB/s, which leaves out playing a film or
/// a download.
const WINDOW: Duration = Duration::from_millis(200);
const STREAMING_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Throughput(Mutex<Window>);

#[derive(Default)]
struct Window {
    began: Option<Instant>,
    bytes: usize,
    streamed: Option<Instant>,
}

fn is_recent(moment: Option<Instant>) -> bool {
    moment.is_some_and(|moment| moment.elapsed() < WINDOW)
}

impl Throughput {
    pub fn note(&self, bytes: usize) {
        let mut window = self.0.lock();
        if !is_recent(window.began) {
            (window.began, window.bytes) = (Some(Instant::now()), 0);
        }
        window.bytes += bytes;
        if window.bytes >= STREAMING_BYTES {
            window.streamed = Some(Instant::now());
        }
    }
}

impl Throughput {
    pub fn is_streaming(&self) -> bool {
        is_recent(self.0.lock().streamed)
    }
}
