//! What a node does for others' volumes: holding fragments, leases and heads, and saying what it holds.

mod errands;
mod gossip;
pub mod leases;
mod moving;
pub mod root;
pub mod spare;
pub mod store;
mod terms;
pub mod tombstones;
