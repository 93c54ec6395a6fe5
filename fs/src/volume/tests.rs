//! Tests that need a whole volume and a look inside it. The others are in fs/tests.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::Volume;
use crate::base::record::Record;
use crate::base::{ChunkId, ChunkKind, Error, Fetched, Ino, PackId, PackState, Peers, Secret};
use crate::cache::Cache;
use crate::db::{ChunkRow, FileKind, SnapshotKind, go_on, layout};
use crate::history::interrupt::NODES_LEFT;
use crate::posix::{Changes, NewFile, SetXattr};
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

const CONTENTS: &[u8] = b"the only copy";

/// A volume with one file of one chunk. It has no background threads, so only the test collects garbage.
fn volume_with_a_file(dir: &Path, secret: &Secret) -> (Arc<Volume>, Ino, ChunkId) {
    let volume = Volume::empty(dir, secret, Arc::new(Alone), Cache::new(1 << 30)).unwrap();
    let mut txn = volume.store.txn().unwrap();
    txn.add_inode(Ino::ROOT, NewFile::new(FileKind::Directory, 0o755, 0, 0).inode(Ino::ROOT));
    txn.commit().unwrap();
    let ino = volume.make(Ino::ROOT, b"file", NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino;
    volume.write(ino, 0, CONTENTS).unwrap();
    let mut id = None;
    volume.chunks_under(ino, |chunk, _| id = Some(chunk.id)).unwrap();
    (volume, ino, id.unwrap())
}

fn edit_row(volume: &Volume, id: ChunkId, edit: impl FnOnce(&mut ChunkRow)) {
    let mut txn = volume.store.txn().unwrap();
    edit(txn.chunk(id).unwrap().as_mut().unwrap());
    txn.commit().unwrap();
}

fn assert_collection_has_stopped(volume: &Arc<Volume>, ino: Ino) {
    let damage = volume.damage().expect("the node heals only a database that reports damage");
    let pack = PackId::default();
    assert_eq!(volume.reclaim(), Err(damage.clone()));
    assert_eq!(volume.inventory().map(drop), Err(damage.clone()));
    assert_eq!(volume.condemn(&[pack]), Err(damage.clone()));
    assert_eq!(volume.bury(pack, u64::MAX), Err(damage.clone()));
    assert_eq!(volume.forget_pack(pack, u64::MAX), Err(damage));
    assert_eq!(volume.read(ino, 0, 100).unwrap(), CONTENTS);
}

#[test]
fn a_reference_count_that_would_go_below_zero_stops_collection_until_the_database_is_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let (volume, ino, id) = volume_with_a_file(dir.path(), &Secret::generate());
    edit_row(&volume, id, |row| row.references = 0);
    let truncated = volume.set_attributes(ino, Changes { size: Some(0), ..Changes::default() });
    assert!(matches!(truncated, Err(Error::Damaged(_))));
    assert_collection_has_stopped(&volume, ino);

    edit_row(&volume, id, |row| row.references = 1);
    volume.replace_database(|| Ok::<_, Error>(())).unwrap();
    assert_eq!((volume.damage(), volume.reclaim()), (None, Ok(())));
}

#[test]
fn a_hold_that_would_go_below_zero_stops_collection() {
    let dir = tempfile::tempdir().unwrap();
    let (volume, ino, id) = volume_with_a_file(dir.path(), &Secret::generate());
    volume.take_snapshot("old", SnapshotKind::Named, false).unwrap();
    volume.reclaim().unwrap();
    edit_row(&volume, id, |row| row.holds = 0);
    volume.delete_snapshot("old").unwrap();
    assert!(matches!(volume.reclaim(), Err(Error::Damaged(_))));
    assert_collection_has_stopped(&volume, ino);
}

#[test]
fn a_volume_with_a_wrong_count_still_opens() {
    let (dir, secret) = (tempfile::tempdir().unwrap(), Secret::generate());
    let (volume, ino, _) = volume_with_a_file(dir.path(), &secret);
    let (_, snapshot) = volume.take_snapshot("old", SnapshotKind::Named, false).unwrap();
    edit_row(&volume, snapshot.root, |row| row.holds = 0);
    volume.delete_snapshot("old").unwrap();
    volume.shut();
    let volume = Volume::open(dir.path(), &secret, Arc::new(Alone), Cache::new(1 << 30)).unwrap();
    assert_collection_has_stopped(&volume, ino);
    volume.close().unwrap();
}

