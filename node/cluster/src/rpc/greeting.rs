//! The greeting on each new link, which proves membership and finds clones.
//!
//! A link is not used until it is known which run of the peer is at the other end. A node that has links to two runs of
//! one peer passes their signed statements between them, and the younger stands aside.

use std::sync::Arc;

use p2pfs_proto::descriptor::Ways;
use p2pfs_proto::identity::{NodeId, Signed};
use p2pfs_proto::run::Run;
use p2pfs_proto::wire::{Refusal, Reply, Request};

use super::Rpc;
use super::ask::AskError;
use super::link::Link;
use crate::members::list::MAX_CHAIN;

impl Rpc {
    pub async fn greeted(
        &'static self,
        link: &Link,
        theirs: Signed<Run>,
        other_run: Option<Signed<Run>>,
    ) -> Result<Reply, Refusal> {
        if theirs.node != link.peer || !theirs.is_valid() || other_run.iter().any(|other_run| !other_run.is_valid()) {
            return Err(Refusal::Invalid);
        }
        *link.greeting.lock() = Some(theirs);
        let (own, stood_aside) = self.clones.meet(other_run.as_deref());
        if stood_aside {
            self.handler().stand_aside().await;
        }
        Ok(Reply::Run(self.key.sign(own).into()))
    }

    async fn greet(&'static self, link: &Arc<Link>, other_run: Option<&Signed<Run>>) -> Result<Signed<Run>, AskError> {
        let own = self.key.sign(self.clones.meet(None).0).into();
        let request = Request::Hello { own, other_run: other_run.cloned().map(Box::new) };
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

    /// Returns a link to the run that represents the peer.
    pub async fn greeted_link(&'static self, peer: NodeId, ways: &Ways) -> Result<Arc<Link>, AskError> {
        let link = self.link_in_time(peer, ways).await?;
        self.identify(&link).await?;
        if !link.is_aside() {
            return Ok(link);
        }
        // Close it, or each retry leaks a connection.
        if link.dialled {
            link.close().await;
        }
        self.links.best(peer).filter(|other| other.run().is_some()).ok_or(AskError::Unreachable)
    }

    /// Finds out which run is at the other end. If another link leads to a different run, it decides which one
    /// represents the peer.
    pub async fn identify(&'static self, link: &Arc<Link>) -> Result<(), AskError> {
        if link.run.lock().is_some() {
            return Ok(());
        }
        let told = link.greeting.lock().clone();
        let mut run = match told {
            Some(run) => run,
            None => self.greet(link, None).await?,
        };
        let quota = self.quotas.of(link.peer);
        let mut speaker = quota.greeting.lock().await;
        for other in self.links.of(link.peer).into_iter().filter(|other| other.is_usable()) {
            match other.run() {
                _ if link.run.lock().is_some() => return Ok(()),
                Some(first) if first.id != run.id && !run.aside => run = self.confront(&other, link, run).await?,
                // If the peer has moved, a relay reservation on the old link would lose the traffic that comes through
                // this node.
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
                link.close().await;
            }
        })
    }

    /// Passes each run's statement to the other, and returns the last one from `new`. Usually the old run has simply
    /// ended.
    async fn confront(
        &'static self,
        old: &Arc<Link>,
        new: &Arc<Link>,
        run: Signed<Run>,
    ) -> Result<Signed<Run>, AskError> {
        let Ok(first) = self.greet(old, Some(&run)).await else {
            old.close().await;
            return Ok(run);
        };
        let run = self.greet(new, Some(&first)).await?;
        let first = self.greet(old, Some(&run)).await?;
        if !first.aside && !run.aside {
            return Err(Refusal::Cloned.into());
        }
        *old.run.lock() = Some(first);
        Ok(run)
    }

    /// Tells the run that represents a peer that its clone on `aside` is still running.
    pub async fn remind_of_clone(&'static self, aside: &Arc<Link>) -> Option<()> {
        let quota = self.quotas.of(aside.peer);
        let _greeting = quota.greeting.try_lock().ok()?;
        let speaker = self.links.best(aside.peer)?;
        let proof = self.greet(aside, Some(&speaker.run()?)).await.ok()?;
        self.greet(&speaker, Some(&proof)).await.ok().map(drop)
    }

    /// Proves this node's membership to a peer that does not know it.
    pub async fn introduce_self(&'static self, link: &Arc<Link>) -> Result<(), AskError> {
        match self.ask_on(link, &Request::Introduce(self.members.chain(self.id, MAX_CHAIN)), &[]).await?.0 {
            Reply::Done => Ok(()),
            Reply::Removed(removal) => {
                self.handler().take_removal(*removal).await;
                Err(Refusal::Stranger.into())
            }
            _ => Err(AskError::Unexpected),
        }
    }
}
