//! Following changes to `store.path`, and its disk being unmounted and mounted again.
//!
//! While the disk is away, the store accepts nothing and lists nothing, and heartbeats tell peers to count this node as
//! offline. So they wait as they would for a sleeping machine, and repair only if it stays away.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use p2pfs_fs::{disk, disk_watch};
use p2pfs_proto::identity::NodeKey;
use p2pfs_proto::wire::Refusal;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::calls::Kind;
use super::fragments::{Index, Store};
use super::root::{Claim, Mark, Opened, Root, is_shortage};
use crate::settings::Settings;
use crate::state::StateDir;
use crate::{env, state, text};

/// How long a command waits for the store's disks.
pub const COMMAND_PATIENCE: Duration = Duration::from_secs(10);
/// Reads are not tried again as writes are: a bad sector would fail for ever, and its fragment is soon replaced.
const FAILED_READ_LASTS: Duration = Duration::from_secs(30);
const UNLISTED: &str = "its fragments have not been listed yet";

/// Where the store is and should be, and what is wrong with that.
#[derive(Default)]
pub(super) struct Location {
    pub root: Root,
    /// What the settings ask for.
    pub wanted: PathBuf,
    /// What the settings have asked for since the last review, which makes it `wanted`.
    configured: Option<PathBuf>,
    /// Why there is no usable directory.
    pub away: Option<String>,
    /// Why the last fragment could not be written, until a trial write succeeds.
    unwritable: Option<String>,
    /// Why a fragment could last not be read, and when.
    failed_read: Option<(String, Instant)>,
    /// Whether the index has been built since the disk was last away.
    indexed: bool,
    /// Set while fragments are in another directory than the wanted one.
    pub moving: Option<Move>,
}

pub(super) enum Move {
    /// The wanted directory cannot be used, for this cause.
    Blocked(String),
    Due,
    Failed(String, Instant),
}

/// What an administrator should know of the store.
#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Trouble {
    /// Peers count this node as offline.
    pub away: bool,
    pub cause: String,
    pub fix: String,
}

impl std::fmt::Display for Trouble {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let effect = if self.away { "Peers count this node as off" } else { "This node takes no new fragments" };
        f.write_str(&text::plain(format!("{effect}, because {}: {}.", self.cause, self.fix)))
    }
}

impl Store {
    /// Starts from the directory that was last used, without touching it. [`Store::reconfigure`] comes next.
    pub fn open(dir: &StateDir, key: &NodeKey) -> Result<Self> {
        let mark = Mark { node: key.id().0, ..Mark::default() };
        let first = Root { dir: dir.fragments().into(), mark, marked: false, next: None };
        let mut root: Root = state::load_or_forget(&dir.store_root())?.unwrap_or(first);
        if !root.marked {
            // The state directory may have been moved.
            root.dir = dir.fragments().into();
        }
        let mut index = Index::default();
        (index.location.root, index.location.away) = (root, Some(UNLISTED.into()));
        let (settling, calls) = Default::default();
        Ok(Self { index: Mutex::new(index), dir: dir.clone(), key: key.clone(), settling, calls })
    }

    /// Moves on to the directory in the settings if it can. It waits for the disks no longer than `patience`.
    pub fn reconfigure(&'static self, settings: &Settings, patience: Duration) {
        let wanted = settings.store_path.clone().unwrap_or_else(|| self.dir.fragments());
        let mut index = self.index.lock();
        index.offer = settings.offer;
        if *index.location.configured.as_ref().unwrap_or(&index.location.wanted) != wanted {
            index.location.configured = Some(wanted);
            drop(index);
            self.review_within(patience);
        }
    }

    /// Tries a move that has failed afresh, on whichever disk is at the wanted directory now.
    pub fn look_again(&'static self) {
        let mut index = self.index.lock();
        if index.used > 0 && index.location.moving.take().is_some() {
            index.location.root.next = None;
        }
        drop(index);
        self.review_within(COMMAND_PATIENCE);
    }

    /// A review that takes longer goes on in the background.
    fn review_within(&'static self, patience: Duration) {
        disk_watch::within(patience, move || self.review(patience));
    }

    /// Whether a call on the disk has waited for so long that it may never return.
    pub fn is_stuck(&self) -> bool {
        self.calls.are_stuck()
    }

    fn ensure_answers(&self) -> Result<()> {
        ensure!(!self.is_stuck(), "the disk at {:?} does not answer", self.path());
        Ok(())
    }

    pub(super) fn note_failed_write(&self, error: &std::io::Error) {
        if !is_shortage(error) {
            self.index.lock().location.unwritable = Some(error.to_string());
        }
    }

