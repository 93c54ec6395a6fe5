//! The mount helper.

use std::os::unix::fs::MetadataExt;

use crate::lab::{lab, until};

const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

#[test]
fn the_mount_table_names_the_volume_so_fstab_mounts_it_once() {
    lab(|lab| {
        lab.mounted(0, None);
        lab.sh("echo kept >mnt/file; umount mnt; mkdir 'a b'
                echo \"v $PWD/a\\\\040b p2pfs state=$PWD/owner,_netdev,nofail,x-systemd.automount,noatime 0 0\" >fstab
                mount -aT fstab; mount -aT fstab");
        assert_eq!(lab.sh("findmnt -no SOURCE,FSTYPE \"$PWD/a b\" | xargs; cat 'a b/file'"), "v fuse.p2pfs\nkept");
        // A second mount elsewhere is the same filesystem, as with a disk.
        lab.sh("p2pfs --state owner mount v mnt -o ro; ls mnt; echo new >'a b/new'; umount 'a b'");
        assert_eq!(lab.sh("cat mnt/new"), "new");
        lab.refused("touch mnt/new", "Read-only");
    });
}

#[test]
fn a_read_only_mount_refuses_writes_and_access_times_follow_the_options() {
    lab(|lab| {
        lab.mounted(0, None);
        for (options, moves) in [("ro", false), ("noatime", false), ("relatime", true)] {
            lab.sh(&format!(
                "echo x >mnt/file; touch -a -d 2001-01-01 mnt/file; umount mnt
                 p2pfs --state owner mount v mnt -o {options}; cat mnt/file"
            ));
            assert_eq!(lab.try_sh("touch mnt/other").status.success(), options != "ro");
            lab.sh("umount mnt; p2pfs --state owner mount v mnt");
            assert_eq!(lab.sh("stat -c %x mnt/file").starts_with("2001"), !moves, "{options}");
        }
        lab.sh("mount -o remount,ro $PWD/mnt");
        lab.refused("touch mnt/file", "Read-only");
    });
}

#[test]
fn a_mount_left_by_a_killed_node_is_cleared_by_the_next_which_starts_a_node() {
    lab(|lab| {
        lab.mounted(0, None);
        lab.sh("echo closed >mnt/file");
        lab.kill("owner");
        // This returns only if the new node holds none of the helper's pipes.
        lab.mount("owner", "mnt");
        assert_eq!(lab.sh("cat mnt/file; findmnt -n $PWD/mnt | wc -l"), "closed\n1");
    });
}

#[test]
fn uploads_go_on_after_umount_and_status_tells_when_they_have_ended() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("p2pfs --state owner config set upload.limit 100K; head -c 8M /dev/urandom >mnt/file; umount mnt");
        assert_eq!(lab.volume("owner")["protection"], "syncing");
        lab.on("owner", "config set upload.limit none");
        until("they have ended", || lab.volume("owner")["protection"] == "protected");
        assert!(lab.counter("peer01", "hosted_bytes") > 8 << 20);
    });
}

#[test]
fn an_ordinary_user_mounts_without_root_and_no_other_user_gets_at_the_node() {
    lab(|lab| {
        lab.sh("mknod -m 666 fuse c 10 229 && mount --bind fuse /dev/fuse; install -d -o 65534 -g 65534 own mnt");
        lab.sh(&format!(
            "{AS_NOBODY} bash -ec 'export P2PFS_STATE=own; p2pfs init --listen 127.0.0.1:0; p2pfs volume create v
             p2pfs mount v mnt; echo mine >mnt/file; fusermount3 -u mnt'"
        ));
        lab.refused(
            "setpriv --reuid 65533 --regid 65533 --clear-groups p2pfs --state own status",
            "run this as its owner",
        );
        nix::sys::signal::kill(lab.node_behind(&lab.path("own")).unwrap(), nix::sys::signal::SIGTERM).unwrap();
        until("the node has stopped", || !lab.try_sh("p2pfs --state own status").status.success());

        // Root works in the user's directory, and leaves it the user's.
        lab.on("own", "config set offer 1G");
        lab.mount("own", "mnt");
        assert_eq!(lab.sh("cat mnt/file; find own -ignore_readdir_race -uid 0 -o -gid 0"), "mine");
        let node = lab.node_behind(&lab.path("own")).unwrap();
        assert!(lab.sh(&format!("grep Uid /proc/{node}/status")).contains("65534"));
        assert_eq!(lab.path("own").metadata().unwrap().mode() & 0o777, 0o700);
    });
}
