//! Judging every pack, and acting on the verdicts: the most endangered first.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures::StreamExt;
use p2pfs_fs::{PackId, PackState};
use p2pfs_policy::{Code, Estimate, GONE_AFTER, Upkeep};

use super::ledger::{ContractState, Holding, Pack};
use super::place::Placing;
use super::{Authority, Estimates, Keeper};
use crate::contract::PackHeader;
use crate::fragment::WholePack;
use crate::node::blocking;
use crate::owner::Owned;
use crate::text;

const REPAIRED_AT_ONCE: usize = 2;
/// The most packs that one round takes on. If it gets through them, the next round follows at once.
const MAX_JOBS: usize = 4096;
/// A round starts no more repairs after this long, so that what has become urgent meanwhile goes first.
const MAX_ROUND: Duration = Duration::from_secs(30);
/// Surplus costs only space, and saves the next repair, so there is no hurry.
const TRIMMED_PER_ROUND: usize = 64;
/// Rounds that events ask for are this far apart, so that a burst of events makes one.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const RETRY_AFTER: Duration = Duration::from_secs(11);

/// What one pack needs.
#[derive(Clone, Copy, Debug, Default)]
struct Needs {
    /// New fragments worth a download, and worth making if the pack is at hand. Both include growth and headroom.
    replace: usize,
    replace_if_cached: usize,
    /// Stewards' fragments wait for the owner's check.
    check: bool,
    release: Option<Holding>,
    /// A holder that was removed, or has been gone for so long that it is not worth remembering.
    forget: Option<Holding>,
    urgency: f64,
}

impl Needs {
    fn wants_fragments(&self) -> bool {
        self.replace + self.replace_if_cached > 0
    }

    fn is_work(&self) -> bool {
        self.wants_fragments() || self.check || self.release.is_some()
    }
}

impl Keeper {
    pub(super) async fn keep_repairing(self: Arc<Self>) {
        // Until they have been tried, those that are on look like those that are off.
        self.node.ping_circle().await;
        while !self.retired.load(Ordering::Acquire) {
            self.survey_newcomers().await;
            let (progressed, unfinished) = match self.authority() {
                Some(authority) => self.repair_round(&authority).await,
                None => (false, false),
            };
            if !progressed {
                tokio::select! {
                    _ = self.node.pause(|settings| settings.repair_interval) => {}
                    () = self.repair_due.notified() => {}
                    () = tokio::time::sleep(RETRY_AFTER), if unfinished => {}
                }
            }
            tokio::time::sleep(MIN_PAUSE).await;
        }
    }

    /// Says whether it made any fragment, and whether a peer's refusal may have left some unmade.
    pub(super) async fn repair_round(self: &Arc<Self>, authority: &Authority) -> (bool, bool) {
        let judge = async || {
            let (keeper, authority) = (self.clone(), authority.clone());
            blocking(move || keeper.judge_all(&authority)).await
        };
        let mut jobs = judge().await;
        if authority.owned().is_none() && jobs.iter().any(|(_, needs)| needs.replace > 0) {
            // The owner or another steward may have placed fragments since the last survey.
            self.survey_all(false).await;
            jobs = judge().await;
        }
        let started = Instant::now();
        let releases = jobs.iter().filter_map(|(pack, needs)| Some((*pack, needs.release?))).take(TRIMMED_PER_ROUND);
        let releases: Vec<_> = releases.collect();
        let repairs = futures::stream::iter(jobs).take_while(|_| std::future::ready(started.elapsed() < MAX_ROUND));
        let repairs =
            repairs.map(|(pack, needs)| self.repair(authority, pack, needs)).buffer_unordered(REPAIRED_AT_ONCE);
        let made: usize = repairs.fold(0, |sum, made| std::future::ready(sum + made)).await;
        if made > 0 {
            tracing::info!("{}: made {}", self.name(), text::count(made, "new fragment"));
        }
        for (pack, holding) in releases {
            // Repairs may have taken long, and a release must rest on what is true now.
            let still = |now: Pack| self.release(&now, &mut self.estimates()) == Some(holding);
            if let Some(_claim) = self.claim(pack).filter(|_| self.ledger.pack(pack).is_some_and(still))
                && let Err(error) = self.revoke(authority, pack, holding).await
            {
                tracing::debug!("{}: cannot release a fragment: {error}", self.name());
            }
        }
        if let Some(owned) = authority.owned().cloned() {
            blocking(move || owned.heal()).await;
        }
        let refusing = |peer| self.node.presence.contact(peer).is_refusing();
        (made > 0, self.node.members.replicators().into_iter().any(refusing))
    }

