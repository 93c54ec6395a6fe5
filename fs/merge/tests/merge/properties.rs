//! Three to five writers that work and merge in any order. `PROPTEST_CASES` sets how many cases run.

use std::collections::BTreeSet;

use p2pfs_merge::Kind;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::memory::Memory;
use crate::writer::{Unit, Writer};

/// Each writer merges its neighbour's last tree in a round, so news needs four to reach five writers.
const MAX_ROUNDS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Write,
    /// Writes contents that others may write too.
    WriteCommon,
    Save,
    Mkdir,
    Remove,
    Rename,
    MoveDirectory,
    Link,
    Chmod,
    /// Merges another writer's present tree.
    Pull,
    /// Merges any tree that a writer has had.
    PullOld,
}

use Action::*;

#[derive(Clone, Copy, Debug)]
struct Step {
    writer: usize,
    action: Action,
    picks: [u8; 3],
}

struct Group {
    writers: Vec<Writer>,
    history: Vec<Memory>,
    written: BTreeSet<u64>,
    /// What has happened, which a failure prints.
    story: Vec<String>,
}

impl Drop for Group {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The story:\n{}", self.story.join("\n"));
        }
    }
}

fn steps(actions: &'static [Action]) -> impl Strategy<Value = Vec<Step>> {
    let step = (0..5_usize, select(actions), any::<[u8; 3]>());
    vec(step.prop_map(|(writer, action, picks)| Step { writer, action, picks }), 0..80)
}

fn pick<T>(list: &[T], number: u8) -> &T {
    &list[usize::from(number) % list.len()]
}

impl Group {
    /// All start with the same files and directories.
    fn new(writers: usize, paths: &[&str]) -> Self {
        let mut writers: Vec<Writer> = (1..=writers as u64).map(Writer::new).collect();
        let mut written = BTreeSet::new();
        for (path, value) in paths.iter().zip(10..) {
            match path.strip_suffix('/') {
                Some(dir) => assert!(writers[0].mkdir(dir)),
                None => assert!(writers[0].write(path, value) && written.insert(value)),
            }
        }
        let base = writers[0].tree.clone();
        writers.iter_mut().for_each(|writer| assert!(!writer.pull(&base)));
        Self { writers, history: vec![base], written, story: Vec::new() }
    }

    /// `paths` gives a path that may exist, and one that may be new. Returns the writer, unless it only merged.
    fn take(&mut self, step: Step, paths: impl FnOnce(&Writer) -> [String; 2]) -> Option<&Writer> {
        let (count, number) = (self.writers.len(), step.picks[0]);
        let other = if step.action == Pull { &pick(&self.writers, number).tree } else { pick(&self.history, number) };
        let (other, writer) = (other.clone(), &mut self.writers[step.writer % count]);
        let [old, new] = paths(writer);
        let value = if step.action == WriteCommon { 1 } else { 100 + self.history.len() as u64 };
        let done = match step.action {
            Write | WriteCommon => writer.write(if step.picks[2].is_multiple_of(2) { &old } else { &new }, value),
            Save => writer.save(&old, value),
            Mkdir => writer.mkdir(&new),
            Remove => writer.remove(&old),
            Rename | MoveDirectory => writer.rename(&old, &new),
            Link => writer.link(&old, &new),
            Chmod => writer.chmod(&old, value),
            Pull | PullOld => writer.pull(&other),
        };
        self.written.extend((done && [Write, WriteCommon, Save].contains(&step.action)).then_some(value));
        self.history.push(writer.tree.clone());
        self.story.push(format!("{} {:?} {old} {new}: {}", step.writer % count + 1, step.action, writer.shown()));
        (![Pull, PullOld].contains(&step.action)).then_some(writer)
    }

    /// Takes steps anywhere in the tree, with few names so that they clash.
    fn roam(&mut self, steps: &[Step], names: &[&str]) {
        for &step in steps {
            self.take(step, |writer| {
                let listing = writer.listing();
                let dirs = listing.iter().filter(|(_, value)| value.is_none()).map(|(path, _)| format!("{path}/"));
                let dirs: Vec<String> = [String::new()].into_iter().chain(dirs).collect();
                let olds = listing.iter().filter(|(_, value)| step.action != MoveDirectory || value.is_none());
                let olds: Vec<&str> = olds.map(|(path, _)| path.as_str()).chain([""]).collect();
                let [old, dir, name] = step.picks;
                [pick(&olds, old).to_string(), format!("{}{}", pick(&dirs, dir), pick(names, name / 2))]
            });
        }
    }

    /// Merges in a ring, all at the same moment, which gives repairs the most room to chase each other.
    fn settle(&mut self) -> &Writer {
        for _ in 0..MAX_ROUNDS {
            let mut trees: Vec<Memory> = self.writers.iter().map(|writer| writer.tree.clone()).collect();
            if trees.iter().all(|tree| tree.files == trees[0].files && tree.seen == trees[0].seen) {
                return &self.writers[0];
            }
            trees.rotate_left(1);
            self.writers.iter_mut().zip(&trees).for_each(|(writer, tree)| _ = writer.pull(tree));
            self.story.extend(self.writers.iter().map(|writer| format!("settling: {}", writer.shown())));
        }
        panic!("merging does not end");
    }

