//! A mount that Samba shares.

use std::process::{Child, Command, Stdio};

use crate::lab::{MIB, lab, until};

/// It is the first process of a namespace of its own, so that all it has started ends with it.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn smbclient_round_trips_a_tree() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("mkdir -p samba back 'tree/a b/deep' tree/empty tree/many; : >tree/nothing; echo é >tree/café.txt
                for i in {1..150}; do echo $i >tree/many/$i; done
                cat >smb.conf <<END
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = 445
map to guest = bad user
load printers = no
disable spoolss = yes
log file = $PWD/smbd.log
$(for dir in {private,ncalrpc}' dir' {lock,state,cache,pid}' directory'; do echo \"$dir = $PWD/samba\"; done)
[share]
path = $PWD/mnt
guest ok = yes
read only = no
force user = root
END");
        lab.write("tree/a b/deep/large", 1, 5 * MIB + 1);
        let mut smbd = Command::new("unshare");
        smbd.args(["--pid", "--kill-child", "/usr/sbin/smbd", "--foreground", "--no-process-group", "--configfile"]);
        let _server =
            Server(smbd.arg(lab.path("smb.conf")).stdin(Stdio::null()).stdout(Stdio::null()).spawn().unwrap());
        let client = |commands: &str| format!("smbclient -s smb.conf -N //127.0.0.1/share -c '{commands}'");
        until("smbd answers", || lab.try_sh(&client("ls")).status.success());
        // A command that fails in the middle does not change smbclient's exit code.
        let smb = |commands: &str| {
            let said = lab.sh(&format!("{} 2>&1", client(commands)));
            assert!(!said.contains("NT_STATUS"), "{said}");
            said
        };

        smb("recurse; prompt; mput tree");
        lab.sh("diff -r tree mnt/tree; p2pfs --state owner sync v; p2pfs --state owner evict mnt");
        smb("recurse; prompt; lcd back; mget tree");
        lab.sh("diff -r tree back/tree");

        // Samba keeps DOS attributes in an extended attribute, which a file made outside it lacks.
        lab.sh("mkdir mnt/local; touch mnt/plain");
        assert_eq!(lab.sh("stat -c %h mnt/tree mnt/local"), "5\n2");
        assert!(smb("allinfo local").contains("attributes: D (10)"));
        assert!(smb("setmode plain +h; allinfo plain").contains("attributes: H"));
        smb("rename tree moved; deltree moved");
        assert_eq!(lab.sh("ls mnt"), "local\nplain");
    });
}
