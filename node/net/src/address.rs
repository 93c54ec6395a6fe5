//! Converting between the node's ids and addresses and those of libp2p.

use std::net::{IpAddr, SocketAddr};

use libp2p::identity::{Keypair, PublicKey, ed25519};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
use p2pfs_cluster::rpc::link::Route;
use p2pfs_proto::identity::{NodeId, NodeKey};

pub fn keypair(key: &NodeKey) -> Keypair {
    Keypair::ed25519_from_bytes(key.seed()).expect("any 32 bytes are a key")
}

pub fn peer_id_of(node: NodeId) -> Option<PeerId> {
    Some(PublicKey::from(ed25519::PublicKey::try_from_bytes(&node.0).ok()?).to_peer_id())
}

/// An Ed25519 peer id holds its key whole.
pub fn node_id_of(peer: &PeerId) -> Option<NodeId> {
    let key = PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    Some(NodeId(key.try_into_ed25519().ok()?.to_bytes()))
}

pub fn route_of(address: &Multiaddr) -> Route {
    let route = |protocol| match protocol {
        Protocol::P2pCircuit => Some(Route::Relay),
        Protocol::QuicV1 => Some(Route::Quic),
        _ => None,
    };
    address.iter().filter_map(route).min().unwrap_or(Route::Tcp)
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
    Some(nowhere().with(Protocol::P2p(peer_id_of(relay)?)).with(Protocol::P2pCircuit))
}

/// Returns `None` for an address through a relay.
pub fn socket_address(address: &Multiaddr) -> Option<SocketAddr> {
    let mut protocols = address.iter().filter(|_| route_of(address) != Route::Relay);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_s_id_is_its_libp2p_identity() {
        let key = NodeKey::generate();
        let peer = keypair(&key).public().to_peer_id();
        assert_eq!(peer_id_of(key.id()), Some(peer));
        assert_eq!(node_id_of(&peer), Some(key.id()));
    }
}
