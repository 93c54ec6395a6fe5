//! Following `store.path` as it changes, and its disk as it comes and goes.
//!
//! While the disk is away the store takes nothing and says nothing of what it holds, and heartbeats have peers count
//! this node as off. So they wait as they would for a sleeping machine, and repair only if it stays away.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;

use super::root::{Mark, Opened, Root, is_shortage};
use super::store::{Index, Store};
use crate::identity::{NodeId, VolumeId};
use crate::node::{Node, blocking};
use crate::settings::Settings;
use crate::state::{self, StateDir};
use crate::text;
use crate::wire::Refusal;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Where the store is and should be, and what is wrong with that.
#[derive(Default)]
pub(super) struct Whereabouts {
    pub root: Root,
    /// What the settings ask for.
    pub wanted: PathBuf,
    /// Why there is no usable directory.
    pub away: Option<String>,
    /// Whether the index has been built since the disk was last away.
    indexed: bool,
    /// Why it keeps to the old directory, once it has looked into the wanted one.
    staying: Option<String>,
}

/// What an administrator should know of the store.
#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Trouble {
    /// Peers count this node as off.
    pub away: bool,
    pub cause: String,
    pub fix: String,
}

impl std::fmt::Display for Trouble {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let effect = if self.away { "Peers count this node as off" } else { "store.path is not in use yet" };
        f.write_str(&text::plain(format!("{effect}, because {}: {}.", self.cause, self.fix)))
    }
}

impl Store {
    /// Starts from the directory that was last used, and moves on to the one in the settings if it can.
    pub fn open(dir: &StateDir, node: NodeId, settings: &Settings) -> Result<Self> {
        let mark = Mark(std::array::from_fn(|i| node.0[i]));
        let first = Root { dir: dir.fragments().into(), mark, marked: false, moving: false };
        let mut root: Root = state::load_or_forget(&dir.store_root())?.unwrap_or(first);
        if !root.marked {
            // The state directory may have been moved.
            root.dir = dir.fragments().into();
        }
        let mut index = Index::default();
        index.place.root = root;
        let store = Self { index: Mutex::new(index), dir: dir.clone(), settling: Mutex::default() };
        store.reconfigure(settings);
        Ok(store)
    }

    pub fn reconfigure(&self, settings: &Settings) {
        let wanted = settings.store_path.clone().unwrap_or_else(|| self.dir.fragments());
        let mut index = self.index.lock();
        index.offer = settings.offer;
        let changed = std::mem::replace(&mut index.place.wanted, wanted) != index.place.wanted;
        drop(index);
        if changed {
            self.look_again();
        }
    }

    /// Looks at both directories afresh, in case the fragments have been copied.
    pub fn look_again(&self) {
        self.index.lock().place.staying = None;
        self.review();
    }

    pub fn is_away(&self) -> bool {
        self.index.lock().place.away.is_some()
    }

    /// An index that may not match the disk must not be shown to a peer, who would take it for a loss.
    pub fn ensure_present(&self) -> Result<(), Refusal> {
        if self.is_away() { Err(Refusal::Away) } else { Ok(()) }
    }

    pub fn path(&self) -> PathBuf {
        self.index.lock().place.root.path().into()
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let index = self.index.lock();
        let Whereabouts { root, wanted, away, staying, .. } = &index.place;
        let flag = self.dir.flag();
        let away = away.clone().map(|cause| Trouble {
            away: true,
            cause,
            fix: match root.path() == wanted || root.moving || !index.place.indexed {
                true => format!("bring the disk back, or if it is dead run `p2pfs store reset{flag}` to start empty"),
                false => format!("mount the disk and give this node's user {wanted:?}, or change store.path"),
            },
        });
        away.or(staying.clone().map(|cause| Trouble {
            away: false,
            cause,
            fix: format!("stop the node, move all that is in {:?} to {wanted:?}, and start it", root.path()),
        }))
    }

    /// The directory, for one operation.
    pub(super) fn enter(&self) -> Result<Opened, Refusal> {
        self.ensure_present()?;
        let root = self.index.lock().place.root.clone();
        root.open().map_err(|error| {
            if error.downcast_ref().is_some_and(is_shortage) {
                return Refusal::Busy;
            }
            let place = &mut self.index.lock().place;
            if place.root == root {
                (place.away, place.indexed) = (Some(format!("{error:#}")), false);
            }
            Refusal::Away
        })
    }

    /// After an error on a file: refuses if the whole disk has gone, and the file is not to blame.
    pub(super) fn ensure_alive(&self) -> Result<(), Refusal> {
        let root = self.index.lock().place.root.clone();
        root.distrust_cache();
        self.enter().map(drop)
    }

    /// Brings the store into line with the disks and the settings.
    fn review(&self) {
        let _settling = self.settling.lock();
        let outcome = self.settle();
        if outcome.as_ref().is_err_and(|error| error.downcast_ref().is_some_and(is_shortage)) && !self.is_away() {
            return;
        }
        let place = &mut self.index.lock().place;
        match outcome {
            Err(error) => place.away = Some(format!("{error:#}")),
            // An operation may have found the disk gone meanwhile.
            Ok(()) if place.indexed => place.away = None,
            Ok(()) => {}
        }
    }

