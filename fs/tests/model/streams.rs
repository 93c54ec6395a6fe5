//! Long streams, whose chunks lie in segments.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use p2pfs_fs::{Allocate, Error, FileKind, Ino, NewFile};
use rand::Rng;

use crate::world::{self, World};

const MIB: usize = 1 << 20;

impl World {
    pub fn write_stream(&mut self, name: &str, len: usize) -> Ino {
        let mut data = vec![0; len];
        self.rng.fill_bytes(&mut data);
        let ino = self.volume.make(Ino::ROOT, name.as_bytes(), NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino;
        data.chunks(MIB).zip((0..).step_by(MIB)).for_each(|(part, at)| self.volume.write(ino, at, part).unwrap());
        self.volume.flush(ino).unwrap();
        self.model.get_mut(&Ino::ROOT).unwrap().entries.as_mut().unwrap().insert(name.into(), ino);
        self.model.insert(ino, world::File { data, ..world::File::default() });
        ino
    }

    fn segments(&self) -> Vec<PathBuf> {
        fs::read_dir(self.dir.path().join("segments")).unwrap().map(|entry| entry.unwrap().path()).collect()
    }

    fn segment_mib(&self) -> usize {
        let blocks = self.segments().into_iter().filter_map(|path| Some(path.metadata().ok()?.blocks()));
        blocks.sum::<u64>() as usize * 512 / MIB
    }

    /// The background may have begun on the same work, so one call need not see it done.
    fn reclaim_to(&self, most_mib: usize) {
        let done = (0..1000).any(|_| {
            self.volume.reclaim().unwrap();
            std::thread::sleep(std::time::Duration::from_millis(10));
            self.segment_mib() <= most_mib
        });
        assert!(done, "the segments still take {} MiB", self.segment_mib());
    }
}

#[test]
fn a_segment_gives_back_what_is_overwritten_or_evicted_and_keeps_the_rest() {
    let mut world = World::new(0);
    let ino = world.write_stream("long", 40 * MIB);
    assert!(world.segment_mib() >= 30);
    world.volume.allocate(ino, 15 * MIB as u64, 20 * MIB as u64, Allocate::PunchHole).unwrap();
    world.model.get_mut(&ino).unwrap().data[15 * MIB..35 * MIB].fill(0);
    world.reclaim_to(13);
    world.reopen(false);

    world.upload();
    world.volume.evict(Ino::ROOT, |_| {}).unwrap();
    world.reclaim_to(0);
    // Read from the peers into new segments, and then from those.
    world.reopen(false);
    assert!(world.segment_mib() >= 15);
    world.reopen(false);
    world.volume.close().unwrap();
}

#[test]
fn what_a_crash_left_in_segments_without_rows_is_cleared() {
    let mut world = World::new(0);
    world.write_stream("long", 20 * MIB);
    let (segment, before) = (world.segments().remove(0), world.segment_mib());
    fs::copy(&segment, segment.with_file_name("0123456789abcdef")).unwrap();
    let file = File::options().write(true).open(&segment).unwrap();
    file.write_all_at(&vec![1; 5 * MIB], file.metadata().unwrap().len()).unwrap();
    world.reopen(false);
    world.reclaim_to(before);
    world.reopen(false);
    world.volume.close().unwrap();
}

#[test]
fn a_walk_keeps_what_it_sees_and_nothing_that_came_later() {
    let mut world = World::new(0);
    let (volume, old) = (world.volume.clone(), world.write_stream("old", 20 * MIB));
    let (before, mut first) = (world.segment_mib(), true);
    let walk = volume.chunks_under(old, |_, _| {
        if std::mem::take(&mut first) {
            volume.unlink(Ino::ROOT, b"old").unwrap();
            volume.reclaim().unwrap();
            world.write_stream("new", 30 * MIB);
            volume.unlink(Ino::ROOT, b"new").unwrap();
            world.reclaim_to(before);
            assert_eq!(world.segment_mib(), before);
        }
    });
    walk.unwrap();
    world.reclaim_to(0);
    volume.close().unwrap();
}

#[test]
fn decayed_bytes_are_not_sent_and_writing_them_again_heals() {
    let mut world = World::new(0);
    let ino = world.write_stream("long", 12 * MIB);
    File::options().write(true).open(&world.segments()[0]).unwrap().write_all_at(b"decay", 1000).unwrap();
    world.volume.commit().unwrap();
    let packs = world.volume.pending_packs(usize::MAX).unwrap();
    let spoilt: Vec<_> = packs.iter().filter(|it| world.volume.assemble(it.pack).unwrap().is_none()).collect();
    assert_eq!(spoilt.len(), 1);
    world.volume.store_again(spoilt[0].pack).unwrap();
    assert!(world.volume.read(ino, 0, usize::MAX).is_err());
    world.volume.write(ino, 0, &world.model[&ino].data).unwrap();
    world.reopen(true);
    world.volume.close().unwrap();
}

#[test]
fn a_volume_waits_untouched_for_a_segment_that_is_missing_or_short() {
    let mut world = World::new(0);
    world.write_stream("long", 80 * MIB);
    world.volume.shut();
    let open = || world.try_open(world.dir.path());
    for segment in world.segments() {
        let assert_refused = || assert!(open().err().unwrap().to_string().contains(segment.to_str().unwrap()));
        let whole = fs::read(&segment).unwrap();
        fs::remove_file(&segment).unwrap();
        assert_refused();
        fs::write(&segment, &whole[..whole.len() - 5000]).unwrap();
        assert_refused();
        fs::write(&segment, whole).unwrap();
    }
    world.volume = open().unwrap();
    world.reopen(false);
    world.volume.close().unwrap();
}

#[test]
fn a_segment_that_is_away_while_the_volume_runs_is_not_given_up() {
    let mut world = World::new(0);
    let ino = world.write_stream("long", 20 * MIB);
    world.volume.shut();
    world.volume = world.open(world.dir.path());
    let (segment, away) = (world.segments().remove(0), world.dir.path().join("away"));
    fs::rename(&segment, &away).unwrap();
    assert!(matches!(world.volume.read(ino, 0, usize::MAX), Err(Error::Disk(_))));
    world.volume.commit().unwrap();
    let packs = world.volume.pending_packs(usize::MAX).unwrap();
    assert!(packs.iter().filter(|it| world.volume.assemble(it.pack).is_err()).count() > 0);
    fs::rename(&away, &segment).unwrap();
    world.reopen(true);
    world.volume.close().unwrap();
}

#[test]
fn healing_a_lost_segment_keeps_unsent_files_and_fetches_the_rest() {
    let mut world = World::new(0);
    world.write_stream("long", 20 * MIB);
    world.upload();
    world.write_stream("unsent", MIB);
    world.volume.shut();
    fs::remove_file(world.segments().remove(0)).unwrap();
    assert!(world.try_open(world.dir.path()).is_err());
    assert!(world.heal(false).complete);
    world.reopen(false);
    world.volume.close().unwrap();
}
