//! `p2pfs restart`: programs see a pause and nothing else. P2PFS_TEST_RESTARTS sets the rounds under load.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::faulty_disk::{CHANGES, Effect, FaultyDisk};
use crate::lab::{Lab, MIB, assert_holds, lab, noise, scale, timed, until};

fn read_all(file: &File) -> Vec<u8> {
    nix::fcntl::posix_fadvise(file, 0, 0, nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

fn restarts(lab: &Lab, node: &str) -> usize {
    lab.log(node).matches("restarting from").count()
}

#[test]
fn programs_at_work_see_no_error_and_no_wrong_byte() {
    lab(|lab| {
        lab.mounted(2, None);
        lab.sh("mkdir mnt/repo mnt/box container; git -C mnt/repo init -q
                printf 'flen = 1048576\n[weights]\nclose_open = 1\ninvalidate = 1\nfsync = 0.1\npunch_hole = 1' >fsx.toml");
        lab.spawn_sh(
            "fsx",
            "n=0; until [[ -e stop ]]; do fsx -f fsx.toml -N 3000 -S $((++n)) mnt/file; touch fsx.ran; done",
        );
        lab.spawn_sh(
            "git",
            "lab=$PWD n=0; cd mnt/repo; until [[ -e $lab/stop ]]; do
               seq $((++n)) 5000 >file$((n % 7)); git add .; git -c user.name=t -c user.email=t@example.org commit -qm $n
               git fsck --strict; touch $lab/git.ran
             done",
        );
        lab.spawn_sh(
            "container",
            "exec unshare -m bash -euc 'mount --bind mnt/box container; umount -l mnt; cd container; n=0
               until [[ -e $0/stop ]]; do echo $((++n)) >new; mv new old; [[ $(cat old) == $n ]]; touch $0/box.ran; done' $PWD",
        );
        until("all three are at work", || {
            ["fsx", "git", "box"].iter().all(|it| lab.path(&format!("{it}.ran")).exists())
        });
        let (pid, rounds, done) = (lab.pid("owner"), scale("P2PFS_TEST_RESTARTS", 50), AtomicBool::new(false));
        let longest = std::thread::scope(|scope| {
            // The kernel never answers `statfs` from its cache.
            let probe = || timed(|| nix::sys::statfs::statfs(&lab.path("mnt")).unwrap()).0;
            let is_on = |_: &Duration| !done.load(Ordering::Relaxed);
            let pauses = scope.spawn(move || {
                let rest = |_: &Duration| std::thread::sleep(Duration::from_millis(5));
                std::iter::repeat_with(probe).inspect(rest).take_while(is_on).max().unwrap()
            });
            let outcome =
                lab.try_sh(&format!("for _ in $(seq {rounds}); do p2pfs --state owner restart; ls -R mnt/box; done"));
            done.store(true, Ordering::Relaxed);
            assert!(outcome.status.success(), "{outcome:?}");
            pauses.join().unwrap()
        });
        lab.sh("touch stop");
        for program in ["fsx", "git", "container"] {
            assert!(lab.wait(program).success(), "{program}: {}", lab.log(program));
        }
        println!("the longest pause was {longest:?}");
        assert!(longest < Duration::from_secs(2), "{longest:?}");
        assert_eq!((restarts(lab, "owner") as u64, lab.node_behind(&lab.path("owner"))), (rounds, Some(pid)));
        assert!(!lab.log("owner").contains("ERROR"), "{}", lab.log("owner"));
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner check v --read-data");
        let before = lab.sh(&format!("ls /proc/{pid}/fd -l | grep -c -e fuse -e memfd -e lock -e p2pfs$"));
        lab.on("owner", "restart");
        assert_eq!(lab.sh(&format!("ls /proc/{pid}/fd -l | grep -c -e fuse -e memfd -e lock -e p2pfs$")), before);
    });
}

#[test]
fn deleted_files_snapshots_locks_and_unflushed_writes_carry_on() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.write("mnt/in-snapshot", 1, MIB);
        lab.sh(
            "for name in first kept deleted; do p2pfs --state owner snapshot create v $name; done; rm mnt/in-snapshot
                ls mnt/.snapshots/first; mkdir old; mount -t p2pfs v old -o state=$PWD/owner,snapshot=kept",
        );
        lab.write("mnt/unlinked", 2, MIB);
        let [in_snapshot, unlinked] =
            ["mnt/.snapshots/deleted/in-snapshot", "mnt/unlinked"].map(|path| File::open(lab.path(path)).unwrap());
        lab.sh("rm mnt/unlinked; p2pfs --state owner snapshot delete v deleted; p2pfs --state owner snapshot delete v first");
        lab.sh("mkfifo go");
        lab.spawn_sh(
            "writer",
            "exec 3>mnt/open; flock 3; printf before >&3; touch began; read -r <go; printf ' after' >&3",
        );
        until("the writer has written", || lab.path("began").exists());

        lab.sh("p2pfs --state owner restart; p2pfs --state owner restart; p2pfs --state owner gc v");
        assert!(read_all(&in_snapshot) == noise(1, MIB) && read_all(&unlinked) == noise(2, MIB));
        assert_holds(&lab.path("old/in-snapshot"), 1, MIB);
        lab.sh("if flock -n mnt/open true; then exit 1; fi; echo >go");
        assert!(lab.wait("writer").success());
        assert_eq!(lab.sh("cat mnt/open"), "before after");

        let files = || lab.sh("df --output=iused mnt | tail -1").trim().parse::<u64>().unwrap();
        let before = files();
        drop(unlinked);
        until("the deleted file is gone", || files() < before);
        drop(in_snapshot);
        lab.sh("umount old mnt");
        lab.mount("owner", "mnt");
        lab.on("owner", "check v --read-data");
    });
}