    fn settle(&self) -> Result<()> {
        let (root, new) = {
            let place = &self.index.lock().place;
            (place.root.clone(), self.root_at(&place.wanted, place.root.mark))
        };
        let present = self.index_if_back(&root);
        if new.dir == root.dir {
            return present.and_then(|()| self.record(new));
        }
        if let Err(absence) = present {
            // They were moved, mark and all, or the disk is now mounted elsewhere.
            return if (Root { marked: true, ..new.clone() }).open().is_ok() { self.adopt(new) } else { Err(absence) };
        }
        if self.used() == 0 {
            if root.moving && state::entries::<VolumeId>(new.path()).unwrap_or_default().is_empty() {
                bail!("its fragments are neither in {:?} nor in {:?}", root.path(), new.path());
            }
            return self.adopt(new);
        }
        if self.index.lock().place.staying.is_none()
            && let Err(error) = self.adopt(new)
        {
            self.index.lock().place.staying = Some(format!("{error:#}"));
            if let Err(error) = self.record(Root { moving: true, ..root }) {
                tracing::warn!("{error:#}");
            }
        }
        Ok(())
    }

    fn root_at(&self, path: &Path, mark: Mark) -> Root {
        Root { dir: path.into(), mark, marked: path != self.dir.fragments(), moving: false }
    }

    fn record(&self, root: Root) -> Result<()> {
        if self.index.lock().place.root != root {
            state::save(&self.dir.store_root(), &root)?;
            self.index.lock().place.root = root;
        }
        Ok(())
    }

    fn index_if_back(&self, root: &Root) -> Result<()> {
        let opened = root.open().inspect_err(|error| {
            if !error.downcast_ref().is_some_and(is_shortage) {
                let place = &mut self.index.lock().place;
                (place.away, place.indexed) = (Some(format!("{error:#}")), false);
            }
        })?;
        if !self.index.lock().place.indexed {
            ensure!(self.index.lock().is_quiet(), "a write to {:?} has not returned", root.path());
            let found = scan(root, &opened.path)?;
            let mut index = self.index.lock();
            index.replace_files(found);
            index.place.indexed = true;
        }
        Ok(())
    }

    /// Moves to another directory, unless that would leave behind a fragment which is in reach.
    fn adopt(&self, new: Root) -> Result<()> {
        let in_reach = self.index.lock().place.indexed;
        let leaves_nothing = |index: &Index, found: &Index| !in_reach || index.is_within(found);
        let behind = |index: &Index| format!("{} of fragments is not there", text::size(index.used));
        if in_reach && self.used() > 0 {
            let (found, index) = (scan(&new, new.path())?, self.index.lock());
            ensure!(leaves_nothing(&index, &found), behind(&index));
        }
        new.claim(false)?;
        let found = scan(&new, &new.open()?.path)?;
        let mut index = self.index.lock();
        ensure!(index.is_quiet() && leaves_nothing(&index, &found), behind(&index));
        let old = self.switch(&mut index, new, found)?;
        drop(index);
        // Both may be one directory, under two names.
        let identity = |path: &Path| path.metadata().ok().map(|dir| (dir.dev(), dir.ino()));
        if identity(old.path()) != identity(&self.path()) {
            old.abandon();
        }
        Ok(())
    }

    /// Returns the old root.
    fn switch(&self, index: &mut Index, new: Root, found: Index) -> Result<Root> {
        state::save(&self.dir.store_root(), &new)?;
        index.replace_files(found);
        (index.place.indexed, index.place.staying) = (true, None);
        Ok(std::mem::replace(&mut index.place.root, new))
    }

    /// Gives up a disk that is away, and makes the store of whatever `store.path` holds now.
    pub fn reset(&self) -> Result<()> {
        self.review();
        let _settling = self.settling.lock();
        ensure!(self.is_away(), "the store at {:?} is there and working, so there is nothing to reset", self.path());
        // With a new mark, the old disk is noticed if it is ever mounted here again.
        let new = self.root_at(&self.index.lock().place.wanted, Mark(rand::random()));
        new.claim(true).context("mount the disk that replaces the dead one, or change store.path, and try again")?;
        let found = scan(&new, &new.open()?.path)?;
        let mut index = self.index.lock();
        ensure!(index.is_quiet(), "a write to the old disk has not returned; restart the node, and try again");
        self.switch(&mut index, new, found)?;
        index.place.away = None;
        Ok(())
    }
}

fn scan(root: &Root, through: &Path) -> Result<Index> {
    Index::scan(through).with_context(|| format!("the fragments in {:?} cannot be read", root.path()))
}

impl Node {
    /// Tells the log and the peers whenever the store's disk goes or comes.
    pub async fn keep_watching_store(&'static self) {
        let mut told: Option<Trouble> = None;
        loop {
            let trouble = self.store.trouble();
            if trouble != told {
                match &trouble {
                    Some(trouble) => tracing::warn!("{trouble}"),
                    None => tracing::info!(
                        "the store at {:?} is in use, with {} of fragments",
                        self.store.path(),
                        text::size(self.store.used())
                    ),
                }
                self.presence.set_own_disk_away(self.store.is_away());
                self.members.peers().into_iter().for_each(|peer| self.doubt(peer));
                told = trouble;
            }
            tokio::time::sleep(LOOK_EVERY).await;
            blocking(|| self.store.review()).await;
        }
    }
}
