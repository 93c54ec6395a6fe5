//! Mail for peers that are offline: writing it, carrying it for others, and reading it.
//!
//! `p2pfs_policy::Mailbox` decides who gets which letter. What letters ask for is done in `liveness.rs`,
//! `repair/orders.rs` and `holder/orders.rs`.

pub mod liveness;
pub mod postbox;

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use p2pfs_fs::PackId;
use p2pfs_policy::{Handover, Posted, SYNCHRO_PEERS, synchro_peers};
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use p2pfs_proto::letter::{Address, Contents, Letter, Receipt, Topic};
use p2pfs_proto::wire::{Refusal, Reply, Request};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use self::postbox::Postbox;
use crate::env::blocking;
use crate::group::Group;
use crate::jobs::Job;
use crate::members::presence::PRESUMED_GONE;
use crate::settings::Settings;
use crate::store::fragments::Store;
use crate::{ask, env};

const HANDED_OVER_AT_ONCE: usize = 8;
/// A peer that is online but fails to take a letter is left alone for this many heartbeats.
const RESTING_HEARTBEATS: u32 = 10;
/// This pause merges a burst of events into one round.
const MIN_PAUSE: Duration = Duration::from_millis(100);
/// The most that mail delays a stop. What is left goes at the next start.
const LAST_POST: Duration = Duration::from_secs(3);

/// Takes a holder's receipt to the volume that it is for. It may block.
pub trait OnReceipt: Fn(NodeId, &Receipt) + Copy + Send + 'static {}

impl<F: Fn(NodeId, &Receipt) + Copy + Send + 'static> OnReceipt for F {}

struct Correspondent {
    /// The peer that delivered its last letter.
    bearer: NodeId,
    answered: Option<Instant>,
}

pub struct Mail {
    group: &'static Group,
    store: &'static Store,
    pub postbox: Postbox,
    /// The peers that have written since this node started.
    heard: Mutex<HashMap<NodeId, Correspondent>>,
    /// The deleted packs that each offline holder still had in its last receipt, up to as many as one tombstone can
    /// list.
    pub leftovers: Mutex<HashMap<(VolumeId, NodeId), Vec<PackId>>>,
    due: Notify,
    pub orders_arrived: Notify,
}

impl Mail {
    pub fn open(dir: PathBuf, group: &'static Group, store: &'static Store) -> Result<Self> {
        let postbox = Postbox::open(dir, group.id)?;
        Ok(Self {
            group,
            store,
            postbox,
            heard: Mutex::default(),
            leftovers: Mutex::default(),
            due: Notify::new(),
            orders_arrived: Notify::new(),
        })
    }

    pub fn has_heard_from(&self, peer: NodeId) -> bool {
        self.heard.lock().contains_key(&peer)
    }

    /// When an answer to a call last came from this peer.
    pub fn last_answer(&self, peer: NodeId) -> Option<Instant> {
        self.heard.lock().get(&peer)?.answered
    }

    /// Writes a letter, which replaces any earlier one on its topic. It blocks, and says whether the letter is on disk.
    pub fn post(&'static self, to: NodeId, contents: Contents) -> bool {
        let address = Address { from: self.group.id, to, topic: contents.topic() };
        let version = self.postbox.envelopes().next_version(&address, postbox::now());
        self.post_version(to, contents, version)
    }

    fn post_version(&'static self, to: NodeId, contents: Contents, version: u64) -> bool {
        let carriers = self.carriers(to);
        if !self.group.is_in_small_group() {
            carriers.iter().for_each(|&carrier| self.group.doubt(carrier));
        }
        let letter =
            Letter { from: self.group.id, to, version, written: env::wall_time(), free: self.store.free(), contents };
        let posted = self.postbox.take(self.group.key.sign(letter), carriers);
        self.due.notify_one();
        posted == Ok(Posted::New)
    }

