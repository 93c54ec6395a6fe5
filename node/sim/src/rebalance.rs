//! The simulated group's rounds of gossip, proposals and moves.

use p2pfs_policy::{Complaint, EXAMINED_PER_ROUND, Moves, Worst};
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::store::Store;
use crate::world::{PeerId, World};

pub(crate) struct Rebalancing {
    /// Each peer's queue, and last the owner's.
    queues: Vec<Worst<PeerId, ()>>,
    moves: Moves<PeerId, usize>,
    /// Seconds from agreeing a move to making it.
    interval: u64,
    /// Where the owner's turn through its packs has got to.
    next_pack: usize,
}

impl Rebalancing {
    pub fn new(world: &World, interval: f64) -> Self {
        let queues = vec![Worst::default(); world.peers.len() + 1];
        Self { queues, moves: Moves::default(), interval: interval as u64, next_pack: 0 }
    }

    /// One round for every node that is on. `cached` says that the owner has every pack.
    pub fn round(&mut self, world: &World, store: &mut Store, cached: bool, rng: &mut impl Rng) {
        let (owner, time) = (world.peers.len(), (world.now() as u64, self.interval));
        let mut on = world.online();
        if world.observer_is_on() {
            self.fulfil(world, store, cached);
            let packs = (self.next_pack..).take(EXAMINED_PER_ROUND).map(|pack| pack % store.len());
            self.next_pack += EXAMINED_PER_ROUND;
            let sample = store.shortlist(world, &on, 1, rng);
            if let Some((score, fragment_len)) = self.moves.examine(&store.view(world), packs, &sample, time) {
                self.queues[owner].hear(&[Complaint { owner, volume: (), score, fragment_len, age: 0 }]);
            }
            on.push(owner);
        }
        for &node in &on {
            self.queues[node].age();
            let told = self.queues[node].complaints().to_vec();
            if let Some(&peer) = on.choose(rng).filter(|_| !told.is_empty()) {
                self.queues[peer].hear(&told);
            }
            if node != owner
                && let Some(complaint) = self.queues[node].pick(node, store.free(node), on.len(), rng)
                && !(world.observer_is_on() && self.moves.negotiate(&store.view(world), (node, 0), time) > 0)
            {
                self.queues[node].declined(&complaint);
            }
        }
    }

    fn fulfil(&mut self, world: &World, store: &mut Store, cached: bool) {
        for (pack, contract) in self.moves.open().collect::<Vec<_>>() {
            if contract.is_due(world.now() as u64, self.interval)
                && world.peers[contract.to].online
                && let Some(downloads) = store.downloads_to_move(world, pack, contract.from, cached)
                && (downloads <= 1 || !contract.awaits_old_holder(world.now() as u64, self.interval))
                && self.moves.commit(&store.view(world), pack).is_some()
            {
                store.hand_over(pack, contract.from, contract.to, downloads);
                self.moves.end(pack);
            }
        }
    }
}
