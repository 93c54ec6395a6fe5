//! Gossipsub, which tells the whole group within seconds who has joined, is leaving or was removed.
//!
//! A message is one member's record. Its parts are signed, so it needs no author, and it is passed on only by a node
//! that has taken it into its list. Heartbeats bring what a node has missed.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, anyhow};
use libp2p::gossipsub::{
    IdentTopic, IdentityTransform, MessageAcceptance, MessageAuthenticity, MessageId, WhitelistSubscriptionFilter,
};
use libp2p::{PeerId, gossipsub};
use p2pfs_proto::identity::Hash;

const MAX_NEWS: usize = 16 << 10;
const QUEUED_FOR_ONE_PEER: usize = 64;
const MESH_REVIEWED_EVERY: Duration = Duration::from_secs(5);
/// Every message is remembered for a minute, so a peer is not heard beyond this many between two sweeps.
const HEARD_FROM_ONE_PEER: usize = 256;

pub type Gossip = gossipsub::Behaviour<IdentityTransform, WhitelistSubscriptionFilter>;

fn topic() -> IdentTopic {
    IdentTopic::new("members")
}

pub fn gossip() -> Result<Gossip> {
    let config = gossipsub::ConfigBuilder::default()
        .protocol_id("/p2pfs/news/1", gossipsub::Version::V1_1)
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| MessageId::new(&Hash::of(&message.data).0[..16]))
        .max_transmit_size(MAX_NEWS)
        .connection_handler_queue_len(QUEUED_FOR_ONE_PEER)
        .heartbeat_interval(MESH_REVIEWED_EVERY)
        .build()?;
    let only = WhitelistSubscriptionFilter([topic().hash()].into());
    let mut gossip = Gossip::new_with_subscription_filter(MessageAuthenticity::Anonymous, config, only)
        .map_err(|cause| anyhow!("cannot set up gossipsub: {cause}"))?;
    gossip.subscribe(&topic())?;
    Ok(gossip)
}

pub fn announce(gossip: &mut Gossip, news: Vec<u8>) {
    if let Err(error) = gossip.publish(topic(), news) {
        tracing::debug!("heartbeats will have to bring the news: {error}");
    }
}

/// A message that is held back until it has been verified.
pub struct Held(MessageId, PeerId);

impl Held {
    pub fn release(self, gossip: &mut Gossip, pass_on: bool) {
        let verdict = if pass_on { MessageAcceptance::Accept } else { MessageAcceptance::Ignore };
        gossip.report_message_validation_result(&self.0, &self.1, verdict);
    }
}

/// How many messages each peer has sent since the last sweep.
#[derive(Default)]
pub struct Tally(HashMap<PeerId, usize>);

impl Tally {
    pub fn hear(&mut self, gossip: &mut Gossip, event: gossipsub::Event) -> Option<(Vec<u8>, Held)> {
        let gossipsub::Event::Message { propagation_source: peer, message_id, message } = event else { return None };
        let heard = self.0.entry(peer).or_default();
        *heard += 1;
        if *heard == HEARD_FROM_ONE_PEER {
            gossip.blacklist_peer(&peer);
        }
        Some((message.data, Held(message_id, peer)))
    }

    pub fn sweep(&mut self, gossip: &mut Gossip) {
        self.0.drain().for_each(|(peer, _)| gossip.remove_blacklisted_peer(&peer));
    }
}
