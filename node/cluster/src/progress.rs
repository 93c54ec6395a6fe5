//! How long work tells whoever asked for it how it is going.

use anyhow::Result;

/// Each method fails once the command that waits has gone, and the work can then stop.
pub trait Reporter: Sync {
    fn progress(&self, label: &str, done_bytes: u64, total_bytes: u64) -> Result<()>;

    /// Progress in things other than bytes. A total of 0 is an unknown one.
    fn count(&self, label: &str, done: u64, total: u64) -> Result<()>;

    fn note(&self, text: &str) -> Result<()>;
}
