//! `doctor` finds each fault and names its fix; `status` answers in its first line.

use serde_json::Value;

use crate::lab::{Lab, MIB, lab, text, until};

impl Lab {
    /// One check of `doctor`, run after `prefix`. The exit code must agree with all of them.
    #[track_caller]
    fn diagnosis_after(&self, prefix: &str, node: &str, check: &str) -> Value {
        let output = self.try_sh(&format!("{prefix} p2pfs --state {node} doctor --json"));
        let checks: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        let problem = checks.iter().any(|check| check["outcome"] == "problem");
        assert_eq!(output.status.code(), Some(problem.into()), "{output:?}");
        checks.into_iter().find(|found| found["check"] == check).unwrap_or_else(|| panic!("{output:?}"))
    }

    #[track_caller]
    pub fn diagnosis(&self, node: &str, check: &str) -> Value {
        self.diagnosis_after("", node, check)
    }

    #[track_caller]
    pub fn first_line(&self, node: &str) -> String {
        self.on(node, "status").lines().next().unwrap().into()
    }
}

#[track_caller]
fn assert_found(check: Value, outcome: &str, finding: &str, fix: &str) {
    let has = |key: &str, part| check[key].as_str().unwrap_or_default().contains(part);
    assert!(check["outcome"] == outcome && has("finding", finding) && has("fix", fix), "{check}");
}

#[test]
fn doctor_finds_each_fault_of_the_machine_and_names_its_fix() {
    lab(|lab| {
        assert_found(lab.diagnosis("owner", "state"), "problem", "holds no node", "p2pfs init");
        lab.configure(&[("offer", "100M"), ("cache.size", "100M")]);
        lab.mounted(1, None);
        lab.on("owner", "sync v");
        let healthy = lab.on("owner", "doctor");
        assert!(healthy.lines().count() >= 11 && healthy.lines().all(|line| line.starts_with("ok ")), "{healthy}");

        let with = |fault: &str| format!("unshare -m sh -c '{fault}; exec \"$@\"' -");
        let no_fuse = with("mount -t tmpfs none /dev; mknod /dev/null c 1 3");
        assert_found(lab.diagnosis_after(&no_fuse, "owner", "fuse"), "problem", "/dev/fuse", "modprobe fuse");
        let no_helper = with("mount -t tmpfs none /sbin");
        assert_found(lab.diagnosis_after(&no_helper, "owner", "helper"), "warning", "is missing", "p2pfs install");
        let other_helper = with("mount -t tmpfs none /sbin; ln -s /bin/true /sbin/mount.p2pfs");
        assert_found(lab.diagnosis_after(&other_helper, "owner", "helper"), "warning", "another build", "install");
        lab.sh("chmod 755 owner; echo 'ofer = 1' >>owner/config.toml");
        assert_found(lab.diagnosis("owner", "state"), "warning", "open to other users", "chmod 700");
        assert_found(lab.diagnosis("owner", "settings"), "problem", "nearest is offer", "correct the file");

        lab.sh("mkdir small; mount -t tmpfs -o size=40M none small
                p2pfs --state small/node init --listen $(p2pfs --state peer01 config get listen)");
        assert_found(lab.diagnosis("small/node", "node"), "warning", "not running", "p2pfs node --state");
        assert_found(lab.diagnosis("small/node", "ports"), "problem", "in use", "config set listen");
        assert_found(lab.diagnosis("small/node", "store"), "warning", "room for only", "lower offer");
        assert_found(lab.diagnosis("small/node", "peers"), "warning", "no peers", "p2pfs invite");
        lab.write("small/filler", 1, 33 * MIB);
        assert_found(lab.diagnosis("small/node", "disk"), "problem", "ENOSPC", "free more than");
        assert!(lab.node_behind(&lab.path("small/node")).is_none());
    });
}

#[test]
fn doctor_tells_whose_clock_is_wrong_and_who_is_out_of_reach_also_with_the_node_stopped() {
    lab(|lab| {
        lab.group("owner", 2);
        lab.until_seen("peer01", &["peer02".into()], true);
        lab.stop("owner");
        assert_found(lab.diagnosis("owner", "peers"), "ok", "2 of 2", "");
        assert_found(lab.diagnosis("owner", "clock"), "ok", "of 2 peers", "");
        let fast = "DONT_FAKE_MONOTONIC=1 faketime -f +3h";
        assert_found(lab.diagnosis_after(fast, "owner", "clock"), "problem", "3.0 h ahead of most", "set-ntp");

        lab.kill("peer02");
        assert_found(lab.diagnosis_after(fast, "owner", "clock"), "warning", "peer01 is 3.0 h behind", "set-ntp");
        assert_found(lab.diagnosis("owner", "peers"), "warning", "no answer from peer02 (127.", "firewall");
        lab.kill("peer01");
        assert_found(lab.diagnosis("owner", "peers"), "problem", "0 of 2", "this machine's network");
        assert_found(lab.diagnosis("owner", "clock"), "skipped", "no peer answers", "");
        let report = text(&lab.try_sh("p2pfs --state owner doctor").stdout);
        assert!(report.contains("PROBLEM  peers") && report.contains("fix: check"), "{report}");
    });
}

#[test]
fn the_first_line_of_status_says_whether_all_volumes_are_safe_and_what_to_do() {
    lab(|lab| {
        lab.group("owner", 0);
        assert_eq!(lab.first_line("owner"), "Nothing to lose: this node has no volumes, and holds no data.");
        lab.create("owner", None);
        let alone = lab.first_line("owner");
        assert!(alone.starts_with("Not safe: v is unprotected") && alone.contains("p2pfs invite"), "{alone}");

        lab.add("peer01", "owner");
        lab.sh("p2pfs --state owner volume create w; p2pfs --state owner sync v; p2pfs --state owner sync w");
        let both = lab.first_line("owner");
        assert!(both.starts_with("Safe: ") && both.ends_with("the other volume is protected."), "{both}");

        lab.on("owner", "volume create wide --data 2 --fragments 3");
        let one = lab.first_line("owner");
        assert!(one.starts_with("Not safe: wide is") && one.ends_with("other 2 volumes are protected."), "{one}");
        assert_found(lab.diagnosis("owner", "volumes"), "problem", "wide is unprotected", "p2pfs invite");
        lab.add("peer02", "owner");
        lab.add("peer03", "owner");
        until("all is safe", || lab.first_line("owner").starts_with("Safe: "));

        lab.on("owner", "config set upload.limit 20K");
        lab.write("mnt/file", 1, 8 * MIB);
        let sending = lab.first_line("owner");
        assert!(sending.starts_with("Not safe yet: v is") && sending.contains("p2pfs sync"), "{sending}");
    });
}

#[test]
fn status_promises_no_repair_when_no_peer_is_left_to_take_a_fragment() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "1h")]);
        lab.mounted(2, None);
        lab.write("mnt/file", 1, MIB);
        lab.on("owner", "sync v");
        lab.restore("owner", "peer01");
        lab.on("heir", "peers remove owner");
        lab.on("heir", "peers remove peer02");
        until("it asks for a peer", || lab.on("heir", "status").contains("add another with `p2pfs invite`"));
    });
}
