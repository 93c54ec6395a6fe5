//! What happens when two writers do given things, and merge.

use p2pfs_merge::{Ino, Invalid, Kind, LinkId, merge};

use crate::writer::Writer;

fn run(writer: &mut Writer, script: &str) {
    for step in script.split(';').filter(|step| !step.is_empty()) {
        let done = match step.split_whitespace().collect::<Vec<_>>()[..] {
            ["mkdir", path] => writer.mkdir(path),
            ["write", path, value] => writer.write(path, value.parse().unwrap()),
            ["save", path, value] => writer.save(path, value.parse().unwrap()),
            ["rm", path] => writer.remove(path),
            ["mv", from, to] => writer.rename(from, to),
            ["ln", from, to] => writer.link(from, to),
            _ => false,
        };
        assert!(done, "{step}");
    }
}

fn diverged(base: &str, first: &str, second: &str) -> [Writer; 2] {
    let (mut one, mut two) = (Writer::new(1), Writer::new(2));
    run(&mut one, base);
    two.pull(&one.tree);
    run(&mut one, first);
    run(&mut two, second);
    [one, two]
}

/// Returns whether the merge reported a conflict.
#[track_caller]
fn gives(base: &str, first: &str, second: &str, expected: &str) -> bool {
    let [mut one, two] = diverged(base, first, second);
    let conflict = one.pull(&two.tree);
    assert_eq!(one.shown(), expected);
    conflict
}

#[test]
fn changes_to_different_files_are_no_conflict() {
    assert!(!gives("write a 1;write b 2", "write a 3;write c 4", "rm b;mkdir d", "a=3 c=4 d/"));
}

#[test]
fn two_versions_of_a_file_are_both_kept_however_they_were_saved() {
    assert!(gives("write a.txt 1", "write a.txt 2", "write a.txt 3", "a.conflict-w1.txt=2 a.txt=3"));
    assert!(gives("", "write a.txt 2", "write a.txt 3", "a.conflict-w1.txt=2 a.txt=3"));
    assert!(gives("write a.txt 1", "save a.txt 2", "save a.txt 3", "a.conflict-w1.txt=2 a.txt=3"));
    assert!(gives("write a.txt 1", "save a.txt 2", "write a.txt 3", "a.conflict-w2.txt=3 a.txt=2"));
}

#[test]
fn equal_contents_are_one_file() {
    assert!(!gives("write a 1", "write a 2;write b 3", "write a 2;write b 3", "a=2 b=3"));
}

#[test]
fn a_change_survives_a_deletion_with_the_directories_above_it() {
    gives("mkdir d;mkdir d/e;write d/e/a 1;write d/b 2", "rm d", "write d/e/a 3", "d/ d/e/ d/e/a=3");
}

#[test]
fn a_directory_that_was_moved_survives_a_deletion_with_what_is_in_it() {
    let base = "mkdir old;mkdir old/d;mkdir old/d/e;write old/d/e/a 1;write old/d/b 2;write old/c 3";
    assert!(gives(base, "mv old/d d", "rm old", "d/ d/b=2 d/e/ d/e/a=1"));
    assert!(gives(base, "mv old/d/b b;rm old", "mv old/d d", "b=2 d/ d/e/ d/e/a=1"));
    assert!(!gives(base, "rm old/d/e", "mv old/d d", "d/ d/b=2 old/ old/c=3"));
}

#[test]
fn a_bare_repository_is_a_unit() {
    let both = "p.conflict-w1.git/ p.conflict-w1.git/a=1 p.git/ p.git/b=2";
    assert!(gives("mkdir p.git", "write p.git/a 1", "write p.git/b 2", both));
}

#[test]
fn a_change_follows_a_rename_and_of_two_renames_one_wins() {
    assert!(!gives("write a 1", "mv a b", "write a 2", "b=2"));
    assert!(gives("write a 1", "mv a b", "mv a c", "c=1"));
}

#[test]
fn the_later_of_two_moves_that_make_a_cycle_is_undone() {
    assert!(gives("mkdir a;mkdir b", "mv a b/a", "mv b a/b", "b/ b/a/"));
}

