//! Sharing a volume: who may do what, and what survives when machines go.

use crate::lab::{Lab, MIB, assert_holds, lab, until};

fn held_bytes(lab: &Lab, peers: &[String]) -> u64 {
    lab.total(peers, "hosted_bytes")
}

#[test]
fn a_volume_is_shared_in_place_and_its_mount_merges_once_it_is_made_again() {
    lab(|lab| {
        let peers = lab.group("owner", 2);
        lab.on("owner", "volume create v --data 1 --fragments 2 >phrase");
        lab.mount("owner", "owner.mnt");
        lab.write("owner.mnt/large", 1, 8 * MIB);
        lab.in_mount("owner", "mkdir dir; ln large dir/link; ln -s large symlink; setfattr -n user.x -v y dir; p2pfs --state ../owner sync v");
        lab.refused("p2pfs --state peer01 volume accept v", "volume share v peer01");
        lab.refused("p2pfs --state owner volume share v nobody", "no peer is called");
        let before = held_bytes(lab, &peers);
        lab.add_writer("laptop");
        assert!(held_bytes(lab, &peers) < before + MIB as u64, "file data was uploaded again");
        lab.assert_same_files("owner", "laptop");
        assert_eq!(lab.json("owner", "volume share v laptop")["needs_remount"], true);
        lab.in_mount("laptop", "echo new >dir/new; p2pfs --state ../laptop sync v");
        lab.refused("p2pfs --state owner sync v --pull --timeout 1s", "before it was shared");
        lab.sh("umount owner.mnt");
        lab.mount("owner", "owner.mnt");
        until("the change arrives by itself", || lab.path("owner.mnt/dir/new").exists());
        lab.meet(&["owner", "laptop"]);
        let members = lab.json("owner", "volume members v");
        assert_eq!(
            (&members[1]["name"], &members[1]["role"], &members[1]["up_to_date"]),
            (&"laptop".into(), &"writer".into(), &true.into())
        );
    });
}

#[test]
fn writers_go_on_without_the_owner_and_a_restore_has_all_their_files() {
    lab(|lab| {
        let writers = ["one", "two", "three"];
        lab.shared(3, Some((2, 3)), &writers);
        lab.add_guest("reader", "--read-only");
        lab.destroy("owner");
        for (seed, writer) in (0..).zip(writers) {
            lab.write(&format!("{writer}.mnt/{writer}"), seed, 2 * MIB);
        }
        lab.meet(&writers);
        until("the reader has all", || lab.in_mount("reader", "ls") == "one\nthree\ntwo");
        // No head has all of the last changes.
        writers.iter().for_each(|writer| lab.switch_off(writer));
        for writer in writers {
            let rest = writers
                .iter()
                .filter(|other| **other != writer)
                .map(|other| format!("{other}.last"))
                .collect::<Vec<_>>();
            lab.cut_off(&[writer.into()]);
            lab.bring_back(writer);
            lab.in_mount(
                writer,
                &format!("echo {writer} >{writer}.last; for unseen in {}; do [ ! -e $unseen ]; done", rest.join(" ")),
            );
            lab.switch_off(writer);
        }
        lab.cut_off(&[]);
        for writer in writers {
            lab.start(writer);
            until("it has synced", || lab.try_sh(&format!("p2pfs --state {writer} sync v")).status.success());
            if writer == "one" { lab.stop(writer) } else { lab.destroy(writer) }
        }
        lab.restore("owner", "peer01");
        for (seed, writer) in (0..).zip(writers) {
            assert_holds(&lab.path(&format!("restored/{writer}")), seed, 2 * MIB);
            assert_eq!(lab.sh(&format!("cat restored/{writer}.last")), writer);
        }
        lab.bring_back("one");
        lab.sh("echo heir >restored/heir; echo back >one.mnt/back");
        lab.meet(&["heir", "one"]);
        assert_eq!(lab.sh("cat one.mnt/heir restored/back"), "heir\nback");
    });
}

#[test]
fn two_writers_see_each_other_s_changes_while_every_other_machine_is_off() {
    lab(|lab| {
        let peers = lab.shared(3, Some((2, 3)), &["one", "two"]);
        lab.switch_off("owner");
        peers.iter().for_each(|peer| lab.stop(peer));
        lab.write("one.mnt/large", 1, 20 * MIB);
        lab.in_mount("one", "echo one >last");
        until("the other has it", || lab.path("two.mnt/last").exists() && lab.in_mount("two", "cat last") == "one");
        lab.in_mount("two", "mv large renamed; echo two >>last");
        until("the first has the answer", || lab.in_mount("one", "cat last") == "one\ntwo");
        assert_eq!(lab.volume("two")["protection"], "at-risk");
        // What it has merged does not depend on the machine that wrote it.
        lab.destroy("one");
        peers.iter().for_each(|peer| lab.start(peer));
        until("it has synced", || lab.try_sh("p2pfs --state two sync v").status.success());
        lab.destroy("two");
        lab.bring_back("owner");
        lab.on("owner", "sync v --pull");
        assert_holds(&lab.path("owner.mnt/renamed"), 1, 20 * MIB);
    });
}

