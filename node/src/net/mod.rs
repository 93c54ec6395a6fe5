//! Talking to peers: the transports, finding a way to a peer, and the asking and answering ends of a request.

mod admit;
pub mod ask;
mod cork;
pub mod dial;
mod directory;
mod frame;
pub mod gate;
pub mod link;
mod metered;
mod news;
mod reachable;
mod serve;
pub mod shares;
mod stack;
mod streams;
pub mod swarm;
pub mod timeline;
pub mod traffic;
