//! Restricts one of libp2p's own protocols to members.
//!
//! A stranger becomes a member on the connection by which it joins, so this is decided for each stream.

use std::ops::{Deref, DerefMut};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll};

use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::{InboundUpgrade, OutboundUpgrade, UpgradeInfo};
use libp2p::core::{Endpoint, Multiaddr};
use libp2p::swarm::handler::{
    ConnectionEvent, DialUpgradeError, FullyNegotiatedInbound, FullyNegotiatedOutbound, InboundUpgradeSend,
    ListenUpgradeError, OutboundUpgradeSend, UpgradeInfoSend,
};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm, NetworkBehaviour,
    SubstreamProtocol, THandlerInEvent, THandlerOutEvent, ToSwarm,
};
use libp2p::{PeerId, Stream};
use p2pfs_cluster::members::list::Members;
use p2pfs_proto::identity::NodeId;

use super::connections::Connections;
use crate::address::node_id_of;

thread_local! {
    static CONTAINING: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Whether a panic on this thread will end only one protocol on one connection. libp2p's handlers have some that a
/// member can cause, as by granting a reservation that lasts beyond the end of the clock.
pub fn contains_panics() -> bool {
    CONTAINING.get()
}

pub struct MembersOnly<B> {
    inner: B,
    members: &'static Members,
    background: Option<Arc<Connections>>,
}

impl<B> MembersOnly<B> {
    pub fn new(inner: B, members: &'static Members) -> Self {
        Self { inner, members, background: None }
    }

    /// Use this for a protocol with long-lived streams on every link. Its streams then keep no link open, and start
    /// only after the greeting. Until then the peer may take this node for a stranger, and a single refusal would be
    /// permanent.
    pub fn in_the_background(self, connections: Arc<Connections>) -> Self {
        Self { background: Some(connections), ..self }
    }

    fn gate<H>(&self, id: ConnectionId, peer: PeerId, inner: H) -> Gate<H> {
        let (background, ungreeted) =
            (self.background.is_some(), self.background.clone().map(|connections| (connections, id)));
        Gate { inner, peer: node_id_of(&peer), members: self.members, broken: false, background, ungreeted }
    }
}

impl<B> Deref for MembersOnly<B> {
    type Target = B;

    fn deref(&self) -> &B {
        &self.inner
    }
}

impl<B> DerefMut for MembersOnly<B> {
    fn deref_mut(&mut self) -> &mut B {
        &mut self.inner
    }
}

impl<B: NetworkBehaviour> NetworkBehaviour for MembersOnly<B> {
    type ConnectionHandler = Gate<B::ConnectionHandler>;
    type ToSwarm = B::ToSwarm;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        let handler = self.inner.handle_established_inbound_connection(id, peer, local, remote)?;
        Ok(self.gate(id, peer, handler))
    }

    fn handle_pending_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: Option<PeerId>,
        addresses: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        match peer.as_ref().and_then(node_id_of) {
            Some(node) if self.members.contains(node) => {
                self.inner.handle_pending_outbound_connection(id, peer, addresses, role)
            }
            _ => Ok(Vec::new()),
        }
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        let handler = self.inner.handle_established_outbound_connection(id, peer, address, role, port)?;
        Ok(self.gate(id, peer, handler))
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        self.inner.on_swarm_event(event);
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: THandlerOutEvent<Self>) {
        self.inner.on_connection_handler_event(peer, id, event);
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, THandlerInEvent<Self>>> {
        self.inner.poll(context)
    }
}

pub struct Gate<H> {
    inner: H,
    peer: Option<NodeId>,
    members: &'static Members,
    broken: bool,
    background: bool,
    ungreeted: Option<(Arc<Connections>, ConnectionId)>,
}

impl<H> Gate<H> {
    fn is_open(&self) -> bool {
        !self.broken && self.peer.is_some_and(|peer| self.members.contains(peer))
    }
}

