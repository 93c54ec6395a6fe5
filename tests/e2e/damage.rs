//! The owner's own disk decays or fails. What the peers have comes back without a command, and the rest is reported.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::lab::{Lab, MIB, assert_holds, lab, noise, until};

#[derive(Clone, Copy, Debug)]
enum Damage {
    /// At this many hundredths of the file's length.
    Flip(usize),
    Halve,
    Empty,
}

impl Damage {
    fn inflict(self, path: &Path) {
        let mut bytes = fs::read(path).unwrap();
        let len = bytes.len();
        match self {
            Self::Flip(place) => bytes[(len - 1) * place / 100] ^= 4,
            Self::Halve => bytes.truncate(len / 2),
            Self::Empty => bytes.clear(),
        }
        fs::write(path, bytes).unwrap();
    }
}

/// The largest file of each kind in the owner's state directory. A kind is a path without its numbers and ids.
fn files_by_kind(lab: &Lab) -> BTreeMap<String, PathBuf> {
    // A running node replaces its files as they are listed, and nothing reads a replacement before it has its name.
    let listed = lab.sh(
        "find owner -ignore_readdir_race -type f -size +0 ! -path '*/damaged-*' ! -name '*.partial' ! -name '*.dbtmp' \
           -printf '%s %p\\n' | sort -n",
    );
    let kind = |path: &str| {
        let is_number = |word: &str| word.len() >= 6 && word.chars().all(|letter| letter.is_ascii_hexdigit());
        let numbers = path.split(['/', '.', '-']).filter(|word| is_number(word));
        numbers.fold(path.to_owned(), |kind, number| kind.replacen(number, "*", 1))
    };
    listed.lines().map(|line| line.split_once(' ').unwrap().1).map(|path| (kind(path), lab.path(path))).collect()
}

fn write_durably(lab: &Lab, name: &str, seed: u64, len: usize) {
    let mut file = File::create(lab.path(name)).unwrap();
    file.write_all(&noise(seed, len)).and_then(|()| file.sync_all()).unwrap();
}

/// The files that have been written, by seed.
#[derive(Default)]
struct Written(Vec<usize>);

impl Written {
    fn add(&mut self, lab: &Lab, count: usize, len: usize) {
        for _ in 0..count {
            write_durably(lab, &format!("mnt/{}", self.0.len()), self.0.len() as u64, len);
            self.0.push(len);
        }
    }

    #[track_caller]
    fn assert_in(&self, lab: &Lab, dir: &str) {
        for (seed, &len) in self.0.iter().enumerate() {
            assert_holds(&lab.path(&format!("{dir}/{seed}")), seed as u64, len);
        }
    }
}

fn restart(lab: &Lab, meanwhile: impl FnOnce()) {
    lab.sh("umount mnt");
    lab.stop("owner");
    meanwhile();
    lab.start("owner");
    lab.mount("owner", "mnt");
}

