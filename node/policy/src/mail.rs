//! Mail for peers that are off, kept by their synchro-peers (Skowron and Rządca).
//!
//! A letter goes to the few peers that follow its target in the order of ids. They pass it among themselves until one
//! meets the target. Each letter says all that its sender has to say on a topic, so a later version replaces it.
//! This module sees only envelopes; the caller keeps the letters.

use std::collections::{BTreeMap, BTreeSet};

use rand::Rng;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};

use crate::watch::Standing;

/// How many peers keep a node's mail. More add little.
pub const SYNCHRO_PEERS: usize = 5;
/// A letter is dropped this many seconds after it was written.
pub const LETTER_LIFETIME: f64 = 30.0 * 86_400.0;
/// Letters and bytes: from one sender, and in all. What is carried for others cannot crowd out a node's own mail.
const FROM_ONE: (usize, usize) = (512, 8 << 20);
const IN_ALL: (usize, usize) = (4096, 64 << 20);
const SENT_AT_ONCE: usize = 64;
/// In a group too large to ping whole, this many of the peers that letters wait for are tried each heartbeat.
const SOUGHT_AT_ONCE: usize = 4;
/// A silent peer is called by mail once it is this likely to be gone, which is well before any repair.
const CALLED_AT: f64 = 0.1;

/// The first `count` of the sorted `members` after `target` that are `usable`, going round.
///
/// Ids are random, so these are too, and everyone works out the same ones without asking.
pub fn synchro_peers<P: Copy + Ord>(members: &[P], target: P, count: usize, usable: impl Fn(P) -> bool) -> Vec<P> {
    let (before, after) = members.split_at(members.partition_point(|&member| member <= target));
    after.iter().chain(before).copied().filter(|&member| member != target && usable(member)).take(count).collect()
}

/// Whether to ask a peer by mail if it lives, given the age of the last call and whether it was answered.
pub fn is_worth_calling(standing: Standing, last_call: Option<(f64, bool)>, mean_time_off: f64) -> bool {
    let unheard = match last_call {
        // It is still on its way, or lost.
        Some((age, false)) if age < standing.downtime.min(mean_time_off) => return false,
        Some((age, true)) => standing.downtime.min(age),
        _ => standing.downtime,
    };
    let patience = mean_time_off / if standing.gone >= CALLED_AT { 16.0 } else { 4.0 };
    !standing.online && unheard > patience
}

/// Of the letters with one address, only the latest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address<P, T> {
    /// The sender.
    pub from: P,
    /// The target.
    pub to: P,
    /// What it is about.
    pub topic: T,
}

/// What a mailbox knows of a letter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope<P> {
    /// Greater is later.
    pub version: u64,
    /// When it was written, by its sender's clock.
    pub written: f64,
    /// Its size, or 0 once it is finished.
    pub bytes: usize,
    /// The synchro-peers that may not have it yet.
    pub unreached: Vec<P>,
    /// Its target has it or, at the target, has acted on it. Only the version is kept, so that it is not taken again.
    pub finished: bool,
}

/// What a mailbox says to a letter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Posted {
    /// It was not known, and is kept.
    New,
    /// It is kept already.
    Known,
    /// It is delivered, replaced or, by this node's clock, out of date.
    Spent,
    /// There is no room for it.
    Full,
}

/// A letter to hand to a peer.
#[derive(Clone, Debug, PartialEq)]
pub struct Handover<P, T> {
    /// Its target or one of the synchro-peers.
    pub peer: P,
    /// The letter.
    pub address: Address<P, T>,
    /// Its version.
    pub version: u64,
    /// The synchro-peers that the receiver should pass it to.
    pub unreached: Vec<P>,
}

/// The letters that one node has written, carries or has received.
#[derive(Clone, Debug)]
pub struct Mailbox<P, T> {
    own: P,
    letters: BTreeMap<Address<P, T>, Envelope<P>>,
}

impl<P: Copy + Ord, T: Copy + Ord> Mailbox<P, T> {
    /// An empty one, for the node `own`.
    pub fn new(own: P) -> Self {
        Self { own, letters: BTreeMap::new() }
    }

    /// The envelope of the latest letter with this address.
    pub fn get(&self, address: &Address<P, T>) -> Option<&Envelope<P>> {
        self.letters.get(address)
    }

    /// The version for a letter written now. It follows the clock, so it also rises after the mailbox was lost.
    pub fn next_version(&self, address: &Address<P, T>, now: f64) -> u64 {
        self.get(address).map_or(0, |last| last.version.saturating_add(1)).max((now * 1e3) as u64)
    }

