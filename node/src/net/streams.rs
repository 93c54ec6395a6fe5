//! A libp2p behaviour that hands out raw streams of one protocol.
//!
//! `libp2p-stream` drops inbound streams when its one-slot channel is busy, and `request-response` reads a whole
//! message before saying who sent it, which would let a stranger fill our memory.

use std::collections::{HashMap, VecDeque};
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
use tokio::sync::oneshot;

const PROTOCOL: StreamProtocol = StreamProtocol::new(crate::wire::PROTOCOL);
/// Over all peers, for members and strangers alike.
const MAX_CONNECTIONS: usize = 2048;
const MAX_CONNECTIONS_OF_ONE_PEER: usize = 8;

/// Dropped if the stream cannot be opened.
pub type Opening = oneshot::Sender<Stream>;

#[derive(Default)]
pub struct Streams {
    /// Oldest first.
    connections: HashMap<PeerId, Vec<ConnectionId>>,
    actions: VecDeque<ToSwarm<(PeerId, Stream), Opening>>,
}

impl Streams {
    /// Uses the newest connection: an older one may lead to a process that is gone.
    pub fn open(&mut self, peer: PeerId, opening: Opening) {
        if let Some(&newest) = self.connections.get(&peer).and_then(|connections| connections.last()) {
            let handler = NotifyHandler::One(newest);
            self.actions.push_back(ToSwarm::NotifyHandler { peer_id: peer, handler, event: opening });
        }
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    /// An inbound stream.
    type ToSwarm = (PeerId, Stream);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        let of_peer = self.connections.get(&peer).map_or(0, Vec::len);
        if of_peer >= MAX_CONNECTIONS_OF_ONE_PEER
            || self.connections.values().map(Vec::len).sum::<usize>() >= MAX_CONNECTIONS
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
        match event {
            FromSwarm::ConnectionEstablished(new) => {
                self.connections.entry(new.peer_id).or_default().push(new.connection_id)
            }
            FromSwarm::ConnectionClosed(old) if old.remaining_established == 0 => {
                drop(self.connections.remove(&old.peer_id))
            }
            FromSwarm::ConnectionClosed(old) => {
                self.connections.entry(old.peer_id).or_default().retain(|&id| id != old.connection_id);
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, _: ConnectionId, stream: Stream) {
        self.actions.push_back(ToSwarm::GenerateEvent((peer, stream)));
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
