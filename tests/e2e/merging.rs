//! What two writers see after they have changed the same things apart.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::lab::{Lab, lab, scale, text, until};

const BOTH: &[&str] = &["owner", "laptop"];

/// A shared volume whose writer `laptop` has a clock that is years wrong.
fn with_a_wrong_clock(lab: &Lab) {
    lab.shared(2, Some((1, 2)), &["laptop"]);
    lab.switch_off("laptop");
    let (mut node, library) = (Command::new(lab.path("bin/p2pfs")), lab.sh("faketime now printenv LD_PRELOAD"));
    node.envs([("LD_PRELOAD", library.trim()), ("FAKETIME", "-6y"), ("DONT_FAKE_MONOTONIC", "1")]);
    lab.spawn("laptop", node.arg("node").arg("--state").arg(lab.path("laptop")).gid(lab.group_id("laptop")));
    until("the node answers", || lab.try_sh("p2pfs --state laptop status").status.success());
    lab.mount("laptop", "laptop.mnt");
}

/// Runs a script on each machine while they cannot reach each other, and lets them meet.
fn apart(lab: &Lab, on_owner: &str, on_laptop: &str) {
    lab.meet(BOTH);
    // Both kernels cache all that there is, and the names that are missing too.
    BOTH.iter().for_each(|node| {
        _ = lab.in_mount(
            node,
            "find . -type f -exec cat {} + >/dev/null; ls -lR; stat {equal,created,renamed}/new || true",
        )
    });
    lab.cut_off(&["laptop".into()]);
    lab.in_mount("owner", on_owner);
    lab.in_mount("laptop", on_laptop);
    lab.cut_off(&[]);
    until("they reach each other", || lab.try_sh("p2pfs --state laptop sync v --pull").status.success());
    lab.meet(BOTH);
    lab.assert_same_files("owner", "laptop");
}

#[test]
fn each_kind_of_clash_gives_the_same_result_on_both_machines() {
    lab(|lab| {
        with_a_wrong_clock(lab);
        lab.in_mount(
            "owner",
            "mkdir -p changed equal created saved kept/deep renamed twice cycle/{a,b} joined kinds deleted rescue/old/dir/deep
             for it in {changed,equal,saved,kept/deep,renamed,twice,deleted,rescue/old/dir/deep}/f.txt; do echo old >$it; done",
        );
        let both = |who| {
            format!(
                "echo {who} >changed/f.txt; echo same >equal/f.txt; echo same >equal/new; echo {who} >created/new
                 echo {who} >saved/tmp; mv saved/tmp saved/f.txt; mv twice/f.txt twice/{who}
                 mkdir joined/new; echo {who} >joined/new/{who}"
            )
        };
        apart(
            lab,
            &(both("owner")
                + "; rm -r kept rescue/old deleted/f.txt; mv renamed/f.txt renamed/new; mv cycle/a cycle/b; mkdir kinds/new"),
            &(both("laptop")
                + "; echo laptop | tee kept/deep/f.txt renamed/f.txt kinds/new; mv cycle/b cycle/a; mv rescue/old/dir rescue"),
        );
        let tree = lab.tree("owner");
        assert_eq!(lab.tree("laptop"), tree);
        let under = |dir: &str| {
            let paths = tree.split(' ').filter_map(|path| path.strip_prefix(dir)?.strip_prefix('/'));
            paths.filter(|path| !path.is_empty()).collect::<Vec<_>>().join(" ")
        };
        let either = |dir, template: &str| {
            let outcome = |kept, aside| template.replace("KEPT", kept).replace("ASIDE", aside);
            assert!([outcome("owner", "laptop"), outcome("laptop", "owner")].contains(&under(dir)), "{dir}: {tree}");
        };
        either("changed", "f.conflict-ASIDE.txt=ASIDE f.txt=KEPT");
        either("saved", "f.conflict-ASIDE.txt=ASIDE f.txt=KEPT");
        either("created", "new=KEPT new.conflict-ASIDE=ASIDE");
        either("twice", "KEPT=old");
        assert_eq!(under("equal"), "f.txt=same new=same");
        assert_eq!(under("kept"), "deep/ deep/f.txt=laptop");
        assert_eq!(under("renamed"), "new=laptop");
        assert!(["a/ a/b/", "b/ b/a/"].contains(&under("cycle").as_str()), "{tree}");
        assert_eq!(under("joined"), "new/ new/laptop=laptop new/owner=owner");
        assert_eq!(under("kinds"), "new/ new.conflict-laptop=laptop");
        assert_eq!(under("deleted"), "");
        assert_eq!(under("rescue"), "dir/ dir/deep/ dir/deep/f.txt=old");

        let conflicts = lab.json("laptop", "conflicts v");
        assert_eq!((&conflicts, &lab.volume("owner")["conflicts"]), (&lab.json("owner", "conflicts v"), &4.into()));
        let file = conflicts.as_array().unwrap().iter().find(|it| it["path"] == "/kinds/new").unwrap();
        assert_eq!(
            (&file["writer"], lab.in_mount("owner", &format!("cat .{}", file["copy"]))),
            (&"laptop".into(), "laptop".into())
        );
        let sides = "cat .snapshots/conflict-*/twice/* .snapshots/conflict-*/changed/f.txt | sort -u | paste -sd ' '";
        assert_eq!(lab.in_mount("owner", sides), "laptop old owner");

        // Copies do not breed, deleted ones stay away, and the later of two edits wins whatever the clocks say.
        apart(lab, "rm saved/*conflict*; echo again >changed/*conflict*", "echo more >changed/*conflict*");
        assert_eq!(
            lab.in_mount(
                "owner",
                "ls saved; cat changed/*conflict* | sort; ! ls changed/*conflict*conflict* 2>/dev/null"
            ),
            "f.txt\nagain\nmore"
        );
        apart(lab, "echo first >equal/f.txt", "rm -r changed created kinds");
        apart(lab, "", "echo second >equal/f.txt");
        assert_eq!(lab.in_mount("owner", "ls equal; cat equal/f.txt"), "f.txt\nnew\nsecond");
        assert_eq!(lab.json("owner", "conflicts v"), serde_json::json!([]));
        BOTH.iter().for_each(|node| _ = lab.on(node, "check v"));
    });
}

