//! The nodes of the Merkle tree, and the rule for where one ends.
//!
//! Whether a node ends after a row depends only on that row, so equal runs of rows make equal nodes.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Keys, Result};
use crate::db::extents::Extent;
use crate::db::layout::{self, Part};
use crate::records;

/// The number of levels. With a fixed height the root needs no special case, and it still has under a hundred children
/// at a billion files.
pub(crate) const HEIGHT: u8 = 5;
/// The key of each level's last node. It follows every row's key.
pub(crate) const END: &[u8] = &[0xff; 9];
/// Mean sizes of nodes, in bytes.
pub(crate) const LEAF_SIZE: u64 = 8 << 10;
const BRANCH_SIZE: u64 = 4 << 10;

/// At level 0 the rows are the volume's. Above, each is a child's last key and its chunk id.
#[derive(Serialize, Deserialize)]
pub(crate) struct Node {
    pub level: u8,
    pub rows: Vec<(ByteBuf, ByteBuf)>,
}

records!(Node => "a node of the metadata tree");

/// Whether a node ends after this row. The odds grow with the row's size, so nodes have the same mean size whatever
/// their rows are.
pub(crate) fn ends_node(keys: &Keys, level: u8, key: &[u8], value_len: usize) -> bool {
    let mean = if level == 0 { LEAF_SIZE } else { BRANCH_SIZE };
    level < HEIGHT - 1 && key != END && keys.boundary_draw(level, key) % mean < (key.len() + value_len) as u64
}

impl Node {
    /// The chunks that the node refers to. The roots of a leaf's snapshots are not among them, because deleting a
    /// snapshot must free it.
    pub(crate) fn children(&self) -> Result<Vec<(ChunkId, ChunkKind)>> {
        let mut children = Vec::new();
        for (key, value) in &self.rows {
            let key = [layout::ROWS, key].concat();
            if self.level > 0 {
                children.push((ChunkId::decode(value)?, ChunkKind::Node));
            } else if layout::parse_row(&key)?.1 == Part::Extent {
                children.extend(Extent::decode(&key, value)?.chunk().map(|id| (id, ChunkKind::Data)));
            }
        }
        Ok(children)
    }
}
