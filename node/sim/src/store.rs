//! A volume's packs on simulated peers, kept up by the node's policies.

use std::collections::BTreeSet;
use std::sync::Arc;

use p2pfs_policy::{
    Candidate, Code, Dispersal, Hazard, Load, Odds, Placements, Profile, Shape, Spread, Upkeep, Utility, Week,
    choose_holders, fresh_indices, shortlist,
};
use rand::{Rng, RngExt};

use crate::tables::Tables;
use crate::world::{Contract, PeerId, World};

/// Each peer offers this many times its even share, so that space steers placement but never holds a policy back.
const OFFER_IN_SHARES: usize = 10;
/// As in the node, a peer with these odds of being gone no longer counts as a member.
pub(crate) const JUDGED_GONE: f64 = 0.5;

/// What the node's placement goes by. Without it, holders are drawn at random.
pub(crate) struct Knowledge<'a> {
    pub tables: Tables<'a>,
    /// The owner's hours.
    pub owner: Arc<Week>,
    pub target: f64,
}

/// The store as rebalancing sees it.
pub(crate) struct View<'a>(&'a Store<'a>, &'a World);

/// What was sent and fetched after the packs were written, as multiples of one pack's size.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub rebuilt: f64,
    pub downloaded: f64,
    /// Sent and fetched for moves.
    pub carried: f64,
}

/// How the observer goes about a repair.
#[derive(Clone, Copy)]
pub(crate) struct Repairer {
    /// It has every pack, and so downloads nothing.
    pub cached: bool,
    /// It is not the owner, who downloads each repaired pack again to check it.
    pub steward: bool,
    /// Unless a pack is endangered, it waits until it can make this many fragments at once.
    pub batch: usize,
}

/// Loads and offers are counted in fragments.
pub(crate) struct Store<'a> {
    knowledge: Option<Knowledge<'a>>,
    utility: Utility,
    /// The odds that an owner has the offer of a peer that is on.
    density: f64,
    /// The code that the packs were last written with.
    pub code: Code,
    /// The n that each pack is kept at.
    fragments: Vec<usize>,
    /// The packs with a fragment that somebody else made, and that the owner must download the pack to check.
    unchecked: BTreeSet<usize>,
    /// The contracts of each pack. One that is lost has none.
    packs: Vec<Vec<Contract>>,
    /// How many fragments each peer holds.
    load: Vec<u64>,
    offer: u64,
    pub lost_packs: usize,
    /// How many times the observer gave a pack new fragments, and how many that were in all.
    pub repairs: usize,
    pub fragments_made: usize,
    pub moves: usize,
    pub traffic: Traffic,
}

impl<'a> Store<'a> {
    /// Places `packs` packs on the peers that are on, in a group of `members`.
    pub fn write(
        world: &World,
        members: usize,
        code: Code,
        packs: usize,
        knowledge: Option<Knowledge<'a>>,
        rng: &mut impl Rng,
    ) -> Self {
        let mut store = Self {
            knowledge,
            utility: Utility::new(Week::flat(1.0).into(), None, 0.0, &[]),
            density: 1.0,
            moves: 0,
            code,
            fragments: vec![code.fragments; packs],
            unchecked: BTreeSet::new(),
            packs: vec![Vec::new(); packs],
            load: vec![0; world.peers.len()],
            offer: (OFFER_IN_SHARES * (packs * code.fragments).div_ceil(members)) as u64,
            lost_packs: 0,
            repairs: 0,
            fragments_made: 0,
            traffic: Traffic::default(),
        };
        let online = world.online();
        for pack in 0..packs {
            store.take_stock(world);
            store.place(world, &online, pack, code.fragments, rng);
        }
        store
    }

    /// Drops the contracts of peers that are written off, and the packs that can never be read again.
    pub fn count_losses(&mut self, world: &World) {
        for contracts in self.packs.iter_mut().filter(|contracts| !contracts.is_empty()) {
            let survives = world.count(contracts, |peer| !peer.dead && !peer.written_off) >= self.code.data;
            for dropped in contracts.extract_if(.., |contract| !survives || world.peers[contract.peer].written_off) {
                self.load[dropped.peer] -= 1;
            }
            self.lost_packs += usize::from(!survives);
        }
    }

    /// Judges every pack and carries out the verdicts.
    pub fn maintain(&mut self, world: &World, upkeep: &Upkeep, repairer: Repairer, rng: &mut impl Rng) {
        let (online, Repairer { cached, steward, batch }) = (world.online(), repairer);
        self.take_stock(world);
        for pack in 0..self.packs.len() {
            if self.packs[pack].is_empty() {
                continue;
            }
            let present = world.count(&self.packs[pack], |peer| peer.online);
            self.fragments[pack] = upkeep.settle(self.code_of(pack), self.code.fragments, present);
            let verdict = upkeep.judge(self.code_of(pack), &world.holders(&self.packs[pack]), cached, rng);
            if let Some(position) = verdict.trim {
                self.load[self.packs[pack].remove(position).peer] -= 1;
            }
            if !cached && present < self.code.data {
                continue;
            }
            let is_due = verdict.replace >= if verdict.urgency > 1.0 { 1 } else { batch };
            let made = if is_due { self.place(world, &online, pack, verdict.replace, rng) } else { 0 };
            let checked = self.unchecked.remove(&pack);
            if made > 0 {
                self.repairs += 1;
                self.fragments_made += made;
                self.traffic.rebuilt += self.in_packs(made);
                self.traffic.downloaded += f64::from(steward);
                let living = world.count(&self.packs[pack], |peer| peer.online || peer.gone < JUDGED_GONE);
                self.fragments[pack] = upkeep.settle(self.code_of(pack), self.code.fragments, living);
            }
            if (made > 0 || checked) && !cached {
                self.traffic.downloaded += 1.0;
            }
        }
    }

