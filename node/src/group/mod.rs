//! The group: who is in it, how a machine joins, and who is on.

mod circle;
mod heartbeat;
mod join;
pub mod members;
pub mod offers;
pub mod presence;
pub mod ticket;
pub mod weeks;