#[test]
fn collection_waits_for_a_writer_that_is_away() {
    lab(|lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let peers = lab.shared(2, Some((1, 2)), &["laptop"]);
        for (name, seed) in [("wanted", 1), ("unwanted", 2)] {
            lab.write(&format!("owner.mnt/{name}"), seed, 6 * MIB);
            lab.on("owner", "sync v");
        }
        lab.meet(&["owner", "laptop"]);
        lab.cut_off(&["laptop".into()]);
        lab.in_mount("laptop", "mv wanted renamed; echo more >>renamed");
        lab.in_mount("owner", "rm wanted unwanted");
        lab.until_seen("owner", &["laptop".into()], false);
        lab.refused("p2pfs --state owner gc v", "until laptop has caught up");
        assert!(lab.volume("owner")["advice"].as_str().unwrap().contains("12.0 MiB stays on the peers until laptop"));
        assert!(held_bytes(lab, &peers) > 24 * MIB as u64);
        lab.cut_off(&[]);
        until("they have met", || lab.try_sh("p2pfs --state laptop sync v --pull").status.success());
        lab.meet(&["owner", "laptop"]);
        lab.on("owner", "gc v");
        assert!(held_bytes(lab, &peers) < 14 * MIB as u64);
        for node in ["owner", "laptop"] {
            lab.on(node, &format!("evict {node}.mnt"));
            lab.in_mount(node, "head -c -5 renamed >../start; tail -c 5 renamed | grep -x more");
            assert_holds(&lab.path("start"), 1, 6 * MIB);
            lab.on(node, "check v --read-data");
        }
        // What a writer has uploaded is collected too.
        lab.write("laptop.mnt/own", 3, 6 * MIB);
        lab.meet(&["laptop", "owner"]);
        lab.in_mount("laptop", "rm own renamed");
        lab.meet(&["laptop", "owner"]);
        lab.on("owner", "gc v");
        assert!(held_bytes(lab, &peers) < MIB as u64);
    });
}

#[test]
fn readers_and_writers_can_do_no_more_than_that() {
    lab(|lab| {
        lab.shared(2, Some((1, 2)), &["writer"]);
        lab.add_guest("reader", "--read-only");
        lab.in_mount("owner", "echo old >file; p2pfs --state ../owner snapshot create v s");
        lab.meet(&["owner", "writer", "reader"]);
        assert_eq!(
            (&lab.volume("reader")["role"], &lab.volume("writer")["role"]),
            (&"reader".into(), &"writer".into())
        );
        lab.refused("touch reader.mnt/file", "Read-only");
        for guest in ["reader", "writer"] {
            assert_eq!(lab.in_mount(guest, "cat file .snapshots/s/file"), "old\nold");
            for command in ["volume phrase v", "volume rebuild v"] {
                lab.refused(&format!("p2pfs --state {guest} {command}"), "never has its recovery phrase");
            }
            for command in [
                "gc v",
                "snapshot delete v s",
                "volume share v peer01",
                "volume unshare v reader",
                "volume move v peer01",
            ] {
                lab.refused(&format!("p2pfs --state {guest} {command}"), "owner");
            }
        }
        assert_eq!(lab.on("writer", "snapshot create v mine"), "mine@writer");
        lab.meet(&["writer", "owner"]);
        lab.on("owner", "snapshot delete v mine@writer");
        lab.meet(&["owner", "writer"]);
        assert!(!lab.path("writer.mnt/.snapshots/mine@writer").exists());
        for guest in ["reader", "writer"] {
            lab.sh(&format!("umount {guest}.mnt"));
            assert_eq!(lab.json(guest, "volume delete v --yes")["on_peers"], false);
        }
        lab.restore("owner", "peer01");
        assert_eq!(lab.sh("cat restored/file restored/.snapshots/s/file"), "old\nold");
    });
}

