//! Automatic snapshots, their schedule, `snapshot diff` and `snapshot rollback`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::lab::{Lab, MIB, assert_holds, lab, noise, until};

fn snapshots(lab: &Lab, node: &str, kind: &str) -> Vec<Value> {
    let mut all = lab.json(node, "snapshot list v").as_array().unwrap().clone();
    all.retain(|snapshot| snapshot["kind"] == kind);
    all
}

/// Writes `word` to a file, and waits until an automatic snapshot has it.
fn until_snapshotted(lab: &Lab, mount: &str, word: &str) {
    lab.sh(&format!("echo {word} >{mount}/new; mv {mount}/new {mount}/file"));
    until("a snapshot has the change", || {
        lab.try_sh(&format!("grep -x {word} {mount}/.snapshots/auto-*/file")).status.success()
    });
}

fn differences(lab: &Lab, source: &str, tree: &str) -> String {
    lab.sh(&format!("rsync -aHAXnci --delete {source}/ {tree}/"))
}

#[test]
fn at_default_settings_a_file_comes_back_from_noise_also_on_a_restored_machine() {
    lab(|lab| {
        lab.use_default_settings();
        let peers = lab.mounted(3, None);
        lab.on("owner", "volume create empty");
        lab.write("mnt/file", 1, 2 * MIB);
        let (written, mut lines) = (Instant::now(), 0..);
        // The volume is never quiet, which puts the snapshot off for as long as it can be.
        until("there is a snapshot", || {
            lab.write("mnt/busy", lines.next().unwrap(), 100);
            fs::read_dir(lab.path("mnt/.snapshots")).unwrap().next().is_some()
        });
        assert!(written.elapsed() < Duration::from_secs(120));
        assert_eq!(lab.json("owner", "snapshot list empty"), json!([]));
        let good = snapshots(lab, "owner", "automatic")[0]["name"].as_str().unwrap().to_owned();

        lab.write("mnt/file", 2, 2 * MIB);
        lab.on("owner", &format!("snapshot rollback v {good} file --yes"));
        assert_holds(&lab.path("mnt/file"), 1, 2 * MIB);
        lab.write("mnt/file", 3, 2 * MIB);
        lab.on("owner", "sync v");
        lab.restore("owner", &peers[0]);
        assert_holds(&lab.path("restored/file"), 3, 2 * MIB);
        lab.on("heir", &format!("snapshot rollback v {good} --yes"));
        assert_holds(&lab.path("restored/file"), 1, 2 * MIB);
        assert_eq!(lab.on("heir", "snapshot schedule v"), "10m,24h,7d,4w");
    });
}

#[test]
fn the_schedule_goes_with_the_volume_and_programs_do_not_see_it() {
    lab(|lab| {
        let peers = lab.mounted(2, None);
        lab.sh("p2pfs --state owner config set snapshots.keep 3s; p2pfs --state owner sync v");
        assert_eq!(lab.sh("ls -A mnt; getfattr -dm- mnt"), "");
        lab.restore("owner", &peers[0]);
        assert_eq!(lab.json("heir", "snapshot schedule v"), json!({ "schedule": "3s", "own": false }));
        (1..=4).for_each(|round| until_snapshotted(lab, "restored", &round.to_string()));
        until("the oldest has expired", || snapshots(lab, "heir", "automatic").len() == 3);

        // A volume's own schedule comes before the node's, until it is given up.
        lab.sh("p2pfs --state heir snapshot schedule v 2s; p2pfs --state heir config set snapshots.keep none");
        until_snapshotted(lab, "restored", "own");
        assert_eq!(lab.on("heir", "snapshot schedule v default"), "none");
        assert_eq!(lab.try_sh("p2pfs --state heir snapshot schedule v often").status.code(), Some(2));
        lab.on("heir", "check v");
    });
}

