//! The transport of a real node: libp2p over TCP and QUIC, with relays, hole punching and discovery.

mod address;
mod network;
mod swarm;

pub use network::Network;
pub use swarm::Listening;
pub use swarm::gate::contains_panics;
