//! `flock` and `fcntl` locks between the writers of a shared volume.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::lab::{Lab, lab, timed, until};

const BOTH: &[&str] = &["owner", "laptop"];

/// Runs a command 100 times on each machine, on both at once.
fn race(lab: &Lab, command: &str) {
    let run = |node| format!("(cd {node}.mnt; for _ in {{1..100}}; do {command}; done)");
    let (time, _) = timed(|| lab.sh(&format!("{} & other=$!; {}; wait $other", run("owner"), run("laptop"))));
    println!("{time:.1?} for {command}");
    lab.meet(BOTH);
    assert_eq!(lab.json("owner", "conflicts v"), serde_json::json!([]));
}

#[test]
fn two_machines_that_count_under_a_lock_lose_no_step() {
    lab(|lab| {
        lab.shared(2, Some((1, 2)), &["laptop"]);
        lab.in_mount("owner", "echo 0 >counter; sqlite3 db 'create table t(n); insert into t values(0)'");
        lab.meet(BOTH);
        race(lab, "flock counter sh -c 'echo $(($(cat counter) + 1)) >counter'");
        race(lab, "sqlite3 -cmd '.timeout 60000' db 'update t set n = n + 1'");
        for node in BOTH {
            assert_eq!(
                lab.in_mount(node, "cat counter; sqlite3 db 'select n from t; pragma integrity_check'"),
                "200\n200\nok"
            );
        }
    });
}

#[test]
fn a_lock_brings_changes_that_fill_the_cache_while_too_few_peers_are_on_to_take_them() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.shared(2, Some((1, 2)), &["laptop"]);
        lab.on("laptop", "config set cache.size 16M");
        lab.in_mount("owner", "touch lock; echo 0 >counter");
        lab.meet(BOTH);
        lab.stop(&peers[1]);
        let count = "echo $(($(cat counter) + 1)) >counter";
        for _ in 0..3 {
            lab.in_mount(
                "owner",
                &format!("flock lock sh -c 'head -c 17M /dev/urandom | tee ../sent >large; {count}'"),
            );
            lab.in_mount("laptop", &format!("timeout 100 flock lock sh -ec 'cmp large ../sent; {count}'"));
        }
        lab.start(&peers[1]);
        lab.meet(BOTH);
        assert_eq!(lab.in_mount("owner", "cat counter"), "6");
        assert_eq!(lab.json("owner", "conflicts v"), serde_json::json!([]));
    });
}

#[test]
fn a_lock_ends_with_its_holder_and_a_waiter_can_be_killed() {
    lab(|lab| {
        lab.use_default_settings();
        lab.shared(2, Some((1, 2)), &["laptop"]);
        lab.in_mount("owner", "touch file");
        lab.meet(BOTH);
        let is_free = |flags: &str| lab.try_sh(&format!("flock -n {flags} owner.mnt/file true")).status.success();
        let hold = |flags: &str| {
            lab.spawn_sh("holder", &format!("exec 9<laptop.mnt/file; flock {flags} 9; touch held; exec sleep 600"));
            until("the lock is held", || lab.try_sh("rm held").status.success());
            assert!(!is_free("-x"));
        };
        let assert_freed_soon = || assert!(timed(|| until("it is free", || is_free("-x"))).0 < Duration::from_secs(15));
        hold("-s");
        assert!(is_free("-s"));
        lab.spawn_sh("killed", "touch waiting; exec flock owner.mnt/file true");
        lab.spawn_sh("patient", "exec flock owner.mnt/file touch got");
        assert_eq!(lab.try_sh("flock -w 0.5 owner.mnt/file true").status.code(), Some(1));
        BOTH.iter().for_each(|node| _ = lab.on(node, "restart"));
        lab.signal("killed", Signal::SIGKILL);
        assert!(!lab.wait("killed").success() && !is_free("-x") && !lab.path("got").exists());
        lab.kill("holder");
        assert!(lab.wait("patient").success());

        hold("-x");
        lab.cut_off(&["laptop".into()]);
        assert_freed_soon();
        lab.cut_off(&[]);
        until("the lock counts again", || !is_free("-s"));
        lab.kill("laptop");
        assert_freed_soon();
    });
}
