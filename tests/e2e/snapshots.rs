//! Snapshots: taking, browsing, mounting and deleting them, and the automatic ones.

use std::io::Read;

use crate::lab::{Lab, MIB, lab, noise, until};

fn names(lab: &Lab) -> Vec<String> {
    let snapshots = lab.json("owner", "snapshot list v");
    snapshots.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str().unwrap().into()).collect()
}

#[test]
fn the_earlier_tree_comes_back_after_removal_and_overwriting_also_on_a_restored_machine() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.mounted(4, Some((2, 4)));
        lab.sh("mkdir source && cp -a /usr/include/linux source/removed && cp -a /usr/include/asm-generic source/overwritten
                head -c 5M /dev/urandom >source/overwritten/large; ln source/overwritten/large source/linked
                ln -s nowhere source/link; setfattr -n user.a -v b source/removed; setfacl -m u:7:r source/linked
                rsync -aHAX source/ mnt/");
        assert_eq!(lab.on("owner", "snapshot create v before"), "before");
        lab.sh("rm -r mnt/removed; for file in mnt/overwritten/*; do echo ransom >$file; done");
        let differences = |tree: &str| lab.sh(&format!("rsync -aHAXnci --delete source/ {tree}/"));
        assert_eq!(differences("mnt/.snapshots/before"), "");
        assert_eq!(lab.sh("ls -A mnt mnt/.snapshots | xargs"), "mnt: link linked overwritten mnt/.snapshots: before");
        for change in [
            "touch before/new",
            "rm before/link",
            "chmod 0 before/linked",
            "mkdir new",
            "rmdir before",
            "mv before/link ../x",
        ] {
            assert!(!lab.try_sh(&format!("cd mnt/.snapshots; {change}")).status.success(), "{change}");
        }
        lab.refused("echo x >>mnt/.snapshots/before/linked", "Read-only");

        lab.sh("p2pfs --state owner gc v; p2pfs --state owner sync v; p2pfs --state owner evict mnt/.snapshots/before
                mkdir then; mount -t p2pfs v then -o state=$PWD/owner,snapshot=before");
        assert_eq!(differences("then"), "");
        lab.refused("touch then/new", "Read-only");
        lab.refused("p2pfs --state owner snapshot delete v before", "unmount it first");
        lab.refused("p2pfs --state owner snapshot create v before", "already has a snapshot");
        lab.refused("p2pfs --state owner snapshot delete v never", "snapshot list");
        lab.refused("mkdir never; p2pfs --state owner mount v never -o snapshot=never", "snapshot list");

        lab.destroy(&peers[0]);
        lab.restore("owner", &peers[1]);
        assert_eq!(differences("restored/.snapshots/before"), "");
        lab.sh(
            "rsync -aHAX restored/.snapshots/before/ restored/; cp -a restored/.snapshots/before/removed restored/again
                diff -r source/removed restored/again; rm -r restored/again; touch -r source restored
                p2pfs --state heir check v --read-data",
        );
        assert_eq!(differences("restored"), "");
    });
}

#[test]
fn a_deleted_snapshot_s_open_file_can_be_read_to_its_end_and_then_its_space_comes_back() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.mounted(2, None);
        lab.write("mnt/file", 1, 8 * MIB);
        lab.sh("p2pfs --state owner snapshot create v s; p2pfs --state owner sync v; p2pfs --state owner evict mnt; rm mnt/file");
        let (mut open, mut bytes) = (std::fs::File::open(lab.path("mnt/.snapshots/s/file")).unwrap(), Vec::new());
        assert_eq!(
            lab.sh("p2pfs --state owner snapshot delete v s >&2; p2pfs --state owner gc v >&2; ls mnt/.snapshots"),
            ""
        );
        open.read_to_end(&mut bytes).unwrap();
        assert!(bytes == noise(1, 8 * MIB));
        drop(open);
        until("the space is back", || lab.total(&peers, "hosted_bytes") < MIB as u64);
    });
}

#[test]
fn automatic_snapshots_are_taken_of_changes_and_expire_and_named_ones_stay() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.on("owner", "snapshot create v named");
        lab.on("owner", "config set snapshots.keep 2s");
        for round in 1..=4 {
            lab.sh(&format!("echo {round} >mnt/new; mv mnt/new mnt/file"));
            until("a snapshot has the change", || {
                lab.try_sh(&format!("grep -x {round} mnt/.snapshots/auto-*/file")).status.success()
            });
        }
        until("the oldest have expired", || names(lab).len() == 3);
        assert_eq!(names(lab)[0], "named");
        assert!(!lab.try_sh("grep -x 1 mnt/.snapshots/auto-*/file").status.success());
    });
}
