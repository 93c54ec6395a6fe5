//! The simulated group's mail: the owner's calls to silent peers, and errands for those that it does not meet.

use std::collections::{BTreeMap, BTreeSet};

use p2pfs_policy::{Envelope, Mailbox, Priors, SYNCHRO_PEERS, Upkeep, is_worth_calling, synchro_peers};
use rand::Rng;

use crate::store::{JUDGED_GONE, Store};
use crate::world::{PeerId, World};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Topic {
    Call,
    Answer,
    Orders,
    Receipt,
}

type Address = p2pfs_policy::Address<PeerId, Topic>;

/// What passes between the owner and one peer.
#[derive(Clone, Default)]
struct Dealings {
    /// When the last call was written, and whether it is answered.
    call: Option<(f64, bool)>,
    has_written: bool,
    ordered: Vec<usize>,
    /// The packs that it has made a fragment of, which the owner may not know.
    made: BTreeSet<usize>,
}

pub(crate) struct Post {
    /// Each peer's, and last the owner's.
    mailboxes: Vec<Mailbox<PeerId, Topic>>,
    owner: PeerId,
    members: Vec<PeerId>,
    dealings: Vec<Dealings>,
    /// The packs that each version of orders or of a receipt names.
    contents: BTreeMap<(Address, u64), Vec<usize>>,
    pub errands_run: usize,
}

impl Post {
    pub fn new(world: &World) -> Self {
        let owner = world.peers.len();
        Self {
            mailboxes: (0..=owner).map(Mailbox::new).collect(),
            owner,
            members: Vec::new(),
            dealings: vec![Dealings::default(); owner],
            contents: BTreeMap::new(),
            errands_run: 0,
        }
    }

    /// Every node that is on writes, hands over and reads what it can.
    pub fn round(&mut self, world: &mut World, store: &mut Store, upkeep: &Upkeep, rng: &mut impl Rng) {
        self.members = (0..self.owner).filter(|&id| world.peers[id].joined && !world.peers[id].written_off).collect();
        let mut on = world.online();
        if world.observer_is_on() {
            // The member list tells the owner of peers that it has never seen, and a survey of what one that is on has.
            self.members.iter().for_each(|&member| world.watch.add(member));
            for &peer in &on {
                std::mem::take(&mut self.dealings[peer].made).into_iter().for_each(|pack| store.adopt(peer, pack, rng));
            }
            self.call_silent_peers(world);
            self.write_orders(world, store, &on, upkeep, rng);
            on.push(self.owner);
        }
        self.hand_over(world.now(), &on, rng);
        for &node in &on {
            self.mailboxes[node].expire(world.now(), |_| true);
            self.mailboxes[node].unread().into_iter().for_each(|address| self.read(address, world, store, rng));
        }
        self.hand_over(world.now(), &on, rng);
    }

    fn post(&mut self, world: &World, address: Address, packs: Vec<usize>) {
        let (mailbox, now) = (&mut self.mailboxes[address.from], world.now());
        let living = |peer: PeerId| world.peers[peer].gone < JUDGED_GONE;
        let unreached = synchro_peers(&self.members, address.to, SYNCHRO_PEERS, living);
        let version = mailbox.next_version(&address, now);
        mailbox.take(address, Envelope { version, written: now, bytes: 0, unreached, finished: false }, now);
        if !packs.is_empty() {
            self.contents.insert((address, version), packs);
        }
    }

    fn call_silent_peers(&mut self, world: &World) {
        for to in self.members.clone() {
            let last_call = self.dealings[to].call.map(|(written, answered)| (world.now() - written, answered));
            if is_worth_calling(world.watch.standing(to), last_call, Priors::default().mttr) {
                self.dealings[to].call = Some((world.now(), false));
                self.post(world, Address { from: self.owner, to, topic: Topic::Call }, Vec::new());
            }
        }
    }

    fn write_orders(&mut self, world: &World, store: &Store, online: &[PeerId], upkeep: &Upkeep, rng: &mut impl Rng) {
        let mut absent = self.members.clone();
        absent.retain(|&peer| !world.peers[peer].online && world.peers[peer].gone < JUDGED_GONE);
        absent.sort_by_key(|&peer| !self.dealings[peer].has_written);
        let mut errands: BTreeMap<PeerId, Vec<usize>> = BTreeMap::new();
        for pack in 0..store.len() {
            let able = absent.iter().filter(|&&peer| store.free(peer) > 0 && !store.holds(peer, pack));
            for &runner in able.take(store.errands(world, online, pack, upkeep, rng)) {
                errands.entry(runner).or_default().push(pack);
            }
        }
        for to in absent {
            let errands = errands.remove(&to).unwrap_or_default();
            if self.dealings[to].ordered != errands {
                self.dealings[to].ordered.clone_from(&errands);
                self.post(world, Address { from: self.owner, to, topic: Topic::Orders }, errands);
            }
        }
    }

    /// `on` is sorted.
    fn hand_over(&mut self, now: f64, on: &[PeerId], rng: &mut impl Rng) {
        for &node in on {
            loop {
                let due = self.mailboxes[node].due(|peer| on.binary_search(&peer).is_ok(), rng);
                if due.is_empty() {
                    break;
                }
                for handover in due {
                    let Some(known) = self.mailboxes[node].get(&handover.address) else { continue };
                    let envelope = Envelope { unreached: handover.unreached.clone(), finished: false, ..*known };
                    let answer = self.mailboxes[handover.peer].take(handover.address, envelope, now);
                    self.mailboxes[node].handed_over(&handover, answer);
                }
            }
        }
    }

    fn read(&mut self, address: Address, world: &mut World, store: &mut Store, rng: &mut impl Rng) {
        let Address { from, to, topic } = address;
        let Some(&Envelope { version, written, .. }) = self.mailboxes[to].get(&address) else { return };
        let packs = self.contents.remove(&(address, version)).unwrap_or_default();
        let reply = |topic| Address { from: to, to: from, topic };
        match topic {
            Topic::Call => self.post(world, reply(Topic::Answer), Vec::new()),
            // An owner in reach sends the fragments itself.
            Topic::Orders if world.observer_is_on() => self.dealings[to].ordered.clear(),
            Topic::Orders => {
                let (made, mut left) = (&mut self.dealings[to].made, packs);
                let before = made.len();
                left.retain(|&pack| !made.contains(&pack) && !store.holds(to, pack));
                made.extend(left.extract_if(.., |pack| store.run_errand(world, *pack)));
                if made.len() > before {
                    self.errands_run += made.len() - before;
                    let made = made.iter().copied().collect();
                    self.post(world, reply(Topic::Receipt), made);
                }
                if !left.is_empty() {
                    self.contents.insert((address, version), left);
                    return;
                }
            }
            Topic::Answer | Topic::Receipt => {
                let dealings = &mut self.dealings[from];
                dealings.has_written = true;
                if let Some((called, answered)) = &mut dealings.call {
                    *answered |= topic == Topic::Answer && written >= *called;
                }
                let age = world.now() - written;
                world.watch.heard_of(from, age);
                packs
                    .into_iter()
                    .filter(|pack| dealings.made.remove(pack))
                    .for_each(|pack| store.adopt(from, pack, rng));
            }
        }
        self.mailboxes[to].finish(&address, version);
    }
}