    /// The packs for which something can be done now, most urgent first.
    fn judge_all(&self, authority: &Authority) -> Vec<(PackId, Needs)> {
        let (mut estimates, candidates, owned) = (self.estimates(), self.candidates(0), authority.owned());
        let mut judged: HashMap<Pack, Needs> = HashMap::new();
        let mut jobs = Vec::new();
        let sampled = matches!(self.node.settings().repair_policy, p2pfs_policy::RepairPolicy::Sampled(_));
        let needy = self.ledger.packs_where(|pack| {
            let needs = self.judge(pack, owned, &mut estimates);
            let can_gain = needs.wants_fragments() && !self.vacant_in(pack, &candidates, owned.is_some()).is_empty();
            can_gain || needs.check || needs.release.or(needs.forget).is_some() || pack.holdings.is_empty() || sampled
        });
        for (id, pack) in needy.into_iter().filter_map(|id| Some((id, self.ledger.pack(id)?))) {
            if judged.len() >= MAX_JOBS {
                judged.clear();
            }
            let mut needs = *judged.entry(pack).or_insert_with_key(|pack| self.judge(pack, owned, &mut estimates));
            if owned.is_none() && self.ledger.pack(id).is_some_and(|pack| pack.holdings.is_empty()) {
                // The owner collected it while this steward was off. Were the write to fail, it would only stay listed.
                let _ = self.ledger.remove(id);
                continue;
            }
            if let Some(holding) = needs.forget {
                self.change(id, holding, None);
            }
            if needs.wants_fragments() && self.vacant(id, &candidates, owned.is_some()).is_empty() {
                needs = Needs { check: needs.check, release: needs.release, ..Needs::default() };
            }
            if needs.is_work() && owned.is_none_or(|owned| owned.maintains(id)) {
                // Packs that cannot be fetched now must not crowd out those that can.
                jobs.push((
                    id,
                    Needs { urgency: if self.can_rebuild(id) { needs.urgency + 1.0 } else { 0.0 }, ..needs },
                ));
            }
        }
        jobs.sort_by(|a, b| b.1.urgency.total_cmp(&a.1.urgency));
        jobs.truncate(MAX_JOBS);
        jobs
    }

    fn judge(&self, pack: &Pack, owned: Option<&Arc<Owned>>, estimates: &mut Estimates) -> Needs {
        let plan = self.plans_in(estimates).for_repair(pack.code, pack.holdings.len());
        self.judge_by(plan, pack, owned, estimates)
    }

    fn judge_by(
        &self,
        (code, upkeep): (Code, Upkeep),
        pack: &Pack,
        owned: Option<&Arc<Owned>>,
        estimates: &mut Estimates,
    ) -> Needs {
        let holders = estimates.holders(&estimates.lasting(pack, ContractState::Unchecked));
        let judge = |cached| upkeep.judge(code, &holders, cached, &mut rand::rng());
        let verdict = judge(false);
        let long_gone = |holding: &&Holding| {
            let standing = estimates.standing(holding.holder);
            (standing.gone >= 1.0 && standing.downtime > GONE_AFTER) || !self.node.members.contains(holding.holder)
        };
        let checked = owned.is_none() || !pack.has(ContractState::Unchecked);
        let whole = checked && holders.iter().filter(|holder| holder.online).count() >= pack.code.fragments;
        let forget = pack.holdings.iter().filter(|_| whole).find(long_gone).copied();
        // However lazy the policy, what a departing holder has is replaced while it can still be fetched.
        let departing = pack.holdings.iter().filter(|held| !self.node.members.is_staying(held.holder)).count();
        let missing = || pack.code.fragments.saturating_sub(Estimate::of(pack.code.data, &holders).remaining);
        let replace = if departing > 0 { verdict.replace.max(departing.min(missing())) } else { verdict.replace };
        let mut needs = Needs { replace, urgency: verdict.urgency, forget, ..Needs::default() };
        let Some(owned) = owned else { return needs };
        needs.replace = replace.max(self.site_remedy(pack, owned, estimates));
        needs.replace_if_cached = judge(true).replace.max(needs.replace);
        needs.check = pack.has(ContractState::Unchecked);
        needs.release = self.release(pack, estimates);
        needs
    }

    /// How many more fragments of a pack are worth an errand. Each errand is a download, so headroom would save none.
    pub(super) fn lacking(&self, pack: &Pack, owned: &Arc<Owned>, estimates: &mut Estimates) -> usize {
        let upkeep = self.plans_in(estimates).upkeep(pack.code.data).without_headroom();
        self.judge_by((pack.code, upkeep), pack, Some(owned), estimates).replace
    }

    /// A fragment that its holder can be told to delete now. Only checked fragments on peers that are on justify it.
    fn release(&self, pack: &Pack, estimates: &mut Estimates) -> Option<Holding> {
        let mut checked = estimates.lasting(pack, ContractState::Stored);
        checked.retain(|holding| self.is_surveyed(holding.holder));
        let whole = super::gather::distinct(checked.iter().map(|holding| holding.index)) >= pack.code.fragments;
        let useless = |holding: &&Holding| {
            let (members, holder) = (&self.node.members, holding.holder);
            let replaced = whole && (holding.state == ContractState::Failed || !members.is_staying(holder));
            (holding.state == ContractState::Revoked || replaced)
                && self.node.presence.is_online(holder)
                && members.contains(holder)
        };
        pack.holdings.iter().find(useless).copied().or_else(|| {
            let upkeep = self.plans_in(estimates).upkeep(pack.code.data);
            let verdict = upkeep.judge(pack.code, &estimates.holders(&checked), true, &mut rand::rng());
            self.trim(pack, &checked, verdict.trim?, estimates)
        })
    }