/// Damages each kind of file in turn, in one volume that goes on being written.
fn sweep(damages: &[Damage]) {
    lab(|lab| {
        let (peers, mut written) = (lab.mounted(3, Some((2, 3))), Written::default());
        // These leave tables, blob files, a segment, a journal, a pin and a snapshot.
        let fill = |written: &mut Written| {
            written.add(lab, 40, 20_000);
            written.add(lab, 1, 10 * MIB);
            restart(lab, || ());
        };
        fill(&mut written);
        lab.sh("p2pfs --state owner snapshot create v kept; p2pfs --state owner pin mnt/0");
        written.add(lab, 130, 100);
        lab.on("owner", "sync v");
        let kinds: Vec<String> = files_by_kind(lab).into_keys().collect();
        for ending in
            ["db/*.log", "db/*.sst", "db/*.blob", "db/MANIFEST-*", "journal", "segments/*", "/key", "config.toml"]
        {
            assert!(kinds.iter().any(|kind| kind.ends_with(ending)), "no {ending} among {kinds:?}");
        }
        for (kind, &damage) in kinds.iter().flat_map(|kind| damages.iter().map(move |damage| (kind, damage))) {
            let kill_with_such_a_file = |_| {
                if !files_by_kind(lab).contains_key(kind) {
                    fill(&mut written);
                    written.add(lab, 130, 100);
                    lab.on("owner", "sync v");
                    // Only a background job writes some of them.
                    until(&format!("{kind} is written again"), || files_by_kind(lab).contains_key(kind));
                }
                written.add(lab, 2, 5000);
                lab.sh("p2pfs --state owner sync v; umount mnt");
                // A clean stop would empty the logs and the journal.
                lab.kill("owner");
                let path = files_by_kind(lab).remove(kind);
                // The database may have emptied or compacted the last one just before the kill.
                if path.is_none() {
                    lab.start("owner");
                    lab.mount("owner", "mnt");
                }
                path
            };
            let path = (0..3).find_map(kill_with_such_a_file).unwrap_or_else(|| panic!("there is no {kind}"));
            let intact = fs::read(&path).unwrap();
            println!("{damage:?} in {kind}");
            damage.inflict(&path);
            if ["owner/node.key", "owner/members"].contains(&kind.as_str()) {
                lab.refused("timeout 60 p2pfs --state owner node", path.file_name().unwrap().to_str().unwrap());
                fs::write(&path, &intact).unwrap();
            }
            lab.start("owner");
            lab.mount("owner", "mnt");
            until("all is readable", || lab.try_sh("cat mnt/* >/dev/null").status.success());
            written.assert_in(lab, "mnt");
            assert_holds(&lab.path("mnt/.snapshots/kept/40"), 40, 10 * MIB);
            if kind.ends_with("/key") && lab.on("owner", "status").contains("is damaged and can be deleted") {
                // A key that seems newer is never written over either, so the damage of later rounds would add to it.
                fs::remove_file(&path).unwrap();
                until("the key is written again", || path.exists());
            }
            if kind == "owner/config.toml" {
                // The user's own file is never written over, so the later rounds would all run on the fallback.
                fs::write(&path, &intact).unwrap();
            }
        }
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner check v --read-data; umount mnt");
        lab.restore("owner", &peers[0]);
        written.assert_in(lab, "restored");
    });
}

#[test]
fn a_flipped_bit_at_the_start_or_the_end_of_any_file_loses_nothing_that_was_synced() {
    sweep(&[Damage::Flip(0), Damage::Flip(100)]);
}

#[test]
fn a_flipped_bit_inside_any_file_loses_nothing_that_was_synced() {
    sweep(&[Damage::Flip(10), Damage::Flip(50)]);
}

#[test]
fn halving_or_emptying_any_file_loses_nothing_that_was_synced() {
    sweep(&[Damage::Halve, Damage::Empty]);
}

fn damage_largest(lab: &Lab, ending: &str) {
    let files = files_by_kind(lab);
    let (_, path) = files.iter().find(|(kind, _)| kind.contains("/volumes/") && kind.ends_with(ending)).unwrap();
    Damage::Flip(50).inflict(path);
}

#[test]
fn a_database_that_is_behind_its_head_catches_up_and_later_writes_reach_a_restore() {
    lab(|lab| {
        let (peers, mut written) = (lab.mounted(3, Some((2, 3))), Written::default());
        written.add(lab, 20, 3000);
        lab.on("owner", "sync v");
        restart(lab, || damage_largest(lab, "db/*.log"));
        written.assert_in(lab, "mnt");
        assert!(lab.on("owner", "status").contains("was healed from the peers"));
        for _ in 0..3 {
            written.add(lab, 1, 3000);
            lab.on("owner", "sync v");
        }
        lab.sh("p2pfs --state owner check v --read-data; umount mnt");
        lab.restore("owner", &peers[0]);
        written.assert_in(lab, "restored");
    });
}

/// Leaves a volume whose rows are in a table, and returns its peers.
fn volume_in_a_table(lab: &Lab, written: &mut Written) -> Vec<String> {
    let peers = lab.mounted(3, Some((2, 3)));
    written.add(lab, 400, 100);
    lab.on("owner", "sync v");
    restart(lab, || ());
    lab.on("owner", "sync v");
    peers
}