#[test]
fn a_volume_without_a_schedule_gets_one_only_when_it_is_asked_for() {
    lab(|lab| {
        lab.sh(&format!("tar -xpf '{}/../tests/formats/2.tar.gz'", env!("CARGO_MANIFEST_DIR")));
        lab.start("owner");
        lab.mount("owner", "mnt");
        assert_eq!(lab.json("owner", "snapshot schedule v")["schedule"], Value::Null);
        assert!(snapshots(lab, "owner", "automatic").is_empty());
        let advice = lab.diagnosis("owner", "snapshots");
        assert!(advice["outcome"] == "warning" && advice.to_string().contains("schedule NAME default"), "{advice}");
        assert_eq!(lab.on("owner", "snapshot schedule v default"), "10m,24h,7d,4w");
        assert_eq!(lab.diagnosis("owner", "snapshots")["outcome"], "ok");
        lab.on("owner", "config set snapshots.keep 2s");
        until_snapshotted(lab, "mnt", "asked");
        lab.on("owner", "config set snapshots.keep ''");
        assert_eq!(lab.on("owner", "snapshot schedule v"), "2s");
    });
}

#[test]
fn an_automatic_snapshot_that_waits_for_sleeping_peers_puts_nothing_at_risk_but_a_write_does() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.mounted(2, None);
        lab.sh("echo synced >mnt/file; p2pfs --state owner snapshot schedule v 10m; p2pfs --state owner sync v");
        peers.iter().map(String::as_str).chain(["owner"]).for_each(|node| lab.stop(node));
        // A node that starts takes at once the snapshot that it still owes.
        lab.start("owner");
        until("the snapshot waits", || lab.on("owner", "status").contains("latest automatic snapshot goes"));
        assert!(lab.on("owner", "status --check").starts_with("Safe: "));
        assert!(!lab.try_sh("p2pfs --state owner sync v --timeout 1s").status.success());
        assert!(lab.on("owner", "status --check").starts_with("Safe: "));
        lab.mount("owner", "mnt");
        lab.sh("touch mnt/new");
        assert_eq!(lab.volume("owner")["protection"], "at-risk");
    });
}

#[test]
fn a_restore_reports_how_many_files_it_brought_back() {
    lab(|lab| {
        let peers = lab.mounted(2, None);
        lab.sh("mkdir -p mnt/a/b; touch mnt/{1..30} mnt/a/b/{1..8}; p2pfs --state owner snapshot create v s");
        let _deleted_but_open = File::open(lab.path("mnt/30")).unwrap();
        lab.sh("rm mnt/30; p2pfs --state owner sync v");
        assert_eq!(lab.json(&peers[0], "volume follow v <phrase")["files"], 37);
        assert!(lab.on(&peers[1], "volume restore v <phrase").contains("with 37 files"));
    });
}

#[test]
fn diff_lists_the_paths_that_differ_and_list_says_what_each_snapshot_alone_holds() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        lab.mounted(1, None);
        lab.write("mnt/large", 1, 4 * MIB);
        lab.write("mnt/kept", 2, 4 * MIB);
        lab.sh(
            "mkdir mnt/dir; echo a >mnt/dir/file; ln mnt/dir/file mnt/link; p2pfs --state owner snapshot create v a",
        );
        assert_eq!(lab.json("owner", "snapshot diff v a"), json!([]));
        lab.sh("rm mnt/large; echo b >mnt/link; cat mnt/kept >/dev/null; p2pfs --state owner snapshot create v b
                touch mnt/$'new\\e[2J\\n'");
        let change = |change, path| json!({ "change": change, "path": path });
        assert_eq!(
            lab.json("owner", "snapshot diff v a b"),
            json!([change("modified", "/dir/file"), change("removed", "/large"), change("modified", "/link")])
        );
        assert_eq!(lab.json("owner", "snapshot diff v b"), json!([change("added", "/new\u{1b}[2J\n")]));
        assert_eq!(lab.on("owner", "snapshot diff v b"), r"added     /new\u{1b}[2J\n");
        lab.refused("p2pfs --state owner snapshot diff v a never", "snapshot list");

        let unique = |place: usize| snapshots(lab, "owner", "named")[place]["unique_bytes"].as_u64().unwrap() as usize;
        until("the removed file counts", || unique(0) >= 4 * MIB);
        assert!(unique(0) < 4 * MIB + MIB / 16 && unique(1) == 0);
        assert!(lab.on("owner", "snapshot list v").contains("4.0 MiB"));
    });
}

