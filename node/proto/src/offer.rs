//! The offer of space that a node spreads through a large group.

use p2pfs_policy::WeekReport;
use serde::{Deserialize, Serialize};

const MAX_SITE: usize = 128;

/// What a node with room tells those who may want it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub free: u64,
    pub site: String,
    pub week: Box<WeekReport>,
}

impl Offer {
    pub fn is_sound(&self) -> bool {
        self.site.len() <= MAX_SITE
    }
}
