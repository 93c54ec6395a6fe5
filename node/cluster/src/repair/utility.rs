//! Scoring placements by their utility, and choosing the holders of new fragments by that score.

use p2pfs_fs::PackId;
use p2pfs_policy::{Candidate, Load, Placements, Profile, Shape, Utility, shortlist};
use p2pfs_proto::contract::PackHeader;
use p2pfs_proto::identity::NodeId;

use super::maintainer::Maintainer;
use super::sites::Sites;
use crate::env;
use crate::ledger::contracts::{ContractState, Pack};

/// A volume's utility, for the group as it is now.
pub struct Scorer<'a> {
    maintainer: &'a Maintainer,
    sites: Sites,
    utility: Utility,
}

fn shape(header: &PackHeader) -> Shape {
    Shape { data: header.code.data, fragment_len: header.fragment_len() as u64 }
}

impl Maintainer {
    /// A peer's load, and whether it has told what it holds since this node started.
    fn load(&self, peer: NodeId) -> (Load, bool) {
        let (contact, availability) =
            (self.group.presence.contact(peer), self.group.presence.standing(peer).steady_availability);
        let (held, free, bandwidth) = match peer == self.group.id {
            true => (Some(self.store.used()), self.store.free(), self.group.settings().upload_limit),
            false => (contact.held, contact.free, contact.bandwidth),
        };
        (Load { held: held.unwrap_or(0), free, availability, bandwidth }, held.is_some())
    }

    pub fn scorer(&self) -> Scorer<'_> {
        let (group, peers) = (self.group, self.living_prospects());
        let owner = self.lease().map_or(group.id, |lease| lease.epoch.owner);
        let loads = peers.iter().map(|&peer| self.load(peer)).filter_map(|(load, told)| told.then_some(load));
        let loads: Vec<Load> = loads.collect();
        let sites = Sites::among(group, peers);
        let utility = Utility::new(group.presence.week(owner), sites.of(owner), group.settings().target, &loads);
        let utility = utility.priced(&group.presence.churn());
        Scorer { maintainer: self, sites, utility }
    }
}

impl Scorer<'_> {
    /// Up to `count` of the `vacant` peers, for new fragments of a pack.
    pub fn choose(&self, header: &PackHeader, vacant: &[Candidate<NodeId>], count: usize) -> Vec<NodeId> {
        let mut holders = self.maintainer.ledger.pack(header.pack).map(|pack| self.living(&pack)).unwrap_or_default();
        // A peer whose fragment is spent is also a candidate, and must not count twice.
        holders.retain(|&holder| vacant.iter().all(|candidate| candidate.peer != holder));
        let among = |candidates: &[_], holders: &[NodeId], count| {
            let listed = shortlist(candidates, |peer| self.sites.of(peer), shape(header), count, &mut env::rng());
            let chosen = self.utility.choose(shape(header), &self.profiles(holders), &self.profiles(&listed), count);
            chosen.into_iter().map(|position| listed[position]).collect::<Vec<_>>()
        };
        let (careless, careful): (Vec<_>, Vec<_>) =
            vacant.iter().partition(|candidate| self.maintainer.group.presence.contact(candidate.peer).careless);
        let mut chosen = among(&careful, &holders, count);
        if careless.is_empty() {
            return chosen;
        }
        chosen.extend(among(&careless, &[&holders[..], &chosen].concat(), count - chosen.len()));
        // A careless peer at another site is better than none.
        let exposure =
            |chosen: &Vec<_>| self.sites.dispersal([&holders[..], chosen].concat()).exposure(header.code.data);
        std::cmp::min_by_key(chosen, among(vacant, &holders, count), exposure)
    }

    /// The peers against which placements are tried, to see whether a proposal could improve them.
    pub fn sample(&self) -> Vec<NodeId> {
        let mut candidates = self.maintainer.candidates(0);
        candidates.retain(|candidate| !self.maintainer.group.presence.contact(candidate.peer).careless);
        shortlist(&candidates, |peer| self.sites.of(peer), Shape { data: 1, fragment_len: 1 }, 1, &mut env::rng())
    }

    /// The share of the time that a pack can be fetched, with the owner's hours counting most.
    pub fn availability(&self, pack: &Pack) -> f64 {
        self.utility.availability(pack.code.data, &self.profiles(&self.living(pack)))
    }

    /// One living holder for each distinct fragment.
    fn living(&self, pack: &Pack) -> Vec<NodeId> {
        let mut holdings = self.maintainer.estimates().living(pack);
        holdings.sort_by_key(|holding| holding.index);
        holdings.dedup_by_key(|holding| holding.index);
        holdings.iter().map(|holding| holding.holder).collect()
    }

    fn profiles(&self, peers: &[NodeId]) -> Vec<Profile> {
        peers.iter().map(|&peer| self.profile(peer)).collect()
    }
}

impl Placements<NodeId, PackId> for Scorer<'_> {
    fn utility(&self) -> &Utility {
        &self.utility
    }

    fn holders(&self, id: PackId) -> Option<(Shape, Vec<NodeId>)> {
        let (maintainer, pack) = (self.maintainer, self.maintainer.ledger.pack(id)?);
        let holders = self.living(&pack);
        let settled = holders.len() >= pack.code.fragments
            && holders.len() == maintainer.estimates().living(&pack).len()
            && !pack.has(ContractState::Unchecked)
            && maintainer.working_owner()?.maintains(id);
        Some((shape(&*maintainer.ledger.header(id).ok().filter(|_| settled)?), holders))
    }

    fn profile(&self, peer: NodeId) -> Profile {
        let (mut load, told) = self.maintainer.load(peer);
        if !told {
            // A peer that has not reported its load is taken to be average, so that nothing moves to or from it for
            // that reason.
            (load.held, load.free) = (self.utility.fair_share(&load) as u64, u64::MAX);
        }
        Profile { week: self.maintainer.group.presence.week(peer), site: self.sites.of(peer), load }
    }
}
