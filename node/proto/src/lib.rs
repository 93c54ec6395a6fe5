//! What nodes say to each other: ids, signed records, wire messages and the erasure code. Nothing here does any I/O.

pub mod coding;
pub mod contract;
pub mod descriptor;
pub mod digest;
pub mod fragment;
pub mod head;
pub mod identity;
pub mod invitation;
pub mod letter;
pub mod membership;
pub mod moves;
pub mod offer;
pub mod run;
pub mod sharing;
pub mod ticket;
pub mod tombstone;
pub mod wire;
pub mod writers;