#[test]
fn a_follower_keeps_an_open_file_that_its_owner_has_deleted() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.write("mnt/file", 1, MIB);
        lab.on("owner", "sync v");
        lab.on("peer01", "volume follow v <phrase");
        lab.mount("peer01", "followed");
        let file = File::open(lab.path("followed/file")).unwrap();
        for change in ["rm mnt/file; touch mnt/one", "touch mnt/two"] {
            lab.sh(&format!("{change}; p2pfs --state owner sync v"));
            until("the follower shows it", || lab.sh("ls followed") == lab.sh("ls mnt"));
        }
        lab.on("peer01", "restart");
        assert!(read_all(&file) == noise(1, MIB));
    });
}

#[test]
fn reads_writes_and_commands_that_wait_are_answered_by_the_next_process() {
    lab(|lab| {
        lab.configure(&[("read.timeout", "10m"), ("cache.size", "16M")]);
        lab.mounted(1, None);
        lab.write("mnt/cold", 1, MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt; echo new >mnt/new");
        lab.signal("peer01", Signal::SIGSTOP);
        lab.spawn_sh("reader", "cat mnt/cold >copy");
        lab.spawn_sh("sync", "echo newer >mnt/new; p2pfs --state owner sync v --timeout 10m");
        until("the read waits", || lab.log("owner").contains("a read waits for peers"));
        lab.sh("p2pfs --state owner restart; p2pfs --state owner restart");
        lab.signal("peer01", Signal::SIGCONT);
        assert!(lab.wait("reader").success() && lab.wait("sync").success());
        assert_holds(&lab.path("copy"), 1, MIB);

        fs::write(lab.path("large"), noise(2, 40 * MIB)).unwrap();
        lab.on("owner", "config set upload.limit 300K");
        lab.spawn_sh("writer", "dd if=large of=mnt/large bs=1M");
        until("the cache is full", || lab.counter("owner", "cache_bytes") >= 16_000_000);
        lab.sh("p2pfs --state owner restart; p2pfs --state owner config set upload.limit none");
        assert!(lab.wait("writer").success(), "{}", lab.log("writer"));
        assert_holds(&lab.path("mnt/large"), 2, 40 * MIB);
    });
}

#[test]
fn the_node_goes_on_if_the_new_executable_cannot_take_over() {
    lab(|lab| {
        lab.init("owner");
        lab.sh("cp bin/p2pfs program");
        lab.spawn_sh("owner", "exec ./program node --state owner");
        until("the node answers", || lab.try_sh("p2pfs --state owner status").status.success());
        lab.create("owner", None);
        let mut file = File::create_new(lab.path("mnt/open")).unwrap();
        let running = || lab.sh(&format!("stat -Lc %i /proc/{}/exe", lab.pid("owner")));
        let first = running();
        // The last passes the check, but a script cannot be run from a descriptor that is closed on exec.
        let replacements = [
            ("rm program", "No such file"),
            ("head -c 100000 bin/p2pfs >new; chmod +x new; mv new program", "it is damaged"),
            ("cp /bin/true new; mv new program", "older than the running node"),
            ("printf '#!/bin/sh\\nexec bin/p2pfs \"$@\"' >new; chmod +x new; mv new program", "could not take over"),
        ];
        for (replace, cause) in replacements {
            lab.sh(replace);
            lab.refused("p2pfs --state owner restart", cause);
            file.write_all(b"x").unwrap();
            assert_eq!(running(), first);
        }

        let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        lab.sh("cp bin/p2pfs new; mv new program");
        lab.on("owner", &format!("config set listen {}", taken.local_addr().unwrap()));
        lab.refused("p2pfs --state owner restart", "already in use");
        assert_eq!(running(), first);

        drop(taken);
        lab.sh("for _ in 1 2 3; do p2pfs --state owner restart & all+=($!); done; for job in ${all[@]}; do wait $job; done");
        assert_eq!(running(), lab.sh("stat -c %i program"));
        file.write_all(b"y").unwrap();
        drop(file);
        let mut contents = String::new();
        File::open(lab.path("mnt/open")).unwrap().read_to_string(&mut contents).unwrap();
        assert_eq!(contents, "xxxxy");
        lab.stop("owner");
        assert!(!lab.sh("cat /proc/self/mountinfo").contains(&format!("{}/mnt", lab.dir.display())));
    });
}

#[test]
fn damaged_keys_are_written_again_first_and_a_hung_disk_refuses_the_restart() {
    lab(|lab| {
        let disk = FaultyDisk::mount(lab, "disk");
        lab.use_default_settings();
        lab.group("disk/owner", 0);
        lab.create("disk/owner", None);
        lab.write("mnt/file", 1, MIB);
        let file = File::open(lab.path("mnt/file")).unwrap();
        lab.sh("cd disk/owner; echo junk >members; rm node.key volumes/*/key{,.mirror}; p2pfs --state . restart");
        assert!(read_all(&file) == noise(1, MIB));

        disk.inject(Effect::Block, CHANGES, |_| true);
        lab.refused("p2pfs --state disk/owner restart", "does not answer");
        disk.heal();
        assert!(read_all(&file) == noise(1, MIB));
        assert_eq!(restarts(lab, "disk/owner"), 1);

        drop(file);
        lab.stop("disk/owner");
        lab.refused("rm disk/owner/node.key; p2pfs --state disk/owner status", "node.key\" is missing");
    });
}
