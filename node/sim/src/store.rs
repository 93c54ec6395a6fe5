//! A volume's packs on simulated peers, kept up by the node's policies.

use p2pfs_policy::{Candidate, Code, RepairPolicy, choose_holders, fresh_indices};
use rand::Rng;

use crate::world::{Contract, PeerId, World};

/// Each peer offers this many times its even share, so that space steers placement but never holds a policy back.
const OFFER_IN_SHARES: usize = 10;

/// Sizes are counted in fragments.
pub(crate) struct Store {
    pub code: Code,
    /// The contracts of each pack that is not lost.
    packs: Vec<Vec<Contract>>,
    /// How many fragments each peer holds.
    load: Vec<u64>,
    offer: u64,
    pub lost_packs: usize,
    pub rebuilt: usize,
    pub downloaded: usize,
}

impl Store {
    /// Places `packs` packs on the peers that are on, in a group of `members`.
    pub fn write(world: &World, members: usize, code: Code, packs: usize, rng: &mut impl Rng) -> Self {
        let mut store = Self {
            code,
            packs: vec![Vec::new(); packs],
            load: vec![0; world.peers.len()],
            offer: (OFFER_IN_SHARES * (packs * code.fragments).div_ceil(members)) as u64,
            lost_packs: 0,
            rebuilt: 0,
            downloaded: 0,
        };
        let online = world.online();
        for pack in 0..packs {
            store.place(world, &online, pack, code.fragments, rng);
        }
        store
    }

    /// Drops the contracts of peers that are written off, and the packs that can never be read again.
    pub fn count_losses(&mut self, world: &World) {
        let before = self.packs.len();
        self.packs.retain_mut(|contracts| {
            let survives = world.count(contracts, |peer| !peer.dead && !peer.written_off) >= self.code.data;
            for dropped in contracts.extract_if(.., |contract| !survives || world.peers[contract.peer].written_off) {
                self.load[dropped.peer] -= 1;
            }
            survives
        });
        self.lost_packs += before - self.packs.len();
    }

    /// Judges every pack and carries out the verdicts. `cached` says that the repairer has every pack.
    pub fn maintain(&mut self, world: &World, policy: RepairPolicy, cached: bool, rng: &mut impl Rng) {
        let online = world.online();
        for pack in 0..self.packs.len() {
            let verdict = policy.judge(self.code, &world.holders(&self.packs[pack]), cached, rng);
            if let Some(position) = verdict.trim {
                self.load[self.packs[pack].remove(position).peer] -= 1;
            }
            if verdict.replace > 0 && (cached || self.is_readable(world, &self.packs[pack])) {
                let made = self.place(world, &online, pack, verdict.replace, rng);
                self.rebuilt += made;
                if made > 0 && !cached {
                    self.downloaded += self.code.data;
                }
            }
        }
    }

    pub fn readable_packs(&self, world: &World) -> usize {
        self.packs.iter().filter(|contracts| self.is_readable(world, contracts)).count()
    }

    /// How many fragments each living peer holds.
    pub fn loads(&self, world: &World) -> impl Iterator<Item = u64> {
        let peers = world.peers.iter().zip(&self.load);
        peers.filter(|(peer, _)| peer.joined && !peer.dead).map(|(_, &load)| load)
    }

    fn is_readable(&self, world: &World, contracts: &[Contract]) -> bool {
        world.count(contracts, |peer| peer.online) >= self.code.data
    }

    /// Gives up to `count` new fragments to peers that have none of this pack, and returns how many found a place.
    fn place(&mut self, world: &World, online: &[PeerId], pack: usize, count: usize, rng: &mut impl Rng) -> usize {
        let contracts = &mut self.packs[pack];
        let mut holds = vec![false; world.peers.len()];
        for contract in contracts.iter() {
            holds[contract.peer] = true;
        }
        let candidate = |&peer: &PeerId| Candidate {
            peer,
            free: self.offer - self.load[peer],
            availability: world.peers[peer].availability,
        };
        let candidates: Vec<_> = online.iter().filter(|&&peer| !holds[peer]).map(candidate).collect();
        let used: Vec<u8> = contracts.iter().map(|contract| contract.index).collect();
        let indices = fresh_indices(self.code, &used, count, used.is_empty(), rng);
        for (peer, index) in choose_holders(&candidates, 1, count, rng).into_iter().zip(indices) {
            contracts.push(Contract { peer, index });
            self.load[peer] += 1;
        }
        contracts.len() - used.len()
    }
}
