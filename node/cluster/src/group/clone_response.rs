//! What a node does once it is found to be a clone: it stands aside until its user keeps its key or gives it a new one.

use std::sync::atomic::Ordering;

use anyhow::{Result, ensure};
use p2pfs_proto::identity::NodeKey;

use super::Group;
use crate::env::blocking;
use crate::members::describe::first_descriptor;
use crate::rpc::LAST_WORDS;
use crate::settings::Settings;
use crate::state;

/// In heartbeats: how long a clone is reported after it was last heard of.
const REPORTED_FOR: u32 = 10;

impl Group {
    pub async fn stand_aside(&'static self) {
        tracing::error!("{}", self.clone_notice().unwrap_or_default());
        blocking(|| self.change_sides()).await.unwrap_or_else(|error| tracing::warn!("{error:#}"));
    }

    /// Acts on this node having stood aside, or having resumed. Peers learn of the change when they greet it again.
    fn change_sides(&'static self) -> Result<()> {
        self.members.silenced.store(self.clones.is_aside(), Ordering::Release);
        self.members_changed();
        self.duties().identity_changed();
        let links = self.rpc.links.all();
        self.runtime.spawn(async move {
            tokio::time::sleep(LAST_WORDS).await;
            futures::future::join_all(links.iter().map(|link| link.close())).await;
        });
        self.clones.save()
    }

    pub fn clone_notice(&self) -> Option<String> {
        let (flag, settings) = (self.dir.flag(), self.settings());
        let lately = settings.heartbeat.saturating_mul(REPORTED_FOR) + settings.answer_timeout();
        if self.clones.is_aside() {
            return Some(format!(
                "This machine is a clone: another has the same node key, and peers store nothing here. Run `p2pfs identity \
                 renew{flag}` to make it a member of its own, or `p2pfs identity keep{flag}` if the other is gone."
            ));
        }
        self.clones.has_heard_of_clone(lately).then(|| {
            "This machine has a clone: another runs with the same node key, and has stood aside. Run `p2pfs identity \
             renew` there."
                .into()
        })
    }

    pub fn ensure_not_aside(&self) -> Result<()> {
        let flag = self.dir.flag();
        ensure!(
            !self.clones.is_aside(),
            "another machine has this node's key; first run `p2pfs identity renew{flag}`, or `p2pfs identity keep{flag}` \
             if that machine is gone"
        );
        Ok(())
    }

    pub fn keep_identity(&'static self) -> Result<()> {
        ensure!(self.clones.resume(), "this node has not stood aside for another, so there is nothing to do");
        self.change_sides()
    }

    pub fn ensure_may_renew_identity(&self, own_store: bool) -> Result<()> {
        ensure!(
            own_store || self.store.path().starts_with(self.dir.path()),
            "two nodes with one store would delete each other's fragments; if {:?} is this machine's own copy, pass --own-store",
            self.store.path()
        );
        ensure!(self.members.contains(self.id), "this node is out of its group; a new identity needs a new ticket too");
        ensure!(
            self.clones.is_aside() || self.members.peers().is_empty() || self.clone_notice().is_none(),
            "peers go by this machine; run this on its clone, whose `p2pfs status` asks for it"
        );
        Ok(())
    }

    /// Admits a new key with the old one, and saves it for the next start, which will have these settings.
    pub fn renew_identity(&self, key: &NodeKey, settings: &Settings) -> Result<()> {
        // In this order, a crash leaves a node with either key whole.
        self.members.admit(&self.key, key.sign(first_descriptor(key.id(), settings)))?;
        ensure!(self.members.contains(key.id()), "the group is full");
        self.members.silenced.store(true, Ordering::Release);
        state::save(&self.dir.key(), key)?;
        // The other machine honours the tickets that are out.
        let _ = std::fs::remove_file(self.dir.tickets());
        Ok(())
    }
}