#[test]
fn a_damaged_table_is_named_while_the_peers_are_off_and_mended_with_the_unsent_changes_when_they_return() {
    lab(|lab| {
        let mut written = Written::default();
        let peers = volume_in_a_table(lab, &mut written);
        peers.iter().for_each(|peer| lab.stop(peer));
        written.add(lab, 5, 300_000);
        lab.sh("umount mnt");
        lab.stop("owner");
        damage_largest(lab, "db/*.sst");
        lab.start("owner");
        let status = lab.try_sh("p2pfs --state owner status --check");
        assert!(status.status.code() == Some(1) && crate::lab::text(&status.stdout).contains("damaged"), "{status:?}");
        let doctor = lab.try_sh("p2pfs --state owner doctor");
        assert!(doctor.status.code() == Some(1) && crate::lab::text(&doctor.stdout).contains("damaged"), "{doctor:?}");
        let check = lab.try_sh("p2pfs --state owner check v");
        assert!(check.status.code() == Some(1) && crate::lab::text(&check.stderr).contains("damaged"), "{check:?}");

        peers.iter().for_each(|peer| lab.start(peer));
        until("it is healed", || lab.on("owner", "status").contains("was healed from the peers"));
        lab.mount("owner", "mnt");
        written.assert_in(lab, "mnt");
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner status --check; umount mnt");
        lab.restore("owner", &peers[0]);
        written.assert_in(lab, "restored");
    });
}

#[test]
fn a_table_that_decays_under_a_mount_is_found_by_the_scrub_and_open_files_carry_on() {
    lab(|lab| {
        lab.configure(&[("repair.interval", "200ms")]);
        let mut written = Written::default();
        let peers = volume_in_a_table(lab, &mut written);
        let mut open = File::create(lab.path("mnt/open")).unwrap();
        open.write_all(b"before ").unwrap();
        damage_largest(lab, "db/*.sst");
        until("it is healed", || lab.on("owner", "status").contains("was healed from the peers"));
        open.write_all(b"after").and_then(|()| open.sync_all()).unwrap();
        drop(open);
        written.add(lab, 3, 1000);
        written.assert_in(lab, "mnt");
        lab.sh("p2pfs --state owner sync v; umount mnt");
        lab.restore("owner", &peers[0]);
        written.assert_in(lab, "restored");
        assert_eq!(lab.sh("cat restored/open"), "before after");
    });
}

#[test]
fn a_follower_heals_too_and_a_replaced_owner_takes_nothing_back_by_healing() {
    lab(|lab| {
        let mut written = Written::default();
        let peers = volume_in_a_table(lab, &mut written);
        lab.on(&peers[1], "volume follow v <phrase");
        lab.sh("umount mnt");
        ["owner", &peers[1]].into_iter().for_each(|node| lab.stop(node));
        lab.sh(&format!("truncate -s 0 {{owner,{}}}/volumes/*/db/MANIFEST*", peers[1]));
        lab.start(&peers[1]);
        lab.mount(&peers[1], "followed");
        written.assert_in(lab, "followed");

        lab.add("heir", &peers[0]);
        lab.on("heir", "volume restore v <phrase");
        lab.mount("heir", "mnt");
        lab.start("owner");
        until("it knows of the heir", || lab.on("owner", "status").contains("heir has restored it"));
        written.add(lab, 1, 1000);
        lab.on("heir", "sync v");
        assert_eq!(lab.volume("heir")["role"], "owner");
    });
}

#[test]
fn a_database_that_is_deleted_under_a_mount_is_healed() {
    lab(|lab| {
        let (_, mut written) = (lab.mounted(3, Some((2, 3))), Written::default());
        written.add(lab, 5, 3000);
        lab.sh("p2pfs --state owner sync v; rm -r owner/volumes/*/db");
        until("it is healed", || lab.on("owner", "status").contains("was healed from the peers"));
        written.add(lab, 1, 3000);
        lab.on("owner", "sync v");
        restart(lab, || ());
        written.assert_in(lab, "mnt");
    });
}

#[test]
fn a_damaged_journal_is_reported_and_kept_aside() {
    lab(|lab| {
        let (_, mut written) = (lab.mounted(3, Some((2, 3))), Written::default());
        written.add(lab, 130, 100);
        lab.sh("p2pfs --state owner sync v; umount mnt");
        lab.kill("owner");
        // This is within the key that its entries are sealed with.
        let journal = PathBuf::from(lab.sh("ls $PWD/owner/volumes/*/db/journal"));
        let mut bytes = fs::read(&journal).unwrap();
        bytes[4] ^= 1;
        fs::write(&journal, &bytes).unwrap();
        lab.start("owner");
        assert!(lab.on("owner", "status").contains("journal was damaged"));
        assert!(fs::read(journal.with_extension("damaged")).unwrap() == bytes);
        lab.mount("owner", "mnt");
        written.assert_in(lab, "mnt");
    });
}

