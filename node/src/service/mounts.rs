//! The mounts of a node that runs as a service, which cannot look after them itself.
//!
//! The mount table does not say whose a mount is, so the helper leaves a note of each under /run. A mount that a crash
//! or a restart has cut off stays until it can be replaced: programs then get an error, where they would otherwise
//! write to the bare directory below. Under an automount it goes at once, and they wait.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use p2pfs_cluster::state;
use p2pfs_cluster::state::StateDir;
use p2pfs_fs::records;
use p2pfs_mount_helper::{self as helper, Device, Invocation, Options};
use serde::{Deserialize, Serialize};

use super::Manager;

#[derive(Serialize, Deserialize)]
struct Note {
    state: OsString,
    volume: String,
    dir: OsString,
    device: Device,
    options: Vec<OsString>,
}

records!(Note => "the note of a mount");

fn notes_dir() -> PathBuf {
    Manager::own().runtime_dir().join("p2pfs/mounts")
}

fn note_path(dir: &Path) -> PathBuf {
    notes_dir().join(blake3::hash(dir.as_os_str().as_bytes()).to_hex().as_str())
}

impl Note {
    fn dir(&self) -> &Path {
        self.dir.as_ref()
    }

    /// Whether its mount is the one on top at its directory.
    fn holds(&self) -> bool {
        helper::mounted_at(self.dir())
            .is_some_and(|mounted| mounted.device == self.device && mounted.may_be_ours(&self.volume))
    }

    fn save(&self) -> Result<()> {
        p2pfs_fs::disk::create_durably(&notes_dir()).with_context(|| format!("cannot create {:?}", notes_dir()))?;
        state::save(&note_path(self.dir()), self)
    }

    fn invocation(&self) -> Result<Invocation> {
        let mut options = Options::default();
        self.options.iter().try_for_each(|list| options.add(list, true))?;
        (options.remount, options.state) = (false, Some(self.state.clone().into()));
        Ok(Invocation::new(self.volume.as_ref(), self.dir().into(), options))
    }
}

/// The notes of mounts that are still there, outer mounts first. Those of directories without a mount are removed.
fn notes() -> Vec<Note> {
    let mut notes = Vec::new();
    for (_, path) in state::entries::<blake3::Hash>(&notes_dir()).unwrap_or_default() {
        match state::load::<Note>(&path) {
            Ok(Some(note)) if note.holds() => notes.push(note),
            Ok(Some(note)) if helper::mounted_at(note.dir()).is_none() => drop(std::fs::remove_file(path)),
            _ => {}
        }
    }
    notes.sort_by(|a, b| a.dir().cmp(b.dir()));
    notes
}

fn notes_of(state: &StateDir) -> impl DoubleEndedIterator<Item = Note> {
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
    notes().into_iter().filter(move |note| real(note.state.as_ref()) == real(state.path()))
}

/// Notes a mount that has just been made.
pub fn remember(state: &StateDir, volume: &str, dir: &Path, options: &Options) -> Result<()> {
    let Some(mounted) = helper::mounted_at(dir).filter(|_| Manager::own().is_running()) else { return Ok(()) };
    // Listing them clears out those of mounts that have ended.
    notes();
    let (state, options) = (state.path().into(), options.lists().into());
    Note { state, volume: volume.into(), dir: dir.into(), device: mounted.device, options }.save()
}

/// Notes a remount's options, so that a mount that was made read-only comes back so.
pub fn amend(dir: &Path, options: &Options) -> Result<()> {
    let Some(mut note) = notes().into_iter().find(|note| note.dir() == dir) else { return Ok(()) };
    note.options.retain(|list| !options.lists().contains(list));
    note.options.extend_from_slice(options.lists());
    note.save()
}

/// Runs when the node has started. `mount` replaces a mount that is dead.
pub fn restore(state: &StateDir, mount: impl Fn(Invocation) -> Result<()>) -> Result<()> {
    let restore = |note: &Note| {
        if helper::is_automounted(note.dir()) { Ok(helper::detach(note.dir())?) } else { mount(note.invocation()?) }
    };
    let dead: Vec<Note> = notes_of(state).filter(|note| helper::is_dead(note.dir())).collect();
    let outcomes = dead.iter().map(|note| restore(note).with_context(|| format!("cannot bring {:?} back", note.dir)));
    outcomes.fold(Ok(()), Result::and)
}

/// Runs before the node stops, and after it has died.
pub fn release(state: &StateDir) -> Result<()> {
    let for_good = Manager::own().is_stopping_for_good();
    let release = |note: Note| {
        helper::write_back(note.dir());
        if for_good || helper::is_automounted(note.dir()) { helper::detach(note.dir()) } else { Ok(()) }
    };
    Ok(notes_of(state).rev().map(release).fold(Ok(()), Result::and)?)
}

/// Takes away what is left when the node is gone for good.
pub fn clear_dead() {
    notes().iter().rev().filter(|note| helper::is_dead(note.dir())).for_each(|note| drop(helper::detach(note.dir())));
}
