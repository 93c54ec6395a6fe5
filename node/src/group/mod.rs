//! The group: who is in it, how a machine joins, and who is on.

mod circle;
pub mod departure;
pub mod descriptor;
mod heartbeat;
mod join;
pub mod list;
pub mod members;
pub mod names;
pub mod offers;
pub mod presence;
mod spread;
pub mod ticket;
pub mod twins;
pub mod weeks;