    /// What [`Mailbox::take`] would say.
    pub fn judge(&self, address: &Address<P, T>, envelope: &Envelope<P>, now: f64) -> Posted {
        match self.get(address) {
            _ if !is_current(envelope, now) => return Posted::Spent,
            Some(known) if known.version == envelope.version && !known.finished => return Posted::Known,
            Some(known) if known.version >= envelope.version => return Posted::Spent,
            _ => {}
        }
        let role = |address: &Address<P, T>| (address.from == self.own, address.to == self.own);
        let fits = |(letters, bytes): (usize, usize), one_sender: bool| {
            let rivals = self.letters.iter().filter(|(other, _)| {
                *other != address && role(other) == role(address) && (!one_sender || other.from == address.from)
            });
            let (count, size) =
                rivals.fold((1, envelope.bytes), |(n, sum), (_, e)| (n + 1, sum.saturating_add(e.bytes)));
            count <= letters && size <= bytes
        };
        if fits(IN_ALL, false) && (address.from == self.own || fits(FROM_ONE, true)) {
            Posted::New
        } else {
            Posted::Full
        }
    }

    /// Takes in a letter that was written here, handed over, or read from disk.
    pub fn take(&mut self, address: Address<P, T>, mut envelope: Envelope<P>, now: f64) -> Posted {
        let verdict = self.judge(&address, &envelope, now);
        envelope.unreached.retain(|&peer| peer != self.own);
        match (verdict, self.letters.get_mut(&address)) {
            (Posted::New, _) => drop(self.letters.insert(address, envelope)),
            // A sender goes by its own list, so that one carrier cannot keep a letter from the others.
            (Posted::Known, Some(known)) if address.from != self.own => {
                known.unreached.retain(|peer| envelope.unreached.contains(peer));
            }
            _ => {}
        }
        verdict
    }

    /// What to hand over now, given who is on. A letter whose target is on goes to nobody else.
    pub fn due(&self, online: impl Fn(P) -> bool, rng: &mut impl Rng) -> Vec<Handover<P, T>> {
        let handovers = self.in_transit().flat_map(|(&address, envelope)| {
            let (on, unreached): (Vec<P>, Vec<P>) = envelope.unreached.iter().partition(|&&peer| online(peer));
            let peers = if online(address.to) { vec![address.to] } else { on };
            let version = envelope.version;
            peers.into_iter().map(move |peer| Handover { peer, address, version, unreached: unreached.clone() })
        });
        // At random, so that letters which keep failing hold up no others.
        handovers.sample(rng, SENT_AT_ONCE)
    }

    /// Takes in a peer's answer to a handover. Says whether that has finished the letter.
    ///
    /// A carrier that calls it spent may only have a wrong clock, so the remaining ones still get it.
    pub fn handed_over(&mut self, handover: &Handover<P, T>, answer: Posted) -> bool {
        let Handover { peer, address, version, .. } = handover;
        let Some(envelope) = self.letters.get_mut(address).filter(|envelope| envelope.version == *version) else {
            return false;
        };
        envelope.unreached.retain(|unreached| unreached != peer);
        (*peer == address.to || (answer == Posted::Spent && envelope.unreached.is_empty()))
            && self.finish(address, *version)
    }

    /// Keeps only the version of a letter, unless a later one has come. Says whether it did.
    pub fn finish(&mut self, address: &Address<P, T>, version: u64) -> bool {
        let envelope = self.letters.get_mut(address).filter(|known| known.version == version && !known.finished);
        envelope.map(|known| (known.finished, known.bytes, known.unreached) = (true, 0, Vec::new())).is_some()
    }

    /// The letters to this node that it has not finished with.
    pub fn unread(&self) -> Vec<Address<P, T>> {
        let unread = self.letters.iter().filter(|(address, envelope)| address.to == self.own && !envelope.finished);
        unread.map(|(address, _)| *address).collect()
    }

    /// A few of the peers that letters are waiting for.
    pub fn sought(&self, rng: &mut impl Rng) -> Vec<P> {
        let awaited = self.in_transit().flat_map(|(address, envelope)| envelope.unreached.iter().chain([&address.to]));
        awaited.copied().collect::<BTreeSet<P>>().into_iter().sample(rng, SOUGHT_AT_ONCE)
    }

    /// Forgets the letters that are too old, or from or to one that is no member, and returns their addresses.
    pub fn expire(&mut self, now: f64, is_member: impl Fn(P) -> bool) -> Vec<Address<P, T>> {
        let dead = self.letters.extract_if(.., |address, envelope| {
            !(is_current(envelope, now) && is_member(address.from) && is_member(address.to))
        });
        dead.map(|(address, _)| address).collect()
    }

    fn in_transit(&self) -> impl Iterator<Item = (&Address<P, T>, &Envelope<P>)> {
        self.letters.iter().filter(|(address, envelope)| address.to != self.own && !envelope.finished)
    }
}

/// A version is remembered for exactly as long as its letter would be taken, so none can be played again.
fn is_current<P>(envelope: &Envelope<P>, now: f64) -> bool {
    (now - envelope.written).abs() <= LETTER_LIFETIME
}
