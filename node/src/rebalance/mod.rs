//! Moving fragments to better peers. The rules are `p2pfs_policy`'s `Worst` and `Moves`; this sends, listens and saves.
//!
//! Each `repair.interval` an owner complains of its worst placement, every node passes the worst complaints on, and a
//! node with room may propose to one of those owners. With no complaints, nothing is sent.

mod book;
mod owning;
mod proposing;

use std::collections::HashMap;
use std::path::PathBuf;

use p2pfs_fs::PackId;
use p2pfs_policy::{Complaint, QUEUE_LEN, Worst};
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};

use self::book::Books;
use crate::ask;
use crate::identity::{NodeId, VolumeId};
use crate::node::{Node, blocking};
use crate::wire::{Refusal, Reply, Request};

/// What one node says to another about rebalancing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Rebalancing {
    /// At most [`QUEUE_LEN`].
    Complaints(Vec<Complaint<NodeId, VolumeId>>),
    /// The sender has room, and has `promised` so many bytes to other volumes. Answered with `Terms` if it gets a pack.
    Proposal { volume: VolumeId, promised: u64 },
    /// From the owner, when its open contracts with the receiver have changed.
    Terms(Terms),
}

/// All the open contracts between one volume and one peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    volume: VolumeId,
    /// With each fragment's length. At most `MAX_MOVES_TO_PEER`.
    packs: Vec<(PackId, u64)>,
    /// Seconds after which they lapse.
    lifetime: u64,
}

pub struct Rebalancer {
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
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        Ok(Self {
            worst: Mutex::default(),
            books: Books::open(path)?,
            examined: Mutex::default(),
            told: Mutex::default(),
            moving: tokio::sync::Mutex::default(),
            weighing: Mutex::default(),
        })
    }
}

impl Node {
    pub async fn keep_rebalancing(&'static self) {
        loop {
            self.pause(|settings| settings.repair_interval).await;
            self.rebalancer.worst.lock().age();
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
        let complaints = self.rebalancer.worst.lock().complaints().to_vec();
        let mut peers = if complaints.is_empty() { Vec::new() } else { self.circle() };
        peers.retain(|&peer| self.presence.is_online(peer));
        let Some(&peer) = peers.choose(&mut rand::rng()) else { return };
        if let Err(error) = ask!(self, peer, Request::Rebalancing(Rebalancing::Complaints(complaints))) {
            tracing::debug!("cannot gossip with {}: {error}", self.members.name(peer));
        }
    }

    pub fn answer_about_moves(&'static self, peer: NodeId, message: Rebalancing) -> Result<Reply, Refusal> {
        match message {
            Rebalancing::Complaints(complaints) if complaints.len() > QUEUE_LEN => return Err(Refusal::Invalid),
            Rebalancing::Complaints(mut complaints) => {
                complaints.retain(|complaint| self.members.contains(complaint.owner));
                self.rebalancer.worst.lock().hear(&complaints);
            }
            Rebalancing::Proposal { volume, promised } => {
                return Ok(self.weigh_proposal(peer, volume, promised)?.map_or(Reply::Done, Reply::Terms));
            }
            Rebalancing::Terms(terms) => self.take_terms(peer, terms, false)?,
        }
        Ok(Reply::Done)
    }
}
