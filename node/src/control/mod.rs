//! The control socket, by which commands and the mount helper talk to the node.

pub mod client;
pub mod group;
pub mod history;
pub mod overview;
pub mod plan;
pub mod protocol;
pub mod server;
pub mod verdict;
