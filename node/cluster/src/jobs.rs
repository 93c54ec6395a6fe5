//! The one shape of all background work.
//!
//! A job is a named loop. It does a round of work, records the outcome, and waits for its next round. `p2pfs jobs`
//! lists them. A node that stops lets each job finish its round, and starts no further one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use crate::text;

/// The wait after a failed round, which doubles with each further failure in a row, so many times at most.
const FIRST_BACK_OFF: Duration = Duration::from_secs(2);
const MAX_DOUBLINGS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JobState {
    Working,
    Waiting,
    BackingOff,
    Stopped,
}

impl JobState {
    pub fn word(self) -> &'static str {
        match self {
            Self::Working => "working",
            Self::Waiting => "waiting",
            Self::BackingOff => "backing-off",
            Self::Stopped => "stopped",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub name: String,
    /// The id of the volume that it works on, unless it works for the whole node.
    pub volume: Option<String>,
    /// The name of that volume, if this node has a copy of it.
    pub volume_name: Option<String>,
    pub state: JobState,
    /// The rounds that have failed since the node started.
    pub errors: u64,
    pub last_error: Option<String>,
}

/// All the jobs of a node: about fifteen, and eight for each volume.
pub struct Jobs {
    runtime: Handle,
    statuses: Mutex<Vec<Weak<Mutex<JobStatus>>>>,
    stopping: Arc<AtomicBool>,
}

impl Jobs {
    pub fn new(runtime: Handle) -> Self {
        Self { runtime, statuses: Mutex::default(), stopping: Arc::default() }
    }

    /// Starts a job for the whole node. It is listed until it returns.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(&self, name: &str, run: impl FnOnce(Job) -> F) {
        self.runtime.spawn(run(self.register(name, None)));
    }

    /// The same for one volume.
    pub fn spawn_for<F: Future<Output = ()> + Send + 'static>(
        &self,
        volume: impl ToString,
        name: &str,
        run: impl FnOnce(Job) -> F,
    ) {
        self.runtime.spawn(run(self.register(name, Some(volume.to_string()))));
    }

    fn register(&self, name: &str, volume: Option<String>) -> Job {
        let status = JobStatus {
            name: name.into(),
            volume,
            volume_name: None,
            state: JobState::Working,
            errors: 0,
            last_error: None,
        };
        let (status, mut statuses) = (Arc::new(Mutex::new(status)), self.statuses.lock());
        statuses.retain(|status| status.strong_count() > 0);
        statuses.push(Arc::downgrade(&status));
        Job { status, failures_in_a_row: 0, stopping: self.stopping.clone() }
    }

    /// The node's own jobs come first, and then each volume's.
    pub fn list(&self) -> Vec<JobStatus> {
        let mut jobs: Vec<JobStatus> =
            self.statuses.lock().iter().filter_map(|job| Some(job.upgrade()?.lock().clone())).collect();
        jobs.sort_by(|a, b| (&a.volume, &a.name).cmp(&(&b.volume, &b.name)));
        jobs
    }

    /// No job starts another round after this.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
    }
}

/// A running job's handle on its own entry in the list.
pub struct Job {
    status: Arc<Mutex<JobStatus>>,
    failures_in_a_row: u32,
    stopping: Arc<AtomicBool>,
}

impl Job {
    /// Waits for whatever starts the next round. It never returns once the node is stopping.
    pub async fn wait<T>(&self, event: impl Future<Output = T>) -> T {
        self.wait_as(JobState::Waiting, event).await
    }

    pub async fn sleep(&self, time: Duration) {
        self.wait(tokio::time::sleep(time)).await;
    }

    /// Waits after a failed round, and the longer the more have failed in a row.
    pub async fn back_off(&self) {
        let doublings = self.failures_in_a_row.saturating_sub(1).min(MAX_DOUBLINGS);
        self.wait_as(JobState::BackingOff, tokio::time::sleep(FIRST_BACK_OFF * (1 << doublings))).await;
    }

    async fn wait_as<T>(&self, state: JobState, event: impl Future<Output = T>) -> T {
        self.status.lock().state = state;
        let outcome = event.await;
        if self.stopping.load(Ordering::Acquire) {
            self.status.lock().state = JobState::Stopped;
            return std::future::pending().await;
        }
        self.status.lock().state = JobState::Working;
        outcome
    }

    /// Records how a round ended. An error is logged unless the round before ended with the same one.
    pub fn record(&mut self, error: Option<String>) {
        let Some(error) = error.map(text::plain) else {
            self.failures_in_a_row = 0;
            return;
        };
        let mut status = self.status.lock();
        if self.failures_in_a_row == 0 || status.last_error.as_ref() != Some(&error) {
            tracing::warn!("{error}");
        }
        (status.errors, status.last_error) = (status.errors + 1, Some(error));
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_job_is_listed_with_its_errors_until_it_ends_and_starts_no_round_after_a_stop() {
        let (jobs, (send, mut rounds)) = (Jobs::new(Handle::current()), mpsc::unbounded_channel());
        jobs.spawn("short", |_| async {});
        jobs.spawn_for("v", "long", |mut job| async move {
            while let Some(error) = job.wait(rounds.recv()).await {
                job.record(error);
            }
        });
        let after = async |error: Option<&str>| {
            send.send(error.map(String::from)).unwrap();
            tokio::task::yield_now().await;
            let [job] = &jobs.list()[..] else { panic!("{:?}", jobs.list()) };
            (job.state, job.errors, job.last_error.clone())
        };
        assert_eq!(after(None).await, (JobState::Waiting, 0, None));
        assert_eq!(after(Some("full")).await, (JobState::Waiting, 1, Some("full".into())));
        assert_eq!(after(None).await, (JobState::Waiting, 1, Some("full".into())));
        jobs.stop();
        assert_eq!(after(Some("late")).await, (JobState::Stopped, 1, Some("full".into())));
    }
}