    /// Says what a failed read means for the fragment, and remembers it if the disk is to blame.
    pub(super) fn read_failure(&self, error: std::io::Error) -> p2pfs_fs::Error {
        if error.kind() == std::io::ErrorKind::UnexpectedEof {
            return p2pfs_fs::Error::Damaged("its length".into());
        }
        if !is_shortage(&error) {
            self.index.lock().location.failed_read = Some((error.to_string(), Instant::now()));
        }
        match error.raw_os_error() {
            Some(libc::EIO) => p2pfs_fs::Error::Damaged("the disk under it".into()),
            _ => error.into(),
        }
    }

    /// Why the disk has lately failed to read a fragment, if it has.
    pub fn recent_failed_read(&self) -> Option<String> {
        let failed = self.index.lock().location.failed_read.clone();
        failed.filter(|(_, at)| at.elapsed() < FAILED_READ_LASTS).map(|(cause, _)| cause)
    }

    fn try_writing(&self, root: &Opened) {
        if self.index.lock().location.unwritable.is_some() {
            let _call = self.calls.begin(Kind::Transfer);
            if disk::create_durably(&root.path).and_then(|()| disk::ensure_writable(&root.path)).is_ok() {
                self.index.lock().location.unwritable = None;
            }
        }
    }

    fn open_root(&self, root: &Root) -> Result<Opened> {
        let _call = self.calls.begin(Kind::Look);
        root.open()
    }

    pub fn is_away(&self) -> bool {
        self.index.lock().location.away.is_some()
    }

    /// An index that may not match the disk must not be shown to a peer, who would take it for a loss.
    pub fn ensure_present(&self) -> Result<(), Refusal> {
        if self.is_away() { Err(Refusal::Away) } else { Ok(()) }
    }

    pub fn path(&self) -> PathBuf {
        self.index.lock().location.root.path().into()
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let index = self.index.lock();
        let Location { root, wanted, away, indexed, moving, unwritable, .. } = &index.location;
        let reset = format!("if it is dead run `p2pfs store reset{}` to start empty", self.dir.flag());
        let (cause, fix) = match (away, moving) {
            (Some(cause), _) if cause == UNLISTED => (cause.clone(), "wait a little".into()),
            (Some(cause), _) if !indexed || self.is_stuck() || root.next.is_some() => {
                (cause.clone(), format!("bring the disk back, or {reset}"))
            }
            (Some(cause), _) | (None, Some(Move::Blocked(cause))) => {
                (cause.clone(), format!("mount the disk and give this node's user {wanted:?}, or change store.path"))
            }
            (None, Some(Move::Failed(cause, _))) => (cause.clone(), "mend that, or change store.path".into()),
            (None, Some(Move::Due)) => (
                format!("{} is being moved to {wanted:?}", text::size(index.used)),
                "keep the node running until that is done".into(),
            ),
            (None, None) => (
                format!("the disk at {:?} has failed a write ({})", root.path(), unwritable.as_ref()?),
                "check the disk and `dmesg`".into(),
            ),
        };
        Some(Trouble { away: away.is_some(), cause, fix })
    }

    /// The directory, for one operation.
    pub(super) fn enter(&self) -> Result<Opened, Refusal> {
        self.ensure_present()?;
        let root = self.index.lock().location.root.clone();
        self.open_root(&root).map_err(|error| {
            if error.downcast_ref().is_some_and(is_shortage) {
                return Refusal::Busy;
            }
            let location = &mut self.index.lock().location;
            if location.root == root {
                (location.away, location.indexed) = (Some(format!("{error:#}")), false);
            }
            Refusal::Away
        })
    }

    /// Call this after an error on a file. It fails if the whole disk has gone, in which case the file is not to blame.
    pub(super) fn ensure_alive(&self) -> Result<(), Refusal> {
        let root = self.index.lock().location.root.clone();
        root.distrust_cache();
        self.enter().map(drop)
    }

    /// Brings the store into line with the disks and the settings, unless another review is still at it after
    /// `patience`.
    pub fn review(&self, patience: Duration) {
        match self.ensure_answers() {
            Err(error) => self.index.lock().location.away = Some(error.to_string()),
            // If the disk has stopped answering, this hangs, and holds no lock that giving the disk up would need.
            Ok(()) => {
                let opened = self.open_root(&self.root_and_wanted().0);
                opened.into_iter().for_each(|opened| self.try_writing(&opened));
                self.measure();
            }
        }
        let Some(_settling) = self.settling.try_lock_for(patience) else { return };
        let mut index = self.index.lock();
        // Only now, since a change of directory in progress relies on no write starting.
        if let Some(wanted) = index.location.configured.take() {
            (index.location.wanted, index.location.moving) = (wanted, None);
        }
        drop(index);
        let outcome = self.settle();
        if outcome.as_ref().is_err_and(|error| error.downcast_ref().is_some_and(is_shortage)) && !self.is_away() {
            return;
        }
        let location = &mut self.index.lock().location;
        match outcome {
            Err(error) => location.away = Some(format!("{error:#}")),
            // An operation may have found the disk gone meanwhile.
            Ok(()) if location.indexed => location.away = None,
            Ok(()) => {}
        }
    }

