//! What a node knows about the other nodes: who is a member, who is online, and when each usually is.
//!
//! These types only keep records. [`crate::group`] talks to the peers and feeds them.

pub mod clones;
pub mod describe;
pub mod list;
pub mod names;
pub mod presence;
pub mod tickets;
pub mod weeks;