#[test]
fn a_former_writer_keeps_its_unsent_changes_and_its_synced_ones_are_merged_and_repaired() {
    lab(|lab| {
        let peers = lab.shared(2, Some((1, 2)), &["gone", "stays"]);
        lab.on("owner", "config set offer 0");
        lab.switch_off("owner");
        lab.switch_off("stays");
        lab.write("gone.mnt/synced", 1, 2 * MIB);
        lab.on("gone", "sync v");
        lab.cut_off(&["gone".into()]);
        lab.in_mount("gone", "echo unsent >unsent");
        lab.bring_back("owner");
        assert_eq!(lab.json("owner", "volume unshare v gone")["pending"], serde_json::Value::Null);
        assert_eq!(lab.json("owner", "volume members v").as_array().unwrap().len(), 2);
        lab.bring_back("stays");
        lab.in_mount("stays", "p2pfs --state ../stays sync v --pull; echo later >later");
        lab.meet(&["stays", "owner"]);
        assert_eq!(lab.in_mount("owner", "ls; cat later"), "later\nsynced\nlater");

        lab.cut_off(&[]);
        until("it has heard", || lab.volume("gone")["role"] == "fenced");
        lab.refused("touch gone.mnt/more", "Read-only");
        assert_eq!(
            (lab.in_mount("gone", "ls; cat unsent"), &lab.volume("gone")["protection"]),
            ("synced\nunsent\nunsent".into(), &"at-risk".into())
        );

        lab.add("spare", "owner");
        lab.destroy(&peers[0]);
        lab.on("owner", &format!("peers remove {}", peers[0]));
        until("its pack is repaired", || lab.holders("owner", "owner.mnt/synced").contains(&"spare".into()));
        lab.stop(&peers[1]);
        assert_holds(&lab.path("stays.mnt/synced"), 1, 2 * MIB);
        lab.start(&peers[1]);

        lab.on("owner", "volume share v gone");
        lab.sh("umount gone.mnt; p2pfs --state gone volume accept v");
        lab.mount("gone", "gone.mnt");
        lab.meet(&["gone", "owner"]);
        assert_eq!(lab.sh("cat owner.mnt/unsent gone.mnt/later"), "unsent\nlater");
    });
}

#[test]
fn a_moved_volume_leaves_no_fork_and_its_former_owner_writes_on() {
    lab(|lab| {
        lab.shared(2, Some((1, 2)), &["next"]);
        lab.in_mount("next", "echo next >next");
        lab.sh("umount next.mnt; p2pfs --state owner volume move v next");
        assert!(lab.on("owner", "status").contains("it moves to next once"));
        lab.in_mount("owner", "echo synced >synced; p2pfs --state ../owner sync v");
        lab.cut_off(&["owner".into()]);
        lab.in_mount("owner", "echo unsent >unsent");
        assert_eq!(lab.json("next", "volume accept v")["role"], "owner");
        lab.cut_off(&[]);
        lab.mount("next", "next.mnt");
        until("it has heard", || lab.volume("owner")["role"] == "writer");
        lab.in_mount("owner", "echo after >after");
        until("they have met", || lab.try_sh("p2pfs --state owner sync v --pull").status.success());
        lab.meet(&["owner", "next"]);
        assert_eq!(lab.tree("next"), "after=after next=next synced=synced unsent=unsent");
        lab.assert_same_files("owner", "next");
        assert_eq!(lab.on("next", "volume phrase v"), lab.sh("cat phrase"));
        assert_eq!(lab.sh("ls next.mnt/.snapshots | grep -v ^auto- || true"), "");
        until("the new owner collects", || lab.try_sh("p2pfs --state next gc v").status.success());
        lab.refused("p2pfs --state owner gc v", "do it on next");
    });
}

/// The owner and one writer, which are the whole group.
fn two_machines(lab: &Lab) {
    lab.group("owner", 1);
    lab.on("owner", "volume create v >phrase");
    lab.on("owner", "volume share v peer01");
    lab.on("peer01", "volume accept v");
    for (seed, machine) in (0..).zip(["owner", "peer01"]) {
        lab.mount(machine, &format!("{machine}.mnt"));
        lab.write(&format!("{machine}.mnt/{machine}"), seed, 2 * MIB);
    }
    lab.meet(&["owner", "peer01"]);
}

#[test]
fn in_a_group_of_two_the_writer_can_evict_and_be_lost_after_the_owner_has_repacked() {
    lab(|lab| {
        two_machines(lab);
        assert_eq!(lab.json("peer01", "evict peer01.mnt")["unsafe_bytes"], 0);
        lab.write("peer01.mnt/brief", 2, MIB);
        lab.write("peer01.mnt/lasting", 3, MIB);
        lab.meet(&["owner", "peer01"]);
        lab.sh("rm owner.mnt/brief");
        for _ in 0..3 {
            lab.on("owner", "gc v");
            lab.meet(&["owner", "peer01"]);
        }
        lab.on("owner", "evict owner.mnt");
        lab.destroy("peer01");
        for (name, seed, len) in [("owner", 0, 2 * MIB), ("peer01", 1, 2 * MIB), ("lasting", 3, MIB)] {
            assert_holds(&lab.path(&format!("owner.mnt/{name}")), seed, len);
        }
    });
}