#[test]
fn writes_that_a_failed_background_sync_lost_fail_their_fsync_and_the_kernel_forgets_them() {
    lab(|lab| {
        // The filesystem takes writes into memory, and its device fails them once the tmpfs under it is full.
        lab.sh("mkdir under owner; mount -t tmpfs -o size=200m under under; truncate -s 4G under/disk
                mkfs.ext4 -q -O ^has_journal -E lazy_itable_init=0,nodiscard -N 2048 under/disk
                mount -o loop,errors=continue under/disk owner; rmdir owner/lost+found");
        let (peers, mut written) = (lab.mounted(3, Some((2, 3))), Written::default());
        written.add(lab, 5, 3000);
        lab.on("owner", "sync v");
        peers.iter().for_each(|peer| lab.stop(peer));
        lab.sh("sync -f owner; cat /dev/zero >under/filler 2>/dev/null || true");
        lab.write("mnt/lost", 99, 200_000);
        let file = File::open(lab.path("mnt/lost")).unwrap();
        // The kernel reports the failure once, to the periodic sync or to a commit, whichever comes first.
        let is_failed_sync = |line: &str| {
            line.contains("cannot put the latest changes on disk")
                || ["cannot write to", "/volumes/", "While fdatasync"].iter().all(|part| line.contains(part))
        };
        until("the sync fails", || lab.log("owner").lines().any(is_failed_sync));
        // What the device refused now exists nowhere.
        lab.sh("for log in owner/volumes/*/db/*.log; do dd if=$log iflag=nocache count=0 status=none; done
                rm under/filler");
        peers.iter().for_each(|peer| lab.start(peer));
        until("the volume takes writes", || lab.try_sh("date >mnt/later && sync mnt/later").status.success());

        // The write is either still there or reported as lost, and never acknowledged and gone.
        let acknowledged = file.sync_all().is_ok();
        drop(file);
        until("the volume is in sync", || lab.try_sh("p2pfs --state owner sync v").status.success());
        let shown = fs::read(lab.path("mnt/lost")).ok();
        restart(lab, || ());
        let stored = fs::read(lab.path("mnt/lost")).ok();
        assert!(shown == stored, "the kernel showed what the disk had lost");
        assert!(!acknowledged || stored == Some(noise(99, 200_000)), "fsync passed for a write that is gone");
        println!("acknowledged: {acknowledged}, stored: {:?}", stored.map(|bytes| bytes.len()));
        written.assert_in(lab, "mnt");
    });
}

#[test]
fn a_running_node_writes_its_keys_again_when_every_copy_is_lost() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("echo kept >mnt/file; p2pfs --state owner sync v");
        let files = "owner/node.key owner/members $(echo owner/volumes/*)/key{,.mirror}";
        let sum = lab.sh(&format!("cat {files} | cksum"));
        lab.sh("rm owner/node.key owner/volumes/*/{key,published}*; truncate -s 20 owner/members");
        until("they are back", || {
            lab.sh(&format!("(cat {files} owner/volumes/*/published >/dev/null && cat {files} || true) | cksum")) == sum
        });
        restart(lab, || ());
        assert_eq!(lab.sh("cat mnt/file"), "kept");
    });
}

#[test]
fn a_volume_whose_directory_has_vanished_is_reported_until_it_is_restored_or_forgotten() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("echo kept >mnt/file; p2pfs --state owner sync v; umount mnt");
        for remedy in ["volume restore v <phrase", "volume delete v --yes"] {
            lab.stop("owner");
            lab.sh("rm -r owner/volumes");
            lab.start("owner");
            assert_eq!(lab.try_sh("p2pfs --state owner status --check").status.code(), Some(1));
            assert!(lab.on("owner", "status").contains("`p2pfs volume restore v`"));
            lab.on("owner", remedy);
            until("all is well", || lab.try_sh("p2pfs --state owner status --check").status.success());
        }
        lab.stop("owner");
        lab.start("owner");
        assert_eq!(lab.json("owner", "volume list"), serde_json::json!([]));
        // Forgetting it deleted nothing on the peers.
        lab.on("owner", "volume restore v <phrase");
        lab.mount("owner", "mnt");
        assert_eq!(lab.sh("cat mnt/file"), "kept");
    });
}
