//! Damage to the owner's own disk, and how the node heals it from the peers.
