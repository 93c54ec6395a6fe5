//! Keeping every pack readable after the loss of any one site.

use std::collections::{BTreeMap, HashMap};

use p2pfs_fs::pack::PACK_SIZE;
use p2pfs_policy::{Dispersal, Site, most_crowded_fragment, trim_across_sites};
use p2pfs_proto::identity::{Hash, NodeId};

use super::estimate::Estimates;
use super::local_copy::LocalCopy;
use super::maintainer::Maintainer;
use crate::group::Group;
use crate::ledger::contracts::{ContractState, Holding, Pack};
use crate::members::list::Members;
use crate::members::names;
use crate::members::presence::PRESUMED_GONE;
use crate::store::fragments::MAX_FRONT;
use crate::text;

/// The sites of the peers that could hold a volume. Sites are ignored unless at least two are named.
pub struct Sites {
    group: &'static Group,
    /// It is empty if sites are ignored.
    living: BTreeMap<NodeId, Option<Site>>,
}

/// A pack that would be lost with some one site.
#[derive(Clone, Copy)]
struct Exposed {
    /// The peers that are not presumed gone are enough to end that.
    curable: bool,
    /// The fragments that would help, and that peers could take now.
    remedy: usize,
}

/// What the loss of a site would cost a volume, in words.
pub struct SiteRisk {
    pub curable: bool,
    pub advice: String,
}

fn site_name(members: &Members, peer: NodeId) -> String {
    members.descriptor(peer).map(|descriptor| descriptor.site.clone()).unwrap_or_default()
}

fn site(members: &Members, peer: NodeId) -> Option<Site> {
    let name = Some(names::folded(&site_name(members, peer))).filter(|name| !name.is_empty())?;
    Hash::of(name.as_bytes()).0.first_chunk().map(|first| Site(u64::from_le_bytes(*first)))
}

impl Sites {
    pub fn among(group: &'static Group, peers: impl IntoIterator<Item = NodeId>) -> Self {
        let mut living: BTreeMap<_, _> = peers.into_iter().map(|peer| (peer, site(group.members, peer))).collect();
        if !Dispersal::of(living.values().copied()).has_several() {
            living.clear();
        }
        Self { group, living }
    }

    pub(super) fn matter(&self) -> bool {
        !self.living.is_empty()
    }

    pub fn of(&self, peer: NodeId) -> Option<Site> {
        self.living
            .get(&peer)
            .copied()
            .unwrap_or_else(|| self.matter().then(|| site(self.group.members, peer)).flatten())
    }

    /// The peers that a code can count on. One that is offline is taken to have room.
    fn roomy(&self, fragment_len: usize) -> impl Iterator<Item = NodeId> {
        self.living.keys().copied().filter(move |&peer| {
            let contact = self.group.presence.contact(peer);
            !contact.online || contact.free >= (fragment_len + MAX_FRONT) as u64
        })
    }

    /// Where the peers with room are.
    pub fn census(&self) -> Dispersal {
        self.dispersal(self.roomy(PACK_SIZE / 4))
    }

    pub fn dispersal(&self, peers: impl IntoIterator<Item = NodeId>) -> Dispersal {
        Dispersal::of(peers.into_iter().map(|peer| self.of(peer)))
    }

    /// Where the distinct fragments among these are.
    pub(super) fn of_holdings(&self, holdings: &[Holding]) -> Dispersal {
        Dispersal::of_fragments(self.fragments(holdings))
    }

    fn fragments(&self, holdings: &[Holding]) -> Vec<(u8, Option<Site>)> {
        holdings.iter().map(|holding| (holding.index.0, self.of(holding.holder))).collect()
    }
}

impl Estimates {
    /// The holdings that count, and whose holders are neither departing nor presumed gone.
    pub(super) fn living(&mut self, pack: &Pack) -> Vec<Holding> {
        let mut holdings = self.lasting(pack, ContractState::Unchecked);
        holdings.retain(|holding| self.standing(holding.holder).gone < PRESUMED_GONE);
        holdings
    }
}

impl Maintainer {
    /// The peers that fragments may go to, online or not, unless they are presumed gone.
    pub(super) fn living_prospects(&self) -> Vec<NodeId> {
        let (owner, mut peers) = (self.lease().map(|lease| lease.epoch.owner), self.prospects());
        peers.retain(|&peer| Some(peer) != owner && self.group.presence.standing(peer).gone < PRESUMED_GONE);
        peers
    }

    pub fn sites(&self) -> Sites {
        Sites::among(self.group, self.living_prospects())
    }

