//! What each format version stored must open whole in every later build. `tests/formats/write` made the archives.

use crate::lab::{Lab, lab, until};

const NODES: [&str; 4] = ["owner", "peer01", "peer02", "peer03"];

#[test]
fn a_group_of_format_1_opens_and_restores() {
    opens_and_restores(1);
}

#[test]
fn a_group_of_format_2_opens_and_restores() {
    opens_and_restores(2);
}

#[test]
fn a_group_of_format_3_opens_and_restores() {
    opens_and_restores(3);
}

#[test]
fn a_shared_volume_of_format_3_opens_merges_and_restores() {
    lab(|lab| {
        let mount = |node: &str| lab.sh(&format!("mkdir -p {node}.mnt; p2pfs --state {node} mount shared {node}.mnt"));
        unpack(lab, 3);
        NODES.iter().for_each(|node| lab.start(node));
        for node in ["peer01", "owner", "peer02"] {
            lab.on(node, "sync shared --pull --timeout 60s");
            mount(node);
            assert_same(lab, "shared", &format!("{node}.mnt"));
            lab.sh(&format!("p2pfs --state {node} check shared --read-data; umount {node}.mnt"));
        }
        assert_eq!(lab.json("owner", "conflicts shared").as_array().unwrap().len(), 1);
        NODES.iter().for_each(|node| lab.destroy(node));

        unpack(lab, 3);
        NODES[2..].iter().for_each(|node| lab.start(node));
        lab.add("heir", NODES[2]);
        lab.on("heir", "volume restore shared <shared.phrase");
        mount("heir");
        assert_same(lab, "shared", "heir.mnt");
    });
}

fn unpack(lab: &Lab, version: u8) {
    let archive = format!("{}/../tests/formats/{version}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    lab.sh(&format!("tar --xattrs --xattrs-include='*' --acls -xpf '{archive}'"));
}

#[track_caller]
fn assert_same(lab: &Lab, expected: &str, tree: &str) {
    assert_eq!(lab.sh(&format!("rsync -aHAXnci --delete expected/{expected}/ {tree}/")), "");
}

fn opens_and_restores(version: u8) {
    lab(|lab| {
        unpack(lab, version);
        NODES.iter().for_each(|node| lab.start(node));
        lab.mount("owner", "mnt");
        assert_same(lab, "unsent", "mnt");
        assert_same(lab, "snapshot", "mnt/.snapshots/first");
        lab.until_seen("owner", &NODES.map(String::from)[1..], true);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner gc v; p2pfs --state owner evict mnt
                p2pfs --state owner check v --read-data; umount mnt");
        NODES.iter().for_each(|node| lab.destroy(node));

        // Now from two peers alone, as they were stored.
        unpack(lab, version);
        NODES[2..].iter().for_each(|node| lab.start(node));
        lab.restore("owner", NODES[2]);
        until("both have answered", || lab.try_sh("p2pfs --state heir check v").status.success());
        assert_same(lab, "sent", "restored");
        assert_same(lab, "snapshot", "restored/.snapshots/first");
    });
}
