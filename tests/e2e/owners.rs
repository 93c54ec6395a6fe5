//! Owners under other numbers, and file flags.

use crate::lab::{lab, text};

fn as_user(id: u32) -> String {
    format!("setpriv --reuid {id} --regid {id} --clear-groups")
}

#[test]
fn owners_are_shown_and_stored_under_other_numbers_in_acls_too() {
    lab(|lab| {
        lab.mounted(1, None);
        let (user, map) = (as_user(2000), "uidmap=1000:2000,gidmap=1000:2000,uidmap=5:9000");
        let mount = |options: &str| format!("mount -t p2pfs v mnt -o state=$PWD/owner,{options}");
        let describe = "stat -c %u:%g:%a mnt/home/*; getfacl -cnE mnt/home/old | grep '[0-9]'";
        lab.sh("install -d -o 1000 -g 1000 -m 700 mnt/home; install -o 1000 -g 1000 -m 2666 /dev/null mnt/home/old
                install -o 2000 -g 7 /dev/null mnt/home/other; setfacl -m u:5:r,u:6:w,g:1000:r mnt/home/old");
        assert!(!lab.try_sh(&format!("{user} ls mnt/home")).status.success());
        lab.refused(&format!("p2pfs --state owner mount v bin -o {map}"), "another uidmap");

        lab.sh(&format!("umount mnt; {}; p2pfs --state owner restart", mount(map)));
        lab.sh(&format!(
            "{user} bash -euc 'cd mnt/home; umask 22; touch new; echo more >>old; setfacl -m u:9000:rw old'"
        ));
        let shown = "2000:2000:644 2000:2000:2666 1000:7:755 user:6:-w- user:9000:rw- group:2000:r--";
        assert_eq!(lab.sh(describe).replace('\n', " "), shown);

        lab.sh(&format!("chown 9000:2000 mnt/home/other; umount mnt; {}", mount("rw")));
        let stored = "1000:1000:644 1000:1000:2666 5:1000:755 user:5:rw- user:6:-w- group:1000:r--";
        assert_eq!(lab.sh(describe).replace('\n', " "), stored);
    });
}

#[test]
fn a_user_who_restores_another_uid_s_volume_is_told_how_to_get_in() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("chown 1000:1001 mnt; p2pfs --state owner sync v; install -d -o 2000 -g 2000 home");
        let heir = format!("{} p2pfs --state home/heir", as_user(2000));
        lab.sh(&format!("{heir} init --listen 127.0.0.1:0 --offer 0; {heir} join {}", lab.on("peer01", "invite")));
        let restored = lab.try_sh(&format!("{heir} volume restore v <phrase"));
        assert!(
            restored.status.success() && text(&restored.stderr).contains("-o uidmap=1000:2000,gidmap=1001:2000"),
            "{restored:?}"
        );
    });
}

#[test]
fn files_have_no_flags_and_can_be_given_none() {
    lab(|lab| {
        lab.mounted(0, None);
        let listed = lab.sh("mkdir mnt/dir; touch mnt/file; chattr -i mnt/file; lsattr mnt 2>&1");
        assert!(
            listed.lines().count() == 2 && listed.lines().all(|line| line.starts_with(&"-".repeat(20))),
            "{listed}"
        );
        for flag in ["i", "a", "d"] {
            lab.refused(&format!("chattr +{flag} mnt/file"), "not supported");
        }
    });
}
