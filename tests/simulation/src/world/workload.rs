//! What users do with a volume. Any of it may fail while there are faults, but none of it may lie.

use std::time::Duration;

use anyhow::Result;
use p2pfs_fs::Ino;
use p2pfs_policy::Code;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, RngExt};

use super::{Step, Volume, VolumeIndex, World};
use crate::machine::{User, block_on};
use crate::model::{Contents, Edit, Tree, VolumeModel};
use crate::network::Address;
use crate::{files, history};

pub const STEPS: &[(u32, Step)] = &[
    (8, |world| world.pick_replica().map(|replica| _ = world.sync(replica))),
    (4, |world| world.pick_replica().map(|replica| _ = world.read(replica))),
    (4, |world| world.pick_replica().map(|replica| _ = world.collect(replica))),
    (2, World::collect_in_background),
    (4, |world| world.pick_replica().map(|replica| world.evict(replica))),
    (2, World::create_snapshot),
    (2, World::delete_snapshot),
    (1, World::roll_back),
    (8, World::idle),
];

impl World {
    pub fn create_volume(&mut self) {
        let at = self.pick_member(|_| true).expect("there are members");
        let fragments = self.rng.random_range(2..self.plan.nodes.min(7));
        let code = Some(Code { data: self.rng.random_range(1..fragments), fragments }).filter(|_| self.rng.random());
        self.create_volume_on(at, code);
        (0..3).for_each(|_| _ = self.edit());
    }

    pub fn create_volume_on(&mut self, at: Address, code: Option<Code>) {
        let name = format!("v{}", self.volumes.len());
        self.budget.fewest_members = self.budget.fewest_members.max(code.map_or(0, |code| code.fragments + 1));
        history::note(format_args!("m{at} {name}: create, with the code {code:?}"));
        let copy = name.clone();
        let created = self.machines[at].call(move |node| node.volumes.create_volume(&copy, code, (0, 0)));
        let secret = created.unwrap_or_else(|error| history::violation(error));
        self.volumes.push(Volume { name, secret, model: VolumeModel::new(at), followers: Default::default() });
    }

    /// A copy that can take a command, and its tree. A copy that is in doubt is read first.
    fn pick_known_replica(&mut self) -> Option<((VolumeIndex, Address), Tree)> {
        let (index, at) = self.pick_replica()?;
        if self.volumes[index].model.tree_at(at).is_none() {
            let _ = self.read((index, at));
        }
        Some(((index, at), self.volumes[index].model.tree_at(at)?.clone()))
    }

    pub fn edit(&mut self) -> Option<()> {
        if self.writers.is_in_play {
            return self.edit_shared();
        }
        let (replica, tree) = self.pick_known_replica()?;
        let edit = self.draw_edit(&tree);
        let _ = self.apply(replica, edit);
        Some(())
    }

    /// The copy must not be in doubt.
    pub fn apply(&mut self, (index, at): (VolumeIndex, Address), edit: Edit) -> Option<()> {
        let (tree, what) = (self.volumes[index].model.tree_at(at)?.with(&edit), edit.to_string());
        let result = self.on_volume((index, at), move |local| Ok(files::apply(&local.volume, &edit)?));
        let version = self.volumes[index].model.change(at, tree, result.is_ok());
        history::outcome(format_args!("{}: {what} ({version:?})", self.label((index, at))), result)
    }

    fn draw_edit(&mut self, tree: &Tree) -> Edit {
        let fresh = format!("{}/{}", self.rng.random_range('a'..='b'), self.rng.random_range(0..4));
        let Some((path, contents)) = tree.0.iter().choose(&mut self.rng).filter(|_| self.rng.random()) else {
            return Edit::Put { path: fresh, contents: self.draw_contents() };
        };
        let (path, place) = (path.clone(), self.rng.random_range(0..=contents.len() + 100));
        match self.rng.random_range(0..6) {
            0 | 1 => {
                let len = self.rng.random_range(1..20_000);
                Edit::Overwrite { path, offset: place, bytes: self.random_bytes(len) }
            }
            2 => Edit::Truncate { path, len: place },
            3 => Edit::Rename { from: path, to: fresh },
            _ => Edit::Remove { path },
        }
    }

