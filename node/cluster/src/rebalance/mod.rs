//! Moving fragments to better peers. `p2pfs_policy`'s `Worst` and `Moves` have the rules, and this module does their
//! I/O.
//!
//! In each `repair.interval` an owner gossips a complaint about its worst placement. Every node passes the worst
//! complaints on, and a node with room may propose itself to one of those owners. With no complaints, nothing is sent.

mod book;
mod owning;
mod proposing;

use std::collections::HashMap;
use std::path::PathBuf;

use p2pfs_fs::PackId;
use p2pfs_policy::{QUEUE_LEN, Worst};
use p2pfs_proto::identity::{NodeId, VolumeId};
use p2pfs_proto::moves::{Rebalancing, Terms};
use p2pfs_proto::wire::{Refusal, Reply, Request};
use parking_lot::Mutex;
use rand::seq::IndexedRandom;

use self::book::Books;
use crate::env::blocking;
use crate::group::Group;
use crate::jobs::Job;
use crate::repair::Maintainers;
use crate::store::fragments::Store;
use crate::{ask, env};

pub struct Rebalancer {
    group: &'static Group,
    store: &'static Store,
    maintainers: &'static Maintainers,
    worst: Mutex<Worst<NodeId, VolumeId>>,
    books: Books,
    /// The last pack of each volume that was examined.
    examined: Mutex<HashMap<VolumeId, PackId>>,
    /// The terms that each peer is known to have.
    told: Mutex<HashMap<(VolumeId, NodeId), Terms>>,
    /// Held while fragments are being moved, and while a proposal is weighed: each is done one at a time.
    moving: tokio::sync::Mutex<()>,
    weighing: Mutex<()>,
}

impl Rebalancer {
    pub fn open(
        path: PathBuf,
        group: &'static Group,
        store: &'static Store,
        maintainers: &'static Maintainers,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            group,
            store,
            maintainers,
            worst: Mutex::default(),
            books: Books::open(path)?,
            examined: Mutex::default(),
            told: Mutex::default(),
            moving: tokio::sync::Mutex::default(),
            weighing: Mutex::default(),
        })
    }

    pub async fn keep_rebalancing(&'static self, job: Job) {
        loop {
            job.wait(self.group.pause(|settings| settings.repair_interval)).await;
            self.worst.lock().age();
            blocking(|| {
                self.examine_volumes();
                self.review_promises();
            })
            .await;
            tokio::spawn(self.fulfil_contracts());
            tokio::join!(self.pass_on_complaints(), self.propose(), self.tell_terms());
        }
    }

    async fn pass_on_complaints(&'static self) {
        let complaints = self.worst.lock().complaints().to_vec();
        let mut peers = if complaints.is_empty() { Vec::new() } else { self.group.circle() };
        peers.retain(|&peer| self.group.presence.is_online(peer));
        let Some(&peer) = peers.choose(&mut env::rng()) else { return };
        if let Err(error) = ask!(self.group, peer, Request::Rebalancing(Rebalancing::Complaints(complaints))) {
            tracing::debug!("cannot gossip with {}: {error}", self.group.members.name(peer));
        }
    }

    pub fn answer_about_moves(&'static self, peer: NodeId, message: Rebalancing) -> Result<Reply, Refusal> {
        match message {
            Rebalancing::Complaints(complaints) if complaints.len() > QUEUE_LEN => return Err(Refusal::Invalid),
            Rebalancing::Complaints(mut complaints) => {
                complaints.retain(|complaint| self.group.members.contains(complaint.owner));
                self.worst.lock().hear(&complaints);
            }
            Rebalancing::Proposal { volume, promised } => {
                return Ok(self.weigh_proposal(peer, volume, promised)?.map_or(Reply::Done, Reply::Terms));
            }
            Rebalancing::Terms(terms) => self.take_terms(peer, terms, false)?,
        }
        Ok(Reply::Done)
    }
}
