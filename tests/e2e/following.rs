//! `volume follow`: a read-only copy that keeps up with its owner.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use nix::sys::signal::Signal;

use crate::lab::{Lab, MIB, assert_holds, lab, noise, until};

fn follow(lab: &Lab) {
    lab.on("owner", "sync v");
    lab.add("follower", "owner");
    lab.on("follower", "volume follow v <phrase");
    lab.mount("follower", "followed");
}

#[test]
fn a_follower_sees_changes_whatever_its_kernel_had_cached_and_the_owner_stays() {
    lab(|lab| {
        lab.configure(&[("commit.interval", "5s"), ("repair.interval", "5m")]);
        lab.mounted(3, None);
        lab.write("mnt/replaced", 1, 4 * MIB);
        lab.sh("echo one >mnt/same-time; touch -d 2001-01-01 mnt/same-time; mkdir mnt/dir; touch mnt/dir/gone");
        follow(lab);
        assert_eq!(
            (&lab.volume("follower")["role"], &lab.volume("owner")["role"]),
            (&"follower".into(), &"owner".into())
        );
        lab.refused("touch followed/new", "Read-only");
        lab.refused("p2pfs --state follower gc v", "only follows");
        assert_eq!(lab.sh("cat followed/same-time; ls followed/dir; test ! -e followed/dir/new"), "one\ngone");
        // The kernel answers by itself what it has been told once.
        lab.sh("stat followed/same-time followed/dir/gone");
        lab.signal("follower", Signal::SIGSTOP);
        let cached = lab.try_sh("timeout -s KILL 5 sh -c 'test -f followed/dir/gone -a ! -e followed/dir/new'");
        lab.signal("follower", Signal::SIGCONT);
        assert!(cached.status.success());
        let (mut open, mut bytes) = (std::fs::File::open(lab.path("followed/replaced")).unwrap(), Vec::new());

        lab.write("mnt/next", 2, 3 * MIB);
        lab.sh("mv mnt/next mnt/replaced; echo two >mnt/same-time; touch -d 2001-01-01 mnt/same-time; mv mnt/dir/gone mnt/dir/new");
        let closed = Instant::now();
        until("the follower sees it", || lab.path("followed/dir/new").exists());
        println!("seen after {:.1?}", closed.elapsed());
        assert_eq!(lab.sh("ls followed/dir; cat followed/same-time"), "new\ntwo");
        assert_holds(&lab.path("followed/replaced"), 2, 3 * MIB);
        open.read_to_end(&mut bytes).unwrap();
        assert!(bytes == noise(1, 4 * MIB));
        drop(open);

        // It keeps up with packs that move, with its own restart, and with a new owner.
        lab.sh("p2pfs --state follower evict followed; umount followed");
        lab.stop("follower");
        lab.sh("p2pfs --state owner snapshot create v s; p2pfs --state owner sync v --timeout 3s || true");
        lab.start("follower");
        until("gc is done", || lab.try_sh("p2pfs --state owner gc v").status.success());
        lab.restore("owner", "peer01");
        lab.sh("echo heir >restored/heir");
        lab.mount("follower", "followed");
        until("it follows the heir", || lab.path("followed/heir").exists());
        assert_holds(&lab.path("followed/.snapshots/s/replaced"), 2, 3 * MIB);
    });
}