#[test]
fn a_rollback_shows_at_once_under_a_live_mount_moves_no_data_and_can_be_undone() {
    lab(|lab| {
        let peers = lab.mounted(2, None);
        lab.sh(
            "mkdir source && cp -a /usr/include/linux source/removed && cp -a /usr/include/asm-generic source/renamed
                head -c 8M /dev/urandom >source/large; ln source/large source/renamed/linked; echo first >source/log
                ln -s nowhere source/link; setfattr -n user.a -v b source/renamed; setfacl -m u:7:r source/large
                rsync -aHAX source/ mnt/; p2pfs --state owner snapshot create v good",
        );
        lab.sh("cd mnt; rm -r removed link; mv renamed moved; mkdir renamed link; echo noise >large; setfacl -b large
                setfattr -x user.a moved; for file in moved/*.h; do tr a-z b-za <$file >x; cat x >$file; done
                echo second >>log; echo born >later; cd ..; rsync -aHAX mnt/ damaged/
                p2pfs --state owner sync v; p2pfs --state owner evict mnt/.snapshots/good");
        // The kernel now has every name, attribute and page, and knows which names are missing.
        assert_eq!(differences(lab, "damaged", "mnt"), "");
        assert!(!lab.path("mnt/removed").exists() && !lab.path("mnt/renamed/linked").exists());
        let mut later = File::open(lab.path("mnt/later")).unwrap();
        let mut log = File::options().append(true).open(lab.path("mnt/log")).unwrap();

        assert!(!lab.try_sh("echo no | p2pfs --state owner snapshot rollback v good").status.success());
        lab.refused("p2pfs --state owner snapshot rollback v never", "snapshot list");
        lab.refused("p2pfs --state owner snapshot rollback v good nowhere --yes", "neither");
        lab.refused("p2pfs --state owner snapshot rollback v good ../x --yes", "from the volume's root");
        assert_eq!(snapshots(lab, "owner", "named").len(), 1);

        let traffic = || lab.counter("owner", "sent_bytes") + lab.counter("owner", "received_bytes");
        let before = traffic();
        let done: Value =
            serde_json::from_str(&lab.sh("echo yes | p2pfs --state owner snapshot rollback v good --json")).unwrap();
        lab.on("owner", "sync v");
        assert!(traffic() - before < 2 * MIB as u64);
        assert_eq!(lab.json("owner", "snapshot diff v good"), json!([]));
        log.write_all(b"third\n").unwrap();
        assert_eq!(lab.sh("cat mnt/log; p2pfs --state owner snapshot rollback v good log --yes >&2"), "first\nthird");
        assert_eq!(differences(lab, "source", "mnt"), "");
        let mut contents = String::new();
        later.read_to_string(&mut contents).unwrap();
        assert_eq!(contents, "born\n");

        lab.on("owner", &format!("snapshot rollback v {} --yes", done["before"].as_str().unwrap()));
        assert_eq!(differences(lab, "damaged", "mnt"), "");

        // One path comes back, with the directories above it, and what was moved out of it stays where it is.
        lab.sh("p2pfs --state owner snapshot rollback v good $PWD/mnt/renamed --yes
                p2pfs --state owner snapshot rollback v good removed/netfilter/ipset --yes");
        drop((log, later));
        let check = |mount: &str| {
            assert_eq!(differences(lab, "source/renamed", &format!("{mount}/renamed")), "");
            assert_eq!(differences(lab, "damaged/moved", &format!("{mount}/moved")), "");
            let ipset = "removed/netfilter/ipset";
            assert_eq!(differences(lab, &format!("source/{ipset}"), &format!("{mount}/{ipset}")), "");
            assert_eq!(lab.sh(&format!("cat {mount}/large; ls {mount}/removed")), "noise\nnetfilter");
        };
        check("mnt");
        lab.sh("p2pfs --state owner check v; p2pfs --state owner sync v");
        lab.restore("owner", &peers[0]);
        check("restored");
    });
}

#[test]
fn appends_through_a_descriptor_from_before_a_rollback_go_to_the_end_of_what_came_back() {
    lab(|lab| {
        lab.mounted(0, None);
        lab.sh("echo a longer line >mnt/log; p2pfs --state owner snapshot create v long; echo short >mnt/log");
        let mut log = File::options().append(true).open(lab.path("mnt/log")).unwrap();
        lab.on("owner", "snapshot rollback v long --yes");
        ["one\n", "two\n"].iter().for_each(|line| log.write_all(line.as_bytes()).unwrap());
        assert_eq!(lab.sh("cat mnt/log"), "a longer line\none\ntwo");
    });
}

#[test]
fn what_programs_write_during_rollbacks_is_in_the_tree_or_in_a_snapshot() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.on("owner", "snapshot create v empty");
        let (done, written) = (AtomicBool::new(false), AtomicU64::new(0));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    fs::create_dir(lab.path(&format!("mnt/{}", written.load(Ordering::Relaxed)))).unwrap();
                    written.fetch_add(1, Ordering::Relaxed);
                }
            });
            let rolled_back =
                lab.try_sh("for _ in {1..10}; do p2pfs --state owner snapshot rollback v empty --yes; done");
            done.store(true, Ordering::Relaxed);
            assert!(rolled_back.status.success(), "{rolled_back:?}");
        });
        let found =
            lab.sh("find mnt mnt/.snapshots/before-* -mindepth 1 -maxdepth 1 -printf '%f\\n' | sort -u | wc -l");
        assert_eq!(found, written.into_inner().to_string());
        lab.on("owner", "check v");
    });
}

#[test]
fn a_node_killed_during_a_rollback_has_one_state_or_the_other() {
    const FILES: u64 = 1000;
    lab(|lab| {
        lab.mounted(1, None);
        for (seed, name) in [(1, "a"), (2, "b")] {
            (0..FILES).for_each(|number| lab.write(&format!("mnt/{number}"), seed, 100));
            lab.on("owner", &format!("snapshot create v {name}"));
        }
        let started = Instant::now();
        lab.on("owner", "snapshot rollback v a --yes");
        let (usual, mut seed) = (started.elapsed(), 1);
        for round in 1..=6 {
            std::thread::scope(|scope| {
                let other = if seed == 1 { "b" } else { "a" };
                scope.spawn(move || lab.try_sh(&format!("p2pfs --state owner snapshot rollback v {other} --yes")));
                // The moment of the crash is the input here.
                std::thread::sleep(usual * round / 6);
                lab.kill("owner");
            });
            lab.start("owner");
            lab.mount("owner", "mnt");
            seed = if fs::read(lab.path("mnt/0")).unwrap() == noise(1, 100) { 1 } else { 2 };
            (0..FILES).for_each(|number| assert_holds(&lab.path(&format!("mnt/{number}")), seed, 100));
            lab.on("owner", "check v");
        }
    });
}

#[test]
fn a_rollback_of_dot_covers_only_the_current_directory() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("mkdir mnt/dir; p2pfs --state owner snapshot create v s; touch mnt/outside mnt/dir/inside");
        lab.sh("state=$PWD/owner; cd mnt/dir; p2pfs --state $state snapshot rollback v s . --yes");
        assert_eq!(lab.sh("cd mnt; find . -type f"), "./outside");
    });
}
