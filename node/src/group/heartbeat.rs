//! Heartbeats, which also carry free space and spread the member list.

use std::time::{Duration, Instant};

use futures::StreamExt;
use p2pfs_fs::Time;
use p2pfs_policy::Heartbeats;

use super::presence::{JUDGED_GONE, TICK};
use crate::ask;
use crate::identity::NodeId;
use crate::net::ask::AskError;
use crate::node::{Node, blocking};
use crate::wire::{MAX_MEMBERS_SENT, Pulse, Refusal, Reply, Request};

const PINGED_AT_ONCE: usize = 256;
/// After a crash, the history is missing at most this many heartbeats, or a minute.
const SAVED_EVERY: u32 = 25;
/// Bounds the pages that a member can make us ask for.
const MAX_PAGES: usize = 64;

impl Node {
    pub async fn keep_beating(&'static self) {
        let mut rotation = Heartbeats::after(self.id);
        let (mut beat, mut saved) = (Instant::now(), Instant::now());
        loop {
            let heartbeat = self.settings().heartbeat;
            tokio::time::sleep(TICK.min(heartbeat.saturating_sub(beat.elapsed()))).await;
            let woke = self.presence.tick();
            if woke {
                self.offers.start_afresh();
            }
            if woke || beat.elapsed() >= heartbeat {
                beat = Instant::now();
                rotation.round(&self.members.peers(), &self.circle()).into_iter().for_each(|peer| self.doubt(peer));
            }
            if saved.elapsed() >= (heartbeat * SAVED_EVERY).min(Duration::from_secs(60)) {
                saved = Instant::now();
                tokio::task::spawn_blocking(move || {
                    let described = self.members.describe_self(&self.key, &self.settings());
                    if let Err(error) = described.and(self.presence.save()) {
                        tracing::warn!("{error:#}");
                    }
                });
            }
        }
    }

    /// Pings a peer in the background, unless that is under way.
    pub fn doubt(&'static self, peer: NodeId) {
        if self.members.contains(peer) && self.pinging.lock().insert(peer) {
            self.runtime.spawn(async move {
                self.ping(peer).await;
                self.pinging.lock().remove(&peer);
            });
        }
    }

    /// Only for a restore, which cannot know who has the volume. All else makes do with the circle.
    pub async fn ping_all(&'static self) {
        futures::stream::iter(self.members.peers()).for_each_concurrent(PINGED_AT_ONCE, |peer| self.ping(peer)).await;
    }

    pub async fn ping(&'static self, peer: NodeId) {
        let started = Instant::now();
        let ping = async || ask!(self, peer, Request::Ping(self.pulse()), Reply::Pong(pulse) => pulse);
        let mut answer = ping().await;
        if matches!(answer, Err(AskError::Refused(Refusal::Stranger)))
            && ask!(self, peer, Request::Introduce(self.members.chain(self.id))).is_ok()
        {
            answer = ping().await;
        }
        // The connection may have been one that the peer closed just now.
        if matches!(&answer, Err(AskError::Broken(error)) if error.kind() != std::io::ErrorKind::TimedOut) {
            answer = ping().await;
        }
        match answer {
            Ok(pulse) => {
                self.take_pulse(peer, pulse);
                if pulse.members != self.members.hash() {
                    self.pull_members(peer).await;
                }
            }
            // A ping can be stuck behind fragments on a slow link.
            Err(AskError::Broken(_)) if self.presence.contact(peer).heard.is_some_and(|heard| heard > started) => {}
            Err(error) => {
                if matches!(error, AskError::Unreadable(_) | AskError::Refused(Refusal::Newer { .. })) {
                    tracing::warn!("cannot talk to {}: {error}", self.members.name(peer));
                }
                self.presence.note_silent(peer);
                if let AskError::Broken(_) = error {
                    self.network.disconnect(peer).await;
                }
            }
        }
    }

    /// The peers that offer space and are not judged gone.
    pub fn living_peers(&self) -> Vec<NodeId> {
        let mut peers = self.members.replicators();
        peers.retain(|&peer| peer != self.id && self.presence.standing(peer).gone < JUDGED_GONE);
        peers
    }

    fn pulse(&self) -> Pulse {
        Pulse {
            members: self.members.hash(),
            free: self.store.free(),
            held: self.store.used(),
            bandwidth: self.settings().upload_limit.map(|limit| limit as u64),
            away: self.store.is_away(),
            clock: Time::now().seconds,
        }
    }

    fn take_pulse(&self, peer: NodeId, pulse: Pulse) {
        self.presence.set_free(peer, pulse.free);
        self.presence.set_load(peer, pulse.held, pulse.bandwidth);
        self.presence.note_pulse(peer, pulse.away, pulse.clock.saturating_sub(Time::now().seconds));
        self.presence.note(peer, !pulse.away);
    }

    pub fn pinged(&'static self, peer: NodeId, pulse: Pulse) -> Pulse {
        self.take_pulse(peer, pulse);
        // Once for each list that it shows, or two lists that cannot agree would ping back and forth for ever.
        if pulse.members != self.members.hash()
            && self.lists_seen.lock().insert(peer, pulse.members) != Some(pulse.members)
        {
            tokio::spawn(self.pull_members(peer));
        }
        self.pulse()
    }

    async fn pull_members(&'static self, peer: NodeId) {
        let mut after = None;
        for _ in 0..MAX_PAGES {
            let Ok(mut page) = ask!(self, peer, Request::Members { after }, Reply::Members(page) => page) else {
                return;
            };
            page.truncate(MAX_MEMBERS_SENT);
            after = page.get(MAX_MEMBERS_SENT - 1).map(|last| last.admission.node);
            match blocking(move || self.members.merge(page)).await {
                Ok(true) => self.members_changed(),
                Ok(false) => {}
                Err(error) => tracing::warn!("{error:#}"),
            }
            if after.is_none() {
                return;
            }
        }
    }

    pub fn members_changed(&'static self) {
        let (new, circle) = (self.presence.set_peers(&self.members.peers()), self.circle());
        new.into_iter().filter(|new| circle.binary_search(new).is_ok()).for_each(|new| self.doubt(new));
        self.presence.changes.send_replace(());
    }
}
