//! The control socket, by which commands and the mount helper talk to the node.

pub mod client;
mod execute;
mod progress_bar;
pub mod protocol;
pub mod server;