impl<H: ConnectionHandler> ConnectionHandler for Gate<H> {
    type FromBehaviour = H::FromBehaviour;
    type ToBehaviour = H::ToBehaviour;
    type InboundProtocol = Offered<H::InboundProtocol>;
    type OutboundProtocol = Offered<H::OutboundProtocol>;
    type InboundOpenInfo = H::InboundOpenInfo;
    type OutboundOpenInfo = H::OutboundOpenInfo;

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol, Self::InboundOpenInfo> {
        self.inner.listen_protocol().map_upgrade(|upgrade| Offered {
            upgrade,
            open: self.is_open(),
            background: self.background,
        })
    }

    fn connection_keep_alive(&self) -> bool {
        self.inner.connection_keep_alive() && self.is_open()
    }

    /// A connection is polled with each stream that comes or goes, so one whose peer has joined needs no waking.
    fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Self::OutboundOpenInfo, Self::ToBehaviour>> {
        self.ungreeted.take_if(|(connections, id)| connections.find(*id).and_then(|link| link.run()).is_some());
        if !self.is_open() || self.ungreeted.is_some() {
            return Poll::Pending;
        }
        CONTAINING.set(true);
        let polled = std::panic::catch_unwind(AssertUnwindSafe(|| self.inner.poll(context)));
        CONTAINING.set(false);
        self.broken = polled.is_err();
        let offered = |upgrade| Offered { upgrade, open: true, background: self.background };
        polled.unwrap_or(Poll::Pending).map(|event| event.map_protocol(offered))
    }

    fn on_behaviour_event(&mut self, event: Self::FromBehaviour) {
        if !self.broken {
            self.inner.on_behaviour_event(event);
        }
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<
            '_,
            Self::InboundProtocol,
            Self::OutboundProtocol,
            Self::InboundOpenInfo,
            Self::OutboundOpenInfo,
        >,
    ) {
        use ConnectionEvent as Event;
        self.inner.on_connection_event(match event {
            _ if self.broken => return,
            Event::FullyNegotiatedInbound(FullyNegotiatedInbound { protocol, info }) => {
                Event::FullyNegotiatedInbound(FullyNegotiatedInbound { protocol, info })
            }
            Event::ListenUpgradeError(ListenUpgradeError { info, error }) => {
                Event::ListenUpgradeError(ListenUpgradeError { info, error })
            }
            Event::FullyNegotiatedOutbound(FullyNegotiatedOutbound { protocol, info }) => {
                Event::FullyNegotiatedOutbound(FullyNegotiatedOutbound { protocol, info })
            }
            Event::DialUpgradeError(DialUpgradeError { info, error }) => {
                Event::DialUpgradeError(DialUpgradeError { info, error })
            }
            Event::AddressChange(event) => Event::AddressChange(event),
            Event::LocalProtocolsChange(event) => Event::LocalProtocolsChange(event),
            Event::RemoteProtocolsChange(event) => Event::RemoteProtocolsChange(event),
            _ => return,
        });
    }
}

/// Names its protocols only while it is open.
pub struct Offered<U> {
    upgrade: U,
    open: bool,
    background: bool,
}

impl<U> Offered<U> {
    fn mark(&self, mut stream: Stream) -> Stream {
        if self.background {
            stream.ignore_for_keep_alive();
        }
        stream
    }
}

impl<U: UpgradeInfoSend> UpgradeInfo for Offered<U> {
    type Info = U::Info;
    type InfoIter = std::iter::Take<U::InfoIter>;

    fn protocol_info(&self) -> Self::InfoIter {
        self.upgrade.protocol_info().take(if self.open { usize::MAX } else { 0 })
    }
}

impl<U: InboundUpgradeSend> InboundUpgrade<Stream> for Offered<U> {
    type Output = U::Output;
    type Error = U::Error;
    type Future = U::Future;

    fn upgrade_inbound(self, stream: Stream, info: Self::Info) -> Self::Future {
        let stream = self.mark(stream);
        self.upgrade.upgrade_inbound(stream, info)
    }
}

impl<U: OutboundUpgradeSend> OutboundUpgrade<Stream> for Offered<U> {
    type Output = U::Output;
    type Error = U::Error;
    type Future = U::Future;

    fn upgrade_outbound(self, stream: Stream, info: Self::Info) -> Self::Future {
        let stream = self.mark(stream);
        self.upgrade.upgrade_outbound(stream, info)
    }
}
