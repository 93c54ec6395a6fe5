//! Random operations against a volume and a simple reference, with reopens, commits, evictions, snapshots, collection
//! and restores between.

mod healing;
mod history;
mod relief;
mod streams;
mod undo;
mod world;
mod writers;

use p2pfs_fs::{Changes, Error, FileKind, Ino, NewFile, Rename};
use rand::{Rng, RngExt};

use self::world::World;

#[test]
fn the_volume_agrees_with_the_reference() {
    for seed in 0..4 {
        let mut world = World::new(seed);
        world.write_stream("long", 12 << 20);
        for _ in 0..2000 {
            match world.rng.random_range(0..400) {
                0 => world.reopen(true),
                1 => world.reopen(false),
                2..8 => drop(world.upload()),
                8..10 => drop(world.volume.evict(Ino::ROOT, |_| {}).unwrap()),
                10..14 => world.volume.reclaim().unwrap(),
                14..18 => world.volume.rechunk_all().unwrap(),
                // A commit whose packs are given up before they are sent.
                18 => {
                    world.volume.commit().unwrap();
                    let pending = world.volume.pending_packs(usize::MAX).unwrap();
                    pending.iter().for_each(|pending| world.volume.store_again(pending.pack).unwrap());
                }
                19..22 => world.change_snapshots(),
                22..34 => world.collect(),
                34..210 => world.change_names(),
                _ => world.change_file(),
            }
        }
        world.reopen(true);
        assert!(world.history.buried > 0, "nothing was collected");
        assert_eq!(world.empty(), 0);
        world.volume.close().unwrap();
    }
}

#[test]
fn a_directory_cannot_replace_the_parent_whose_only_entry_it_is() {
    let world = World::new(0);
    let make =
        |dir, name: &[u8]| world.volume.make(dir, name, NewFile::new(FileKind::Directory, 0o755, 0, 0)).unwrap().ino;
    let parent = make(Ino::ROOT, b"outer");
    let child = make(parent, b"inner");
    assert_eq!(world.volume.rename((parent, b"inner"), (Ino::ROOT, b"outer"), Rename::Replace), Err(Error::NotEmpty));
    assert_eq!(world.volume.lookup(parent, b"inner").unwrap().ino, child);
    world.volume.close().unwrap();
}

#[test]
fn a_commit_costs_what_changed_and_a_long_truncation_survives_a_restore() {
    let mut world = World::new(0);
    let make = |name: String| {
        world.volume.make(Ino::ROOT, name.as_bytes(), NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino
    };
    let files: Vec<Ino> = (0..30_000).map(|number| make(number.to_string())).collect();
    (0..5000).for_each(|number| world.volume.write(files[0], number * 2, b"x").unwrap());
    world.upload();
    let stored = |world: &World| world.shelf.0.lock().values().map(|(_, bytes)| bytes.len()).sum::<usize>();
    let before = stored(&world);
    world.volume.write(files[12_345], 0, b"changed").unwrap();
    world.upload();
    assert!(stored(&world) - before < before / 4, "{before} {}", stored(&world));

    for size in [1, 10_000] {
        world.volume.set_attributes(files[0], Changes { size: Some(size), ..Changes::default() }).unwrap();
    }
    world.model.clear();
    world.reopen(true);
    assert!(world.volume.read(files[0], 1, 20_000).unwrap() == [0; 9999]);
    assert_eq!(world.volume.check(false, |_, _| true).unwrap().files, 30_001);
    world.volume.close().unwrap();
}

#[test]
fn a_stream_that_pauses_is_cut_as_one_that_does_not() {
    let mut world = World::new(0);
    let mut data = vec![0; 8 << 20];
    world.rng.fill_bytes(&mut data);
    let make = |name: &[u8]| world.volume.make(Ino::ROOT, name, NewFile::new(FileKind::Regular, 0, 0, 0)).unwrap().ino;
    let (steady, pausing, idle) = (make(b"steady"), make(b"pausing"), make(b"idle"));
    world.volume.write(steady, 0, &data).unwrap();
    world.volume.write(pausing, 0, &data[..3 << 20]).unwrap();
    world.volume.flush(steady).unwrap();
    let used = || world.volume.space().unwrap().used_bytes;
    while used() <= 8 << 20 {
        std::thread::yield_now();
    }
    let stored = used();
    // The pause lasts until the background has stored a small write that was made after it began.
    world.volume.write(idle, 0, b"x").unwrap();
    while world.volume.space().unwrap().used_bytes < stored + 1 {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    world.volume.write(pausing, 3 << 20, &data[3 << 20..]).unwrap();
    let chunks = |ino| {
        let mut chunks = Vec::new();
        world.volume.chunks_under(ino, |chunk, _| chunks.push(chunk.id)).unwrap();
        chunks
    };
    assert_eq!(chunks(pausing), chunks(steady));
    world.volume.close().unwrap();
}
