//! `store.path` on a disk that comes and goes.

use crate::lab::{Lab, MIB, assert_holds, lab, text, until};

const MOUNT: &str = "mount -o loop disk.img spare";

impl Lab {
    /// A 1-of-2 volume on two peers, of which peer01 keeps its fragments at `path` on a disk mounted at `spare`.
    fn with_spare_disk(&self, path: &str) -> u64 {
        self.mounted(2, Some((1, 2)));
        self.sh(&format!("truncate -s 200M disk.img; mkfs.ext4 -q disk.img; mkdir spare; {MOUNT}"));
        self.on("peer01", &format!("config set store.path $PWD/{path}"));
        self.write("mnt/file", 1, 3 * MIB);
        self.on("owner", "sync v --timeout 100s");
        self.until_moved("peer01/fragments");
        self.counter("peer01", "hosted_bytes")
    }

    fn until_moved(&self, from: &str) {
        until("the old directory is emptied", || self.sh(&format!("ls -I p2pfs-store {from} || true")).is_empty());
        until("all is well", || self.json("peer01", "status")["store_trouble"].is_null());
    }

    /// The node may be looking at the disk at that very moment.
    fn unmount_spare(&self) {
        until("the disk is unmounted", || self.try_sh("umount spare").status.success());
    }

    fn until_disk_is_missed(&self) {
        until("the owner hears of it", || self.peer("owner", "peer01")["disk_away"] == true);
        assert_eq!(self.peer("owner", "peer01")["online"], false);
    }

    fn assert_nothing_was_lost(&self) {
        self.on("owner", "check v --read-data");
        assert_eq!(self.volume("owner")["min_estimate"], 2);
        assert_eq!(self.peer("owner", "peer01")["failed_a_check"], false);
        assert_eq!(self.counter("owner", "repaired_fragments"), 0);
    }
}

#[test]
fn a_node_whose_disk_is_not_mounted_counts_as_off_stores_nothing_and_carries_on_when_it_is_back() {
    lab(|lab| {
        let hosted = lab.with_spare_disk("spare/p2pfs");
        assert!(hosted > 3 * MIB as u64);
        for at_start in [false, true] {
            if at_start {
                lab.stop("peer01");
                lab.unmount_spare();
                lab.start("peer01");
            } else {
                lab.unmount_spare();
                // Before the node has noticed by itself.
                lab.assert_nothing_was_lost();
            }
            lab.until_disk_is_missed();
            assert!(lab.on("peer01", "status").lines().next().unwrap().contains("is not mounted"));
            assert!(lab.on("owner", "peers").contains("its disk is not mounted"));
            assert_eq!(lab.diagnosis("peer01", "store")["outcome"], "problem");
            lab.assert_nothing_was_lost();

            lab.write(&format!("mnt/{at_start}"), at_start.into(), MIB);
            lab.refused("p2pfs --state owner sync v --timeout 2s", "off: peer01");
            assert_eq!(lab.sh("find spare peer01 -path 'spare/*' -o -path '*/fragments/*'"), "");

            lab.sh(MOUNT);
            lab.on("owner", "sync v --timeout 100s");
            assert!(lab.counter("peer01", "hosted_bytes") > hosted);
            lab.assert_nothing_was_lost();
        }
        until("both absences are logged", || lab.log("peer01").matches("is not mounted").count() == 2);
        assert!(!lab.log("owner").contains("lost"), "{}", lab.log("owner"));
        lab.on("owner", "evict mnt");
        lab.kill("peer02");
        assert_holds(&lab.path("mnt/file"), 1, 3 * MIB);
    });
}

#[test]
fn a_disk_that_fails_while_mounted_is_away_until_it_is_given_up_and_is_then_refilled() {
    lab(|lab| {
        lab.with_spare_disk("spare");
        lab.refused("p2pfs --state peer01 store reset", "nothing to reset");
        lab.sh("xfs_io -x -c shutdown spare");
        lab.assert_nothing_was_lost();
        lab.until_disk_is_missed();
        assert!(lab.on("peer01", "status").contains("p2pfs store reset"));

        lab.unmount_spare();
        lab.sh("mount -t tmpfs new spare");
        assert!(lab.on("peer01", "store reset").contains("starts empty"));
        until("the fragments are made again", || lab.counter("peer01", "hosted_bytes") > 3 * MIB as u64);
        lab.on("owner", "sync v");

        // The old disk was not dead after all, and is mounted over the new one.
        lab.sh(MOUNT);
        lab.until_disk_is_missed();
        assert!(lab.on("peer01", "status").contains("holds another store"));
    });
}

