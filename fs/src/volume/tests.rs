//! Tests that need a whole volume and a look inside it. The others are in fs/tests.

use std::ops::Range;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::Volume;
use crate::base::record::Record;
use crate::base::{ChunkId, Error, Fetched, Ino, PackId, PackState, Peers, Secret};
use crate::cache::Cache;
use crate::db::{FileKind, go_on, layout};
use crate::history::interrupt::NODES_LEFT;
use crate::posix::{NewFile, SetXattr};
use crate::tree::{LEAF_SIZE, Node};

struct Alone;

impl Peers for Alone {
    fn fetch(&self, _: PackId, _: Range<u32>, done: Fetched) {
        done(Err(Error::stopping()));
    }

    fn state(&self, _: PackId) -> PackState {
        PackState::Lost
    }

    fn can_reach(&self, _: PackId, _: Range<u32>) -> bool {
        false
    }

    fn hurry(&self) -> bool {
        false
    }

    fn room(&self) -> u64 {
        0
    }
}

fn rows_under(volume: &Volume, id: ChunkId) -> Vec<(ByteBuf, ByteBuf)> {
    let plain = volume.cache.cached_chunk(&volume.store.handle().unwrap().live(), id).unwrap().unwrap();
    match Node::decode(&plain).unwrap() {
        Node { level: 0, rows } => rows,
        Node { rows, .. } => {
            rows.iter().flat_map(|(_, child)| rows_under(volume, ChunkId::decode(child).unwrap())).collect()
        }
    }
}

#[test]
fn a_commit_that_stops_after_any_node_is_made_good_by_the_next() {
    let dir = tempfile::tempdir().unwrap();
    let volume = Volume::create(dir.path(), &Secret::generate(), Arc::new(Alone), Cache::new(1 << 30), (0, 0)).unwrap();
    let make = |name: &[u8]| volume.make(Ino::ROOT, name, NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino;
    let files: Vec<Ino> = (0..500).map(|number| make(number.to_string().as_bytes())).collect();
    for round in 0..60 {
        // So large a row always ends a node, and so splits the one that it lands in.
        let value = [0; LEAF_SIZE as usize];
        volume.set_xattr(files[round * 7], b"user.a", &value, SetXattr::Create, Default::default()).unwrap();
        NODES_LEFT.set(round as u32 % 6 + 1);
        assert!(volume.commit().is_err() || round % 6 == 5);
        NODES_LEFT.set(u32::MAX);
        let root = volume.commit().unwrap().root;
        let mut rows = Vec::new();
        let collect = |key: &[u8], value: &[u8]| {
            rows.push((ByteBuf::from(&key[1..]), ByteBuf::from(value)));
            Ok(go_on(true))
        };
        volume.store.handle().unwrap().live().scan(layout::ROWS, &[], collect).unwrap();
        assert!(rows_under(&volume, root) == rows, "round {round}");
    }
    volume.close().unwrap();
}
