//! Letting the machine sleep.
//!
//! A process that waits for a FUSE reply cannot be frozen, so one read that waits for peers makes a suspend fail.
//! `p2pfs-sleep.service` makes a directory before sleep and removes it after. Every user's node can see that, so none
//! has to be found and told.

use std::time::{Duration, Instant};

use p2pfs_fs::Error;

const SIGN: &str = "/run/p2pfs-sleep";
/// An older sign is from before the sleep. Readers wake before systemd has removed it, and should not fail for that.
const SIGN_LIFE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(200);
/// Long enough for a writer that waits for room to give up too.
const MAX_DELAY: Duration = Duration::from_secs(15);

pub fn is_near() -> bool {
    let made = std::fs::metadata(SIGN).and_then(|sign| sign.modified());
    made.is_ok_and(|made| made.elapsed().unwrap_or_else(|ahead| ahead.duration()) < SIGN_LIFE)
}

/// Waits for `read`, unless the machine is about to sleep.
pub async fn while_awake<T>(read: impl Future<Output = p2pfs_fs::Result<T>>) -> p2pfs_fs::Result<T> {
    let mut read = std::pin::pin!(read);
    while !is_near() {
        if let Ok(outcome) = tokio::time::timeout(POLL, &mut read).await {
            return outcome;
        }
    }
    Err(Error::Unreachable("this machine is going to sleep".into()))
}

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