#[test]
fn a_store_that_has_never_seen_its_disk_waits_for_it_and_is_not_shared() {
    lab(|lab| {
        lab.group("owner", 1);
        lab.sh("mkdir etc 'spare 1'; printf '%s\\n' \"none $PWD/spare\\\\0401 tmpfs nofail\" >etc/fstab
                mount -t overlay etc -o lowerdir=$PWD/etc:/etc /etc
                p2pfs --state peer01 config set store.path \"$PWD/spare 1/p2pfs\"");
        lab.until_disk_is_missed();
        lab.refused("p2pfs --state peer01 store reset", "is in /etc/fstab, but is not mounted");
        assert_eq!(lab.sh("ls -A 'spare 1'"), "");
        lab.sh("mount -t tmpfs disk 'spare 1'");
        lab.until_seen("owner", &["peer01".into()], true);

        lab.sh("p2pfs --state other init --listen 127.0.0.1:0
                p2pfs --state other config set store.path \"$PWD/spare 1/p2pfs\"");
        assert!(lab.diagnosis("other", "store")["finding"].as_str().unwrap().contains("another node's store"));
    });
}

#[test]
fn fragments_follow_store_path_and_none_is_lost_to_a_full_disk_an_absent_one_or_a_second_name() {
    lab(|lab| {
        lab.mounted(2, Some((1, 2)));
        lab.write("mnt/file", 1, 3 * MIB);
        lab.on("owner", "sync v");
        // A fragment that is deleted leaves its directory behind.
        lab.sh("mkdir -p $(echo peer01/fragments/*)/{00,01,02}");
        let point_at = |path: &str| lab.on("peer01", &format!("config set store.path $PWD/{path}"));
        let assert_whole_in = |path: &str| {
            until("the store is there", || {
                lab.diagnosis("peer01", "store")["finding"].to_string().contains(&format!("{path}\\\" holds"))
            });
            lab.until_seen("owner", &["peer01".into()], true);
            // Old metadata is collected meanwhile, so the sum is not a constant.
            let dir = if path == "fragments" { "peer01/fragments" } else { path };
            until("it counts just what is there", || {
                let sizes = lab.try_sh(&format!("find {dir} -mindepth 3 -type f -printf '%s\\n'")).stdout;
                let there: u64 = text(&sizes).lines().map(|size| size.parse::<u64>().unwrap()).sum();
                there > 3 * MIB as u64 && there == lab.counter("peer01", "hosted_bytes")
            });
            lab.assert_nothing_was_lost();
        };

        lab.sh("mkdir small spare disk; mount -t tmpfs -o size=2M small small; mount --bind disk spare");
        point_at("small");
        until("the move fails", || lab.on("peer01", "status").contains("its disk is full"));
        lab.assert_nothing_was_lost();

        // Set while the node is stopped, and the disk is gone by the time that it starts.
        lab.stop("peer01");
        point_at("spare");
        lab.unmount_spare();
        lab.start("peer01");
        assert!(lab.on("peer01", "status").contains("takes no new fragments, because the disk at"));
        lab.assert_nothing_was_lost();
        lab.sh("test -z \"$(ls -A spare)\"; mount --bind disk spare");
        lab.until_moved("peer01/fragments");
        assert_whole_in("spare");

        point_at("disk");
        assert_whole_in("disk");
        lab.unmount_spare();
        lab.sh("mv disk renamed");
        lab.until_disk_is_missed();
        point_at("renamed");
        assert_whole_in("renamed");

        lab.on("peer01", "config set store.path ''");
        lab.until_moved("renamed");
        assert_whole_in("fragments");
    });
}
