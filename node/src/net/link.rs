//! A connection to a peer, and the table of those that are open.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use libp2p::core::ConnectedPoint;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::ConnectionId;
use libp2p::{Multiaddr, PeerId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::group::twins::Run;
use crate::identity::{NodeId, Signed};

/// From worst to best. TCP is about twice as fast as QUIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Route {
    Relay,
    Quic,
    Tcp,
}

impl Route {
    pub fn of(address: &Multiaddr) -> Self {
        let route = |protocol| match protocol {
            Protocol::P2pCircuit => Some(Self::Relay),
            Protocol::QuicV1 => Some(Self::Quic),
            _ => None,
        };
        address.iter().filter_map(route).min().unwrap_or(Self::Tcp)
    }
}

pub fn tcp(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

pub fn quic(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Udp(address.port())).with(Protocol::QuicV1)
}

/// Stands for a relay's address, which libp2p asks for but does not use while it is connected to the relay.
pub fn nowhere() -> Multiaddr {
    Protocol::Memory(0).into()
}

pub fn through(relay: NodeId) -> Option<Multiaddr> {
    Some(nowhere().with(Protocol::P2p(relay.peer_id()?)).with(Protocol::P2pCircuit))
}

/// Nothing for an address through a relay.
pub fn socket_address(address: &Multiaddr) -> Option<SocketAddr> {
    let mut protocols = address.iter().filter(|_| Route::of(address) != Route::Relay);
    let ip: IpAddr = match protocols.next()? {
        Protocol::Ip4(ip) => ip.into(),
        Protocol::Ip6(ip) => ip.into(),
        _ => return None,
    };
    match protocols.next()? {
        Protocol::Tcp(port) | Protocol::Udp(port) => Some(SocketAddr::new(ip, port)),
        _ => None,
    }
}

#[derive(Debug)]
pub struct Link {
    pub peer: NodeId,
    pub peer_id: PeerId,
    pub id: ConnectionId,
    pub route: Route,
    pub remote: Option<SocketAddr>,
    /// This node opened it, and needed no hole punched.
    pub dialled: bool,
    pub opened: Instant,
    /// Its peer has been a member while it was open, and so may have more than requests going on it.
    pub was_member: AtomicBool,
    closing: AtomicBool,
    /// What the other end has said of itself unasked.
    pub greeting: Mutex<Option<Signed<Run>>>,
    /// Which run of the peer is at the other end, once it has been compared with those on the peer's other links.
    pub run: Mutex<Option<Signed<Run>>>,
}

impl Link {
    pub fn new(peer_id: PeerId, id: ConnectionId, ends: &ConnectedPoint, dialled: bool, member: bool) -> Option<Self> {
        let (peer, address) = (NodeId::of_peer(&peer_id)?, ends.get_remote_address());
        let route = if ends.is_relayed() { Route::Relay } else { Route::of(address) };
        let (remote, opened, was_member) = (socket_address(address), Instant::now(), member.into());
        let (closing, greeting, run) = Default::default();
        Some(Self { peer, peer_id, id, route, remote, dialled, opened, was_member, closing, greeting, run })
    }

    pub fn condemn(&self) {
        self.closing.store(true, Ordering::Release);
    }

    pub fn is_usable(&self) -> bool {
        !self.closing.load(Ordering::Acquire) && !self.is_aside()
    }

    pub fn run(&self) -> Option<Signed<Run>> {
        self.run.lock().clone()
    }

    /// Whether it leads to a copy of the peer that has stood aside.
    pub fn is_aside(&self) -> bool {
        self.run.lock().as_ref().is_some_and(|run| run.aside)
    }
}

#[derive(Default)]
pub struct Links(Mutex<HashMap<NodeId, Vec<Arc<Link>>>>);

impl Links {
    pub fn add(&self, link: Link) {
        self.0.lock().entry(link.peer).or_default().push(link.into());
    }

    pub fn remove(&self, peer: NodeId, id: ConnectionId) -> Option<Arc<Link>> {
        let mut all = self.0.lock();
        let links = all.get_mut(&peer)?;
        let link = links.remove(links.iter().position(|link| link.id == id)?);
        if links.is_empty() {
            all.remove(&peer);
        }
        Some(link)
    }

    pub fn all(&self) -> Vec<Arc<Link>> {
        self.0.lock().values().flatten().cloned().collect()
    }

    pub fn find(&self, peer: NodeId, id: ConnectionId) -> Option<Arc<Link>> {
        self.0.lock().get(&peer)?.iter().find(|link| link.id == id).cloned()
    }

    /// Oldest first.
    pub fn of(&self, peer: NodeId) -> Vec<Arc<Link>> {
        self.0.lock().get(&peer).cloned().unwrap_or_default()
    }

    /// The one to send requests on. Of equals it takes the newest: an older one may lead to a process that is gone.
    pub fn best(&self, peer: NodeId) -> Option<Arc<Link>> {
        self.0.lock().get(&peer)?.iter().filter(|link| link.is_usable()).max_by_key(|link| link.route).cloned()
    }
}
