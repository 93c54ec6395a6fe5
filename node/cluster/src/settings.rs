//! The settings that a node runs with. The executable reads them from `config.toml`, and they can change at any time.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use p2pfs_policy::{Priors, RepairPolicy};
use tokio::sync::watch;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub name: String,
    pub site: String,
    pub listen: String,
    pub advertise: Option<String>,
    pub mdns: bool,
    pub offer: u64,
    pub target: f64,
    pub loss_target: f64,
    pub cache_size: u64,
    pub upload_limit: Option<f64>,
    /// The executable applies this, since the node itself never asks for the time of day.
    pub upload_schedule: Vec<UploadPeriod>,
    pub repair_limit: Option<f64>,
    pub store_path: Option<PathBuf>,
    pub heartbeat: Duration,
    pub repair_interval: Duration,
    pub commit_interval: Duration,
    pub priors: Priors,
    pub repair_policy: RepairPolicy,
    pub rebalance: bool,
    pub move_interval: Duration,
    pub read_timeout: Duration,
    /// While it is unset, each volume keeps the schedule that it has.
    pub snapshots_keep: Option<p2pfs_policy::Retention>,
    pub metrics_listen: Option<SocketAddr>,
    pub alert_command: Option<String>,
    pub alert_url: Option<String>,
}

/// A part of each day with an upload limit of its own. Times are minutes after midnight, and it may pass midnight.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct UploadPeriod {
    pub start: u32,
    pub end: u32,
    pub limit: Option<f64>,
}

impl UploadPeriod {
    pub fn contains(&self, minute: u32) -> bool {
        if self.start < self.end {
            (self.start..self.end).contains(&minute)
        } else {
            !(self.end..self.start).contains(&minute)
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: "node".into(),
            site: String::new(),
            listen: "0.0.0.0:7420".into(),
            advertise: None,
            mdns: true,
            offer: 50 << 30,
            target: 0.99,
            loss_target: 0.0001,
            cache_size: 10 << 30,
            upload_limit: None,
            upload_schedule: Vec::new(),
            repair_limit: None,
            store_path: None,
            heartbeat: Duration::from_secs(30),
            repair_interval: Duration::from_secs(300),
            commit_interval: Duration::from_secs(5),
            priors: Priors::default(),
            repair_policy: RepairPolicy::default(),
            rebalance: true,
            move_interval: Duration::from_secs(86_400),
            read_timeout: Duration::from_secs(30),
            snapshots_keep: None,
            metrics_listen: None,
            alert_command: None,
            alert_url: None,
        }
    }
}

impl Settings {
    /// How often the node reads the clock to see whether it has been suspended.
    pub fn tick(&self) -> Duration {
        (self.heartbeat / 30).max(Duration::from_secs(1))
    }

    /// How long a peer may take to answer something small.
    pub fn answer_timeout(&self) -> Duration {
        (self.heartbeat * 5).clamp(Duration::from_secs(2), Duration::from_secs(15))
    }

    /// How long a transfer may stall, or a peer may wait for its disk.
    pub fn transfer_timeout(&self) -> Duration {
        (self.heartbeat * 20).clamp(Duration::from_secs(15), Duration::from_secs(60))
    }

    /// A peer that is offline for longer than this, three days by default, is not just switched off for the weekend.
    pub fn longest_sleep(&self) -> Duration {
        self.heartbeat.saturating_mul(8640)
    }
}

/// The current settings, which every part of a node shares.
pub struct LiveSettings(watch::Sender<Arc<Settings>>);

impl LiveSettings {
    pub fn new(settings: Settings) -> Self {
        Self(watch::Sender::new(Arc::new(settings)))
    }

    pub fn get(&self) -> Arc<Settings> {
        self.0.borrow().clone()
    }

    pub fn replace(&self, settings: Settings) {
        self.0.send_replace(Arc::new(settings));
    }

    /// Sleeps for a time that the settings give, even if they change meanwhile, and returns that time.
    pub async fn pause(&self, time: impl Fn(&Settings) -> Duration) -> Duration {
        let (started, mut changes) = (tokio::time::Instant::now(), self.0.subscribe());
        loop {
            let time = time(&changes.borrow_and_update());
            if tokio::time::timeout_at(started + time, changes.changed()).await.is_err() {
                return time;
            }
        }
    }
}