#[test]
fn a_program_goes_on_working_in_a_directory_that_a_merge_joins_with_another() {
    lab(|lab| {
        lab.shared(2, Some((1, 2)), &["laptop"]);
        lab.meet(BOTH);
        lab.cut_off(&["laptop".into()]);
        // Either machine's inode may be the one that goes, so both have such a program.
        for node in BOTH {
            lab.in_mount(node, &format!("mkdir -p new/deep; echo {node} >new/deep/{node}"));
            let script = format!(
                "top=$PWD; cd {node}.mnt/new/deep; before=$(stat -c %i . ..); [ \"$(ls)\" = {node} ]; touch $top/{node}.in
                 until [ -e $top/go ]; do sleep 0.1; done
                 cat owner laptop >tmp-{node}; mv tmp-{node} ../by-{node}; rm {node}
                 [ \"$before\" = \"$(stat -c %i . ..)\" ] && env pwd -P >$top/{node}.pwd; touch $top/{node}.out"
            );
            lab.spawn_sh(&format!("shell-{node}"), &script);
            until("the shell is in the directory", || lab.path(&format!("{node}.in")).exists());
        }
        lab.cut_off(&[]);
        until("they reach each other", || lab.try_sh("p2pfs --state laptop sync v --pull").status.success());
        lab.meet(BOTH);
        BOTH.iter().for_each(|node| _ = lab.on(node, &format!("pin {node}.mnt/new")));
        BOTH.iter().for_each(|node| _ = lab.on(node, "restart"));
        lab.cut_off(&["laptop".into()]);
        lab.sh("touch go");
        for node in BOTH {
            until("the shell has finished", || lab.path(&format!("{node}.out")).exists());
            assert!(lab.sh(&format!("cat {node}.pwd")).ends_with(&format!("{node}.mnt/new/deep")));
        }
        lab.cut_off(&[]);
        until("they reach each other", || lab.try_sh("p2pfs --state laptop sync v --pull").status.success());
        lab.meet(BOTH);
        for node in BOTH {
            assert_eq!(lab.in_mount(node, "ls new/deep; cat new/by-*"), "owner\nlaptop\nowner\nlaptop");
        }
    });
}

#[test]
fn a_repository_and_a_database_that_both_have_changed_stay_whole() {
    lab(|lab| {
        with_a_wrong_clock(lab);
        let commit = |name| {
            format!("echo {name} >{name}; git add {name}; git -c user.name=a -c user.email=a@b commit -qm {name}")
        };
        lab.in_mount(
            "owner",
            &format!("git init -q .; {}; sqlite3 db 'pragma journal_mode=wal; create table t(x)'", commit("first")),
        );
        // The rows stay in the write-ahead log, as they do after a crash.
        let work = |name| {
            format!("{}; sqlite3 db '.dbconfig no_ckpt_on_close on' \"insert into t values('{name}')\"", commit(name))
        };
        apart(lab, &work("owner"), &work("laptop"));
        for node in BOTH {
            lab.sh(&format!("rm -rf copy; cp -a {node}.mnt copy"));
            let logs = "for it in copy/.git*; do git --git-dir $it fsck --strict; git --git-dir $it log --format=%s | paste -sd ' '; done";
            assert_eq!(lab.sh(&format!("{logs} | sort")), "laptop first\nowner first");
            let rows = "for it in copy/db*-wal; do sqlite3 ${it%-wal} 'pragma integrity_check; select * from t' | paste -sd ' '; done";
            assert_eq!(lab.sh(&format!("{rows} | sort")), "ok laptop\nok owner");
        }
    });
}

#[test]
fn a_bare_repository_keeps_the_commits_that_both_have_pushed() {
    lab(|lab| {
        lab.shared(2, Some((1, 2)), &["laptop"]);
        lab.in_mount("owner", "git init -q --bare p.git");
        let push = |name| {
            format!(
                "git init -q ../{name}.work; git -C ../{name}.work -c user.name=a -c user.email=a@b commit -q --allow-empty -m {name}
                 git -C ../{name}.work push -q $PWD/p.git HEAD:refs/heads/work"
            )
        };
        apart(lab, &(push("owner") + "; git -C p.git gc -q"), &push("laptop"));
        let logs =
            "for it in p*.git; do git -C $it fsck --strict 2>/dev/null; git -C $it log --format=%s work; done | sort";
        BOTH.iter().for_each(|node| assert_eq!(lab.in_mount(node, logs), "laptop\nowner"));
    });
}

#[test]
fn a_file_that_is_open_for_writing_is_not_changed_under_its_program() {
    lab(|lab| {
        lab.shared(2, Some((1, 2)), &["laptop"]);
        lab.in_mount("owner", "echo old >file; echo old >idle");
        lab.meet(BOTH);
        lab.spawn_sh("watcher", "exec p2pfs --state laptop changes v >changes");
        let open = |name| File::options().append(true).open(lab.path(name)).unwrap();
        let (mut file, idle) = (open("laptop.mnt/file"), open("laptop.mnt/idle"));
        lab.in_mount("owner", "echo owner | tee file idle; p2pfs --state ../owner sync v");
        until("the laptop has heard", || lab.volume("laptop")["advice"].as_str().unwrap().contains("open for writing"));
        lab.refused("p2pfs --state laptop sync v --pull --timeout 1s", "open for writing");
        lab.on("laptop", "restart");
        file.write_all(b"laptop\n").unwrap();
        lab.refused("p2pfs --state laptop sync v --pull --timeout 1s", "open for writing");
        assert_eq!(lab.in_mount("laptop", "cat file idle"), "old\nlaptop\nold");
        drop((file, idle));
        lab.meet(BOTH);
        assert_eq!(lab.in_mount("laptop", "cat idle; cat file* | sort"), "owner\nlaptop\nold\nowner");
        until("the paths are printed", || lab.sh("cat changes").contains("modified  /"));
        lab.in_mount("owner", "mv idle moved");
        until("a rename is printed", || lab.sh("cat changes").ends_with("removed   /idle\nadded     /moved"));
    });
}

#[test]
fn many_writers_at_once_settle_and_then_send_nothing() {
    lab(|lab| {
        let names: Vec<String> =
            (1..scale("P2PFS_TEST_WRITERS", 6)).map(|number| format!("writer{number:02}")).collect();
        let mut writers: Vec<&str> = names.iter().map(String::as_str).collect();
        lab.configure(&[("heartbeat", "2s"), ("repair.interval", "10s")]);
        lab.shared(3, Some((2, 3)), &writers);
        writers.push("owner");
        lab.on("owner", "snapshot schedule v none");
        std::thread::scope(|scope| {
            for writer in &writers {
                let script = format!("mkdir -p all; echo {writer} >all/clash
                    for n in 1 2 3; do head -c 50K /dev/urandom >all/{writer}-$n; p2pfs --state ../{writer} sync v; done");
                scope.spawn(move || lab.in_mount(writer, &script));
            }
        });
        let look = |writer: &&str| lab.try_sh(&format!("cd {writer}.mnt; md5sum all/*")).stdout;
        until("all have one tree, by themselves", || {
            let first = look(&writers[0]);
            text(&first).lines().count() == writers.len() * 4 && writers.iter().all(|writer| look(writer) == first)
        });
        assert_eq!(lab.in_mount("owner", "cat all/clash* | sort -u | wc -l"), writers.len().to_string());

        // A head would show in its time, and a pack in the bytes.
        let sent = || {
            writers
                .iter()
                .map(|it| (lab.counter(it, "sent_bytes"), lab.volume(it)["head_time"].clone()))
                .collect::<Vec<_>>()
        };
        let mut last = (sent(), Instant::now());
        until("nothing has been sent for longer than a round of repair", || {
            let now = sent();
            if now != last.0 {
                last = (now, Instant::now());
            }
            last.1.elapsed() > Duration::from_secs(15)
        });
    });
}
