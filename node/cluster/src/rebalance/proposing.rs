//! A holder's side: proposing to take fragments over, and keeping room for those that it was promised.

use p2pfs_policy::MAX_MOVES_TO_PEER;
use p2pfs_proto::identity::{NodeId, VolumeId};
use p2pfs_proto::moves::{Rebalancing, Terms};
use p2pfs_proto::wire::{MAX_BODY, Refusal, Reply, Request};

use super::Rebalancer;
use super::book::{Book, Promise};
use crate::env::{blocking, unix_now};
use crate::{ask, env};

/// The most volumes that a node has promised room to, and for how many seconds at most.
const MAX_PROMISES: usize = 64;
const LONGEST_PROMISE: u64 = 60 * 86_400;

impl Book {
    fn promised(&self, except: Option<VolumeId>) -> u64 {
        let promises = self.promises.iter().filter(|((_, volume), _)| Some(*volume) != except);
        promises.flat_map(|(_, promise)| &promise.packs).map(|(_, len)| len).sum()
    }
}

impl Rebalancer {
    /// The bytes of the fragments that this node has agreed to take over, and has not been sent yet.
    pub fn promised_bytes(&self) -> u64 {
        self.books.read(|book| book.promised(None))
    }

    pub(super) async fn propose(&'static self) {
        let (books, worst) = (&self.books, &self.worst);
        let willing = self.group.settings().rebalance && books.read(|book| book.promises.len() < MAX_PROMISES);
        if !willing || worst.lock().complaints().is_empty() {
            return;
        }
        let room = self.store.free().saturating_sub(self.promised_bytes());
        let on = self.group.members.offering_space().len() as f64 * self.group.presence.group_availability();
        let picked = worst.lock().pick(self.group.id, room, on.ceil() as usize, &mut env::rng());
        let Some(complaint) = picked.filter(|_| room > 0) else { return };
        let (owner, volume) = (complaint.owner, complaint.volume);
        // The heartbeat tells the owner what this node holds now.
        self.group.ping(owner).await;
        let proposal = Rebalancing::Proposal { volume, promised: books.read(|book| book.promised(Some(volume))) };
        let taken = match ask!(self.group, owner, Request::Rebalancing(proposal), Reply::Terms(terms) => terms) {
            Ok(terms) if terms.volume == volume => blocking(move || self.take_terms(owner, terms, true)).await.is_ok(),
            _ => false,
        };
        if !taken {
            worst.lock().declined(&complaint);
        }
    }

    /// The owner's terms replace the earlier ones. Only the reply to a proposal can start a new promise.
    pub(super) fn take_terms(&self, owner: NodeId, terms: Terms, proposed: bool) -> Result<(), Refusal> {
        let Terms { volume, packs, lifetime } = terms;
        if packs.len() > MAX_MOVES_TO_PEER || packs.iter().any(|&(_, len)| len > MAX_BODY as u64) {
            return Err(Refusal::Invalid);
        }
        let books = &self.books;
        if !proposed && !books.read(|book| book.promises.contains_key(&(owner, volume))) {
            return Ok(());
        }
        let promise = Promise { packs, until: unix_now() + lifetime.min(LONGEST_PROMISE) };
        books.edit(|book| drop(book.promises.insert((owner, volume), promise))).ok_or(Refusal::Disk)
    }

    /// Forgets the promises that are kept or have lapsed.
    pub(super) fn review_promises(&self) {
        let now = unix_now();
        self.books.edit(|book| {
            book.promises.retain(|&(owner, volume), promise| {
                promise.packs.retain(|&(pack, _)| self.store.contract(volume, pack).is_err());
                let stands =
                    (now..=now + LONGEST_PROMISE).contains(&promise.until) && self.group.members.contains(owner);
                stands && !promise.packs.is_empty()
            });
        });
    }
}