    /// Chooses the peers that carry a letter: the target's synchro-peers, and one more. If few machines are online
    /// during both parties' hours, the synchro-peers may include none of them. So it adds a peer that has delivered a
    /// letter from the target, or else the online peer whose hours best match the target's.
    fn carriers(&self, to: NodeId) -> Vec<NodeId> {
        let living = |peer| self.group.presence.standing(peer).gone < PRESUMED_GONE;
        let mut carriers = synchro_peers(&self.group.members.peers(), to, SYNCHRO_PEERS, living);
        let is_on = |peer: &NodeId| *peer != to && self.group.presence.is_online(*peer);
        let bearer = self.heard.lock().get(&to).map(|it| it.bearer);
        let bridge = bearer.filter(is_on).or_else(|| {
            let hours = self.group.presence.week(to);
            let on = self.group.circle().into_iter().filter(is_on);
            let matched = on.map(|peer| (peer, self.group.presence.week(peer).similarity(&hours)));
            matched.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(peer, _)| peer)
        });
        carriers.extend(bridge.filter(|bridge| !carriers.contains(bridge)));
        carriers
    }

    pub fn take_letter(
        &self,
        bearer: NodeId,
        letter: Signed<Letter>,
        unreached: Vec<NodeId>,
    ) -> Result<Reply, Refusal> {
        let Address { from, to, topic } = letter.address();
        if !self.group.members.contains(from) || !self.group.members.contains(to) {
            return Err(Refusal::Invalid);
        }
        let posted = self.postbox.take(letter, unreached)?;
        if posted == Posted::New {
            if to == self.group.id {
                let answered = (topic == Topic::Answer).then(Instant::now).or(self.last_answer(from));
                self.heard.lock().insert(from, Correspondent { bearer, answered });
            }
            self.due.notify_one();
        }
        Ok(Reply::Posted(posted))
    }

    pub async fn keep_mailing(&'static self, on_receipt: impl OnReceipt, job: Job) {
        self.group.ping_circle().await;
        let mut presence = self.group.presence.changes.subscribe();
        let mut beat = Box::pin(self.group.pause(heartbeat));
        // For each peer that has failed to take a letter: in which of its sessions, and when.
        let mut resting: HashMap<NodeId, (u64, Instant)> = HashMap::new();
        loop {
            self.read_mail(on_receipt).await;
            resting.retain(|&peer, (session, since)| {
                self.group.presence.contact(peer).session == *session
                    && since.elapsed() < self.group.settings().heartbeat * RESTING_HEARTBEATS
            });
            let ready = |peer| self.group.presence.is_online(peer) && !resting.contains_key(&peer);
            let due = self.postbox.envelopes().due(ready, &mut env::rng());
            let mut handovers =
                futures::stream::iter(due).map(|due| self.hand_over(due)).buffer_unordered(HANDED_OVER_AT_ONCE);
            while let Some(outcome) = handovers.next().await {
                match outcome {
                    // More letters may be due than one round handles.
                    Ok(()) => self.due.notify_one(),
                    Err(peer) => resting.extend([(peer, (self.group.presence.contact(peer).session, Instant::now()))]),
                }
            }
            let is_heartbeat = job
                .wait(async {
                    tokio::select! {
                        () = self.due.notified() => false,
                        _ = presence.changed() => false,
                        _ = &mut beat => true,
                    }
                })
                .await;
            if is_heartbeat {
                beat.set(self.group.pause(heartbeat));
                blocking(|| self.tend_mail()).await;
            }
            tokio::time::sleep(MIN_PAUSE).await;
        }
    }

    /// Writes the orders that were still to be written, and hands on what there is time for, before the node stops.
    pub async fn send_last_mail(&'static self, write_last_orders: impl FnOnce() + Send + 'static) {
        let send = async {
            blocking(write_last_orders).await;
            let due = self.postbox.envelopes().due(|peer| self.group.presence.is_online(peer), &mut env::rng());
            futures::future::join_all(due.into_iter().map(|due| self.hand_over(due))).await;
        };
        let _ = tokio::time::timeout(LAST_POST, send).await;
    }

    /// The housekeeping that runs once for each heartbeat.
    fn tend_mail(&'static self) {
        self.postbox.expire(|node| self.group.members.contains(node));
        self.call_silent_peers();
        if !self.group.is_in_small_group() {
            let sought = self.postbox.envelopes().sought(&mut env::rng());
            sought.into_iter().for_each(|peer| self.group.doubt(peer));
        }
    }

    /// An error names the peer to leave alone for a while.
    async fn hand_over(&'static self, handover: Handover<NodeId, Topic>) -> Result<(), NodeId> {
        let (peer, address) = (handover.peer, handover.address);
        let letter = blocking(move || self.postbox.read(&address)).await.ok_or(peer)?;
        if letter.version != handover.version {
            return Ok(());
        }
        let request = Request::Post { letter: letter.into(), unreached: handover.unreached.clone() };
        let answer = ask!(self.group, peer, request, Reply::Posted(answer) => answer).map_err(|error| {
            tracing::debug!("cannot hand a letter to {}: {error}", self.group.members.name(peer));
            peer
        })?;
        blocking(move || self.postbox.handed_over(&handover, answer)).await;
        Ok(())
    }

    async fn read_mail(&'static self, on_receipt: impl OnReceipt) {
        let unread = self.postbox.envelopes().unread();
        for address in unread {
            if let Topic::Orders(_) = address.topic {
                // Orders take long to follow, so another job does that.
                self.orders_arrived.notify_one();
            } else {
                blocking(move || self.read_letter(&address, on_receipt)).await;
            }
        }
    }

    fn read_letter(&'static self, address: &Address, on_receipt: impl OnReceipt) {
        let Some(letter) = self.postbox.read(address) else { return };
        self.note_sign_of_life(&letter);
        match &letter.contents {
            Contents::Call => drop(self.post_version(letter.from, Contents::Answer, letter.version)),
            Contents::Receipt(receipt) => on_receipt(letter.from, receipt),
            Contents::Answer | Contents::Orders(_) => {}
        }
        self.postbox.finish(&letter);
    }
}

fn heartbeat(settings: &Settings) -> Duration {
    settings.heartbeat
}