    fn root_and_wanted(&self) -> (Root, PathBuf) {
        let location = &self.index.lock().location;
        (location.root.clone(), location.wanted.clone())
    }

    fn settle(&self) -> Result<()> {
        let (root, wanted) = self.root_and_wanted();
        let present = self.index_if_back(&root);
        if wanted == root.path() {
            self.index.lock().location.moving = None;
            return present.and_then(|()| self.record(Root { next: None, ..root }));
        }
        let new = root.successor(&wanted);
        // If the marker that was written to the new directory appears in the old one, they are the same directory.
        let are_one = || !self.is_stuck() && new.found_at(root.path()).open().is_ok();
        if let Err(absence) = present {
            let moved = Some(root.found_at(&wanted)).filter(|moved| moved.open().is_ok());
            return moved.or_else(|| are_one().then(|| new.clone())).map_or(Err(absence), |found| self.adopt(found));
        }
        let claimed = new.claim(if root.next.as_ref() == Some(&new.dir) { Claim::Again } else { Claim::Vacant });
        let claimed = claimed.and_then(|()| self.record(Root { next: Some(new.dir.clone()), ..root.clone() }));
        // No write starts while the directories differ, so a store that is quiet and then empty stays so.
        let quiet = self.index.lock().is_quiet();
        if quiet && (self.used() == 0 || are_one()) {
            return claimed.and_then(|()| self.adopt(new));
        }
        let moving = &mut self.index.lock().location.moving;
        match (claimed, &moving) {
            (Err(error), _) => *moving = Some(Move::Blocked(format!("{error:#}"))),
            (Ok(()), Some(Move::Failed(..))) => {}
            (Ok(()), _) => *moving = quiet.then_some(Move::Due),
        }
        Ok(())
    }

    fn record(&self, root: Root) -> Result<()> {
        if self.index.lock().location.root != root {
            state::save(&self.dir.store_root(), &root)?;
            self.index.lock().location.root = root;
        }
        Ok(())
    }

    fn index_if_back(&self, root: &Root) -> Result<()> {
        self.ensure_answers()?;
        let opened = self.open_root(root).inspect_err(|error| {
            if !error.downcast_ref().is_some_and(is_shortage) {
                let location = &mut self.index.lock().location;
                (location.away, location.indexed) = (Some(format!("{error:#}")), false);
            }
        })?;
        if !self.index.lock().location.indexed {
            ensure!(self.index.lock().is_quiet(), "a write to {:?} has not returned", root.path());
            let found = scan(root, &opened.path)?;
            let mut index = self.index.lock();
            index.replace_files(found);
            index.location.indexed = true;
            drop(index);
            self.measure();
        }
        Ok(())
    }

    /// Makes a directory that bears its mark the store, with whatever it holds. The caller holds `settling`.
    pub(super) fn adopt(&self, new: Root) -> Result<()> {
        let quiet = self.index.lock().is_quiet();
        ensure!(quiet, "a write to {:?} has not returned", self.path());
        let found = scan(&new, &new.open()?.path)?;
        state::save(&self.dir.store_root(), &new)?;
        let mut index = self.index.lock();
        index.replace_files(found);
        let Location { wanted, configured, .. } = std::mem::take(&mut index.location);
        index.location = Location { root: new, wanted, configured, indexed: true, ..Location::default() };
        drop(index);
        self.calls.forget();
        self.measure();
        Ok(())
    }

    /// Gives up a disk that is away, and makes the store of whatever `store.path` holds now.
    pub fn reset(&'static self) -> Result<()> {
        self.review_within(COMMAND_PATIENCE);
        let busy = "the store is being listed, or a disk does not answer; see `p2pfs status`";
        let _settling = self.settling.try_lock_for(COMMAND_PATIENCE).context(busy)?;
        ensure!(self.is_away(), "the store at {:?} is there and working, so there is nothing to reset", self.path());
        // With a new mark, the old disk is noticed if it is ever mounted here again.
        let (old, wanted) = self.root_and_wanted();
        if wanted == old.path() {
            self.ensure_answers()
                .map_err(|error| anyhow!("{error}; unmount it, or change store.path, and try again"))?;
        }
        let mut new = old.found_at(&wanted);
        new.mark.place = env::random();
        let advice = "mount the disk that replaces the dead one, or change store.path, and try again";
        new.claim(Claim::Whatever).map_err(|error| anyhow!("{error:#}; {advice}"))?;
        self.adopt(new)
    }
}

fn scan(root: &Root, through: &Path) -> Result<Index> {
    Index::scan(through).with_context(|| format!("the fragments in {:?} cannot be read", root.path()))
}
