//! Two machines with one key, as after a virtual machine or a disk was cloned.
//!
//! Each start of a node is a run with a random id, and a link is not used until its run is known. A peer that has two
//! runs of one node on the line passes their signed words between them. The one that has been at work for less time
//! in all stands aside: it may still ask, but peers ask it nothing, so they never take its fragments for the other's.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lru::LruCache;
use p2pfs_fs::{byte_id, records};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::descriptor::Descriptor;
use crate::identity::{NodeId, NodeKey, Signed, Statement};
use crate::net::ask::AskError;
use crate::net::dial::Ways;
use crate::net::link::Link;
use crate::node::{Node, blocking};
use crate::settings::ConfigFile;
use crate::state;
use crate::wire::{Refusal, Reply, Request};

const SAVED_EVERY: Duration = Duration::from_secs(600);
const RUNS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// How long a link stays open after the reason to close it, so that the last answer gets out.
pub const LAST_WORDS: Duration = Duration::from_secs(1);
/// In heartbeats: how long a twin is reported after it was last heard of.
const REPORTED_FOR: u32 = 10;

byte_id!(
    /// Names one start of a node.
    RunId,
    16
);

/// A running node's word on which run it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub node: NodeId,
    pub id: RunId,
    pub aside: bool,
    /// Another run of its key that it was told of, and its own age at that moment.
    pub met: Option<(RunId, Duration)>,
}

impl Statement for Run {
    const CONTEXT: &'static str = "p2pfs run";

    fn signer(&self) -> [u8; 32] {
        self.node.0
    }
}

/// What outlasts a run. A copy of the state directory starts with the same, and is younger from then on.
#[derive(Serialize, Deserialize)]
struct Career {
    node: NodeId,
    /// The time that it has run, in all.
    age: Duration,
    aside: bool,
}

records!(Run => "a node's run", Career => "the node's running time");

struct Known {
    aside: bool,
    saved: Option<Instant>,
    /// When another run last proved to be at work.
    twin_heard: Option<Instant>,
    /// The age that was given for each other run. Both must compare the same two figures.
    ages: LruCache<RunId, Duration>,
}

pub struct Twins {
    path: PathBuf,
    node: NodeId,
    run: RunId,
    started: Instant,
    age_at_start: Duration,
    known: Mutex<Known>,
}

impl Twins {
    pub fn open(path: PathBuf, node: NodeId) -> Result<Self> {
        let career = state::load_or_forget::<Career>(&path)?.filter(|career| career.node == node);
        let (age_at_start, aside) = career.map(|career| (career.age, career.aside)).unwrap_or_default();
        let known = Known { aside, saved: None, twin_heard: None, ages: LruCache::new(RUNS_REMEMBERED) }.into();
        Ok(Self { path, node, run: RunId(rand::random()), started: Instant::now(), age_at_start, known })
    }

    pub fn is_aside(&self) -> bool {
        self.known.lock().aside
    }

    fn age(&self) -> Duration {
        self.age_at_start.saturating_add(self.started.elapsed())
    }

    pub fn save(&self) -> Result<()> {
        static SAVING: Mutex<()> = Mutex::new(());
        let _saving = SAVING.lock();
        self.known.lock().saved = Some(Instant::now());
        state::save(&self.path, &Career { node: self.node, age: self.age(), aside: self.is_aside() })
    }

    pub fn save_now_and_then(&self) {
        let saved = self.known.lock().saved.unwrap_or(self.started);
        if saved.elapsed() > SAVED_EVERY
            && let Err(error) = self.save()
        {
            tracing::warn!("{error:#}");
        }
    }

    /// This run's word, given a valid word of the same key. Also says whether it has stood aside just now.
    fn meet(&self, other: Option<&Run>) -> (Run, bool) {
        let mut known = self.known.lock();
        let (before, other) = (known.aside, other.filter(|other| other.node == self.node && other.id != self.run));
        let met = other.map(|other| (other.id, *known.ages.get_or_insert(other.id, || self.age())));
        // Only a run that is at work now can know this one's id, so no old word can be played again as a twin's.
        if let (Some(other), Some((_, own_age))) = (other, met)
            && let Some((_, their_age)) = other.met.filter(|(met, _)| *met == self.run)
        {
            known.twin_heard = Some(Instant::now());
            known.aside |= !other.aside && (own_age, self.run) < (their_age, other.id);
        }
        (Run { node: self.node, id: self.run, aside: known.aside, met }, known.aside && !before)
    }
}

