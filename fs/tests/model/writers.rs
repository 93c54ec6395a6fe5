//! Several real volumes that change at random and merge in any order, from heads and straight from each other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p2pfs_fs::{
    Answer, Cache, Caller, Changes, ChunkId, FileKind, Foreign, Ino, Merge, MergeOutcome, NewFile, PackKind, Rename,
    Restore, Result, Secret, SetXattr, SnapshotKind, Supply, Time, Volume,
};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::world::Shelf;

const NAMES: [&[u8]; 7] = [b"a", b"b", b"c.txt", b"d", b".git", b"db", b"db-wal"];
const OWNER: usize = 0;

/// Each path with its inode number, mode, link count, modification time, extended attribute and contents.
type Listing = BTreeMap<String, (Ino, u16, u32, Time, Option<Vec<u8>>, Option<Vec<u8>>)>;

struct Writer {
    dir: tempfile::TempDir,
    volume: Arc<Volume>,
    head: Foreign,
}

struct Direct<'a>(&'a Volume);

impl Supply for Direct<'_> {
    fn sealed_chunks(&self, ids: &[ChunkId]) -> Result<Vec<Vec<u8>>> {
        self.0.sealed_chunks(ids, 1 << 20)
    }
}

struct Group {
    rng: ChaCha8Rng,
    secret: Secret,
    shelf: Arc<Shelf>,
    writers: Vec<Writer>,
    /// What has been written, and not overwritten or deleted by anyone who had seen it.
    unreplaced: BTreeSet<Vec<u8>>,
    buried: usize,
}

fn upload(volume: &Volume, shelf: &Shelf) -> Foreign {
    let commit = volume.commit().unwrap();
    for pending in volume.pending_packs(usize::MAX).unwrap() {
        let bytes = volume.assemble(pending.pack).unwrap().unwrap();
        shelf.0.lock().insert(pending.pack, (pending.kind, bytes));
        volume.mark_placed(pending.pack).unwrap();
    }
    Foreign { root: commit.root, time: commit.time, origin: commit.origin() }
}

fn add_packs(volume: &Volume, shelf: &Shelf) {
    let packs = shelf.0.lock().clone();
    for (pack, (kind, bytes)) in packs {
        if kind == PackKind::Metadata && !volume.knows_pack(pack).unwrap() {
            volume.add_pack(pack, &bytes).unwrap();
        }
    }
}

fn contents(volume: &Arc<Volume>, ino: Ino) -> Option<Vec<u8>> {
    (volume.attributes(ino).unwrap().inode.kind == FileKind::Regular).then(|| volume.read(ino, 0, 1 << 20).unwrap())
}

fn listing(volume: &Arc<Volume>, root: Ino) -> Listing {
    let (mut all, mut pending) = (Listing::new(), vec![(String::new(), root)]);
    while let Some((path, ino)) = pending.pop() {
        let inode = volume.attributes(ino).unwrap().inode;
        if inode.kind == FileKind::Directory {
            let visit = |entry: p2pfs_fs::Listed<'_>| {
                pending.push((format!("{path}/{}", String::from_utf8_lossy(entry.name)), entry.ino));
                Ok(true)
            };
            volume.list(ino, 2, visit).unwrap();
        }
        let xattr = volume.xattr(ino, b"user.x").ok();
        all.insert(path, (ino, inode.mode, inode.links, inode.modified, xattr, contents(volume, ino)));
    }
    all
}

