//! Telling systemd that the node is ready, that it still works, and that it stops.

use std::time::Duration;

use anyhow::{Context, Result};
use p2pfs_cluster::node::Node;
use sd_notify::NotifyState;
use serde::de::IgnoredAny;

use crate::control::client::Client;
use crate::control::protocol::Command;

/// How many times the node shows its health within the watchdog's time.
const CHECKS: u32 = 4;

fn tell(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot reach systemd: {error}");
    }
}

/// Call it once the control socket takes commands. No peer need have answered.
pub fn ready(node: &'static Node) -> Result<()> {
    tell(NotifyState::Ready);
    if let Some(limit) = sd_notify::watchdog_enabled() {
        std::thread::Builder::new().name("watchdog".into()).spawn(move || keep_showing_health(node, limit))?;
        std::thread::Builder::new().name("watchdog".into()).spawn(move || excuse_a_hung_disk(limit))?;
    }
    Ok(())
}

pub fn stopping() {
    tell(NotifyState::Stopping);
}

fn keep_showing_health(node: &'static Node, limit: Duration) {
    loop {
        match probe(node) {
            Ok(()) => tell(NotifyState::Watchdog),
            Err(error) => tracing::warn!("the node is unwell, and systemd will restart it if that lasts: {error:#}"),
        }
        std::thread::sleep(limit / CHECKS);
    }
}

/// The probe hangs with the disk. But systemd could not end the node then, and the node goes on once the disk does.
fn excuse_a_hung_disk(limit: Duration) {
    loop {
        std::thread::sleep(limit / CHECKS);
        if crate::disk_health::is_slow() {
            tell(NotifyState::Watchdog);
        }
    }
}

/// Goes through every part that can hang, and so hangs with it. Absent peers and a full disk are not the node's
/// illness, and a restart would not cure them.
fn probe(node: &'static Node) -> Result<()> {
    node.group
        .runtime
        .block_on(node.group.runtime.spawn(async { tokio::time::sleep(Duration::from_millis(1)).await }))?;
    node.volumes.all().iter().for_each(|local| local.volume.wait_until_responsive());
    let client = Client::if_running(&node.dir)?.context("its control socket is gone")?;
    client.call::<IgnoredAny>(Command::Status).map(drop)
}