#[test]
fn a_follower_never_sees_half_of_a_commit() {
    lab(|lab| {
        lab.configure(&[("commit.interval", "200ms")]);
        lab.mounted(2, None);
        const FILES: usize = 30;
        // Files are written in order, so in every commit each is at least as new as the next.
        let write = |round: u32| {
            for file in 0..FILES {
                let open = std::fs::File::options()
                    .write(true)
                    .create(true)
                    .truncate(false)
                    .open(lab.path(&format!("mnt/{file}")));
                std::io::Write::write_all(&mut open.unwrap(), &round.to_be_bytes()).unwrap();
            }
        };
        write(0);
        follow(lab);
        let (done, mut seen) = (AtomicBool::new(false), std::collections::BTreeSet::new());
        let mut halves = Vec::new();
        std::thread::scope(|scope| {
            scope.spawn(|| (1..).take_while(|_| !done.load(Ordering::Relaxed)).for_each(write));
            until("the follower has seen many commits", || {
                for _ in 0..50 {
                    let read = |file| std::fs::read(lab.path(&format!("followed/{file}"))).unwrap();
                    let rounds: Vec<Vec<u8>> = (0..FILES).rev().map(read).collect();
                    seen.insert(rounds[0].clone());
                    halves.extend((!rounds.is_sorted()).then_some(rounds));
                }
                seen.len() > 10
            });
            done.store(true, Ordering::Relaxed);
        });
        assert_eq!(halves.first(), None);
    });
}

/// Waits until the node has this much more in its cache than `before`.
fn until_fetched(lab: &Lab, node: &str, before: u64, len: usize) {
    until("the pinned data is fetched", || lab.counter(node, "cache_bytes") >= before + len as u64);
}

#[test]
fn a_follower_s_pin_covers_what_arrives_later_and_what_could_not_be_fetched_at_first() {
    lab(|lab| {
        lab.configure(&[("read.timeout", "2s")]);
        let peers = lab.mounted(2, Some((1, 2)));
        lab.sh("mkdir mnt/kept mnt/late");
        lab.write("mnt/late/file", 1, MIB);
        lab.write("mnt/moved", 2, MIB);
        lab.write("mnt/other", 3, 8 * MIB);
        follow(lab);
        lab.on("follower", "pin followed/kept");

        lab.write("mnt/kept/added", 4, MIB);
        lab.sh("mv mnt/moved mnt/kept/; p2pfs --state owner sync v");
        until_fetched(lab, "follower", 0, 2 * MIB);

        let others = [&peers[..], &["owner".into()]].concat();
        others.iter().for_each(|node| lab.stop(node));
        lab.refused("p2pfs --state follower pin followed/late", "it is pinned, but");
        until("status says so", || lab.volume("follower")["advice"].as_str().unwrap().contains("pinned data"));
        others.iter().for_each(|node| lab.start(node));
        until_fetched(lab, "follower", 0, 3 * MIB);
        until("status says so no more", || !lab.volume("follower")["advice"].as_str().unwrap().contains("pinned data"));
        assert!(lab.counter("follower", "cache_bytes") < 8 * MIB as u64, "what is not pinned was fetched too");

        others.iter().for_each(|node| lab.stop(node));
        for (path, seed) in [("late/file", 1), ("kept/moved", 2), ("kept/added", 4)] {
            assert_holds(&lab.path(&format!("followed/{path}")), seed, MIB);
        }
    });
}

#[test]
fn an_owner_s_pin_covers_what_is_moved_linked_or_rolled_back_into_it() {
    lab(|lab| {
        let peers = lab.mounted(1, None);
        lab.sh("mkdir mnt/kept");
        let files = [("kept/deleted", 1), ("moved", 2), ("linked", 3)];
        files.iter().for_each(|(path, seed)| lab.write(&format!("mnt/{path}"), *seed, 2 * MIB));
        lab.sh("p2pfs --state owner snapshot create v s; p2pfs --state owner sync v; p2pfs --state owner evict mnt
                rm mnt/kept/deleted; p2pfs --state owner pin mnt/kept");
        for change in [
            "mv mnt/moved mnt/kept",
            "ln mnt/linked mnt/kept",
            "p2pfs --state owner snapshot rollback v s kept/deleted --yes",
        ] {
            let before = lab.counter("owner", "cache_bytes");
            lab.sh(change);
            until_fetched(lab, "owner", before, 2 * MIB);
        }
        lab.stop(&peers[0]);
        for (name, seed) in [("deleted", 1), ("moved", 2), ("linked", 3)] {
            assert_holds(&lab.path(&format!("mnt/kept/{name}")), seed, 2 * MIB);
        }
    });
}
