//! Heartbeats, which also carry free space and spread the member list.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use p2pfs_policy::Heartbeats;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::wire::{Pulse, Refusal, Reply, Request};
use tokio::time::Instant;

use super::Group;
use crate::jobs::Job;
use crate::rpc::ask::AskError;
use crate::{ask, env};

/// A peer counts as stalled once a ping has waited this long, and nothing else has come from it either.
const STALLED_AFTER: Duration = Duration::from_millis(1500);
/// This is time enough to get a connection through a relay.
const BRIEF_PING: Duration = Duration::from_secs(5);
const PINGED_AT_ONCE: usize = 256;
/// After a crash, the history is missing at most this many heartbeats, or a minute.
const SAVED_EVERY: u32 = 25;
/// The interval between pings to an online peer grows by one heartbeat for each this many peers. That keeps an idle
/// node's traffic constant as the group grows.
const PEERS_PER_HEARTBEAT: usize = 12;
const MOST_HEARTBEATS_UNPINGED: usize = 5;

impl Group {
    pub async fn keep_beating(&'static self, job: Job) {
        let mut rotation = Heartbeats::after(self.id);
        let (mut beat, mut saved) = (Instant::now(), Instant::now());
        loop {
            let (heartbeat, tick) = (self.settings().heartbeat, self.settings().tick());
            job.sleep(tick.min(heartbeat.saturating_sub(beat.elapsed()))).await;
            let woke = self.presence.tick();
            if woke {
                self.offers.start_afresh();
            }
            if woke || beat.elapsed() >= heartbeat {
                beat = Instant::now();
                self.beat(&mut rotation);
            }
            if saved.elapsed() >= (heartbeat * SAVED_EVERY).min(Duration::from_secs(60)) {
                saved = Instant::now();
                tokio::task::spawn_blocking(move || {
                    self.clones.save_now_and_then();
                    if let Err(error) = self.presence.save() {
                        tracing::warn!("{error:#}");
                    }
                });
            }
        }
    }

    fn beat(&'static self, rotation: &mut Heartbeats<NodeId>) {
        self.watch_peers();
        let peers = self.members.peers();
        let heartbeats = peers.len().div_ceil(PEERS_PER_HEARTBEAT).min(MOST_HEARTBEATS_UNPINGED);
        // The interval is slightly short, so that whichever of two peers pinged last does so again and the other need
        // not.
        let fresh = self.settings().heartbeat.mul_f64((heartbeats as f64 - 0.1).max(0.0));
        let is_due = |&peer: &NodeId| {
            !self.presence.is_online(peer)
                || self.rpc.quotas.of(peer).pinged.lock().is_none_or(|at| at.elapsed() >= fresh)
        };
        let round = rotation.round(&peers, &self.circle()).into_iter().chain(self.former_holders());
        round.filter(is_due).for_each(|peer| self.doubt(peer));
    }

    /// The transport calls this when the last link to a peer breaks.
    pub fn on_disconnected(&'static self, peer: NodeId) {
        self.presence.note_disconnected(peer);
        if self.presence.is_online(peer) {
            self.doubt(peer);
        }
    }

    /// Pings a peer in the background, unless that is under way.
    pub fn doubt(&'static self, peer: NodeId) {
        if self.members.knows(peer) && self.members.contains(self.id) && self.pinging.lock().insert(peer) {
            self.runtime.spawn(async move {
                let pulse = self.exchange_pulses(peer).await;
                self.pinging.lock().remove(&peer);
                // The peer may hang while its list is fetched, and only another ping would show that.
                if !self.is_pulling_from(peer) {
                    self.take_differing_list(peer, pulse).await;
                }
            });
        }
    }

    /// Pings every member. A restore needs this because it cannot know who holds the volume; other work pings only the
    /// circle.
    pub async fn ping_all(&'static self) {
        futures::stream::iter(self.members.peers())
            .for_each_concurrent(PINGED_AT_ONCE, |peer| self.ping_briefly(peer))
            .await;
    }

    pub async fn ping(&'static self, peer: NodeId) {
        self.take_differing_list(peer, self.exchange_pulses(peer).await).await;
    }

    async fn take_differing_list(&'static self, peer: NodeId, pulse: Option<Pulse>) {
        if let Some(pulse) = pulse.filter(|pulse| pulse.members != self.members.hash()) {
            self.pull_members(peer, Some(pulse.members)).await;
        }
    }

