//! Peers that are full: deleting frees space, and one small peer stops nobody.