    /// Returns how many fragments it made.
    async fn repair(self: &Arc<Self>, authority: &Authority, id: PackId, judged: Needs) -> usize {
        let (Some(_claim), Some(pack), Ok(header)) = (self.claim(id), self.ledger.pack(id), self.ledger.header(id))
        else {
            return 0;
        };
        // Holders may have come back since the verdict. A sampled verdict is a draw, and drawing twice would skew it.
        let sampled = matches!(self.node.settings().repair_policy, p2pfs_policy::RepairPolicy::Sampled(_));
        let mut needs = if sampled { judged } else { self.judge(&pack, authority.owned(), &mut self.estimates()) };
        if self.vacant(id, &self.candidates(header.fragment_len()), authority.owned().is_some()).is_empty() {
            needs = Needs { check: needs.check, ..Needs::default() };
        }
        if !(needs.wants_fragments() || needs.check) || self.authority().is_none() {
            return 0;
        }
        let (whole, count) = match self.assemble(&header).await {
            Some(whole) => (whole, needs.replace_if_cached),
            None if needs.replace == 0 && !needs.check => return 0,
            None => {
                match self.download(&header, Instant::now() + self.node.settings().transfer_timeout(), true).await {
                    Some(whole) => (whole, needs.replace.max(needs.replace_if_cached)),
                    None => return 0,
                }
            }
        };
        let unsent = self.never_sent(authority, &header, &pack);
        let made = self.place(Placing { authority, header: &header, whole: &whole, repair: true }, count).await;
        let grown = if made > 0 && authority.owned().is_some() { self.raise_over_new_fragments(id) } else { 0 };
        self.node.traffic.repaired.fetch_add(made.saturating_sub(unsent + grown) as u64, Ordering::Relaxed);
        made
    }

    /// How many fragments the pack's upload left for later, because peers were off. Making those replaces nothing.
    fn never_sent(&self, authority: &Authority, header: &PackHeader, pack: &Pack) -> usize {
        let knows_all = authority.owned().is_some_and(|owned| owned.epoch == header.epoch);
        let has_lost_none = knows_all && self.ledger.has_any_ended(header.pack) == Ok(false);
        if has_lost_none { header.code.fragments.saturating_sub(pack.holdings.len()) } else { 0 }
    }

    /// Raises a pack's n as far as it is wanted and there are fragments for it. Returns by how much.
    fn raise_over_new_fragments(&self, id: PackId) -> usize {
        let Some(pack) = self.ledger.pack(id) else { return 0 };
        let present = super::gather::distinct(self.estimates().living(&pack).iter().map(|holding| holding.index));
        let fragments = self.plans().upkeep(pack.code.data).settle(pack.code, pack.code.fragments, present);
        if fragments > pack.code.fragments
            && let Err(error) = self.ledger.set_fragments(id, fragments)
        {
            tracing::warn!("cannot update the ledger of {}: {error}", self.name());
        }
        fragments - pack.code.fragments
    }

    /// The pack from the local cache, if it is all there as it was first sent.
    pub async fn assemble(self: &Arc<Self>, header: &PackHeader) -> Option<Arc<WholePack>> {
        let (keeper, owned, header) = (self.clone(), self.owned()?, header.clone());
        blocking(move || keeper.verify(&header, owned.volume.assemble(header.pack).ok()??)).await
    }
}

impl Owned {
    /// Whether repair should look after a pack. Uploads see to a pending one, and one that was given up needs nothing.
    pub(super) fn maintains(&self, pack: PackId) -> bool {
        let ours = || self.keeper.ledger.header(pack).is_ok_and(|header| header.epoch == self.epoch);
        self.volume.is_pending(pack) == Ok(false) && (self.volume.knows_pack(pack) != Ok(false) || !ours())
    }

    /// The placed packs that the volume needs, and of which too few fragments are left.
    pub fn lost_packs(&self) -> p2pfs_fs::Result<Vec<PackId>> {
        let (keeper, mut estimates) = (&self.keeper, self.keeper.estimates());
        let weak = keeper.ledger.packs_where(|pack| estimates.of(pack).remaining < pack.code.data);
        let mut lost = self.volume.live_packs()?;
        lost.retain(|&pack| {
            (weak.binary_search(&pack).is_ok() || !keeper.ledger.has(pack))
                && self.volume.is_pending(pack) == Ok(false)
                && keeper.state(pack) == PackState::Lost
        });
        Ok(lost)
    }

    /// Stores again what the cache has of packs that are lost, and indexes packs that a restore could not reach.
    pub fn heal(&self) {
        let heal = || {
            let lost = self.lost_packs()?;
            for &pack in &lost {
                if self.keeper.claim(pack).is_some() {
                    self.volume.store_again(pack)?;
                }
            }
            if lost.is_empty() && self.volume.backlog().lost_chunks == 0 { Ok(()) } else { self.index_stray_packs() }
        };
        if let Err(error) = heal() {
            tracing::warn!("{}: {error}", self.name);
        }
    }
}
