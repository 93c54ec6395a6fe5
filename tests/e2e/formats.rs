//! What each format version stored must open whole in every later build. `tests/formats/write` made the archives.

use crate::lab::{lab, until};

const NODES: [&str; 4] = ["owner", "peer01", "peer02", "peer03"];

#[test]
fn a_group_of_format_1_opens_and_restores() {
    opens_and_restores(1);
}

#[test]
fn a_group_of_format_2_opens_and_restores() {
    opens_and_restores(2);
}

fn opens_and_restores(version: u8) {
    lab(|lab| {
        let archive = format!("{}/../tests/formats/{version}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        let unpack = || lab.sh(&format!("tar --xattrs --xattrs-include='*' --acls -xpf '{archive}'"));
        let assert_same = |expected: &str, tree: &str| {
            assert_eq!(lab.sh(&format!("rsync -aHAXnci --delete expected/{expected}/ {tree}/")), "");
        };
        unpack();
        NODES.iter().for_each(|node| lab.start(node));
        lab.mount("owner", "mnt");
        assert_same("unsent", "mnt");
        assert_same("snapshot", "mnt/.snapshots/first");
        lab.until_seen("owner", &NODES.map(String::from)[1..], true);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner gc v; p2pfs --state owner evict mnt
                p2pfs --state owner check v --read-data; umount mnt");
        NODES.iter().for_each(|node| lab.destroy(node));

        // Now from two peers alone, as they were stored.
        unpack();
        NODES[2..].iter().for_each(|node| lab.start(node));
        lab.restore("owner", NODES[2]);
        until("both have answered", || lab.try_sh("p2pfs --state heir check v").status.success());
        assert_same("sent", "restored");
        assert_same("snapshot", "restored/.snapshots/first");
    });
}