    pub(super) async fn exchange_pulses(&'static self, peer: NodeId) -> Option<Pulse> {
        let started = Instant::now();
        let ping = async || {
            tokio::select! {
                biased;
                answer = async { ask!(self, peer, Request::Ping(self.pulse()), Reply::Pong(pulse) => pulse) } => answer,
                never = self.watch_for_stall(peer, started) => match never {},
            }
        };
        let mut answer = ping().await;
        if matches!(answer, Err(AskError::Refused(Refusal::Stranger)))
            && let Some(link) = self.rpc.links.best(peer)
            && self.rpc.introduce_self(&link).await.is_ok()
        {
            answer = ping().await;
        }
        // The connection may have been one that the peer closed just now.
        if matches!(&answer, Err(AskError::Broken(error)) if error.kind() != std::io::ErrorKind::TimedOut) {
            answer = ping().await;
        }
        match &answer {
            Ok(pulse) => {
                self.presence.note_ping_time(peer, started.elapsed());
                self.take_pulse(peer, *pulse);
            }
            // A ping can be stuck behind fragments on a slow link.
            Err(AskError::Broken(_)) if self.presence.contact(peer).heard.is_some_and(|heard| heard > started) => {}
            Err(error) => {
                if matches!(error, AskError::Unreadable(_) | AskError::Refused(Refusal::Newer { .. })) {
                    tracing::warn!("cannot talk to {}: {error}", self.members.name(peer));
                }
                self.presence.note_silent(peer);
                if let AskError::Broken(_) = error {
                    for link in self.rpc.links.of(peer) {
                        link.close().await;
                    }
                }
            }
        }
        answer.ok()
    }

    /// Runs beside a ping. It takes the heartbeat much longer to call a peer offline, since that has consequences.
    async fn watch_for_stall(&'static self, peer: NodeId, pinged: Instant) -> Infallible {
        loop {
            let contact = self.presence.contact(peer);
            // On a slow link, pings wait behind fragments.
            let left = STALLED_AFTER.max(contact.ping_time * 2).saturating_sub(contact.silence(pinged));
            if left.is_zero() && !contact.stalled {
                self.presence.note_stalled(peer);
                // The peers that take its place must not turn out to hang one after another.
                if contact.online {
                    self.circle()
                        .into_iter()
                        .filter(|&other| self.presence.is_online(other))
                        .for_each(|other| self.doubt(other));
                }
            }
            tokio::time::sleep(if left.is_zero() { STALLED_AFTER } else { left }).await;
        }
    }

    /// Pings a peer, and waits only briefly for the answer. The ping goes on after that.
    pub(super) async fn ping_briefly(&'static self, peer: NodeId) {
        let contact = self.presence.contact(peer);
        let waited = contact.last_stall.filter(|_| contact.stalled).map(|stall| stall.elapsed() + STALLED_AFTER);
        let patience = BRIEF_PING.saturating_sub(waited.unwrap_or_default()).max(STALLED_AFTER);
        let _ = tokio::time::timeout(patience, self.runtime.spawn(self.ping(peer))).await;
    }

    pub fn pulse(&self) -> Pulse {
        Pulse {
            members: self.members.hash(),
            free: self.store.free(),
            held: self.store.used(),
            bandwidth: self.settings().upload_limit.map(|limit| limit as u64),
            away: self.store.is_away(),
            clock: env::wall_time().seconds,
        }
    }

    fn take_pulse(&self, peer: NodeId, pulse: Pulse) {
        *self.rpc.quotas.of(peer).pinged.lock() = Some(Instant::now());
        self.shown_removal.store(false, Ordering::Release);
        self.presence.set_free(peer, pulse.free);
        self.presence.set_load(peer, pulse.held, pulse.bandwidth);
        self.presence.note_pulse(peer, pulse.away, pulse.clock.saturating_sub(env::wall_time().seconds));
        // A node that has left the group cannot use its peers, even those that still read from it, so it counts them as
        // offline.
        self.presence.note(peer, !pulse.away && self.members.contains(self.id));
    }

    pub fn pinged(&'static self, peer: NodeId, pulse: Pulse) -> Pulse {
        self.take_pulse(peer, pulse);
        self.compare_lists(peer, pulse.members);
        self.pulse()
    }
}