    /// What was written, and what no user has overwritten or deleted.
    fn standing(&self) -> BTreeSet<u64> {
        let is_replaced = |value: &u64| self.writers.iter().any(|writer| writer.replaced.contains(value));
        self.written.iter().copied().filter(|value| !is_replaced(value)).collect()
    }

    fn assert_settles_and_loses_nothing(&mut self) {
        let kept: BTreeSet<u64> = self.settle().listing().into_values().flatten().collect();
        assert_eq!(&self.standing() - &kept, BTreeSet::new(), "writes are lost");
    }
}

const ALL: &[Action] =
    &[Write, Write, WriteCommon, Save, Mkdir, Remove, Rename, MoveDirectory, Link, Chmod, Pull, Pull, Pull, PullOld];

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn all_reach_one_valid_tree_and_no_write_is_lost(writers in 3..=5_usize, steps in steps(ALL)) {
        let mut group = Group::new(writers, &["a/", "b/", "a/.git/", "a/.git/a", "a/.git/b/", "db", "db-wal"]);
        group.roam(&steps, &["a", "b", "c.txt", ".git", "db", "db-wal"]);
        group.assert_settles_and_loses_nothing();
    }

    #[test]
    fn moves_of_directories_settle(
        writers in 3..=5_usize,
        steps in steps(&[MoveDirectory, MoveDirectory, MoveDirectory, Write, Mkdir, Pull, PullOld]),
    ) {
        let mut group = Group::new(writers, &["a/", "b/", "c/", "d/", "a/1", "b/2", "c/3", "d/4"]);
        group.roam(&steps, &["a", "b", "c", "d", "e", "f"]);
        group.assert_settles_and_loses_nothing();
    }

    #[test]
    fn copies_do_not_breed_and_late_news_changes_nothing(
        writers in 3..=5_usize,
        steps in steps(&[Write, Write, Save, Remove, Pull, Pull, PullOld]),
    ) {
        let mut group = Group::new(writers, &["d/", "a.txt", "d/b"]);
        group.roam(&steps, &["a.txt", "b"]);
        let mut settled = group.settle().clone();
        let listing = settled.listing();
        // One writer may keep a version under its own inode while another copies it, but none is copied twice.
        let files = settled.tree.files.values().filter(|file| file.is_live() && file.kind == Kind::Other);
        let versions: Vec<_> = files.map(|file| (file.contents.digest, file.copy.is_some())).collect();
        assert_eq!(versions.len(), versions.iter().collect::<BTreeSet<_>>().len(), "{listing:?}");
        assert!(listing.keys().all(|path| path.matches("conflict").count() <= 1), "{listing:?}");

        listing.keys().for_each(|path| _ = settled.remove(path));
        for old in &group.history {
            settled.pull(old);
            assert!(settled.listing().is_empty(), "{:?} came back", settled.listing());
        }
    }

    #[test]
    fn a_unit_is_always_a_version_that_some_writer_made(
        writers in 3..=5_usize,
        steps in steps(&[Write, Write, Save, Mkdir, Remove, Rename, Pull, Pull, PullOld]),
        in_repository: bool,
    ) {
        let (head, base, paths): (_, &[&str], &[&str]) = match in_repository {
            true => (".git", &[".git/", ".git/a", ".git/d/"], &[".git/a", ".git/b", ".git/d", ".git/d/a", ".git"]),
            false => ("db", &["db", "db-wal"], &["db", "db-wal", "db-shm"]),
        };
        let mut group = Group::new(writers, base);
        let mut versions: BTreeSet<Unit> = [group.writers[0].unit(head)].into();
        for step in steps.into_iter().filter(|step| in_repository || ![Mkdir, Rename].contains(&step.action)) {
            let paths = [step.picks[0], step.picks[1]].map(|number| pick(paths, number).to_string());
            let writer = &group.writers[step.writer % writers];
            // A log without its database belongs to no unit, and neither does a file named `.git`.
            let is_stray = match step.action {
                Pull | PullOld | Mkdir => false,
                _ if in_repository => step.action != Remove && paths.contains(&head.to_string()),
                Remove | Save => paths[0] == head && writer.unit(head).len() > 1,
                _ => writer.find(head).is_none() && paths != [head; 2],
            };
            if !is_stray {
                versions.extend(group.take(step, |_| paths).map(|writer| writer.unit(head)));
            }
        }
        group.assert_settles_and_loses_nothing();
        for writer in group.history.iter().chain([&group.writers[0].tree]) {
            let mut shown = group.writers[0].clone();
            shown.tree = writer.clone();
            for path in shown.listing().keys().filter(|path| !path.contains('/')) {
                let is_companion = path.ends_with("-wal") || path.ends_with("-shm");
                let is_whole = match is_companion {
                    true => shown.find(&path[..path.len() - 4]).is_some(),
                    false => versions.contains(&shown.unit(path)),
                };
                assert!(is_whole, "{} is a mixture in {:?}", path, shown.listing());
            }
        }
    }
}
