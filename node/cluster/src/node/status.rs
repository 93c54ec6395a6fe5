//! Gathering what `status`, `peers`, `plan`, `store list` and the dashboard show.

use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use p2pfs_policy::Planner;
use p2pfs_proto::identity::NodeId;

use super::Node;
use crate::repair::sites::Sites;
use crate::report::hosted::HostedVolume;
use crate::report::overview::{MAX_WEEKS, Neighbour, Overview};
use crate::report::plan::{GroupPlan, PlannedLoss};
use crate::report::status::{Peer, Status};
use crate::text;

impl Node {
    pub fn peer_reports(&self) -> Vec<Peer> {
        self.group.presence.tick();
        let report = |peer| {
            let (descriptor, standing, contact) = (
                self.group.members.descriptor(peer)?,
                self.group.presence.standing(peer),
                self.group.presence.contact(peer),
            );
            let link = self.group.rpc.links.best(peer);
            Some(Peer {
                name: descriptor.name.clone(),
                id: peer.to_string(),
                online: standing.online,
                downtime_seconds: standing.downtime,
                permanent_failure_probability: if standing.online { 0.0 } else { standing.gone },
                availability: standing.availability,
                site: Some(descriptor.site.clone()).filter(|site| !site.is_empty()),
                offer_bytes: descriptor.offer,
                free_bytes: standing.online.then_some(contact.free),
                failed_a_check: contact.careless,
                disk_away: contact.disk_away,
                leaving: descriptor.leaving,
                route: link.as_ref().map(|link| link.route),
                address: link.and_then(|link| link.remote).map(|address| address.to_string()),
            })
        };
        let mut peers: Vec<Peer> = self.group.members.peers().into_iter().filter_map(report).collect();
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        peers
    }

    /// The volumes of which it holds fragments, the largest first.
    pub fn hosted_volumes(&self) -> Result<Vec<HostedVolume>> {
        if let Some(trouble) = self.store.trouble().filter(|_| self.store.is_away()) {
            anyhow::bail!("{trouble}");
        }
        let (members, mut volumes) = (&self.group.members, Vec::new());
        for volume in self.store.volumes() {
            let owner = self.leases.lease(volume).map(|lease| lease.epoch.owner);
            let (fragments, stored_bytes) = self.store.usage(volume);
            volumes.push(HostedVolume {
                id: volume.to_string(),
                owner: owner.map(|owner| members.given_name(owner)),
                owner_id: owner.map(|owner| owner.to_string()),
                owner_in_group: owner.map(|owner| members.contains(owner)),
                stored_bytes,
                fragments,
                last_head: self.leases.heads(volume).iter().map(|head| head.time).max().map(text::moment),
            });
        }
        volumes.sort_by(|a, b| (b.stored_bytes, &a.id).cmp(&(a.stored_bytes, &b.id)));
        Ok(volumes)
    }

    pub fn status(&self) -> Status {
        let (settings, peers) = (self.group.settings(), self.group.members.peers());
        let status = Status {
            safe: false,
            headline: String::new(),
            name: settings.name.clone(),
            id: self.group.id.to_string(),
            hosted_bytes: self.store.used(),
            offer_bytes: settings.offer,
            cache_bytes: self.volumes.cache.used(),
            cache_limit_bytes: settings.cache_size,
            sent_bytes: self.group.rpc.traffic.sent.load(Ordering::Relaxed),
            received_bytes: self.group.rpc.traffic.received.load(Ordering::Relaxed),
            repaired_fragments: self.group.rpc.traffic.repaired.load(Ordering::Relaxed),
            peers_online: peers.iter().filter(|&&peer| self.group.presence.is_online(peer)).count(),
            peers: peers.len(),
            offers: self.group.offers.makers().len(),
            promised_bytes: self.rebalancer.promised_bytes(),
            belonging: self.group.belonging(),
            relays: self
                .group
                .members
                .ways(self.group.id)
                .relays
                .into_iter()
                .map(|relay| self.group.members.given_name(relay))
                .collect(),
            store_trouble: self.store.trouble(),
            settings_failure: None,
            disk_trouble: None,
            alert_failures: Vec::new(),
            volumes: self.volumes.statuses(),
        };
        status.concluded()
    }

    pub fn overview(&self) -> Overview {
        let local: Vec<_> = self.volumes.all();
        let contents = local.iter().filter_map(|local| Some((local.maintainer.id.to_string(), local.contents().ok()?)));
        let mut peers = self.peer_reports();
        peers.sort_by(|a, b| {
            a.online.cmp(&b.online).then(b.permanent_failure_probability.total_cmp(&a.permanent_failure_probability))
        });
        let neighbour = |(place, peer): (usize, Peer)| {
            let id: NodeId = peer.id.parse().ok()?;
            Some(Neighbour {
                peer,
                addresses: self.group.members.addresses(id),
                clock_offset: self.group.presence.contact(id).clock_offset,
                week: (place < MAX_WEEKS).then(|| self.group.presence.week(id).hours().to_vec()),
            })
        };
        Overview {
            status: self.status(),
            contents: contents.collect(),
            peers: peers.into_iter().enumerate().filter_map(neighbour).collect(),
            repair: self.group.rpc.traffic.repair_limit.spent.until_now(),
            listen: self.group.settings().listen.clone(),
            store_path: self.store.path().into(),
            metrics_failure: None,
        }
    }

    /// The code for a new volume, aiming for `loss_target` or else the setting.
    pub fn plan(&'static self, loss_target: Option<f64>) -> Result<GroupPlan> {
        let living = self.group.living_peers();
        let planner = self.group.planner(living.len(), Sites::among(self.group, living).census());
        let planner = Planner { loss_target: loss_target.unwrap_or(planner.loss_target), ..planner };
        let code = planner.choose().context("this group has no peer that offers space; add one with `p2pfs invite`")?;
        let (larger, peer_availability) = (planner.with_more_peers(1), planner.hazard.churn.availability);
        Ok(GroupPlan {
            data: code.data,
            fragments: code.fragments,
            availability: code.availability(peer_availability),
            peers: planner.hazard.peers,
            peer_availability,
            target: planner.target,
            loss: Some(PlannedLoss {
                loss_per_year: planner.loss_when_topped_up(code),
                loss_target: planner.loss_target,
                loss_per_year_with_one_more_peer: larger.loss_when_topped_up(larger.choose().unwrap_or(code)),
            }),
        })
    }
}
