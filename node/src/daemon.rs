//! A node as this process runs it: on libp2p, and with the settings of `config.toml`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use p2pfs_cluster::env::blocking;
use p2pfs_cluster::jobs::Job;
use p2pfs_cluster::node::Node;
use p2pfs_cluster::report::overview::Overview;
use p2pfs_cluster::report::status::Status;
use p2pfs_cluster::rpc::LAST_WORDS;
use p2pfs_cluster::state::{Lifetime, StateDir};
use p2pfs_cluster::volumes::handover::HandedVolumes;
use p2pfs_net::Network;
use p2pfs_proto::identity::{NodeId, NodeKey};
use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock};

use crate::disk_health::{self, DiskHealth, Figures};
use crate::settings::ConfigFile;
use crate::settings::{last_good, parse_listen, upload_schedule};

const SETTINGS_POLL: Duration = Duration::from_millis(500);

pub struct Daemon {
    pub node: &'static Node,
    /// Has the process start again, with the key that is on disk now.
    pub restart: Notify,
    /// Why `metrics.listen` cannot be listened on.
    pub metrics_failure: Mutex<Option<String>>,
    pub alerts: Alerts,
    disk: &'static DiskHealth,
    /// Why the settings in use are not those of `config.toml`.
    settings_failure: Mutex<Option<String>>,
    reloading: Mutex<()>,
    /// Each command that a restart must not cut short holds this shared.
    pub commands: RwLock<()>,
}

/// What a node starts from after a restart.
#[derive(Clone, Copy)]
pub struct Inheritance<'a> {
    pub volumes: &'a HandedVolumes,
    /// It takes the place of the setting.
    pub listen: Option<&'a str>,
}

/// What the process shares with the thread that sends alerts.
#[derive(Default)]
pub struct Alerts {
    pub stopped: AtomicBool,
    /// Why the last attempt failed, by the key of the setting.
    pub failures: Mutex<BTreeMap<&'static str, String>>,
}

impl Alerts {
    /// Volumes that are being closed must not pass for broken ones.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Release);
    }

    pub fn failures(&self) -> Vec<String> {
        self.failures.lock().values().cloned().collect()
    }
}

impl Daemon {
    pub fn start(dir: StateDir, lifetime: Lifetime, inherited: Option<Inheritance<'_>>) -> Result<&'static Self> {
        let (mut settings, settings_failure) = last_good::settings_at_start(&dir, lifetime)?;
        if let Some(listen) = inherited.and_then(|inherited| inherited.listen) {
            settings.listen = listen.into();
        }
        let (address, mdns) =
            (parse_listen(&settings.listen).ok().filter(|_| lifetime == Lifetime::Lasting), settings.mdns);
        let mut opened = None;
        let node = Node::open(dir, lifetime, settings, |endpoint| {
            Ok(opened.insert(Network::listen(endpoint, address, mdns)?).0)
        })?;
        let (network, listening) = opened.context("the node has no network")?;
        network.attach(node.group);
        if lifetime == Lifetime::Lasting {
            last_good::remember_if_in_use(&node.dir, &node.settings());
        }
        inherited.inspect(|inherited| node.volumes.expect(inherited.volumes));
        follow_upload_schedule(node);
        node.start()?;
        tokio::spawn(network.run(listening));
        let (restart, metrics_failure, alerts, reloading, commands) = Default::default();
        let (settings_failure, disk) = (Mutex::new(settings_failure), DiskHealth::start(node)?);
        let daemon: &Self = Box::leak(Box::new(Self {
            node,
            disk,
            restart,
            metrics_failure,
            alerts,
            settings_failure,
            reloading,
            commands,
        }));
        if lifetime == Lifetime::Lasting {
            node.group.jobs.spawn("settings", |job| daemon.keep_current(job));
            node.group.jobs.spawn("reachability", |job| network.keep_reachable(job));
            tracing::info!("{} listens on {}", node.group.members.name(node.group.id), node.settings().listen);
        }
        Ok(daemon)
    }

    /// A process cannot be replaced while one of its threads waits for a disk.
    pub fn ensure_disks_answer(&self) -> Result<()> {
        ensure!(!disk_health::is_slow(), "the disk with {:?} does not answer", self.node.dir.path());
        ensure!(!self.node.store.is_stuck(), "the disk at {:?} does not answer", self.node.store.path());
        Ok(())
    }

    pub fn status(&self) -> Result<Status> {
        Ok(self.with_failures(self.disk.status()?))
    }

    pub fn overview(&self) -> Overview {
        let (overview, metrics_failure) = (self.node.overview(), self.metrics_failure.lock().clone());
        Overview {
            status: self.with_failures(self.disk.with_trouble(overview.status, Figures::Fresh)),
            metrics_failure,
            ..overview
        }
    }

    /// Adds what only this process knows.
    fn with_failures(&self, status: Status) -> Status {
        Status {
            settings_failure: self.settings_failure.lock().clone(),
            alert_failures: self.alerts.failures(),
            ..status
        }
    }

    /// Reads `config.toml` again. On an error the old settings stay.
    pub fn reload_settings(&self) -> Result<()> {
        let (_reloading, dir) = (self.reloading.lock(), &self.node.dir);
        let current = last_good::read_current(dir);
        *self.settings_failure.lock() = current.as_ref().err().map(|error| format!("{error:#}"));
        let (mut new, old) = (current?.1, self.node.settings());
        // Peers must not be told of an address that nothing listens on yet.
        new.listen.clone_from(&old.listen);
        last_good::remember_if_in_use(dir, &new);
        if new != *old {
            self.node.apply_settings(new);
            follow_upload_schedule(self.node);
            tracing::info!("took up new settings");
        }
        Ok(())
    }

    /// Follows edits to `config.toml`, and the time of day.
    async fn keep_current(&'static self, mut job: Job) {
        let stamp =
            || std::fs::metadata(self.node.dir.config()).and_then(|file| Ok((file.modified()?, file.len()))).ok();
        let mut seen = None;
        loop {
            job.sleep(SETTINGS_POLL).await;
            if let Some(_reloading) = self.reloading.try_lock() {
                follow_upload_schedule(self.node);
            }
            if std::mem::replace(&mut seen, stamp()) != seen {
                let error = blocking(|| self.reload_settings()).await.err();
                job.record(error.map(|error| format!("keeping the old settings: {error:#}")));
            }
        }
    }

    /// Gives a clone a key and a name of its own, and has the process start again with them. Returns the id and name.
    pub fn renew_identity(&'static self, name: Option<String>, own_store: bool) -> Result<(NodeId, String)> {
        let group = self.node.group;
        group.ensure_may_renew_identity(own_store)?;
        let (key, mut config) = (NodeKey::generate(), ConfigFile::read(&self.node.dir.config())?);
        let old: String = group.settings().name.chars().take(14).collect();
        let name = name.unwrap_or_else(|| format!("{old}-{}", &key.id().to_string()[..4]));
        config.set("name", &name)?;
        group.renew_identity(&key, &config.settings()?)?;
        config.save().context("the node has its new key, but not its new name")?;
        group.runtime.spawn(async {
            tokio::time::sleep(LAST_WORDS).await;
            self.restart.notify_one();
        });
        Ok((key.id(), name))
    }
}

fn follow_upload_schedule(node: &Node) {
    let settings = node.settings();
    if !settings.upload_schedule.is_empty() {
        node.rpc.traffic.upload_limit.set(upload_schedule::present_limit(&settings));
    }
}