impl Group {
    fn new(seed: u64, writers: usize) -> Self {
        let (dir, secret, shelf) = (tempfile::tempdir().unwrap(), Secret::generate(), Arc::new(Shelf::default()));
        let volume = Volume::create(dir.path(), &secret, shelf.clone(), Cache::new(1 << 30), (0, 0)).unwrap();
        let head = upload(&volume, &shelf);
        let (rng, unreplaced) = (ChaCha8Rng::seed_from_u64(seed), BTreeSet::new());
        let mut group = Self { rng, secret, shelf, writers: vec![Writer { dir, volume, head }], unreplaced, buried: 0 };
        (0..20).for_each(|_| group.change(OWNER));
        group.publish(OWNER);
        group.writers[OWNER].volume.share().unwrap();
        group.writers[OWNER].volume.set_writer_name("w0");
        group.publish(OWNER);
        for _ in 1..writers {
            let (dir, head) = (tempfile::tempdir().unwrap(), group.writers[OWNER].head);
            let restore = Restore::begin(dir.path(), &group.secret, group.shelf.clone(), Cache::new(1 << 30)).unwrap();
            add_packs(restore.volume(), &group.shelf);
            restore.finish_as_writer(head, |_| {}).unwrap();
            let volume = group.open(dir.path(), group.writers.len());
            group.writers.push(Writer { dir, volume, head });
        }
        group
    }

    fn open(&self, dir: &std::path::Path, number: usize) -> Arc<Volume> {
        let volume = Volume::open(dir, &self.secret, self.shelf.clone(), Cache::new(1 << 30)).unwrap();
        volume.set_writer_name(&format!("w{number}"));
        volume
    }

    fn reopen(&mut self, at: usize) {
        self.writers[at].volume.shut();
        self.writers[at].volume = self.open(self.writers[at].dir.path(), at);
    }

    fn publish(&mut self, at: usize) {
        self.writers[at].head = upload(&self.writers[at].volume, &self.shelf);
    }

    fn try_merge(&self, at: usize, from: usize, directly: bool) -> MergeOutcome {
        let (volume, source) = (&self.writers[at].volume, &self.writers[from]);
        let _kept = (volume.prepare_to_merge(), source.volume.prepare_to_merge());
        add_packs(volume, &self.shelf);
        let supply = Direct(&source.volume);
        let merge = Merge {
            theirs: if directly { source.volume.commit_for_merge().unwrap() } else { source.head },
            machine: &[from as u8],
            is_from_owner: from == OWNER,
            snapshot_names: [&format!("ours@{at}"), &format!("theirs@{at}")],
            supply: directly.then_some(&supply),
            is_for_lock: false,
            is_index_complete: false,
        };
        volume.merge(&merge).unwrap()
    }

    fn merge(&self, at: usize, from: usize, directly: bool) {
        assert!(matches!(self.try_merge(at, from, directly), MergeOutcome::Merged(_)));
        self.writers[at].volume.count_merged_snapshots().unwrap();
    }

    /// One step of collection, as the owner's or a writer's node would take it.
    fn collect(&mut self, at: usize) {
        let volume = self.writers[at].volume.clone();
        if at != OWNER {
            let gone = volume.known_packs().unwrap().into_iter().filter(|pack| !self.shelf.0.lock().contains_key(pack));
            for pack in gone.filter(|&pack| !volume.is_pending(pack).unwrap()).collect::<Vec<_>>() {
                volume.forget_pack(pack, u64::MAX).unwrap();
            }
            return drop(volume.release_announced(&[at as u8], Vec::new).unwrap());
        }
        let mut due: BTreeSet<_> = volume.condemned().unwrap().into_iter().map(|(pack, _)| pack).collect();
        for (used, answer) in (1..self.writers.len()).flat_map(|writer| volume.answers_of(&[writer as u8]).unwrap()) {
            due.retain(|&pack| pack != used.pack || answer == Answer::Released);
        }
        for pack in due {
            if volume.bury(pack, self.writers[OWNER].head.origin.generation).unwrap() {
                self.shelf.0.lock().remove(&pack);
                self.buried += 1;
            }
        }
        let packs = volume.inventory().unwrap().packs;
        for used in packs.iter().filter(|used| used.live_bytes > 0).sample(&mut self.rng, 2) {
            volume.compact(used.pack).unwrap();
        }
        // Unlike a node, this also condemns what a writer has sent for a head that is not yet merged.
        volume.condemn(&volume.known_packs().unwrap()).unwrap();
        volume.announce_condemned().unwrap();
    }

