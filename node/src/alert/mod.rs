//! Telling people when the verdict of `status` changes: in the log, by `alert.command` and by `alert.url`.
//!
//! One thread looks at the status once a heartbeat. It logs every change, but alerts only to one that has lasted and
//! that sleeping peers do not explain. What was told is kept on disk, so that a restart does not tell it again.

mod channel;
mod command;
mod concerns;
mod log;
mod patience;
mod tls;
mod webhook;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Instant;

use anyhow::Result;
use p2pfs_cluster::node::Node;
use p2pfs_cluster::report::status::Status;
use p2pfs_cluster::settings::Settings;
use p2pfs_cluster::{state, text};
use p2pfs_fs::records;
use serde::{Deserialize, Serialize};

use self::channel::{Channel, MAX_ATTEMPTS};
use self::concerns::Concerns;
use crate::daemon::Daemon;

/// A look at the status is followed by a pause at least this many times as long, since it goes over every pack.
const REST: u32 = 20;

/// What was last told, by the key of the setting.
#[derive(Default, Serialize, Deserialize)]
struct Told(BTreeMap<String, Concerns>);

records!(Told => "the record of alerts");

/// A way to reach a person.
struct Route {
    key: &'static str,
    target: fn(&Settings) -> Option<&str>,
    send: fn(&Node, &str, &Status) -> Result<()>,
}

const ROUTES: [Route; 2] = [
    Route { key: "alert.command", target: |settings| settings.alert_command.as_deref(), send: command::run },
    Route { key: "alert.url", target: |settings| settings.alert_url.as_deref(), send: webhook::post },
];

pub fn start(daemon: &'static Daemon) -> Result<()> {
    std::thread::Builder::new().name("alerts".into()).spawn(move || watch(daemon))?;
    Ok(())
}

fn watch(daemon: &'static Daemon) {
    let node = daemon.node;
    let _entered = node.group.runtime.enter();
    let loaded = state::load_or_forget::<Told>(&node.dir.alerts());
    let mut told = loaded.inspect_err(|error| tracing::warn!("{error:#}")).ok().flatten().unwrap_or_default();
    let (mut log, mut channels) = (log::Log::default(), ROUTES.map(|route| (route, Channel::default())));
    let mut patience = patience::Patience::default();
    loop {
        node.group.runtime.block_on(node.group.pause(|settings| settings.heartbeat));
        let started = Instant::now();
        let Ok(mut status) = daemon.status() else { continue };
        let cost = started.elapsed();
        if daemon.alerts.stopped.load(Ordering::Acquire) {
            return;
        }
        log.note(&status);
        patience.apply(&mut status.volumes, started, node.settings().longest_sleep());
        for (route, channel) in &mut channels {
            let before = told.0.get(route.key).cloned().unwrap_or_default();
            if let Some(now) = route.tell(daemon, channel, &before, &status).filter(|now| *now != before) {
                told.0.insert(route.key.into(), now);
                state::save(&node.dir.alerts(), &told).unwrap_or_else(|error| tracing::warn!("{error:#}"));
            }
        }
        std::thread::sleep((cost * REST).saturating_sub(node.settings().heartbeat));
    }
}

impl Route {
    /// Sends an alert if one is due. Returns what counts as told from now on, unless there is news that is not.
    fn tell(&self, daemon: &Daemon, channel: &mut Channel, told: &Concerns, status: &Status) -> Option<Concerns> {
        let (settings, key) = (daemon.node.settings(), self.key);
        let target = (self.target)(&settings);
        if channel.retarget(target) {
            daemon.alerts.failures.lock().remove(key);
        }
        let (target, concerns) = (target?, Concerns::of(status, told));
        if !concerns.is_news_after(told) {
            channel.settle();
            return Some(concerns);
        }
        if !channel.is_due(&concerns, Instant::now(), settings.heartbeat) {
            return None;
        }
        match (self.send)(daemon.node, target, status) {
            Ok(()) => {
                tracing::info!("sent an alert by {key}");
                daemon.alerts.failures.lock().remove(key);
                channel.settle();
                Some(concerns)
            }
            Err(error) => {
                let next = match channel.fail(concerns, Instant::now(), settings.heartbeat) {
                    Some(pause) => format!("the next attempt is {} later", text::span(pause)),
                    None => format!("it was given up after {MAX_ATTEMPTS} attempts"),
                };
                let time = text::moment(p2pfs_fs::Time::now());
                let failure = text::plain(format!("An alert by {key} failed at {time}: {error:#}; {next}."));
                tracing::warn!("{failure}");
                daemon.alerts.failures.lock().insert(key, failure);
                None
            }
        }
    }
}
