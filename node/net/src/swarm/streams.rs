//! A libp2p behaviour that hands out raw streams of one protocol.
//!
//! `libp2p-stream` drops inbound streams when its one-slot channel is busy, and `request-response` reads a whole
//! message before saying who sent it, which would let a stranger fill our memory.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::core::{Endpoint, Multiaddr};
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm, NetworkBehaviour,
    NotifyHandler, SubstreamProtocol, ToSwarm,
};
use libp2p::{PeerId, Stream, StreamProtocol};
use p2pfs_cluster::members::list::Members;
use p2pfs_cluster::rpc::link::Link;
use tokio::sync::oneshot;

use super::connections::Connections;
use crate::address::{node_id_of, socket_address};

const PROTOCOL: StreamProtocol = StreamProtocol::new(p2pfs_proto::wire::PROTOCOL);
/// These limit what others open. Members and strangers are counted apart, so that neither can crowd out the other.
const LINKS_OF_MEMBERS: usize = 2048;
const LINKS_OF_STRANGERS: usize = 256;
const LINKS_OF_ONE_PEER: usize = 8;
const HANDSHAKES: usize = 1024;
const HANDSHAKES_FROM_ONE_ADDRESS: usize = 128;

/// Dropped if the stream cannot be opened.
pub type Opening = oneshot::Sender<Stream>;

pub struct Streams {
    members: &'static Members,
    connections: Arc<Connections>,
    handshakes: HashMap<ConnectionId, Option<IpAddr>>,
    actions: VecDeque<ToSwarm<(Arc<Link>, Stream), Opening>>,
}

impl Streams {
    pub fn new(members: &'static Members, connections: Arc<Connections>) -> Self {
        Self { members, connections, handshakes: HashMap::new(), actions: VecDeque::new() }
    }

    pub fn open(&mut self, peer_id: PeerId, id: ConnectionId, opening: Opening) {
        let handler = NotifyHandler::One(id);
        self.actions.push_back(ToSwarm::NotifyHandler { peer_id, handler, event: opening });
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    /// An inbound stream.
    type ToSwarm = (Arc<Link>, Stream);

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let from = socket_address(remote).map(|address| address.ip());
        let from_there = self.handshakes.values().filter(|&&other| other == from).count();
        if self.handshakes.len() >= HANDSHAKES || from_there >= HANDSHAKES_FROM_ONE_ADDRESS {
            return Err(ConnectionDenied::new("too many handshakes"));
        }
        self.handshakes.insert(id, from);
        Ok(())
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.handshakes.remove(&id);
        let peer = node_id_of(&peer).ok_or_else(|| ConnectionDenied::new("its key is not Ed25519"))?;
        let member = self.members.contains(peer);
        let alike = self
            .connections
            .links
            .all()
            .iter()
            .filter(|link| link.was_member.load(Ordering::Acquire) == member)
            .count();
        if self.connections.links.of(peer).len() >= LINKS_OF_ONE_PEER
            || alike >= if member { LINKS_OF_MEMBERS } else { LINKS_OF_STRANGERS }
        {
            return Err(ConnectionDenied::new("too many connections"));
        }
        Ok(Handler::default())
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        if let FromSwarm::ListenFailure(failure) = event {
            self.handshakes.remove(&failure.connection_id);
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, id: ConnectionId, stream: Stream) {
        let link = self.connections.find(id);
        self.actions.extend(link.map(|link| ToSwarm::GenerateEvent((link, stream))));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Opening>> {
        // The swarm polls again after each call that adds an action, so no waker is needed.
        self.actions.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

#[derive(Default)]
pub struct Handler {
    events: VecDeque<ConnectionHandlerEvent<ReadyUpgrade<StreamProtocol>, Opening, Stream>>,
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Opening;
    type ToBehaviour = Stream;
    type InboundProtocol = ReadyUpgrade<StreamProtocol>;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opening;

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol, Self::InboundOpenInfo> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ())
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Opening, Stream>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    fn on_behaviour_event(&mut self, opening: Opening) {
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), opening);
        self.events.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<'_, Self::InboundProtocol, Self::OutboundProtocol, Self::InboundOpenInfo, Opening>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                self.events.push_back(ConnectionHandlerEvent::NotifyBehaviour(inbound.protocol));
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => drop(outbound.info.send(outbound.protocol)),
            _ => {}
        }
    }
}
