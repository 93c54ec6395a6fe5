//! A ledger records which peer holds which fragment of each pack of a volume. Owners and stewards keep one.

pub mod contracts;
pub mod database;
pub mod index;
pub mod tombstones;
