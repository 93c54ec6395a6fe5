//! `install`, `uninstall` and the package, on overlays that keep them off the real machine.

use crate::lab::{Lab, lab, scale, until};

const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";
const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

impl Lab {
    /// Gives the test a machine of its own to change, with no systemd running. The executable is then at `cargo/p2pfs`.
    fn as_a_new_machine(&self) {
        self.sh(
            "umount -l /sbin; mkdir cargo; cp bin/p2pfs cargo/; umount bin/p2pfs; rm bin/p2pfs
             mkdir layers; mount -t tmpfs layers layers
             for dir in usr etc var/lib var/cache var/log $([[ -L /sbin ]] || echo sbin); do
               mkdir -p layers/$dir/{upper,work}
               mount -t overlay machine -o lowerdir=/$dir,upperdir=$PWD/layers/$dir/upper,workdir=$PWD/layers/$dir/work /$dir
             done
             mount -t tmpfs run /run; mount -t tmpfs srv /srv
             rm -rf /var/lib/p2pfs; ln -s /var/lib/p2pfs system
             mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse",
        );
    }

    /// Runs a script with only the machine's own programs on the path.
    #[track_caller]
    fn plainly(&self, script: &str) -> String {
        self.sh(&format!("export PATH=/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin; {script}"))
    }

    fn stop_node_behind(&self, state: &str) {
        let node = self.node_behind(&self.path(state)).unwrap();
        nix::sys::signal::kill(node, nix::sys::signal::SIGTERM).unwrap();
        until("the node has stopped", || self.try_sh(&format!("flock -n {state}/node.lock true")).status.success());
    }

    /// Root's node and an ordinary user's each keep a file on the other, and get it back from there.
    fn does_the_main_job(&self) {
        let as_user = format!("{AS_NOBODY} env HOME=$PWD/home");
        self.plainly(&format!(
            "install -d -o 65534 -g 65534 home home/mnt; ln -s home/.local/share/p2pfs user; mkdir mnt
             head -c 1M /dev/urandom >file; chmod 644 file
             p2pfs init --name system --listen 127.0.0.1:0; p2pfs volume create v; mount -t p2pfs v mnt
             {as_user} bash -ec 'p2pfs init --name user --listen 127.0.0.1:0; p2pfs volume create v; p2pfs mount v home/mnt'
             {as_user} p2pfs join $(p2pfs invite)
             job='cp file $0/; p2pfs sync v --timeout 2m; p2pfs evict $0/file; cmp file $0/file'
             bash -ec \"$job\" mnt; {as_user} bash -ec \"$job\" home/mnt
             umount mnt home/mnt"
        ));
        assert_eq!(self.sh("stat -Lc '%U %a' system; find system/ -ignore_readdir_race -uid 0"), "p2pfs 700");
        for state in ["system", "user"] {
            let stranger = "setpriv --reuid 65533 --regid 65533 --clear-groups";
            self.refused(&format!("{stranger} cargo/p2pfs --state {state} invite"), "run this as its owner");
            self.refused(&format!("{stranger} cat {state}/node.key"), "Permission denied");
        }
        self.plainly("p2pfs config set store.path /srv/disk/p2pfs");
        assert_eq!(self.sh("stat -c '%U %a' /srv/disk/p2pfs"), "p2pfs 700");
        ["user", "system"].into_iter().for_each(|state| self.stop_node_behind(state));
    }