impl Node {
    pub async fn greeted(
        &'static self,
        link: &Link,
        theirs: Signed<Run>,
        twin: Option<Signed<Run>>,
    ) -> Result<Reply, Refusal> {
        if theirs.node != link.peer || !theirs.is_valid() || twin.iter().any(|twin| !twin.is_valid()) {
            return Err(Refusal::Invalid);
        }
        *link.greeting.lock() = Some(theirs);
        let (own, stood_aside) = self.twins.meet(twin.as_deref());
        if stood_aside {
            tracing::error!("{}", self.twin_notice().unwrap_or_default());
            blocking(|| self.change_sides()).await.unwrap_or_else(|error| tracing::warn!("{error:#}"));
        }
        Ok(Reply::Run(self.key.sign(own).into()))
    }

    /// After standing aside or ceasing to. Peers learn of it when they greet this node again.
    fn change_sides(&'static self) -> Result<()> {
        self.members.silenced.store(self.twins.is_aside(), Ordering::Release);
        self.members_changed();
        let volumes: Vec<_> = self.volumes.read().values().cloned().collect();
        volumes.iter().for_each(|owned| owned.fence_if_unfit());
        let links = self.network.links.all();
        self.runtime.spawn(async move {
            tokio::time::sleep(LAST_WORDS).await;
            futures::future::join_all(links.iter().map(|link| self.network.close(link))).await;
        });
        self.twins.save()
    }

    async fn greet(&'static self, link: &Arc<Link>, twin: Option<&Signed<Run>>) -> Result<Signed<Run>, AskError> {
        let own = self.key.sign(self.twins.meet(None).0).into();
        let request = Request::Hello { own, twin: twin.cloned().map(Box::new) };
        let mut answer = self.ask_on(link, &request, &[]).await;
        if matches!(answer, Err(AskError::Refused(Refusal::Stranger))) {
            self.introduce_self(link).await?;
            answer = self.ask_on(link, &request, &[]).await;
        }
        match answer?.0 {
            Reply::Run(run) if run.node == link.peer && run.is_valid() => Ok(*run),
            _ => Err(AskError::Unexpected),
        }
    }

    /// A link to the run that speaks for the peer.
    pub async fn greeted_link(&'static self, peer: NodeId, ways: &Ways) -> Result<Arc<Link>, AskError> {
        let link = self.link_in_time(peer, ways).await?;
        self.identify(&link).await?;
        if !link.is_aside() {
            return Ok(link);
        }
        // Or each try would leave one more open.
        if link.dialled {
            self.network.close(&link).await;
        }
        self.network.links.best(peer).filter(|other| other.run().is_some()).ok_or(AskError::Unreachable)
    }

    /// Finds out which run is at the other end, and settles who speaks for the peer if another link has another.
    pub async fn identify(&'static self, link: &Arc<Link>) -> Result<(), AskError> {
        if link.run.lock().is_some() {
            return Ok(());
        }
        let told = link.greeting.lock().clone();
        let mut run = match told {
            Some(run) => run,
            None => self.greet(link, None).await?,
        };
        let share = self.shares.of(link.peer);
        let mut speaker = share.greeting.lock().await;
        for other in self.network.links.of(link.peer).into_iter().filter(|other| other.is_usable()) {
            match other.run() {
                _ if link.run.lock().is_some() => return Ok(()),
                Some(first) if first.id != run.id && !run.aside => run = self.confront(&other, link, run).await?,
                // If the peer has moved, a reservation on the old link would swallow those who come through us.
                Some(_)
                    if !run.aside && link.remote.zip(other.remote).is_some_and(|(new, old)| new.ip() != old.ip()) =>
                {
                    tokio::spawn(self.close_if_dead(other));
                }
                _ => {}
            }
        }
        if !run.aside && speaker.replace(run.id).is_some_and(|last| last != run.id) {
            self.presence.note_disconnected(link.peer);
        }
        *link.run.lock() = Some(run);
        Ok(())
    }

