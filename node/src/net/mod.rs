//! Talking to peers: the transport, and the asking and answering ends of a request.

pub mod ask;
mod frame;
pub mod serve;
mod streams;
pub mod swarm;
pub mod timeline;
pub mod traffic;
