//! What a node says about itself and its volumes.
//!
//! `--json` prints these types, so their keys are part of the interface.

pub mod health;
pub mod hosted;
pub mod outcomes;
pub mod overview;
pub mod plan;
pub mod sharing;
pub mod status;
pub mod verdict;