    fn close_if_dead(&'static self, link: Arc<Link>) -> futures::future::BoxFuture<'static, ()> {
        Box::pin(async move {
            if self.greet(&link, None).await.is_err() {
                self.network.close(&link).await;
            }
        })
    }

    /// Passes each run's word to the other, and returns the last from `new`. Mostly the old run has simply ended.
    async fn confront(
        &'static self,
        old: &Arc<Link>,
        new: &Arc<Link>,
        run: Signed<Run>,
    ) -> Result<Signed<Run>, AskError> {
        let Ok(first) = self.greet(old, Some(&run)).await else {
            self.network.close(old).await;
            return Ok(run);
        };
        let run = self.greet(new, Some(&first)).await?;
        let first = self.greet(old, Some(&run)).await?;
        if !first.aside && !run.aside {
            return Err(Refusal::Twin.into());
        }
        *old.run.lock() = Some(first);
        Ok(run)
    }

    /// Tells the run that speaks for a peer that the one on `aside` is still at work.
    pub async fn remind_of_twin(&'static self, aside: &Arc<Link>) -> Option<()> {
        let share = self.shares.of(aside.peer);
        let _greeting = share.greeting.try_lock().ok()?;
        let speaker = self.network.links.best(aside.peer)?;
        let proof = self.greet(aside, Some(&speaker.run()?)).await.ok()?;
        self.greet(&speaker, Some(&proof)).await.ok().map(drop)
    }

    pub fn twin_notice(&self) -> Option<String> {
        let (flag, settings) = (self.dir.flag(), self.settings());
        let lately = settings.heartbeat.saturating_mul(REPORTED_FOR) + settings.answer_timeout();
        let known = self.twins.known.lock();
        if known.aside {
            return Some(format!(
                "This machine is a clone: another has the same node key, and peers store nothing here. Run `p2pfs identity \
                 renew{flag}` to make it a member of its own, or `p2pfs identity keep{flag}` if the other is gone."
            ));
        }
        known.twin_heard.filter(|heard| heard.elapsed() < lately).map(|_| {
            "This machine has a clone: another runs with the same node key, and has stood aside. Run `p2pfs identity \
             renew` there."
                .into()
        })
    }

    pub fn ensure_not_aside(&self) -> Result<()> {
        let flag = self.dir.flag();
        ensure!(!self.twins.is_aside(), "another machine has this node's key; first run `p2pfs identity renew{flag}`");
        Ok(())
    }

    pub fn keep_identity(&'static self) -> Result<()> {
        let aside = std::mem::take(&mut self.twins.known.lock().aside);
        ensure!(aside, "this node has not stood aside for another, so there is nothing to do");
        self.twins.known.lock().twin_heard = None;
        self.change_sides()
    }

    /// Admits a new key with the old one, for the next start. Returns the new id and name.
    pub fn renew_identity(&self, name: Option<String>, own_store: bool) -> Result<(NodeId, String)> {
        ensure!(
            own_store || self.store.path().starts_with(self.dir.path()),
            "two nodes with one store would delete each other's fragments; if {:?} is this machine's own copy, pass --own-store",
            self.store.path()
        );
        ensure!(self.members.contains(self.id), "this node is out of its group; a new identity needs a new ticket too");
        ensure!(
            self.twins.is_aside() || self.members.peers().is_empty() || self.twin_notice().is_none(),
            "peers go by this machine; run this on its clone, whose `p2pfs status` asks for it"
        );
        let (key, mut config) = (NodeKey::generate(), ConfigFile::read(&self.dir.config())?);
        let old: String = self.settings().name.chars().take(14).collect();
        let name = name.unwrap_or_else(|| format!("{old}-{}", &key.id().to_string()[..4]));
        config.set("name", &name)?;
        // In this order, a crash leaves a node with either key whole.
        self.members.admit(&self.key, key.sign(Descriptor::of(key.id(), &config.settings()?)))?;
        ensure!(self.members.contains(key.id()), "the group is full");
        self.members.silenced.store(true, Ordering::Release);
        state::save(&self.dir.key(), &key)?;
        config.save().context("the node has its new key, but not its new name")?;
        // They are the other machine's to honour.
        let _ = std::fs::remove_file(self.dir.tickets());
        Ok((key.id(), name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_two_runs_the_younger_stands_aside_but_none_does_for_an_old_word_played_again() {
        let (dir, node) = (tempfile::tempdir().unwrap(), NodeId([1; 32]));
        let open = |days: u64| Twins {
            age_at_start: Duration::from_secs(days * 86_400),
            ..Twins::open(dir.path().join("career"), node).unwrap()
        };
        let (old, young) = (open(30), open(1));
        let first = young.meet(Some(&old.meet(None).0)).0;
        let second = old.meet(Some(&first)).0;
        assert_eq!((first.aside, second.aside, young.meet(Some(&second)).1), (false, false, true));

        let restarted = open(1);
        restarted.meet(Some(&second));
        assert!(!restarted.is_aside() && restarted.known.lock().twin_heard.is_none());
    }
}
