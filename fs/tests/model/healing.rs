//! Replacing a database with the head from the peers and whatever can be saved of the unsent changes.

use std::fs;

use p2pfs_fs::{Replacement, Salvaged};
use rand::RngExt;
use rand::seq::IteratorRandom;

use crate::history::{compare, compare_tree, read_model, state_of};
use crate::world::World;

impl World {
    fn flip_a_bit(&mut self) {
        let files = fs::read_dir(self.dir.path()).unwrap().map(|entry| entry.unwrap().path());
        let has_rows = |path: &std::path::PathBuf| path.extension().is_some_and(|it| it == "log" || it == "sst");
        let mut files: Vec<_> = files.filter(|path| has_rows(path) && path.metadata().unwrap().len() > 0).collect();
        files.sort();
        let path = files.into_iter().choose(&mut self.rng).unwrap();
        let mut bytes = fs::read(&path).unwrap();
        let place = (self.rng.random::<f64>() * bytes.len() as f64) as usize;
        bytes[place] ^= 1;
        fs::write(path, bytes).unwrap();
    }

    pub fn heal(&mut self, damage: bool) -> Salvaged {
        let (head, sent, sent_snapshots) = self.history.head.clone().unwrap();
        self.volume.shut();
        if damage {
            self.flip_a_bit();
        }
        let (dir, scratch) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let replacement = Replacement::of_owner(self.fetch_metadata(dir.path(), head), Some(state_of(head)), "healed");
        let salvaged = replacement.unwrap().salvage(self.dir.path(), &scratch.path().join("remains")).unwrap();
        self.dir = dir;
        self.volume = self.open(self.dir.path());
        if !salvaged.complete {
            // All that the peers had is back, in the tree itself or in a snapshot.
            let root = self.volume.snapshot_root(b"healed").unwrap_or(p2pfs_fs::Ino::ROOT);
            compare_tree(&self.volume, root, &sent);
            let _ = self.volume.delete_snapshot("healed");
            (self.model, self.history.snapshots) = (read_model(&self.volume), sent_snapshots);
        }
        let names: Vec<String> = self.volume.snapshots().unwrap().into_iter().map(|(name, _)| name).collect();
        for name in names.iter().filter(|name| !self.history.snapshots.contains_key(*name)) {
            self.volume.delete_snapshot(name).unwrap();
        }
        compare(&self.volume, &self.model, &self.history.snapshots);
        salvaged
    }
}

#[test]
fn healing_keeps_all_that_was_sent_and_says_that_nothing_was_lost_only_if_that_is_so() {
    for seed in 0..6 {
        let (mut world, mut saved) = (World::new(seed), 0);
        for round in 0..12 {
            for sent in [true, false] {
                for _ in 0..world.rng.random_range(0..60) {
                    match world.rng.random_range(0..40) {
                        0 => world.reopen(false),
                        1 if sent => world.change_snapshots(),
                        2 => drop(world.volume.commit().unwrap()),
                        3..22 => world.change_names(),
                        _ => world.change_file(),
                    }
                }
                if sent {
                    world.upload();
                }
            }
            let salvaged = world.heal(round % 2 == 1);
            assert!(salvaged.complete || round % 2 == 1, "a sound database was not read in full");
            saved += salvaged.files;
        }
        world.reopen(true);
        assert!(saved > 0);
        world.volume.close().unwrap();
    }
}
