//! Metrics in Prometheus's text format, which the node itself serves while `metrics.listen` is set.

use std::fmt::{Display, Write};
use std::time::Duration;

use axum::Router;
use axum::http::header;
use axum::routing::get;
use p2pfs_cluster::env::blocking;
use p2pfs_cluster::jobs::Job;
use p2pfs_cluster::report::overview::{Margin, Overview};
use p2pfs_cluster::report::status::{Peer, Protection, VolumeStatus};
use p2pfs_cluster::report::verdict::Safety;
use p2pfs_cluster::text;

use super::listener::Listener;
use crate::daemon::Daemon;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Follows the setting as it changes. A port that is taken is tried again, and does not stop the node.
pub async fn keep_serving_metrics(daemon: &'static Daemon, mut job: Job) {
    // One scrape at a time, since each goes over every pack.
    static SCRAPING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let scrape = async move || {
        let scraping = SCRAPING.lock().await;
        let metrics = blocking(move || (render(&daemon.overview()), scraping).0).await;
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics)
    };
    loop {
        if let Some(address) = daemon.node.settings().metrics_listen {
            let changed = async {
                while daemon.node.settings().metrics_listen == Some(address) {
                    tokio::time::sleep(LOOK_EVERY).await;
                }
            };
            match Listener::bind(address).await {
                Ok(listener) => {
                    *daemon.metrics_failure.lock() = None;
                    job.record(None);
                    tracing::info!("metrics are at http://{address}/metrics");
                    tokio::select! {
                        () = listener.serve(Router::new().route("/metrics", get(scrape))) => {}
                        () = changed => continue,
                    }
                }
                Err(error) => {
                    let failure = format!("{address}: {error}");
                    job.record(Some(format!("cannot serve metrics on {failure}; change metrics.listen")));
                    *daemon.metrics_failure.lock() = Some(failure);
                }
            }
        } else {
            *daemon.metrics_failure.lock() = None;
        }
        job.sleep(LOOK_EVERY).await;
    }
}

#[derive(Default)]
struct Exposition {
    text: String,
    family: &'static str,
}

impl Exposition {
    fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP p2pfs_{name} {help}\n# TYPE p2pfs_{name} {kind}");
        self.family = name;
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let label = |(key, value): &(&str, &str)| {
            format!("{key}=\"{}\"", text::plain(value).replace('\\', "\\\\").replace('"', "\\\""))
        };
        let labels = match labels {
            [] => String::new(),
            _ => format!("{{{}}}", labels.iter().map(label).collect::<Vec<_>>().join(",")),
        };
        let _ = writeln!(self.text, "p2pfs_{}{labels} {value}", self.family);
    }
}

fn render(Overview { status, contents, peers, repair, .. }: &Overview) -> String {
    let mut out = Exposition::default();
    let safe = status.safety().is_none_or(|safety| safety <= Safety::LessToSpare);
    for (name, help, value) in [
        ("safe", "1 if every volume can be read, and would survive the loss of this machine.", safe.into()),
        ("store_away", "1 while the disk at store.path is not mounted or not ready.", status.is_store_away().into()),
        ("hosted_bytes", "Fragments held for others.", status.hosted_bytes),
        ("offer_bytes", "Space offered to others.", status.offer_bytes),
        ("cache_bytes", "File data kept locally.", status.cache_bytes),
        ("cache_limit_bytes", "The most file data to keep locally.", status.cache_limit_bytes),
        ("sent_bytes_total", "Bytes of fragments sent.", status.sent_bytes),
        ("received_bytes_total", "Bytes of fragments received.", status.received_bytes),
        ("repair_bytes_total", "Bytes fetched and sent for repair.", repair.total_bytes),
        ("repaired_fragments_total", "Lost fragments replaced.", status.repaired_fragments),
        ("peers", "Other members of the group.", status.peers as u64),
        ("peers_online", "Peers that are on.", status.peers_online as u64),
    ] {
        out.family(name, help).sample(&[], value);
    }

    out.family("volume_protection", "1 for the protection that a volume has, 0 for the others.");
    for volume in &status.volumes {
        for protection in Protection::ALL {
            let labels = [("volume", volume.name.as_str()), ("protection", protection.word())];
            out.sample(&labels, u8::from(volume.protection == protection));
        }
    }
    out.family("volume_packs", "Packs, by how their estimate compares with their code.");
    for (volume, contents) in status.volumes.iter().filter_map(|volume| Some((volume, contents.get(&volume.id)?))) {
        for margin in Margin::ALL {
            let packs: usize = contents.estimates.iter().map(|column| column[margin as usize]).sum();
            out.sample(&[("volume", &volume.name), ("margin", margin.word())], packs);
        }
    }
    let mut each_volume = |name, help, value: fn(&VolumeStatus) -> u64| {
        out.family(name, help);
        status.volumes.iter().for_each(|volume| out.sample(&[("volume", &volume.name)], value(volume)));
    };
    each_volume("volume_readable", "1 if all of it can be read now.", |volume| volume.readable.into());
    each_volume("volume_unplaced_bytes", "Written, and not yet placed on peers.", |volume| volume.unplaced_bytes);
    each_volume("volume_min_estimate", "The lowest estimate of any pack.", |volume| volume.min_estimate as u64);
    each_volume("volume_min_online", "The fewest fragments that any pack has on.", |volume| volume.min_online as u64);
    let mut where_known = |name, help, value: fn(&VolumeStatus) -> Option<f64>| {
        out.family(name, help);
        let known = status.volumes.iter().filter_map(|volume| Some((&volume.name, value(volume)?)));
        known.for_each(|(name, value)| out.sample(&[("volume", name)], value));
    };
    where_known("volume_size_bytes", "The bytes in its files.", |volume| volume.size_bytes.map(|bytes| bytes as f64));
    where_known("volume_loss_per_year", "The yearly odds that peers lose any of it.", |volume| volume.loss_per_year);

    let mut each_peer = |name, help, value: fn(&Peer) -> f64| {
        out.family(name, help);
        // Names need not be unique.
        peers.iter().for_each(|one| out.sample(&[("peer", &one.peer.name), ("id", &one.peer.id)], value(&one.peer)));
    };
    each_peer("peer_online", "1 if the peer is on.", |peer| f64::from(u8::from(peer.online)));
    each_peer("peer_downtime_seconds", "Time since the peer was last on.", |peer| peer.downtime_seconds);
    each_peer("peer_gone_ratio", "The odds that the peer never returns.", |peer| peer.permanent_failure_probability);
    each_peer("peer_availability_ratio", "The share of the time that the peer is on.", |peer| peer.availability);
    out.text
}
