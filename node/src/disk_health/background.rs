//! Noticing that one of RocksDB's own threads waits for the disk. No call of ours may be waiting for it yet.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// For each thread that is in a call, how often it had given up the processor by then, and since when.
#[derive(Default)]
pub struct BackgroundThreads(HashMap<PathBuf, (String, Instant)>);

impl BackgroundThreads {
    /// For how long one of them has been seen to stand still, by this and earlier calls.
    pub fn longest_wait(&mut self) -> Duration {
        let earlier = std::mem::take(&mut self.0);
        for task in fs::read_dir("/proc/self/task").into_iter().flatten().flatten().map(|task| task.path()) {
            let read = |file| fs::read_to_string(task.join(file)).unwrap_or_default();
            if read("comm").starts_with("rocksdb:")
                && let Some(switches) = switches_if_in_a_call(&read("status"), &read("wchan"))
            {
                let unchanged = earlier.get(&task).filter(|(before, _)| *before == switches).cloned();
                self.0.insert(task, unchanged.unwrap_or((switches, Instant::now())));
            }
        }
        self.0.values().map(|(_, since)| since.elapsed()).max().unwrap_or_default()
    }
}

/// A thread waits for a disk in state D. For a FUSE filesystem it may wait in state S, like an idle one.
fn switches_if_in_a_call(status: &str, waits_in: &str) -> Option<String> {
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let waits = field("State:")?.starts_with('D') || waits_in.starts_with("request_wait_answer");
    field("voluntary_ctxt_switches:").filter(|_| waits).map(String::from)
}
