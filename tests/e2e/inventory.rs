//! What is on a machine: of its own volumes, and of other members'.

use serde_json::json;

use crate::lab::{MIB, lab, until};

#[test]
fn local_counts_what_is_cached_and_what_is_pinned_and_fetches_nothing() {
    lab(|lab| {
        lab.mounted(3, Some((2, 3)));
        lab.sh("mkdir mnt/kept mnt/rest");
        for (seed, path) in [(1, "mnt/kept/a"), (2, "mnt/rest/b"), (3, "mnt/rest/c")] {
            lab.write(path, seed, seed as usize * MIB);
        }
        lab.sh("ln mnt/rest/b mnt/rest/same; truncate -s 1G mnt/rest/hole; ln -s b mnt/rest/link");
        let local = |path: &str| {
            let report = lab.json("owner", &format!("local {path}"));
            let mib = ["bytes", "local_bytes", "pinned_bytes"].map(|key| report[key].as_f64().unwrap() / MIB as f64);
            (report["files"].as_u64().unwrap(), mib, report["pins"].clone())
        };
        assert_eq!(local("mnt"), (4, [6.0, 6.0, 0.0], json!([])));
        for command in ["pin mnt/kept", "snapshot create v then", "sync v", "evict mnt"] {
            lab.on("owner", command);
        }
        assert_eq!(local("mnt"), (4, [6.0, 1.0, 1.0], json!(["kept"])));
        assert_eq!(local("mnt/kept"), (1, [1.0, 1.0, 1.0], json!(["."])));
        assert_eq!(local("mnt/kept/a"), (1, [1.0, 1.0, 1.0], json!([])));
        assert_eq!(local("mnt/.snapshots/then"), (4, [6.0, 1.0, 1.0], json!([])));
        assert_eq!(local("mnt/rest"), (3, [5.0, 0.0, 0.0], json!([])));
        assert!(lab.on("owner", "local mnt").starts_with("1.0 MiB of 6.0 MiB is on this machine"));
        lab.refused("p2pfs --state owner local /", "not in a mount");
    });
}

#[test]
fn store_list_says_whose_volumes_a_holder_has_and_whose_owner_is_out() {
    lab(|lab| {
        let peers = lab.mounted(2, Some((1, 2)));
        let holder = &peers[0];
        lab.write("mnt/file", 1, 3 * MIB);
        lab.sh("p2pfs --state owner sync v; umount mnt");
        assert_eq!(lab.json("owner", "store list"), json!([]));
        lab.stop("owner");
        let files = lab.fragments(holder);
        let bytes: u64 = files.iter().map(|file| file.metadata().unwrap().len()).sum();
        let listed = lab.json(holder, "store list");
        let [volume] = &listed.as_array().unwrap()[..] else { panic!("{listed}") };
        assert!(volume["owner"] == "owner" && volume["owner_in_group"] == true && volume["last_head"].is_string());
        assert!(volume["stored_bytes"] == bytes && volume["fragments"] == files.len(), "{volume}");
        lab.on(holder, "peers remove owner");
        until("it shows that the owner is out", || lab.on(holder, "store list").contains("owner (out of the group)"));
    });
}
