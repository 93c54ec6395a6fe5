//! After `volume unshare`, the keys on the former writer's disk are tried on every pack that a holder has.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use p2pfs_cluster::state::load_mirrored;
use p2pfs_cluster::volumes::heads::publish::Published;
use p2pfs_fs::{Cache, Error, Fetched, PackId, PackState, Peers, Restore};
use p2pfs_proto::contract::Contract;
use p2pfs_proto::identity::Signed;

use crate::lab::{Lab, MIB, lab, until};

struct NoPeers;

impl Peers for NoPeers {
    fn fetch(&self, _: PackId, _: Range<u32>, done: Fetched) {
        done(Err(Error::NotFound));
    }

    fn state(&self, _: PackId) -> PackState {
        PackState::Placed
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

    fn confirm(&self, _: Vec<PackId>) -> Vec<PackId> {
        Vec::new()
    }
}

/// With k = 1, the first fragment is the pack.
fn packs(lab: &Lab, holder: &str) -> BTreeMap<PackId, Vec<u8>> {
    let read = |path| {
        let file = std::fs::read(path).ok()?;
        let (contract, _): (Signed<Contract>, _) = postcard::take_from_bytes(&file[5..]).unwrap();
        let header = &contract.fragment.header;
        Some((header.pack, file[file.len() - header.len as usize..].to_vec()))
    };
    lab.fragments(holder).into_iter().filter_map(read).collect()
}

/// How many of `packs` the keys on this node's disk open.
fn opened_by(lab: &Lab, node: &str, packs: &BTreeMap<PackId, Vec<u8>>) -> usize {
    let published: Published =
        load_mirrored(&lab.path(&lab.sh(&format!("ls {node}/volumes/*/published")))).unwrap().unwrap();
    let (dir, keyring) = (tempfile::tempdir().unwrap(), published.invitation().unwrap().keyring.clone());
    let restore = Restore::begin(dir.path(), keyring, Arc::new(NoPeers), Cache::new(1 << 30)).unwrap();
    packs.iter().filter(|(pack, bytes)| restore.volume().add_pack(**pack, bytes).is_ok()).count()
}

#[test]
fn a_former_writer_s_keys_open_nothing_that_is_written_later() {
    lab(|lab| {
        lab.shared(1, Some((1, 1)), &["gone", "stays"]);
        lab.on("owner", "config set offer 0");
        until("the writers know that", || ["gone", "stays"].iter().all(|writer| lab.counter(writer, "offers") == 1));
        lab.write("stays.mnt/before", 1, MIB);
        lab.meet(&["stays", "owner", "gone"]);
        let before = packs(lab, "peer01");
        lab.on("owner", "volume unshare v gone");
        lab.meet(&["owner", "stays"]);
        until("it has heard", || lab.volume("gone")["role"] == "fenced");
        let meanwhile = packs(lab, "peer01");
        for (seed, machine) in (2..).zip(["owner", "stays"]) {
            lab.write(&format!("{machine}.mnt/{machine}"), seed, MIB);
        }
        lab.meet(&["owner", "stays"]);
        let mut later = packs(lab, "peer01");
        later.retain(|pack, _| !meanwhile.contains_key(pack));
        assert!(!before.is_empty() && later.values().map(Vec::len).sum::<usize>() > 2 * MIB);
        assert_eq!([opened_by(lab, "gone", &before), opened_by(lab, "gone", &later)], [before.len(), 0]);
        assert_eq!([opened_by(lab, "stays", &before), opened_by(lab, "stays", &later)], [before.len(), later.len()]);
    });
}