    fn change(&mut self, at: usize) {
        let volume = self.writers[at].volume.clone();
        let all = listing(&volume, Ino::ROOT);
        let mut place = || {
            let (path, dir) = all.iter().filter(|(_, it)| it.5.is_none()).choose(&mut self.rng).unwrap();
            let mut names = all.keys().filter_map(|it| it.strip_prefix(path)?.strip_prefix('/'));
            let known = names.by_ref().filter(|name| !name.contains('/')).choose(&mut self.rng);
            let name = known.filter(|_| self.rng.random()).map_or(*NAMES.choose(&mut self.rng).unwrap(), str::as_bytes);
            ((dir.0, name), volume.lookup(dir.0, name).ok().map(|found| found.ino))
        };
        let ((from, file), (to, target)) = (place(), place());
        let [old, old_target] = [file, target].map(|ino| contents(&volume, ino?));
        // Repeated contents make use of chunks that are about to be collected.
        let mut new = format!("{:040}", self.rng.random::<u64>()).into_bytes();
        let is_unique = self.rng.random_ratio(3, 4);
        if !is_unique {
            new = format!("{:040}", self.rng.random_range(0..3)).into_bytes();
        }
        let mut write = |ino| {
            volume.write(ino, 0, &new).and_then(|()| volume.flush(ino))?;
            self.unreplaced.extend(is_unique.then(|| new.clone()));
            Ok(())
        };
        let make = |kind| volume.make(from.0, from.1, NewFile::new(kind, 0o755, 0, 0)).map(|made| made.ino);
        let (done, replaced) = match (self.rng.random_range(0..12), file) {
            (0..4, None) => (make(FileKind::Directory).map(drop), None),
            (_, None) => (make(FileKind::Regular).and_then(write), None),
            (0..3, Some(ino)) if old.is_some() => (write(ino), old),
            (0..5, Some(_)) => {
                (volume.unlink(from.0, from.1).or_else(|_| volume.remove_directory(from.0, from.1)), old)
            }
            (5..9, Some(_)) => (volume.rename(from, to, Rename::Replace), old_target),
            (9, Some(ino)) => (volume.link(ino, to.0, to.1).map(drop), None),
            (10, Some(ino)) => (volume.set_xattr(ino, b"user.x", &new, SetXattr::Either, Caller::default()), None),
            (_, Some(ino)) => {
                let changes = Changes { mode: Some(self.rng.random_range(0..0o777)), ..Changes::default() };
                (volume.set_attributes(ino, changes).map(drop), None)
            }
        };
        if let (Ok(()), Some(replaced)) = (done, replaced) {
            self.unreplaced.remove(&replaced);
        }
    }

    /// Merges until no writer has anything to commit.
    fn settle(&mut self) {
        let all = 0..self.writers.len();
        for _ in 0..12 {
            all.clone().for_each(|at| self.writers[at].volume.reclaim().unwrap());
            let changed: Vec<_> = all.clone().filter(|&at| self.writers[at].volume.backlog().uncommitted).collect();
            changed.iter().for_each(|&at| self.publish(at));
            for (at, from) in all.clone().flat_map(|at| all.clone().map(move |from| (at, from))) {
                (at != from).then(|| self.merge(at, from, false));
            }
            if all.clone().all(|at| !self.writers[at].volume.backlog().uncommitted) {
                return;
            }
        }
        panic!("merging does not end");
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.writers.iter().for_each(|writer| writer.volume.shut());
    }
}