    /// Writes every pack that is not lost again with a smaller k, if all can be read now.
    pub fn recode(&mut self, world: &World, code: Code, cached: bool, rng: &mut impl Rng) {
        let (online, kept) = (world.online(), self.packs.len() - self.lost_packs);
        if online.len() < code.fragments || (!cached && self.readable_packs(world) < kept) {
            return;
        }
        self.code = code;
        self.fragments.fill(code.fragments);
        self.unchecked.clear();
        self.load.fill(0);
        for pack in 0..self.packs.len() {
            if !std::mem::take(&mut self.packs[pack]).is_empty() {
                self.take_stock(world);
                let made = self.place(world, &online, pack, code.fragments, rng);
                self.traffic.rebuilt += self.in_packs(made);
                self.traffic.downloaded += f64::from(!cached);
            }
        }
    }

    fn in_packs(&self, fragments: usize) -> f64 {
        fragments as f64 / self.code.data as f64
    }

    /// The yearly odds of loss in the long run, as the node works them out. A lost pack counts as if it were kept.
    pub fn loss_per_year(&self, hazard: Hazard, upkeep: &Upkeep) -> f64 {
        let (mut odds, mut seen) = (Odds::new(hazard), BTreeSet::new());
        for (pack, contracts) in self.packs.iter().enumerate() {
            let holders: BTreeSet<PeerId> = contracts.iter().map(|contract| contract.peer).collect();
            if holders.is_empty() || seen.insert(holders) {
                odds.add(self.code_of(pack), upkeep, &Dispersal::default());
            }
        }
        odds.per_year()
    }

    fn code_of(&self, pack: usize) -> Code {
        Code { fragments: self.fragments[pack], ..self.code }
    }

    pub fn readable_packs(&self, world: &World) -> usize {
        self.packs.iter().filter(|contracts| self.is_readable(world, contracts)).count()
    }

    /// Each living peer, and how many fragments it holds.
    pub fn loads(&self, world: &World) -> impl Iterator<Item = (PeerId, u64)> {
        self.load.iter().copied().enumerate().filter(|&(peer, _)| world.peers[peer].joined && !world.peers[peer].dead)
    }

    pub fn len(&self) -> usize {
        self.packs.len()
    }

    pub fn free(&self, peer: PeerId) -> u64 {
        self.offer.saturating_sub(self.load[peer])
    }

    pub fn view<'b>(&'b self, world: &'b World) -> View<'b> {
        View(self, world)
    }

    /// The candidates to weigh for `count` places, from a sample of the offers.
    ///
    /// The packs stand for those of all the group's owners, so each call has a sample of its own. It is drawn at the
    /// node's density, which `simulate offers` shows that the spreading keeps.
    pub fn shortlist(&self, world: &World, among: &[PeerId], count: usize, rng: &mut impl Rng) -> Vec<PeerId> {
        let offers: Vec<PeerId> = among.iter().copied().filter(|_| rng.random_bool(self.density)).collect();
        shortlist(&self.candidates(world, &offers), |_| None, self.shape(), count, rng)
    }

    pub fn holds(&self, peer: PeerId, pack: usize) -> bool {
        self.packs[pack].iter().any(|contract| contract.peer == peer)
    }

    /// How many fragments a pack should get by errand: those that it lacks, if none of the peers `online` can take one.
    pub fn errands(&self, world: &World, online: &[PeerId], pack: usize, upkeep: &Upkeep, rng: &mut impl Rng) -> usize {
        let in_reach = online.iter().any(|&peer| self.free(peer) > 0 && !self.holds(peer, pack));
        if in_reach || self.packs[pack].len() < self.code.data {
            return 0;
        }
        // Each errand is a download of its own, so headroom would save none.
        upkeep.without_headroom().judge(self.code_of(pack), &world.holders(&self.packs[pack]), false, rng).replace
    }

    /// A peer makes a fragment from the holders that are on, if they are enough. It counts once it is adopted.
    pub fn run_errand(&mut self, world: &World, pack: usize) -> bool {
        let readable = self.is_readable(world, &self.packs[pack]);
        self.traffic.rebuilt += self.in_packs(usize::from(readable));
        self.traffic.downloaded += f64::from(readable);
        readable
    }

