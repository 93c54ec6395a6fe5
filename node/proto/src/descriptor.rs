//! A node's signed description of itself.

use p2pfs_fs::records;
use serde::{Deserialize, Serialize};

use crate::identity::{NodeId, Statement};

pub const MAX_ADDRESSES: usize = 8;
pub const MAX_RELAYS: usize = 2;
const MAX_TEXT: usize = 128;

/// Of two descriptors of one node, the greater version wins.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    pub node: NodeId,
    pub version: u64,
    pub name: String,
    pub site: String,
    pub offer: u64,
    pub ways: Ways,
    /// The node is leaving, and wants the fragments that it holds to be replaced.
    pub leaving: bool,
}

records!(Descriptor => "a peer's descriptor");

impl Statement for Descriptor {
    const CONTEXT: &'static str = "p2pfs descriptor";

    fn signer(&self) -> [u8; 32] {
        self.node.0
    }

    fn is_sound(&self) -> bool {
        let Ways { addresses, relays } = &self.ways;
        let short = addresses.iter().chain([&self.name, &self.site]).all(|text| text.len() <= MAX_TEXT);
        short && addresses.len() <= MAX_ADDRESSES && relays.len() <= MAX_RELAYS
    }
}

/// Where a node can be reached.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ways {
    /// Each is `HOST:PORT`, for both TCP and QUIC.
    pub addresses: Vec<String>,
    pub relays: Vec<NodeId>,
}