#[test]
fn two_directories_of_one_name_are_joined_and_a_file_gives_way_to_one() {
    assert!(!gives(
        "",
        "mkdir d;mkdir d/e;write d/e/a 1",
        "mkdir d;mkdir d/e;write d/e/b 2",
        "d/ d/e/ d/e/a=1 d/e/b=2"
    ));
    assert!(gives("", "mkdir d", "write d 1", "d/ d.conflict-w2=1"));
}

#[test]
fn a_file_stays_if_each_side_removed_another_of_its_links() {
    gives("write a 1;ln a b", "rm a", "rm b", "b=1");
}

#[test]
fn two_versions_of_a_repository_are_each_whole() {
    let base = "mkdir .git;write .git/a 1;write .git/b 2";
    let both = ".git/ .git.conflict-w1/ .git.conflict-w1/a=3 .git.conflict-w1/b=2 .git/a=1";
    assert!(gives(base, "write .git/a 3", "rm .git/b", both));
    gives(base, "rm .git", "write .git/a 3", ".git/ .git/a=3 .git/b=2");
    let both = ".git/ .git.conflict-w1/ .git.conflict-w1/a=1 .git/b=2";
    gives("", "mkdir .git;write .git/a 1", "mkdir .git;write .git/b 2", both);
}

#[test]
fn a_database_keeps_its_own_log() {
    let both = "a.conflict-w1.db=1 a.conflict-w1.db-wal=2 a.db=3";
    assert!(gives("write a.db 1", "write a.db-wal 2", "write a.db 3", both));
    gives("", "write a.db 1;write a.db-wal 2", "write a.db 3", both);
    gives("write a.db 1", "write a.db-wal 2", "mv a.db b.db", "b.db=1 b.db-wal=2");
}

#[test]
fn what_a_user_does_with_a_copy_stands_although_another_writer_made_that_copy_too() {
    let edited = "a=3 a.conflict-w1=4";
    for change in ["write a 2", "save a 2"] {
        for (action, expected) in
            [("rm a.conflict-w1", "a=3"), ("mv a.conflict-w1 a", "a=2"), ("write a.conflict-w1 4", edited)]
        {
            let [mut one, mut two] = diverged("write a 1", change, &change.replace('2', "3"));
            let before = one.tree.clone();
            one.pull(&two.tree);
            two.pull(&before);
            run(&mut one, action);
            assert!(!one.pull(&two.tree));
            assert_eq!(one.shown(), expected, "{change}; {action}");
        }
    }
}

#[test]
fn a_merge_reads_no_more_of_a_large_tree_than_of_a_small_one() {
    let reads = |files: u64| {
        let [mut one, mut two] = diverged("mkdir d;write d/a 1", "write b 2", "write d/a 3");
        let model = one.tree.files[&one.find("d/a").unwrap()].clone();
        for tree in [&mut one.tree, &mut two.tree] {
            for number in 0..files {
                let mut file = model.clone();
                file.links.values_mut().for_each(|link| link.name = number.to_string().into());
                tree.files.insert(Ino(100 + number), file);
            }
            tree.index();
            tree.reads.set(0);
        }
        assert_eq!(merge(&one.tree, &two.tree, &one.tree.differing(&two.tree)).unwrap().files.len(), 1);
        one.tree.reads.get() + two.tree.reads.get()
    };
    assert_eq!(reads(10), reads(10_000));
}

#[test]
fn an_invalid_tree_is_refused() {
    let refusal = |damage: fn(&mut p2pfs_merge::File, Ino)| {
        let [one, mut two] = diverged("mkdir d", "", "write d/a 1");
        let dir = two.find("d").unwrap();
        damage(two.tree.files.get_mut(&dir).unwrap(), dir);
        (merge(&one.tree, &two.tree, &one.tree.differing(&two.tree)).unwrap_err(), dir)
    };
    let (error, dir) = refusal(|file, own| file.links.get_mut(&LinkId::default()).unwrap().dir = own);
    assert_eq!(error, Invalid::Unreachable(dir));
    assert_eq!(refusal(|file, _| file.kind = Kind::Other).0, Invalid::Reused(dir));
}
