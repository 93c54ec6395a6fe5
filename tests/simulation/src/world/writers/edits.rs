//! What the users of a shared volume do.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use p2pfs_fs::{FileKind, Ino, NewFile, Rename, SnapshotKind, Volume};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::VOLUME;
use crate::machine::{User, block_on};
use crate::model::{Contents, WriteId};
use crate::network::Address;
use crate::world::{Step, World};
use crate::{files, history};

pub const STEPS: &[(u32, Step)] = &[
    (8, |world| world.pick_replica().map(|(_, at)| _ = world.sync_writer(at, false))),
    (6, |world| world.pick_replica().map(|(_, at)| _ = world.sync_writer(at, true))),
    (4, |world| world.pick_replica().map(|(_, at)| _ = world.read_writer(at, None))),
    (6, |world| world.pick_replica().map(|replica| _ = world.collect(replica))),
    (4, |world| world.pick_replica().map(|replica| world.evict(replica))),
    (2, World::snapshot_writer),
    (3, World::delete_a_snapshot),
    (1, World::roll_writer_back),
    (10, World::idle),
];

/// A path, with the file that it had when the user looked.
type Seen = (String, Option<(Ino, WriteId)>);

enum Change {
    /// Writes a new file, and renames it over the path.
    Save(String, Contents),
    /// Writes these bytes at this offset, in one piece that reaches past the end.
    Extend(usize, Contents),
    Rename(Seen),
    Remove,
}

/// Has a file open as a program would. It fails if a merge has changed what the path has since the user looked.
fn with_open<T>(volume: &Volume, (path, file): &Seen, work: impl FnOnce() -> Result<T>) -> Result<T> {
    file.inspect(|&(ino, _)| _ = volume.open_file(ino, true));
    let now = files::locate(volume, path).and_then(|(dir, name)| volume.lookup(dir, name));
    let outcome = match now.ok().map(|found| (found.ino, found.inode.size as usize)) == *file {
        true => work(),
        false => Err(anyhow::anyhow!("{path} has changed")),
    };
    file.inspect(|&(ino, _)| volume.close_file(ino));
    outcome
}

fn apply(volume: &Arc<Volume>, seen: &Seen, change: Change) -> Result<()> {
    let (path, file) = seen;
    // Without a file, the name must still be free at the last moment.
    let how = |target: &Seen| if target.1.is_some() { Rename::Replace } else { Rename::NoReplace };
    let rename = |from: (Ino, &[u8]), to: &Seen| {
        with_open(volume, to, || Ok(volume.rename(from, files::locate(volume, &to.0)?, how(to))?))
    };
    match change {
        Change::Save(scratch, contents) => {
            let ino = volume.make(Ino::ROOT, scratch.as_bytes(), NewFile::new(FileKind::Regular, 0o644, 0, 0))?.ino;
            volume.write(ino, 0, &contents).and_then(|()| volume.flush(ino))?;
            rename((Ino::ROOT, scratch.as_bytes()), seen)
        }
        Change::Extend(offset, bytes) => with_open(volume, seen, || {
            let (ino, _) = file.expect("only a file is extended");
            Ok(volume.write(ino, offset as u64, &bytes).and_then(|()| volume.flush(ino))?)
        }),
        Change::Rename(to) => with_open(volume, seen, || rename(files::locate(volume, path)?, &to)),
        Change::Remove => {
            with_open(
                volume,
                seen,
                || Ok(files::locate(volume, path).and_then(|(dir, name)| volume.unlink(dir, name))?),
            )
        }
    }
}

impl World {
    fn new_name(&mut self, prefix: &str) -> String {
        self.writers.names += 1;
        format!("{prefix}{}", self.writers.names)
    }

    pub(super) fn stat_writer(&self, at: Address, snapshot: Option<String>) -> Result<Vec<(String, Ino, WriteId)>> {
        self.on_volume((VOLUME, at), move |local| {
            local.volume.flush_all()?;
            Ok(files::stat_all(&local.volume, snapshot.as_deref())?)
        })
    }

    pub fn edit_shared(&mut self) -> Option<()> {
        let (_, at) = self.pick_replica()?;
        let all = self.stat_writer(at, None).ok()?;
        let seen = |path: String| (path.clone(), all.iter().find(|file| file.0 == path).map(|file| (file.1, file.2)));
        let fresh = seen(format!("{}/{}", self.rng.random_range('a'..='b'), self.rng.random_range(0..4)));
        let existing =
            all.choose(&mut self.rng).filter(|_| self.rng.random_ratio(2, 3)).map(|file| seen(file.0.clone()));
        let (target, change, new) = match (existing, self.rng.random_range(0..6)) {
            (Some(file @ (_, Some((_, old)))), 0..3) => {
                let offset = old.saturating_sub(self.rng.random_range(0..5000));
                let id = self.writers.model.free_id(old + self.rng.random_range(1..5000));
                let bytes = self.random_bytes(id - offset);
                let whole = [&self.writers.model.all[&old].contents[..offset], &bytes].concat();
                (file, Change::Extend(offset, bytes), Some(whole.into()))
            }
            (Some(file), 3) if file.0 != fresh.0 => (file, Change::Rename(fresh), None),
            (Some(file), _) => (file, Change::Remove, None),
            (None, _) => {
                let contents = self.draw_version();
                (fresh, Change::Save(self.new_name("scratch"), contents.clone()), Some(contents))
            }
        };
        self.apply_shared(at, target, change, new);
        Some(())
    }