#[test]
fn a_needed_chunk_that_is_listed_as_garbage_is_kept_and_stops_collection() {
    let dir = tempfile::tempdir().unwrap();
    let (volume, ino, id) = volume_with_a_file(dir.path(), &Secret::generate());
    let mut txn = volume.store.txn().unwrap();
    let slot = txn.chunk(id).unwrap().as_ref().unwrap().cached.unwrap().slot;
    txn.put(&layout::garbage(slot), &id);
    txn.commit().unwrap();
    assert!(matches!(volume.reclaim(), Err(Error::Damaged(_))));
    assert_collection_has_stopped(&volume, ino);
}

#[test]
fn a_follower_goes_on_after_the_disk_has_lost_the_hold_on_its_root() {
    let dir = tempfile::tempdir().unwrap();
    let (volume, ino, _) = volume_with_a_file(dir.path(), &Secret::generate());
    let old = volume.commit().unwrap().root;
    volume.write(ino, 0, b"THE").and_then(|()| volume.flush(ino)).unwrap();
    let new = volume.commit().unwrap().root;
    volume.follow(old).unwrap();
    edit_row(&volume, old, |row| row.holds = 0);
    volume.follow(new).unwrap();
    assert_eq!(volume.damage(), None);
}

#[test]
fn a_follower_holds_the_snapshots_of_its_tree_even_if_an_earlier_release_did_not() {
    let dir = tempfile::tempdir().unwrap();
    let (volume, ino, _) = volume_with_a_file(dir.path(), &Secret::generate());
    let snapshot = volume.take_snapshot("kept", SnapshotKind::Named, false).unwrap().1.root;
    volume.write(ino, 0, b"THE").and_then(|()| volume.flush(ino)).unwrap();
    let with = volume.commit().unwrap().root;
    volume.delete_snapshot("kept").and_then(|()| volume.holds.release_deleted_snapshots()).unwrap();
    let without = volume.commit().unwrap().root;
    let holds = || {
        let row = volume.store.handle().unwrap().live().get::<ChunkRow>(&layout::chunk(snapshot)).unwrap();
        row.map_or(0, |row| row.holds)
    };
    assert_eq!(holds(), 0);
    volume.follow(with).unwrap();
    assert_eq!(holds(), 1);

    let mut txn = volume.store.txn().unwrap();
    txn.delete(&layout::followed_snapshot(snapshot));
    txn.hold(snapshot, ChunkKind::Node, -1).unwrap();
    txn.commit().unwrap();
    for _ in 0..2 {
        volume.trees.hold_followed_snapshots().unwrap();
        assert_eq!(holds(), 1);
    }

    volume.follow(without).unwrap();
    assert_eq!((holds(), volume.damage()), (0, None));
}

#[test]
fn space_comes_back_after_a_reader_has_seen_the_deleted_chunks_through_a_compaction() {
    let dir = tempfile::tempdir().unwrap();
    let (volume, ..) = volume_with_a_file(dir.path(), &Secret::generate());
    let ino = volume.make(Ino::ROOT, b"deleted", NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino;
    let mut noise = vec![0; 4 << 20];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    volume.write(ino, 0, &noise).and_then(|()| volume.flush(ino)).unwrap();
    let stored = || volume.store.db().blobs().map(|blobs| blobs.live_bytes + blobs.garbage_bytes).unwrap();

    let db = volume.store.handle().unwrap();
    let reader = db.snapshot();
    volume.unlink(Ino::ROOT, b"deleted").and_then(|()| volume.reclaim()).unwrap();
    volume.store.db().compact(layout::VALUES).and_then(|()| volume.cache.reclaim_db_space(true)).unwrap();
    assert!(stored() >= 4 << 20);
    drop(reader);
    volume.cache.reclaim_db_space(true).unwrap();
    assert_eq!(stored(), 0);
}
