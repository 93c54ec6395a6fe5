//! The transport of a real node: libp2p over TCP and QUIC, with relays, hole punching and discovery.

mod address;
mod connections;
mod cork;
mod dial;
mod directory;
mod gate;
mod metered;
mod network;
mod news;
mod reachable;
mod stack;
mod streams;
mod swarm;

pub use gate::contains_panics;
pub use network::Network;
pub use swarm::Listening;
