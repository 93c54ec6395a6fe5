//! Holders gossip leases and heads among themselves, so that the newest ones survive the loss of the peers that first
//! received them.

use std::time::Duration;

use p2pfs_proto::identity::{NodeId, VolumeId};
use p2pfs_proto::wire::{MAX_HEADS_SENT, Reply, Request, Survey};
use rand::seq::IndexedRandom;
use tokio::time::Instant;

use super::Holder;
use crate::env::blocking;
use crate::jobs::Job;
use crate::rpc::ask::AskError;
use crate::{ask, env};

/// Bounds a round's traffic, however many volumes there are.
const VOLUMES_PER_ROUND: usize = 16;

impl Holder {
    pub async fn keep_gossiping(&'static self, job: Job) {
        loop {
            let started = Instant::now();
            let paused = job.wait(self.group.pause(|settings| settings.repair_interval)).await;
            let mut peers = self.group.members.offering_space();
            peers.retain(|&peer| peer != self.group.id && self.group.presence.is_online(peer));
            if peers.is_empty() {
                continue;
            }
            let volumes: Vec<VolumeId> =
                self.leases.volumes().sample(&mut env::rng(), VOLUMES_PER_ROUND).copied().collect();
            for volume in volumes {
                let Some(&peer) = peers.choose(&mut env::rng()) else { break };
                let request = Request::Survey { volume, ledger: None, recount: false };
                if let Ok(survey) = ask!(self.group, peer, request, Reply::Survey(survey) => survey)
                    && let Err(error) = self.exchange_heads(volume, peer, &survey).await
                {
                    tracing::debug!("cannot pass a head to {}: {error}", self.group.members.name(peer));
                }
            }
            let waited = started.elapsed().min(paused + Duration::from_secs(60));
            blocking(move || {
                self.leases.wait(waited);
                self.free_expired();
            })
            .await;
        }
    }

    /// Stores the lease and heads in a peer's survey if they are newer, and sends it this node's if those are newer and
    /// it holds the volume.
    pub async fn exchange_heads(
        &'static self,
        volume: VolumeId,
        peer: NodeId,
        theirs: &Survey,
    ) -> Result<(), AskError> {
        let their_lease = theirs.lease.clone().filter(|lease| lease.volume == volume);
        if let Some(lease) = their_lease.clone() {
            let head = theirs.head.clone();
            let known = self.leases.other_heads(volume);
            let mut others = match theirs.other_heads.iter().all(|hash| known.contains(hash)) {
                true => Vec::new(),
                false => ask!(self.group, peer, Request::Heads(volume), Reply::Heads(heads) => heads)?,
            };
            others.truncate(MAX_HEADS_SENT);
            others.retain(|head| theirs.other_heads.contains(&head.hash()));
            let mut heads = [head].into_iter().chain(others.into_iter().map(Some));
            blocking(move || heads.try_for_each(|head| self.take_publication(peer, lease.clone(), head))).await?;
        }
        let (Some(lease), head) = (self.leases.lease(volume), self.leases.head(volume)) else { return Ok(()) };
        let keeps_it = their_lease.is_some() || theirs.held.count > 0 || peer == lease.epoch.owner;
        if keeps_it && (their_lease.as_ref() != Some(&lease) || theirs.head != head) {
            ask!(self.group, peer, Request::Publish { lease, head })?;
        }
        Ok(())
    }
}
