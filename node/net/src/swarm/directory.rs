//! Kademlia, as a directory of the members' signed descriptors.
//!
//! The member list is its store, so it holds nothing more, and nothing that a member has not signed about itself.

use std::borrow::Cow;
use std::collections::HashMap;
use std::num::NonZeroUsize;

use libp2p::kad::store::{Error, RecordStore};
use libp2p::kad::{ProviderRecord, Record, RecordKey};
use libp2p::{Multiaddr, PeerId, StreamProtocol, kad};
use p2pfs_cluster::members::list::Members;
use p2pfs_proto::descriptor::Descriptor;
use p2pfs_proto::identity::{NodeId, Signed};

use crate::address::peer_id_of;
use crate::address::tcp;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/p2pfs/kad/1");
/// Heartbeats spread every descriptor in the end, so a few copies are enough for the time until then.
const COPIES: NonZeroUsize = NonZeroUsize::new(4).unwrap();
const MAX_PACKET: usize = 16 << 10;
const MAX_QUERIES: usize = 32;

pub type Kademlia = kad::Behaviour<Store>;

pub fn kademlia(own: PeerId, members: &'static Members) -> Kademlia {
    let mut config = kad::Config::new(PROTOCOL);
    config
        .set_replication_factor(COPIES)
        .set_max_packet_size(MAX_PACKET)
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_caching(kad::Caching::Disabled)
        .set_record_ttl(None)
        .set_replication_interval(None)
        .set_publication_interval(None)
        .set_provider_publication_interval(None)
        .set_periodic_bootstrap_interval(None);
    let mut kademlia = kad::Behaviour::with_config(own, Store(members), config);
    // Left to itself it would answer nobody until it had been told of an external address.
    kademlia.set_mode(Some(kad::Mode::Server));
    kademlia
}

pub fn look_up(kademlia: &mut Kademlia, node: NodeId) {
    if kademlia.iter_queries().count() < MAX_QUERIES {
        kademlia.get_record(RecordKey::new(&node.0));
    }
}

pub fn publish(kademlia: &mut Kademlia, own: NodeId) {
    if let Some(record) = kademlia.store_mut().get(&RecordKey::new(&own.0)).map(Cow::into_owned) {
        // Only the store could refuse.
        let _ = kademlia.put_record(record, kad::Quorum::One);
    }
}

/// The descriptor that has arrived with an event, if any. It is not verified yet.
pub fn descriptor_in(event: kad::Event) -> Option<Signed<Descriptor>> {
    let record = match event {
        kad::Event::InboundRequest { request: kad::InboundRequest::PutRecord { record, .. } } => record?,
        kad::Event::OutboundQueryProgressed {
            result: kad::QueryResult::GetRecord(Ok(kad::GetRecordOk::FoundRecord(found))),
            ..
        } => found.record,
        _ => return None,
    };
    postcard::from_bytes(&record.value).ok()
}

/// The addresses that Kademlia's routing table has been given.
#[derive(Default)]
pub struct Table(HashMap<NodeId, Vec<Multiaddr>>);

impl Table {
    pub fn follow(&mut self, kademlia: &mut Kademlia, members: &Members) {
        let addresses = |peer| {
            let addresses = members.addresses(peer).into_iter().filter_map(|address| address.parse().ok());
            (peer, addresses.map(tcp).collect::<Vec<_>>())
        };
        let old = std::mem::replace(&mut self.0, members.peers().into_iter().map(addresses).collect());
        for (node, new) in self.0.iter().filter(|(node, new)| old.get(node) != Some(new)) {
            if let Some(peer) = peer_id_of(*node) {
                for address in new {
                    kademlia.add_address(&peer, address.clone());
                }
            }
        }
        for (node, old) in old {
            for address in old.iter().filter(|old| self.0.get(&node).is_none_or(|new| !new.contains(old))) {
                peer_id_of(node).and_then(|peer| kademlia.remove_address(&peer, address));
            }
        }
    }
}

pub struct Store(&'static Members);

impl RecordStore for Store {
    type RecordsIter<'a> = std::iter::Empty<Cow<'a, Record>>;
    type ProvidedIter<'a> = std::iter::Empty<Cow<'a, ProviderRecord>>;

    fn get(&self, key: &RecordKey) -> Option<Cow<'_, Record>> {
        let descriptor = self.0.descriptor(NodeId(key.as_ref().try_into().ok()?))?;
        Some(Cow::Owned(Record::new(key.clone(), postcard::to_stdvec(&descriptor).ok()?)))
    }

    /// Only this node's own record comes this way, and the list has it. Others' come as events.
    fn put(&mut self, _: Record) -> Result<(), Error> {
        Ok(())
    }

    fn remove(&mut self, _: &RecordKey) {}

    fn records(&self) -> Self::RecordsIter<'_> {
        std::iter::empty()
    }

    fn add_provider(&mut self, _: ProviderRecord) -> Result<(), Error> {
        Err(Error::MaxProvidedKeys)
    }

    fn providers(&self, _: &RecordKey) -> Vec<ProviderRecord> {
        Vec::new()
    }

    fn provided(&self) -> Self::ProvidedIter<'_> {
        std::iter::empty()
    }

    fn remove_provider(&mut self, _: &RecordKey, _: &PeerId) {}
}