    fn has_sound_units_and_manuals(&self, prefix: &str) {
        let complaints = self.plainly(&format!(
            "cd {prefix}/lib/systemd
             systemd-analyze verify system/p2pfs*.service '{CHECKOUT}'/systemd/*mount 2>&1
             XDG_RUNTIME_DIR=/run systemd-analyze --user verify user/p2pfs*.service 2>&1
             systemd-analyze security --offline=true --threshold=30 system/p2pfs.service >/dev/null
             systemctl -q is-enabled p2pfs p2pfs-sleep
             LC_ALL=C.UTF-8 man --warnings p2pfs mount.p2pfs 2>&1 >/dev/null"
        ));
        assert_eq!(
            complaints
                .lines()
                .filter(|line| line.contains("p2pfs") || line.contains("photos") || line.contains("troff"))
                .collect::<Vec<_>>(),
            [""; 0]
        );
        let (help, manual) = (self.plainly("p2pfs --help"), self.plainly("man p2pfs"));
        let offered = self.plainly(&format!(
            "set +u; . {prefix}/share/bash-completion/completions/p2pfs
             COMP_WORDS=(p2pfs ''); COMP_CWORD=1; _p2pfs p2pfs '' p2pfs; printf '%s\\n' \"${{COMPREPLY[@]}}\""
        ));
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        let commands: Vec<_> = listed.filter_map(|line| line.split_whitespace().next()).collect();
        assert!(commands.contains(&"install") && !offered.contains("hook") && !manual.contains("hook"));
        for command in commands.into_iter().filter(|command| *command != "help") {
            assert!(manual.contains(&format!("p2pfs {command}")), "the man page lacks {command}");
            assert!(offered.lines().any(|word| word == command), "the completions lack {command}");
        }
    }
}

const LEFT_BEHIND: &str = "find /usr/{bin,sbin,lib/systemd,share/man} /usr/local/{bin,lib,share} /etc/systemd -name '*p2pfs*' 2>/dev/null || true";

#[test]
fn the_package_does_the_main_job_and_purging_it_keeps_the_data() {
    lab(|lab| {
        lab.as_a_new_machine();
        lab.plainly(&format!(
            "dpkg -i $(P2PFS_BINARY=cargo/p2pfs CARGO_TARGET_DIR=$PWD/target '{CHECKOUT}/scripts/package')"
        ));
        lab.has_sound_units_and_manuals("/usr");
        lab.does_the_main_job();
        lab.refused("cargo/p2pfs install", "installed as a package");
        lab.plainly("dpkg --purge p2pfs");
        assert_eq!(lab.sh(LEFT_BEHIND), "");
        lab.sh("cargo/p2pfs mount v mnt; cmp file mnt/file");
    });
}

/// With `P2PFS_FROM_GIT=1` the executable is built from the last commit as a user would, which takes long.
#[test]
fn install_gives_the_same_and_uninstall_keeps_the_data() {
    let built = (scale("P2PFS_FROM_GIT", 0) == 1).then(|| {
        let root = tempfile::tempdir().unwrap();
        let url = format!("file://{}", std::fs::canonicalize(CHECKOUT).unwrap().display());
        let mut cargo = std::process::Command::new(env!("CARGO"));
        cargo.args(["install", "--locked", "--git", &url, "p2pfs", "--root", "."]).current_dir(&root);
        assert!(cargo.status().unwrap().success());
        root
    });
    lab(|lab| {
        lab.as_a_new_machine();
        built.iter().for_each(|root| drop(lab.sh(&format!("cp {:?}/bin/p2pfs cargo/", root.path()))));
        lab.plainly("umask 077; cargo/p2pfs install; p2pfs install");
        lab.has_sound_units_and_manuals("/usr/local");
        lab.does_the_main_job();
        lab.plainly("p2pfs uninstall");
        assert_eq!(lab.sh(LEFT_BEHIND), "");
        lab.refused("cargo/p2pfs uninstall", "not installed");
        lab.sh("cargo/p2pfs mount v mnt; cmp file mnt/file");
    });
}

#[test]
fn install_takes_over_root_s_node_once_it_is_stopped_and_never_a_stranger_s_files() {
    lab(|lab| {
        lab.as_a_new_machine();
        lab.sh("mkdir mnt /srv/other; touch /srv/other/file; PATH=$PWD/cargo:$PATH
                p2pfs init --listen 127.0.0.1:0; p2pfs config set store.path /srv/store
                p2pfs volume create v; p2pfs mount v mnt; echo kept >mnt/file; umount mnt");
        lab.refused("cargo/p2pfs install --state /srv/other", "not a node's");
        lab.refused("cargo/p2pfs install --state /home/p2pfs", "cannot write");
        lab.refused("cargo/p2pfs install", "started by hand");
        assert_eq!(lab.sh(LEFT_BEHIND), "");
        lab.stop_node_behind("system");
        let taken = "cargo/p2pfs install >/dev/null; mount -t p2pfs v mnt; cat mnt/file; find system/ /srv/store -ignore_readdir_race -uid 0";
        assert_eq!(lab.plainly(taken), "kept");
    });
}

#[test]
fn an_ordinary_user_installs_into_a_home_with_an_awkward_name() {
    lab(|lab| {
        let home = "j\u{f6}rg 100%h";
        let as_user = |script: &str| {
            lab.sh(&format!("{AS_NOBODY} env -i PATH=$PATH HOME=\"$PWD/{home}\" bash -ec '{script}' 2>&1"))
        };
        lab.sh(&format!("install -d -o 65534 -g 65534 '{home}'"));
        as_user("p2pfs install --state ~/\"my node\"; ~/.local/bin/p2pfs init --listen 127.0.0.1:0");
        let verify = "cd ~; XDG_RUNTIME_DIR=~ MANPATH=~/.local/share/man systemd-analyze --user verify p2pfs.service p2pfs-mounts.service";
        assert_eq!(as_user(verify), "");
        as_user("~/.local/bin/p2pfs uninstall");
        assert_eq!(
            as_user("cd ~/.local; find . -type f ! -path \"./share/p2pfs/*\"; ls share/p2pfs/node.key"),
            "share/p2pfs/node.key"
        );
    });
}