    fn sites_in<'a>(&self, estimates: &'a Estimates) -> &'a Sites {
        estimates.sites.get_or_init(|| self.sites())
    }

    fn exposed(&self, pack: &Pack, local: &dyn LocalCopy, estimates: &mut Estimates) -> Option<Exposed> {
        let holdings = self.sites_in(estimates).matter().then(|| estimates.living(pack))?;
        let (sites, data) = (self.sites_in(estimates), pack.code.data);
        let held = sites.of_holdings(&holdings);
        if held.exposure(data) == 0 {
            return None;
        }
        let vacant: Vec<NodeId> = sites.roomy(PACK_SIZE / data).filter(|&peer| pack.holding(peer).is_none()).collect();
        let remedy = |wanted: &dyn Fn(NodeId) -> bool| {
            held.remedy(
                data,
                &vacant.iter().filter(|&&peer| wanted(peer)).map(|&peer| sites.of(peer)).collect::<Vec<_>>(),
            )
        };
        // A code that the user fixed never keeps more than its n fragments.
        let curable = remedy(&|_| true).1 && local.fixed_code().is_none_or(|_| sites.census().allows(pack.code));
        let ready = |peer| curable && self.is_surveyed(peer) && !self.group.presence.contact(peer).is_refusing();
        Some(Exposed { curable, remedy: remedy(&ready).0.len() })
    }

    /// How many fragments to add now so that the pack outlives any site. Trimming then takes from the crowded one.
    pub(super) fn site_remedy(&self, pack: &Pack, local: &dyn LocalCopy, estimates: &mut Estimates) -> usize {
        self.exposed(pack, local, estimates).map_or(0, |exposed| exposed.remedy)
    }

    /// Those of the `absent` peers that should make a fragment, since none in reach can help the pack outlive a site.
    pub(super) fn site_absentees(
        &self,
        pack: &Pack,
        local: &dyn LocalCopy,
        absent: &[NodeId],
        estimates: &mut Estimates,
    ) -> Vec<NodeId> {
        if !self.exposed(pack, local, estimates).is_some_and(|exposed| exposed.curable && exposed.remedy == 0) {
            return Vec::new();
        }
        let (holdings, sites) = (estimates.living(pack), self.sites_in(estimates));
        let vacant: Vec<NodeId> = absent.iter().copied().filter(|&peer| pack.holding(peer).is_none()).collect();
        let places: Vec<_> = vacant.iter().map(|&peer| sites.of(peer)).collect();
        let (chosen, _) = sites.of_holdings(&holdings).remedy(pack.code.data, &places);
        chosen.into_iter().map(|position| vacant[position]).collect()
    }

    /// The one of `holdings` to release in place of the `proposed` one, so that no site's loss hurts more.
    pub(super) fn trim(
        &self,
        pack: &Pack,
        holdings: &[Holding],
        proposed: usize,
        estimates: &Estimates,
    ) -> Option<Holding> {
        let fragments = self.sites_in(estimates).fragments(holdings);
        let position = trim_across_sites(pack.code.data, &fragments, most_crowded_fragment(&fragments, proposed))?;
        holdings.get(position).copied()
    }

    /// Whether the pack is as safe from the loss of a site with `to` in place of `from`.
    pub(super) fn sites_allow_move(&self, pack: &Pack, from: NodeId, to: NodeId) -> bool {
        let (sites, holdings) = (self.sites(), self.estimates().living(pack));
        let without = |peer| {
            let rest: Vec<_> = holdings.iter().copied().filter(|holding| holding.holder != peer).collect();
            sites.of_holdings(&rest)
        };
        without(from).is_as_safe_as(&without(to), pack.code.data)
    }

    /// What the loss of one site would take with it, if anything. `head_holders` lists the peers with the newest head.
    pub fn site_risk(
        &self,
        local: &dyn LocalCopy,
        head_holders: impl FnOnce() -> Option<Vec<NodeId>>,
    ) -> Option<SiteRisk> {
        let mut estimates = self.estimates();
        if !self.sites_in(&estimates).matter() || !local.is_working_owner() {
            return None;
        }
        let (mut packs, mut curable, mut example) = (0usize, false, None);
        // One that is all but lost is reported as that.
        let mut exposed = self.ledger.by_shape(|pack| {
            let exposed = self.exposed(pack, local, &mut estimates)?;
            (estimates.living(pack).len() >= pack.code.data).then_some(exposed.curable)
        });
        for id in self.ledger.ids() {
            if let Some(can_be_cured) = exposed(id).flatten().filter(|_| local.maintains(id)) {
                (packs, curable) = (packs + 1, curable || can_be_cured);
                example = self.ledger.pack(id).or(example);
            }
        }
        drop(exposed);
        let Some(example) = example else {
            let holders = head_holders()?;
            let exposed = self.sites_in(&estimates).dispersal(holders.iter().copied()).exposure(1) > 0;
            let advice = format!("the record of its latest changes is only at site {}", self.most_crowded(holders));
            return exposed.then_some(SiteRisk { curable: true, advice });
        };
        let site = self.most_crowded(estimates.living(&example).iter().map(|holding| holding.holder));
        let advice = format!("losing site {site} would lose {}", text::count(packs, "pack"));
        let advice = match curable {
            true => advice,
            false => format!("{advice}, as {} needs more peers with room at other sites", example.code),
        };
        Some(SiteRisk { curable, advice })
    }

    fn most_crowded(&self, peers: impl IntoIterator<Item = NodeId>) -> String {
        let mut counts = HashMap::<String, (usize, String)>::new();
        for name in peers.into_iter().map(|peer| site_name(self.group.members, peer)) {
            counts.entry(names::folded(&name)).or_insert((0, name.trim().into())).0 += 1;
        }
        counts.remove("");
        text::plain(counts.into_values().max().unwrap_or_default().1)
    }
}
