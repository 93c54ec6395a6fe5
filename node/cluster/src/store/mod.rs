//! What a node keeps on its disk for other nodes: fragments, and each volume's newest lease and heads.
//!
//! [`crate::holder`] decides what may be stored and deleted.

mod calls;
pub mod fragments;
pub mod leases;
pub mod location;
pub mod relocation;
pub mod root;
