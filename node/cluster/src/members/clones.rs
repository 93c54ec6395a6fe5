//! Detecting two machines with one key, as after a virtual machine or a disk was cloned.
//!
//! Each start of a node is a run with a random id, and a link is not used until its run is known. A peer that is
//! connected to two runs of one node passes their signed statements between them. The one with less total uptime stands
//! aside: it may still send requests, but peers send it none, so they never mistake its fragments for the other's.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use lru::LruCache;
use p2pfs_fs::records;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::run::{Run, RunId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{env, state};

const SAVED_EVERY: Duration = Duration::from_secs(600);
const RUNS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// The state that survives a restart. A copy of the state directory starts with the same uptime, and then falls behind.
#[derive(Serialize, Deserialize)]
struct Uptime {
    node: NodeId,
    /// The node's total uptime.
    age: Duration,
    aside: bool,
}

records!(Uptime => "the node's running time");

struct Known {
    aside: bool,
    saved: Option<Instant>,
    /// When another run with this key last proved that it was running.
    clone_heard: Option<Instant>,
    /// The age that this run reported to each other run. Both must compare the same two figures.
    ages: LruCache<RunId, Duration>,
}

pub struct CloneCheck {
    path: PathBuf,
    node: NodeId,
    run: RunId,
    started: Instant,
    age_at_start: Duration,
    known: Mutex<Known>,
    saving: Mutex<()>,
}

impl CloneCheck {
    pub fn open(path: PathBuf, node: NodeId) -> Result<Self> {
        let career = state::load_or_forget::<Uptime>(&path)?.filter(|career| career.node == node);
        let (age_at_start, aside) = career.map(|career| (career.age, career.aside)).unwrap_or_default();
        let known = Known { aside, saved: None, clone_heard: None, ages: LruCache::new(RUNS_REMEMBERED) }.into();
        Ok(Self {
            path,
            node,
            run: RunId(env::random()),
            started: Instant::now(),
            age_at_start,
            known,
            saving: Mutex::default(),
        })
    }

    pub fn is_aside(&self) -> bool {
        self.known.lock().aside
    }

    /// Whether another machine with this node's key has proved to be running within this time.
    pub fn has_heard_of_clone(&self, within: Duration) -> bool {
        self.known.lock().clone_heard.is_some_and(|heard| heard.elapsed() < within)
    }

    /// Stops standing aside, and says whether it was.
    pub fn resume(&self) -> bool {
        let mut known = self.known.lock();
        known.clone_heard = known.clone_heard.filter(|_| !known.aside);
        std::mem::take(&mut known.aside)
    }

    fn age(&self) -> Duration {
        self.age_at_start.saturating_add(self.started.elapsed())
    }

    pub fn save(&self) -> Result<()> {
        let _saving = self.saving.lock();
        self.known.lock().saved = Some(Instant::now());
        state::save(&self.path, &Uptime { node: self.node, age: self.age(), aside: self.is_aside() })
    }

    pub fn save_now_and_then(&self) {
        let saved = self.known.lock().saved.unwrap_or(self.started);
        if saved.elapsed() > SAVED_EVERY
            && let Err(error) = self.save()
        {
            tracing::warn!("{error:#}");
        }
    }

    /// Returns this run's statement in reply to a valid one of the same key, and whether this run has just stood aside.
    pub fn meet(&self, other: Option<&Run>) -> (Run, bool) {
        let mut known = self.known.lock();
        let (before, other) = (known.aside, other.filter(|other| other.node == self.node && other.id != self.run));
        let met = other.map(|other| (other.id, *known.ages.get_or_insert(other.id, || self.age())));
        // Only a run that is alive now can know this run's id, so an old statement cannot be replayed as a clone's.
        if let (Some(other), Some((_, own_age))) = (other, met)
            && let Some((_, their_age)) = other.met.filter(|(met, _)| *met == self.run)
        {
            known.clone_heard = Some(Instant::now());
            known.aside |= !other.aside && (own_age, self.run) < (their_age, other.id);
        }
        (Run { node: self.node, id: self.run, aside: known.aside, met }, known.aside && !before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_two_runs_the_younger_stands_aside_but_none_does_for_an_old_word_played_again() {
        let (dir, node) = (tempfile::tempdir().unwrap(), NodeId([1; 32]));
        let open = |days: u64| CloneCheck {
            age_at_start: Duration::from_secs(days * 86_400),
            ..CloneCheck::open(dir.path().join("career"), node).unwrap()
        };
        let (old, young) = (open(30), open(1));
        let first = young.meet(Some(&old.meet(None).0)).0;
        let second = old.meet(Some(&first)).0;
        assert_eq!((first.aside, second.aside, young.meet(Some(&second)).1), (false, false, true));

        let restarted = open(1);
        restarted.meet(Some(&second));
        assert!(!restarted.is_aside() && restarted.known.lock().clone_heard.is_none());
    }
}
