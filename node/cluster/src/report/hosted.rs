//! What a node holds for others.

use serde::{Deserialize, Serialize};

/// A holder never learns a volume's name.
#[derive(Serialize, Deserialize)]
pub struct HostedVolume {
    pub id: String,
    /// The owner is unknown only while the volume's lease is missing here.
    pub owner: Option<String>,
    pub owner_id: Option<String>,
    pub owner_in_group: Option<bool>,
    pub stored_bytes: u64,
    pub fragments: u64,
    /// The time of the newest head that this node has, by the clock of the machine that signed it.
    pub last_head: Option<String>,
}