#[test]
fn in_a_group_of_two_the_machine_without_room_for_a_second_copy_says_so() {
    lab(|lab| {
        two_machines(lab);
        lab.on("owner", "config set offer 8M");
        lab.write("owner.mnt/large", 2, 12 * MIB);
        lab.on("owner", "sync v");
        assert_eq!(lab.volume("owner")["protection"], "degraded");
        assert!(lab.on("owner", "status").contains("raise `offer` on this machine"));
        lab.on("owner", "config set offer 1G");
        until("it has made the copy", || lab.volume("owner")["protection"] == "protected");
    });
}

#[test]
fn a_writer_that_outlives_the_owner_in_a_group_of_two_gives_all_to_a_new_member() {
    lab(|lab| {
        two_machines(lab);
        lab.destroy("owner");
        lab.on("peer01", "peers remove owner");
        lab.refused("p2pfs --state peer01 sync v --timeout 1s", "not yet safe");
        lab.init("new");
        lab.start("new");
        lab.on("new", &format!("join {}", lab.on("peer01", "invite")));
        lab.on("peer01", "sync v --timeout 60s");
        assert!(lab.sh("p2pfs --state peer01 status || true").contains("is no longer a member"));
        lab.destroy("peer01");
        lab.on("new", "peers remove peer01");
        lab.on("new", "volume restore v --accept-older <phrase");
        lab.mount("new", "new.mnt");
        assert_holds(&lab.path("new.mnt/owner"), 0, 2 * MIB);
        assert_holds(&lab.path("new.mnt/peer01"), 1, 2 * MIB);
    });
}

#[test]
fn a_former_writer_s_unsent_changes_outlast_becoming_a_reader_or_the_owner() {
    lab(|lab| {
        lab.shared(2, Some((1, 2)), &["laptop"]);
        lab.meet(&["owner", "laptop"]);
        lab.cut_off(&["laptop".into()]);
        lab.in_mount("laptop", "echo unsent >unsent");
        lab.on("owner", "volume unshare v laptop");
        lab.cut_off(&[]);
        until("it has heard", || lab.volume("laptop")["role"] == "fenced");
        lab.sh("umount laptop.mnt");
        lab.until_seen("owner", &["laptop".into()], true);
        lab.on("owner", "volume share v laptop --read-only");
        lab.refused("p2pfs --state laptop volume accept v", "only on this machine");
        lab.on("owner", "volume move v laptop");
        // The laptop avoids the holders for a while, since its uploads to them have timed out.
        until("it has accepted", || lab.try_sh("p2pfs --state laptop volume accept v").status.success());
        assert_eq!(lab.volume("laptop")["role"], "owner");
        lab.mount("laptop", "laptop.mnt");
        lab.meet(&["laptop", "owner"]);
        assert_eq!([lab.tree("laptop"), lab.tree("owner")], ["unsent=unsent"; 2]);
    });
}

#[test]
fn a_volume_whose_name_is_taken_is_accepted_under_another() {
    lab(|lab| {
        lab.shared(2, None, &[]);
        lab.on("peer01", "volume create v");
        lab.on("owner", "volume share v peer01 --read-only");
        lab.refused("p2pfs --state peer01 volume accept v", "--as NAME");
        assert_eq!(lab.json("peer01", "volume accept v --as theirs")["role"], "reader");
        lab.on("owner", "volume share v peer01");
        let again = lab.json("peer01", "volume accept theirs");
        assert_eq!((&again["name"], &again["role"]), (&"theirs".into(), &"writer".into()));
    });
}

#[test]
fn a_working_directory_follows_a_rename_on_another_machine() {
    lab(|lab| {
        lab.shared(2, None, &["laptop"]);
        lab.in_mount("owner", "mkdir -p old/sub");
        lab.meet(&["owner", "laptop"]);
        let p2pfs = |node: &str, flags: &str| format!("p2pfs --state \"$top/{node}\" sync v {flags}");
        lab.sh(&format!(
            "top=$PWD; cd laptop.mnt/old/sub; mv \"$top/owner.mnt/old\" \"$top/owner.mnt/new\"; {}; {}
            timeout 20 sh -c 'until env pwd -P | grep -q /new/sub; do sleep 0.1; done'",
            p2pfs("owner", ""),
            p2pfs("laptop", "--pull")
        ));
    });
}