    /// Some versions begin as an earlier one did, and so use chunks that may be about to be collected.
    fn draw_version(&mut self) -> Contents {
        let earlier = self.writers.model.all.values().choose(&mut self.rng).filter(|_| self.rng.random_ratio(1, 3));
        let start = earlier.map(|write| write.contents.to_vec()).unwrap_or_default();
        let len = 1 + (self.rng.random_range(0..600_000) >> self.rng.random_range(0..8));
        let rest = self.random_bytes(self.writers.model.free_id(start.len() + len) - start.len());
        [&start[..], &rest].concat().into()
    }

    fn apply_shared(&mut self, at: Address, target: Seen, change: Change, new: Option<Contents>) -> Option<()> {
        let (old, new_id) = (target.1.map(|(_, id)| id), new.as_ref().map(|contents| contents.len()));
        let (what, replaced, is_removal) = match &change {
            Change::Save(..) => ("save".into(), old, false),
            Change::Extend(..) => ("extend".into(), old, false),
            Change::Rename(to) => (format!("rename to {to:?}:"), to.1.map(|(_, id)| id), false),
            Change::Remove => ("remove".into(), old, true),
        };
        let what = format!("{}: {what} {target:?} as {new_id:?}", self.label((VOLUME, at)));
        let model = &mut self.writers.model;
        new.into_iter().for_each(|contents| model.add(contents));
        for id in old.into_iter().chain(replaced.filter(|&id| Some(id) != old)) {
            model.all.entry(id).and_modify(|write| {
                (write.edits, write.is_replaced) = (write.edits + 1, write.is_replaced || Some(id) == replaced)
            });
        }
        history::outcome(what, self.on_volume((VOLUME, at), move |local| apply(&local.volume, &target, change)))?;
        let all = &mut self.writers.model.all;
        new_id.and_then(|id| all.get_mut(&id)).into_iter().for_each(|write| write.owed_by = Some(at));
        old.filter(|_| is_removal)
            .and_then(|id| all.get_mut(&id))
            .into_iter()
            .for_each(|write| write.deleted_by = Some(at));
        Some(())
    }

    /// Saves a file of about this size under a new name.
    pub(super) fn save_new(&mut self, at: Address, len: usize) -> Option<WriteId> {
        let contents: Contents = self.random_bytes(self.writers.model.free_id(len));
        let (path, change) = (self.new_name("filler/"), Change::Save(self.new_name("scratch"), contents.clone()));
        let id = contents.len();
        self.apply_shared(at, (path, None), change, Some(contents)).map(|()| id)
    }

    pub(super) fn remove_shared(&mut self, at: Address, (path, ino, id): (String, Ino, WriteId)) -> Result<()> {
        ensure!(
            self.apply_shared(at, (path, Some((ino, id))), Change::Remove, None).is_some(),
            "a file cannot be deleted"
        );
        Ok(())
    }

    pub(super) fn sync_writer(&mut self, at: Address, pull: bool) -> Result<()> {
        let result = self.on_volume((VOLUME, at), move |local| match pull {
            true => local.pull_and_sync(Some(Duration::from_secs(40)), &User::new()),
            false => block_on(local.sync(None, &User::new())),
        });
        let remark = result.as_ref().err().map_or_else(String::new, |error| format!(": failed: {error:#}"));
        history::note(format_args!("{}: sync{}{remark}", self.label((VOLUME, at)), if pull { " --pull" } else { "" }));
        result.inspect(|()| self.writers.model.note_synced(at))
    }

    /// Reads every file, and returns those that cannot be read. Bytes that nobody wrote are a violation.
    pub(super) fn read_writer(&self, at: Address, snapshot: Option<String>) -> Result<Vec<(String, Ino, WriteId)>> {
        let mut unreadable = Vec::new();
        for (path, ino, id) in self.stat_writer(at, snapshot)? {
            // A merge may have replaced the file since, so one more byte is asked for.
            let read = self.on_volume((VOLUME, at), move |local| {
                let bytes = local.volume.read(ino, 0, id + 1)?;
                Ok(Some(bytes).filter(|_| local.volume.attributes(ino).is_ok_and(|now| now.inode.size == id as u64)))
            });
            match read {
                Ok(Some(bytes)) if self.writers.model.all.get(&id).is_none_or(|write| write.contents[..] != bytes) => {
                    history::violation(format_args!("m{at} shows {id} bytes in {path} that nobody wrote"))
                }
                Ok(_) => {}
                Err(_) => unreadable.push((path, ino, id)),
            }
        }
        Ok(unreadable)
    }

    fn snapshot_writer(&mut self) -> Option<()> {
        let (replica, name) = (self.pick_replica()?, self.new_name("s"));
        let what = format!("{}: take snapshot {name}", self.label(replica));
        history::outcome(what, self.on_volume(replica, |local| local.create_snapshot(Some(name)))).map(drop)
    }

    /// A fork may have the only copy of a write, so it stays until the writers have settled.
    fn pick_snapshot(&mut self) -> Option<((usize, Address), String)> {
        let replica = self.pick_replica()?;
        let snapshots = self.snapshots(replica).ok()?.into_iter().filter(|(_, kind)| *kind != SnapshotKind::Fork);
        Some((replica, snapshots.choose(&mut self.rng)?.0))
    }

    fn delete_a_snapshot(&mut self) -> Option<()> {
        let (replica, name) = self.pick_snapshot()?;
        let what = format!("{}: delete snapshot {name}", self.label(replica));
        history::outcome(what, self.on_volume(replica, move |local| local.delete_snapshot(&name)))
    }

    fn roll_writer_back(&mut self) -> Option<()> {
        let (replica, name) = self.pick_snapshot()?;
        let what = format!("{}: roll back to {name}", self.label(replica));
        // A merge may bring any version just before the rollback takes it away.
        self.writers.model.all.values_mut().for_each(|write| write.is_replaced = true);
        self.writers.model.may_revive = true;
        history::outcome(what, self.on_volume(replica, move |local| local.roll_back(&name, b""))).map(drop)
    }
}
