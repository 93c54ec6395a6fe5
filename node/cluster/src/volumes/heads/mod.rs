//! The heads and leases that an owner signs, and what it does when it meets those of another owner.

pub mod fence;
pub mod last_changes;
mod lease_renewal;
pub mod publish;
pub mod role;