    pub fn adopt(&mut self, peer: PeerId, pack: usize, rng: &mut impl Rng) {
        let used: Vec<u8> = self.packs[pack].iter().map(|contract| contract.index).collect();
        if let Some(index) = fresh_indices(self.code, &used, 1, false, rng).pop()
            && !used.is_empty()
            && !self.holds(peer, pack)
        {
            self.packs[pack].push(Contract { peer, index });
            self.load[peer] += 1;
            self.unchecked.insert(pack);
        }
    }

    /// How many fragments the owner must fetch to move the one that `from` holds, if it can now.
    pub fn downloads_to_move(&self, world: &World, pack: usize, from: PeerId, cached: bool) -> Option<usize> {
        match (cached, world.peers[from].online) {
            (true, _) => Some(0),
            (false, true) => Some(1),
            (false, false) => self.is_readable(world, &self.packs[pack]).then_some(self.code.data),
        }
    }

    pub fn hand_over(&mut self, pack: usize, from: PeerId, to: PeerId, downloads: usize) {
        self.packs[pack].iter_mut().filter(|contract| contract.peer == from).for_each(|contract| contract.peer = to);
        self.load[from] -= 1;
        self.load[to] += 1;
        self.moves += 1;
        self.traffic.carried += self.in_packs(1 + downloads);
    }

    fn is_readable(&self, world: &World, contracts: &[Contract]) -> bool {
        world.count(contracts, |peer| peer.online) >= self.code.data
    }

    fn shape(&self) -> Shape {
        Shape { data: self.code.data, fragment_len: 1 }
    }

    fn candidates(&self, world: &World, among: &[PeerId]) -> Vec<Candidate<PeerId>> {
        let candidate = |&peer| Candidate { peer, free: self.free(peer), availability: world.peers[peer].availability };
        among.iter().map(candidate).collect()
    }

    fn load_of(&self, world: &World, peer: PeerId) -> Load {
        Load {
            held: self.load[peer],
            free: self.free(peer),
            availability: world.peers[peer].steady_availability,
            bandwidth: None,
        }
    }

    /// Brings the tables, the fair shares and the density of offers up to date.
    fn take_stock(&mut self, world: &World) {
        let Some(knowledge) = &mut self.knowledge else { return };
        knowledge.tables.update(world);
        let (owner, target) = (knowledge.owner.clone(), knowledge.target);
        let members = world.watch.peers().filter(|&peer| world.peers[peer].gone < JUDGED_GONE);
        let loads: Vec<_> = members.map(|peer| self.load_of(world, peer)).collect();
        self.utility = Utility::new(owner, None, target, &loads).priced(&world.churn);
        self.density = Spread::default().density_among(loads.len(), world.online().len() as f64);
    }

    /// Gives up to `count` new fragments to peers that have none of this pack, and returns how many found a place.
    fn place(&mut self, world: &World, online: &[PeerId], pack: usize, count: usize, rng: &mut impl Rng) -> usize {
        let mut holds = vec![false; world.peers.len()];
        for contract in &self.packs[pack] {
            holds[contract.peer] = true;
        }
        let vacant: Vec<PeerId> = online.iter().copied().filter(|&peer| !holds[peer]).collect();
        let used: Vec<u8> = self.packs[pack].iter().map(|contract| contract.index).collect();
        let indices = fresh_indices(self.code, &used, count, used.is_empty(), rng);
        let chosen = if self.knowledge.is_some() {
            let (view, listed) = (self.view(world), self.shortlist(world, &vacant, count, rng));
            let holders = self.packs[pack].iter().filter(|contract| world.peers[contract.peer].gone < JUDGED_GONE);
            let holders: Vec<_> = holders.map(|contract| view.profile(contract.peer)).collect();
            let profiles: Vec<_> = listed.iter().map(|&peer| view.profile(peer)).collect();
            self.utility
                .choose(self.shape(), &holders, &profiles, count)
                .into_iter()
                .map(|place| listed[place])
                .collect()
        } else {
            choose_holders(&self.candidates(world, &vacant), 1, count, rng)
        };
        for (peer, index) in chosen.into_iter().zip(indices) {
            self.packs[pack].push(Contract { peer, index });
            self.load[peer] += 1;
        }
        self.packs[pack].len() - used.len()
    }
}

impl Placements<PeerId, usize> for View<'_> {
    fn utility(&self) -> &Utility {
        &self.0.utility
    }

    fn holders(&self, pack: usize) -> Option<(Shape, Vec<PeerId>)> {
        let Self(store, world) = self;
        let holders = store.packs[pack].iter().map(|contract| contract.peer);
        let holders: Vec<_> = holders.filter(|&peer| world.peers[peer].gone < JUDGED_GONE).collect();
        (holders.len() >= store.fragments[pack]).then_some((store.shape(), holders))
    }

    fn profile(&self, peer: PeerId) -> Profile {
        let Self(store, world) = self;
        let week = store.knowledge.as_ref().map_or_else(|| Week::flat(0.0).into(), |known| known.tables.week(peer));
        Profile { week, site: None, load: store.load_of(world, peer) }
    }
}
