//! Failing reads early when the machine is about to suspend.
//!
//! A process that waits for a FUSE reply cannot be frozen, so one read that waits for peers makes a suspend fail.
//! `p2pfs-sleep.service` creates a marker directory before the suspend and removes it afterwards. Every user's node can
//! see that, so no node has to be found and notified.

use std::time::Duration;

use p2pfs_fs::Error;

const SIGN: &str = "/run/p2pfs-sleep";

/// A marker older than this is left from before the suspend. Readers wake before systemd has removed it, and should not
/// fail because of it.
const SIGN_LIFE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(200);

pub fn is_near() -> bool {
    let made = std::fs::metadata(SIGN).and_then(|sign| sign.modified());
    made.is_ok_and(|made| {
        std::time::SystemTime::from(super::wall_time()).duration_since(made).unwrap_or_else(|ahead| ahead.duration())
            < SIGN_LIFE
    })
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
