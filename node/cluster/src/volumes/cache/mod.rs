//! Which of a volume's data stays on this machine, and which may be evicted.

pub mod eviction_guard;
pub mod pins;
