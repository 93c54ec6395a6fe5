//! Keeping this node easy to find: its descriptor current and published, and relays where it cannot be dialled.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use futures::future::join_all;
use p2pfs_cluster::env::blocking;
use p2pfs_cluster::jobs::Job;
use p2pfs_cluster::rpc::link::{Link, Route};
use p2pfs_proto::descriptor::MAX_RELAYS;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::{Reply, Request};

use super::Network;
use super::dial::resolve;
use crate::swarm::{Command, Whereabouts};

/// Changes come in bursts.
const SETTLE: Duration = Duration::from_millis(250);
const PROBED_AT_ONCE: usize = 8;
/// How many heartbeats a probe's outcome stays valid.
const PROBE_LASTS: u32 = 120;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
const DIAL_BACK_TIMEOUT: Duration = Duration::from_secs(3);

impl Network {
    pub async fn keep_reachable(&'static self, job: Job) {
        let (mut presence, mut whereabouts) = (self.group().presence.changes.subscribe(), self.whereabouts.clone());
        let (mut before, mut probes) = (Whereabouts::default(), HashMap::new());
        let (mut followed, mut published) = (None, None);
        let listen =
            self.group().settings().listen.parse::<SocketAddr>().ok().filter(|listen| !listen.ip().is_loopback());
        loop {
            tokio::time::sleep(SETTLE).await;
            let now = whereabouts.borrow_and_update().clone();
            let (moved, relays) = (now.addresses != before.addresses, Vec::from_iter(now.relays.iter().copied()));
            if moved {
                probes.clear();
            }
            // A relay that was lost is probed again once it is back.
            probes.retain(|peer, _| !before.relays.contains(peer) || now.relays.contains(peer));
            let described = blocking(move || {
                self.members.redescribe(&self.group().key, &self.group().settings(), |own| {
                    own.ways.relays = relays.iter().copied().take(MAX_RELAYS).collect();
                })
            });
            if described.await.inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or(false) || moved {
                for peer in self.group().circle() {
                    self.dialling(peer).start_afresh();
                    self.group().doubt(peer);
                }
            }
            if followed.replace(self.members.hash()) != followed {
                self.tell(Command::FollowMembers).await;
            }
            let version = self.members.descriptor(self.group().id).map(|own| own.version);
            let heard = || self.members.peers().into_iter().any(|peer| self.group().presence.is_online(peer));
            if !self.group().clones.is_aside() && published != version && heard() {
                published = version;
                self.tell(Command::Publish).await;
            }
            if let Some(listen) = listen.filter(|_| !self.group().clones.is_aside()) {
                self.find_relays(listen.port(), &now, &mut probes).await;
            }
            before = now;
            job.wait(async {
                tokio::select! {
                    _ = presence.changed() => {}
                    _ = whereabouts.changed() => {}
                    _ = self.group().pause(|settings| settings.heartbeat) => {}
                }
            })
            .await;
        }
    }

    /// Reserves relays. A peer that this node can dial, and that cannot dial back, is outside this node's NAT or
    /// firewall.
    async fn find_relays(&'static self, port: u16, now: &Whereabouts, probes: &mut HashMap<NodeId, Instant>) {
        let wanted = MAX_RELAYS.saturating_sub(now.relays.len());
        let lasts = self.group().settings().heartbeat.saturating_mul(PROBE_LASTS);
        probes.retain(|_, probed| probed.elapsed() < lasts);
        let mut links = self.links.all();
        links.retain(|link| {
            let new = !probes.contains_key(&link.peer) && !now.relays.contains(&link.peer);
            let direct = link.dialled && link.route != Route::Relay && link.is_usable();
            wanted > 0
                && new
                && direct
                && self.members.contains(link.peer)
                && self.group().presence.is_online(link.peer)
        });
        // One that needs relays itself is of little use as one.
        links.sort_by_cached_key(|link| (self.members.ways(link.peer).relays.len(), link.peer));
        links.dedup_by_key(|link| link.peer);
        links.truncate(PROBED_AT_ONCE);
        let answers = join_all(links.iter().map(|link| self.group().rpc.ask_on(link, &Request::Probe, &[]))).await;
        let mut outside = Vec::new();
        for (link, answer) in links.iter().zip(answers) {
            let Ok((Reply::Probed { seen_at, reached }, _)) = answer else { continue };
            probes.insert(link.peer, Instant::now());
            if !reached {
                outside.push(link.peer);
                // Most routers keep the port of a flow that they translate.
                self.tell(Command::SeenAt(SocketAddr::new(seen_at, port))).await;
            }
        }
        for relay in outside.into_iter().take(wanted) {
            self.tell(Command::Reserve(relay)).await;
        }
    }

    /// Tries the asker's addresses, but only at the one that it asks from: nobody can aim this at a third machine.
    pub(crate) async fn dial_back(&self, link: &Link) -> Option<Reply> {
        let seen_at: IpAddr = link.remote?.ip();
        let addresses = self.members.addresses(link.peer);
        let lookups = addresses.iter().map(|address| tokio::time::timeout(LOOKUP_TIMEOUT, resolve(address)));
        let reached = match join_all(lookups).await.into_iter().flatten().flatten().find(|at| at.ip() == seen_at) {
            Some(address) => {
                let connected = tokio::time::timeout(DIAL_BACK_TIMEOUT, tokio::net::TcpStream::connect(address)).await;
                connected.is_ok_and(|connected| connected.is_ok())
            }
            None => false,
        };
        Some(Reply::Probed { seen_at, reached })
    }
}
