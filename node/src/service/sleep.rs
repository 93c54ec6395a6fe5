//! The hook that delays a suspend until no mount is busy.
//!
//! The nodes see that a suspend is near, and fail the reads that wait for peers: see `p2pfs_cluster::env::suspend`.

use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(200);
/// Long enough for a writer that waits for room to give up too.
const MAX_DELAY: Duration = Duration::from_secs(15);

/// Holds the suspend back until no p2pfs mount has a request open, or for as long as is reasonable.
pub fn wait_for_quiet() {
    let started = Instant::now();
    while p2pfs_mount_helper::volume_mounts().iter().any(|mounted| mounted.has_open_requests()) {
        if started.elapsed() > MAX_DELAY {
            return eprintln!("A p2pfs mount is still busy, so the suspend may fail.");
        }
        std::thread::sleep(POLL / 4);
    }
}
