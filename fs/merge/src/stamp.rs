//! Which commit wrote something, and which commits a tree has merged.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A commit. No two may have one stamp, and each needs a generation above all that its writer has seen. The order of
/// stamps then agrees with cause and effect, and owes nothing to a clock.
///
/// The default stands for all that was written before the volume was shared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub generation: u64,
    pub writer: u64,
}

/// A version vector: the last generation of each writer that a tree descends from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Seen(BTreeMap<u64, u64>);

impl Seen {
    pub fn covers(&self, stamp: Stamp) -> bool {
        stamp.generation <= self.0.get(&stamp.writer).copied().unwrap_or(0)
    }

    /// The stamp of the next commit that `writer` makes on this tree.
    pub fn next(&self, writer: u64) -> Stamp {
        Stamp { generation: self.0.values().max().map_or(1, |last| last.saturating_add(1)), writer }
    }

    pub fn add(&mut self, stamp: Stamp) {
        let last = self.0.entry(stamp.writer).or_default();
        *last = stamp.generation.max(*last);
    }

    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        self.0.iter().map(|(&writer, &generation)| Stamp { generation, writer })
    }
}