    fn draw_contents(&mut self) -> Contents {
        let len = match self.rng.random_range(0..40) {
            0 => self.rng.random_range(1 << 20..3 << 19),
            1..10 if !self.written.is_empty() => return self.written.choose(&mut self.rng).expect("some").clone(),
            _ => self.rng.random_range(0..300_000) >> self.rng.random_range(0..8),
        };
        let contents = self.random_bytes(len);
        self.written.push(contents.clone());
        contents
    }

    pub fn random_bytes(&mut self, len: usize) -> Contents {
        let mut bytes = vec![0; len];
        self.rng.fill_bytes(&mut bytes);
        bytes.into()
    }

    pub fn sync(&mut self, (index, at): (VolumeIndex, Address)) -> Option<()> {
        let result = self.on_volume((index, at), |local| block_on(local.sync(None, &User::new())));
        history::outcome(format_args!("{}: sync", self.label((index, at))), result)?;
        self.volumes[index].model.promise(at);
        Some(())
    }

    /// Returns the bytes that are kept for former owners.
    pub fn collect(&mut self, replica: (VolumeIndex, Address)) -> Option<u64> {
        let result = self.on_volume(replica, |local| Ok(local.collect(&User::new())?.withheld_bytes));
        history::outcome(format_args!("{}: gc", self.label(replica)), result)
    }

    /// The steps that follow race with it.
    fn collect_in_background(&mut self) -> Option<()> {
        let (index, at) = self.pick_replica()?;
        let name = self.volumes[index].name.clone();
        let collect = move |node: &'static p2pfs_cluster::Node| node.volumes.volume_named(&name)?.collect(&User::new());
        history::outcome(
            format!("{}: start gc", self.label((index, at))),
            self.machines[at].call_in_background(collect),
        )
    }

    pub fn evict(&mut self, replica: (VolumeIndex, Address)) {
        let result = self.on_volume(replica, |local| local.evict(Ino::ROOT));
        history::outcome(format_args!("{}: evict", self.label(replica)), result);
    }

    fn create_snapshot(&mut self) -> Option<()> {
        let ((index, at), tree) = self.pick_known_replica()?;
        let name = format!("s{}", self.volumes[index].model.snapshot_trees.len());
        self.volumes[index].model.snapshot_trees.insert(name.clone(), tree);
        let copy = name.clone();
        let result = self.on_volume((index, at), |local| local.create_snapshot(Some(copy)));
        if history::outcome(format_args!("{}: take snapshot {name}", self.label((index, at))), result).is_some() {
            self.volumes[index].model.replica(at).snapshots.insert(name);
        }
        Some(())
    }

    fn delete_snapshot(&mut self) -> Option<()> {
        let (index, at) = self.pick_replica()?;
        let name = self.volumes[index].model.replica(at).snapshots.iter().choose(&mut self.rng)?.clone();
        let _ = self.remove_snapshot((index, at), name);
        Some(())
    }

    pub fn remove_snapshot(&mut self, (index, at): (VolumeIndex, Address), name: String) -> Result<()> {
        self.volumes[index].model.forget_snapshot(&name);
        history::note(format_args!("{}: delete snapshot {name}", self.label((index, at))));
        self.on_volume((index, at), move |local| local.delete_snapshot(&name))
    }

    fn roll_back(&mut self) -> Option<()> {
        let ((index, at), _) = self.pick_known_replica()?;
        let name = self.volumes[index].model.replica(at).snapshots.iter().choose(&mut self.rng)?.clone();
        let (tree, copy) = (self.volumes[index].model.snapshot_trees[&name].clone(), name.clone());
        let result = self.on_volume((index, at), move |local| local.roll_back(&copy, b""));
        let version = self.volumes[index].model.change(at, tree, result.is_ok());
        history::outcome(format_args!("{}: roll back to {name} ({version:?})", self.label((index, at))), result);
        Some(())
    }

    pub fn idle(&mut self) -> Option<()> {
        let longest = match self.rng.random_range(0..4) {
            0 => Duration::from_millis(200),
            1 | 2 => Duration::from_secs(8),
            _ => self.plan.settings.repair_interval * 2,
        };
        let time = Duration::from_millis(self.rng.random_range(1..longest.as_millis() as u64));
        history::note(format_args!("wait {time:?}"));
        self.rest(time);
        Some(())
    }
}