#[test]
fn writers_reach_one_tree_and_lose_no_write() {
    let seeds = std::env::var("P2PFS_WRITER_SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    let mut buried = 0;
    for seed in 0..seeds {
        println!("seed {seed}");
        let count = 2 + seed as usize % 3;
        let mut group = Group::new(seed, count);
        for _ in 0..400 {
            let at = group.rng.random_range(0..count);
            let from = (at + group.rng.random_range(1..count)) % count;
            match group.rng.random_range(0..100) {
                0 => group.reopen(at),
                1..20 => group.publish(at),
                20..38 => group.merge(at, from, false),
                38..42 => group.merge(at, from, true),
                42..45 => drop(group.writers[at].volume.evict(Ino::ROOT, |_| {}).unwrap()),
                45..48 => group.writers[at].volume.reclaim().unwrap(),
                48 => {
                    drop(group.writers[at].volume.take_snapshot(&format!("s@{at}"), SnapshotKind::Named, true).unwrap())
                }
                49..52 => {
                    let owner = &group.writers[OWNER].volume;
                    owner.snapshots().unwrap().iter().for_each(|(name, _)| owner.delete_snapshot(name).unwrap());
                }
                52..64 => group.collect(at),
                _ => group.change(at),
            }
        }
        group.settle();
        let names =
            |volume: &Volume| BTreeSet::from_iter(volume.snapshots().unwrap().into_iter().map(|(name, _)| name));
        let (expected, snapshots) = (listing(&group.writers[0].volume, Ino::ROOT), names(&group.writers[0].volume));
        for Writer { volume, .. } in &group.writers {
            volume.evict(Ino::ROOT, |_| {}).unwrap();
            assert_eq!(listing(volume, Ino::ROOT), expected);
            assert_eq!(names(volume), snapshots);
            assert_eq!(volume.check(true, |_, _| true).unwrap().problem_count, 0);
            let copies = volume.conflicts().unwrap().into_iter().map(|it| String::from_utf8(it.copy).unwrap());
            let named = expected.keys().filter(|path| path.rsplit('/').take(1).any(|name| name.contains(".conflict-")));
            assert_eq!(BTreeSet::from_iter(copies), named.cloned().collect());
        }
        let kept: BTreeSet<_> = expected.into_values().filter_map(|file| file.5).collect();
        assert_eq!(group.unreplaced.difference(&kept).next(), None, "a write is lost");
        buried += group.buried;
    }
    assert!(buried > 0, "nothing was collected");
}

#[test]
fn a_merge_waits_for_a_file_that_is_open_for_writing() {
    let mut group = Group::new(0, 2);
    let [owner, writer] = [0, 1].map(|at| group.writers[at].volume.clone());
    let ino = owner.make(Ino::ROOT, b"open", NewFile::new(FileKind::Regular, 0o644, 0, 0)).unwrap().ino;
    group.settle();
    owner.write(ino, 0, b"theirs").and_then(|()| owner.flush(ino)).unwrap();
    group.publish(OWNER);
    writer.open_file(ino, true);
    assert!(matches!(group.try_merge(1, OWNER, false), MergeOutcome::OpenFile(path) if path == b"/open"));
    assert_eq!(contents(&writer, ino).unwrap(), b"");
    writer.close_file(ino);
    group.merge(1, OWNER, false);
    assert_eq!(contents(&writer, ino).unwrap(), b"theirs");
}

#[test]
fn rechunking_and_reading_are_no_edits() {
    let mut group = Group::new(0, 2);
    let [owner, writer] = [0, 1].map(|at| group.writers[at].volume.clone());
    let ino = owner.make(Ino::ROOT, b"log", NewFile::new(FileKind::Regular, 0o644, 0, 0)).unwrap().ino;
    (0..100).for_each(|line| owner.write(ino, line, b"x").and_then(|()| owner.flush(ino)).unwrap());
    group.settle();
    let count_chunks = || {
        let mut count = 0;
        owner.chunks_under(ino, |_, _| count += 1).unwrap();
        count
    };
    owner.rechunk_all().and_then(|()| owner.note_access(ino, true)).unwrap();
    assert_eq!(count_chunks(), 1);
    writer.write(ino, 0, b"y").and_then(|()| writer.flush(ino)).unwrap();
    group.settle();
    assert_eq!((&contents(&owner, ino).unwrap()[..2], owner.conflicts().unwrap()), (&b"yx"[..], vec![]));
}
