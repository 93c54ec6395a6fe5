//! Leaving the group, and removing another from it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures::StreamExt;
use p2pfs_proto::identity::{NodeId, VolumeId};
use p2pfs_proto::membership::Membership;
use p2pfs_proto::wire::{Handover, Refusal, Reply, Request};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Group;
use super::join::disk_failed;
use crate::env::blocking;
use crate::members::names;
use crate::progress::Reporter;
use crate::{ask, text};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// After asking the maintainers about their progress, a leaving node pauses this many times as long as that took.
const REST: u32 = 4;
const TOLD_AT_ONCE: usize = 64;
/// An id prefix shorter than this could be confused with a mistyped name.
const SHORTEST_ID: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct Removed {
    pub name: String,
    pub id: String,
    /// The fragments of this node's volumes that the removed peer held.
    pub fragments_to_replace: u64,
    /// The peers that have not heard of the removal yet, and serve the removed peer until they do.
    pub uninformed_peers: Vec<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Leaving {
    pub force: bool,
    pub despite_volumes: bool,
    pub timeout: Option<Duration>,
}

#[derive(Serialize, Deserialize)]
pub struct Left {
    /// Fragments that no owner has released. The group can fetch them for as long as this node runs.
    pub kept_bytes: u64,
    /// Packs that now have a fragment less, because every other peer has one already.
    pub thinned_packs: u64,
}

/// This node's membership, as `status` reports it.
#[derive(Default, Serialize, Deserialize)]
pub struct Belonging {
    /// `member`, `leaving`, `left` or `removed`.
    pub membership: String,
    /// Another machine has this node's key.
    pub cloned: bool,
    pub notices: Vec<String>,
}

impl Belonging {
    /// Whether the node has left its group or was removed, so that peers serve it nothing.
    pub fn is_out(&self) -> bool {
        matches!(self.membership.as_str(), "left" | "removed")
    }
}

impl Group {
    pub fn belonging(&self) -> Belonging {
        let (flag, leaving) = (self.dir.flag(), self.members.descriptor(self.id).is_some_and(|own| own.leaving));
        let remover = self.members.names(self.members.removal(self.id).map(|removal| removal.remover));
        let back = format!("Peers serve it nothing; to come back, get a ticket and run `p2pfs join{flag}`.");
        let (membership, notice) = match self.members.membership(self.id) {
            Some(Membership::Member) if self.shown_removal.load(Ordering::Acquire) => {
                ("removed", Some(format!("Peers say that a member which this node has not met removed it. {back}")))
            }
            Some(Membership::Member) if !leaving => ("member", None),
            Some(Membership::Member) => {
                let next = format!("Run `p2pfs leave{flag}` to finish, or `p2pfs leave --cancel{flag}` to stay.");
                ("leaving", Some(format!("This node is leaving its group, and takes no fragments. {next}")))
            }
            Some(Membership::Removed) if leaving => ("left", Some(format!("This node has left its group. {back}"))),
            Some(Membership::Removed) => {
                ("removed", Some(format!("{remover} removed this node from its group. {back}")))
            }
            _ => ("removed", Some(format!("This node is out of its group, as its inviter was removed. {back}"))),
        };
        let other_run = self.clone_notice();
        Belonging {
            membership: membership.into(),
            cloned: other_run.is_some(),
            notices: other_run.into_iter().chain(notice).collect(),
        }
    }

    /// Fails unless this node is a member and not a clone.
    pub fn ensure_in_good_standing(&self) -> Result<()> {
        ensure!(self.members.contains(self.id), "this node is out of its group; get a ticket, and run `p2pfs join`");
        self.ensure_not_aside()
    }

    /// `if_self` is the advice for a user who has named this node.
    pub fn peer_named(&self, name: &str, if_self: &str) -> Result<NodeId> {
        let (folded, peers) = (names::folded(name), self.members.peers());
        // If two names differ only in case or spacing, an exact match selects one of them.
        let exact = peers.iter().chain([&self.id]).any(|&node| self.members.given_name(node) == name);
        let is_meant = |node: &NodeId| {
            let given = self.members.given_name(*node);
            let by_name = if exact { given == name } else { names::folded(&given) == folded };
            by_name || (folded.len() >= SHORTEST_ID && node.to_string().starts_with(&folded))
        };
        match peers.iter().copied().filter(is_meant).collect::<Vec<_>>()[..] {
            [peer] => Ok(peer),
            [] if is_meant(&self.id) => bail!("{name:?} is this node; {if_self}"),
            [] => bail!("no peer is called {name:?}; `p2pfs peers` lists them"),
            ref several => {
                let ids = text::names(several.iter().map(|peer| peer.to_string()[..SHORTEST_ID * 2].into()));
                bail!("{} peers go by {name:?}; give the id of one: {ids}", several.len())
            }
        }
    }

    /// Returns once the peers of its circle that are online have heard.
    pub async fn remove_peer(&'static self, name: &str) -> Result<Removed> {
        // A removal keeps valid only the admissions that this node knows of, so it first brings its list up to date.
        self.ping_circle().await;
        self.ensure_in_good_standing()?;
        let peer = self.peer_named(name, "run `p2pfs leave` to take it out of the group")?;
        let fragments_to_replace = self.duties().fragments_at(peer);
        blocking(move || self.sign_removal(peer)).await?;
        let uninformed_peers = self.spread_news().await.into_iter().map(|peer| self.members.given_name(peer)).collect();
        Ok(Removed {
            name: self.members.given_name(peer),
            id: peer.to_string(),
            fragments_to_replace,
            uninformed_peers,
        })
    }

    fn sign_removal(&'static self, peer: NodeId) -> Result<()> {
        self.members.remove(&self.key, peer)?;
        ensure!(!self.members.contains(peer), "the member list has no room for another removal");
        tracing::info!("{} is out of the group", self.members.name(peer));
        self.members_changed();
        self.announce(peer);
        Ok(())
    }

    /// Pings the circle until it has this node's list, and returns those of it that have not.
    async fn spread_news(&'static self) -> Vec<NodeId> {
        let deadline = Instant::now() + self.settings().transfer_timeout();
        let tell = |peer| async move {
            loop {
                match self.exchange_pulses(peer).await {
                    Some(pulse) if pulse.members == self.members.hash() => return None,
                    Some(_) if Instant::now() < deadline => tokio::time::sleep(LOOK_EVERY / 5).await,
                    _ => return Some(peer),
                }
            }
        };
        let told = futures::stream::iter(self.circle()).map(tell).buffer_unordered(TOLD_AT_ONCE);
        told.filter_map(std::future::ready).collect().await
    }

    /// Removes a peer that asks to leave. A node cannot sign its own removal, because that ends its right to sign.
    pub async fn let_go(&'static self, peer: NodeId) -> Result<Reply, Refusal> {
        // If two nodes signed each other's removal, each removal would invalidate the other.
        let staying = |node| self.members.is_staying(node);
        let may_sign =
            staying(self.id) || self.members.peers().into_iter().all(|other| !staying(other) && other > self.id);
        if !may_sign || peer == self.id || !self.members.contains(self.id) || !self.pull_members(peer, None).await {
            return Err(Refusal::Busy);
        }
        blocking(move || self.sign_removal(peer)).await.map_err(disk_failed)?;
        self.doubt_circle();
        self.members.removal(peer).map(|removal| Reply::Removed(removal.into())).ok_or(Refusal::Busy)
    }

    async fn set_leaving(&'static self, leaving: bool) -> Result<()> {
        blocking(move || self.members.redescribe(&self.key, &self.settings(), |own| own.leaving = leaving)).await?;
        self.members_changed();
        self.announce(self.id);
        self.spread_news().await;
        Ok(())
    }

    pub async fn stay(&'static self) -> Result<()> {
        self.ensure_in_good_standing()?;
        ensure!(!self.members.is_staying(self.id), "this node is not leaving");
        self.set_leaving(false).await
    }

    pub async fn leave(&'static self, how: Leaving, reporter: &dyn Reporter) -> Result<Left> {
        self.ensure_in_good_standing()?;
        ensure!(!self.members.peers().is_empty(), "this node has no peers, so there is no group to leave");
        let volumes = self.duties().volumes_that_need_group();
        ensure!(
            volumes.is_empty() || how.despite_volumes,
            "outside the group this node could not fetch or protect {}; restore each on another member or delete it \
             (a writer syncs and deletes its own copy), or pass --despite-volumes",
            text::names(volumes)
        );
        self.set_leaving(true).await?;
        let (started, mut said, total) = (Instant::now(), Vec::new(), self.store.used());
        loop {
            let looked = Instant::now();
            let (mut waits, thinned_packs) = if how.force { Default::default() } else { self.handovers().await };
            ensure!(!self.members.is_staying(self.id), "the leave was cancelled");
            if !self.members.contains(self.id) || (waits.is_empty() && self.take_leave().await) {
                return Ok(Left { kept_bytes: self.store.used(), thinned_packs });
            }
            if waits.is_empty() {
                ensure!(!how.force, "no peer is on to tell; try again, or run `p2pfs peers remove` on a member");
                waits.push("a peer to come on, and take note of the leave".into());
            }
            if how.timeout.is_some_and(|timeout| started.elapsed() >= timeout) {
                bail!(
                    "still waiting for {}; the transfer continues, so run this again later",
                    waits.join(", and for ")
                );
            }
            for wait in waits.iter().filter(|wait| !said.contains(*wait)) {
                reporter.note(&format!("Waiting for {wait}."))?;
            }
            said = waits;
            reporter.progress("moving fragments", total.saturating_sub(self.store.used()), total)?;
            let rest = (looked.elapsed() * REST).min(self.settings().answer_timeout());
            tokio::time::sleep(LOOK_EVERY.max(rest)).await;
        }
    }

    /// Returns what the leave still waits for, and the number of packs that will have one fragment fewer.
    async fn handovers(&'static self) -> (Vec<String>, u64) {
        if self.store.is_away() {
            return (vec!["the disk with its fragments (or pass --force)".into()], 0);
        }
        let (mut waits, mut thinned) = (Vec::new(), 0);
        for volume in self.store.volumes() {
            let lease = self.leases.lease(volume);
            let owner = self.members.names(lease.as_ref().map(|lease| lease.epoch.owner));
            let what = format!("volume {} of {owner}", &volume.to_string()[..SHORTEST_ID]);
            let maintainers =
                lease.map(|lease| [&[lease.epoch.owner], &lease.stewards[..]].concat()).unwrap_or_default();
            match self.ask_maintainers(volume, &maintainers).await {
                None => waits.push(format!("the owner or a steward of {what} to come on (or pass --force)")),
                Some(Handover { stranded: 1.., .. }) => waits.push(format!(
                    "another peer with room for the fragments of {what}, or for their other holders (switch peers on, \
                     invite one, or pass --force)"
                )),
                Some(Handover { moving: 1.., .. }) => waits.push(format!("the fragments of {what} to be replaced")),
                Some(handover) => thinned = handover.thinned.saturating_add(thinned),
            }
        }
        (waits, thinned)
    }

    async fn ask_maintainers(&'static self, volume: VolumeId, maintainers: &[NodeId]) -> Option<Handover> {
        for &maintainer in maintainers.iter().filter(|&&maintainer| self.members.contains(maintainer)) {
            if !self.presence.is_online(maintainer) {
                self.doubt(maintainer);
            } else if let Ok(handover) = ask!(self, maintainer, Request::Handover(volume), Reply::Handover(it) => it) {
                return Some(handover);
            }
        }
        None
    }

    async fn take_leave(&'static self) -> bool {
        for peer in self.members.peers().into_iter().filter(|&peer| self.presence.is_online(peer)) {
            match ask!(self, peer, Request::Leave, Reply::Removed(removal) => removal) {
                Ok(removal) => self.take_removal(*removal).await,
                // The removal may have been signed, and only the reply lost.
                Err(_) => self.ping(peer).await,
            }
            if !self.members.contains(self.id) {
                return true;
            }
        }
        false
    }
}
