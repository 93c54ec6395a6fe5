//! A run is one start of a node. Peers compare runs to find two machines that have the same key.

use std::time::Duration;

use p2pfs_fs::{byte_id, records};
use serde::{Deserialize, Serialize};

use crate::identity::{NodeId, Statement};

byte_id!(
    /// Names one start of a node.
    RunId,
    16
);

/// A node's signed statement of which run it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub node: NodeId,
    pub id: RunId,
    pub aside: bool,
    /// Another run of its key that it was told of, and its own age at that moment.
    pub met: Option<(RunId, Duration)>,
}

impl Statement for Run {
    const CONTEXT: &'static str = "p2pfs run";

    fn signer(&self) -> [u8; 32] {
        self.node.0
    }
}

records!(Run => "a node's run");
