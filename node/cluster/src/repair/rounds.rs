//! A round of repair: it assesses every pack, and repairs the most endangered first.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use p2pfs_fs::PackId;
use p2pfs_policy::{Code, Estimate, GONE_AFTER, Upkeep};
use p2pfs_proto::contract::PackHeader;
use p2pfs_proto::fragment::WholePack;
use tokio::time::Instant;

use super::estimate::Estimates;
use super::local_copy::LocalCopy;
use super::maintainer::{Authority, Maintainer};
use super::place::Placing;
use crate::env::blocking;
use crate::jobs::Job;
use crate::ledger::contracts::{ContractState, Holding, Pack, distinct};
use crate::{env, text};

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
    /// The number of new fragments that justify a download, and the number worth making if the pack is cached. Both
    /// include growth and headroom.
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

impl Maintainer {
    pub(super) async fn keep_repairing(self: Arc<Self>, job: Job) {
        // Until they have been tried, those that are online look like those that are offline.
        self.group.ping_circle().await;
        while !self.retired.load(Ordering::Acquire) {
            self.survey_newcomers().await;
            let (progressed, unfinished) = match self.authority() {
                Some(authority) => self.repair_round(&authority).await,
                None => (false, false),
            };
            if let Some(local) = self.local_copy().filter(|local| local.is_guest_writer()) {
                self.finish_uploads(local).await;
            }
            if !progressed {
                job.wait(async {
                    tokio::select! {
                        _ = self.group.pause(|settings| settings.repair_interval) => {}
                        () = self.repair_due.notified() => {}
                        () = tokio::time::sleep(RETRY_AFTER), if unfinished => {}
                    }
                })
                .await;
            }
            tokio::time::sleep(MIN_PAUSE).await;
        }
    }

    /// Says whether it made any fragment, and whether a peer's refusal may have left some unmade.
    pub async fn repair_round(self: &Arc<Self>, authority: &Authority) -> (bool, bool) {
        let judge = async || {
            let (maintainer, authority) = (self.clone(), authority.clone());
            blocking(move || maintainer.judge_all(&authority)).await
        };
        let mut jobs = judge().await;
        if authority.as_owner().is_none() && jobs.iter().any(|(_, needs)| needs.replace > 0) {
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
            // Repairs may have taken long, so each release is decided again on current information.
            let still = |now: Pack| self.release(&now, &mut self.estimates()) == Some(holding);
            if let Some(_claim) = self.claim(pack).filter(|_| self.ledger.pack(pack).is_some_and(still))
                && let Err(error) = self.revoke(authority, pack, holding).await
            {
                tracing::debug!("{}: cannot release a fragment: {error}", self.name());
            }
        }
        if let Some(local) = authority.as_owner().cloned() {
            blocking(move || local.heal()).await;
        }
        let refusing = |peer| self.group.presence.contact(peer).is_refusing();
        (made > 0, self.group.members.offering_space().into_iter().any(refusing))
    }

    /// The packs for which something can be done now, most urgent first.
    fn judge_all(&self, authority: &Authority) -> Vec<(PackId, Needs)> {
        let (mut estimates, candidates, local) =
            (self.estimates(), self.candidates_for_repair(0), authority.as_owner());
        let mut judged: HashMap<Pack, Needs> = HashMap::new();
        let mut jobs = Vec::new();
        let sampled = matches!(self.group.settings().repair_policy, p2pfs_policy::RepairPolicy::Sampled(_));
        let needy = self.ledger.packs_where(|pack| {
            let needs = self.judge(pack, local, &mut estimates);
            let can_gain = needs.wants_fragments() && !self.vacant_in(pack, &candidates, local.is_some()).is_empty();
            can_gain || needs.check || needs.release.or(needs.forget).is_some() || pack.holdings.is_empty() || sampled
        });
        for (id, pack) in needy.into_iter().filter_map(|id| Some((id, self.ledger.pack(id)?))) {
            if judged.len() >= MAX_JOBS {
                judged.clear();
            }
            let mut needs = *judged.entry(pack).or_insert_with_key(|pack| self.judge(pack, local, &mut estimates));
            if local.is_none() && self.ledger.pack(id).is_some_and(|pack| pack.holdings.is_empty()) {
                // The owner collected it while this steward was offline. Were the write to fail, it would only stay
                // listed.
                let _ = self.ledger.remove(id);
                continue;
            }
            if let Some(holding) = needs.forget {
                self.change(id, holding, None);
            }
            if needs.wants_fragments() && self.vacant(id, &candidates, local.is_some()).is_empty() {
                needs = Needs { check: needs.check, release: needs.release, ..Needs::default() };
            }
            if needs.is_work() && local.is_none_or(|local| local.maintains(id)) {
                // Packs that cannot be fetched now must not crowd out those that can.
                jobs.push((
                    id,
                    Needs { urgency: if self.reader.can_rebuild(id) { needs.urgency + 1.0 } else { 0.0 }, ..needs },
                ));
            }
        }
        jobs.sort_by(|a, b| b.1.urgency.total_cmp(&a.1.urgency));
        jobs.truncate(MAX_JOBS);
        jobs
    }

    fn judge(&self, pack: &Pack, local: Option<&Arc<dyn LocalCopy>>, estimates: &mut Estimates) -> Needs {
        let plan = self.plans_in(estimates).for_repair(pack.code, pack.holdings.len());
        self.judge_by(plan, pack, local, estimates)
    }

    fn judge_by(
        &self,
        (code, upkeep): (Code, Upkeep),
        pack: &Pack,
        local: Option<&Arc<dyn LocalCopy>>,
        estimates: &mut Estimates,
    ) -> Needs {
        let holders = estimates.holders(&estimates.lasting(pack, ContractState::Unchecked));
        let judge = |cached| upkeep.judge(code, &holders, cached, &mut env::rng());
        let verdict = judge(false);
        let long_gone = |holding: &&Holding| {
            let standing = estimates.standing(holding.holder);
            (standing.gone >= 1.0 && standing.downtime > GONE_AFTER) || !self.group.members.contains(holding.holder)
        };
        let checked = local.is_none() || !pack.has(ContractState::Unchecked);
        let whole = checked && holders.iter().filter(|holder| holder.online).count() >= pack.code.fragments;
        let forget = pack.holdings.iter().filter(|_| whole).find(long_gone).copied();
        // Whatever the policy, a departing holder's fragments are replaced while they can still be fetched.
        let departing = pack.holdings.iter().filter(|held| !self.group.members.is_staying(held.holder)).count();
        let missing = || pack.code.fragments.saturating_sub(Estimate::of(pack.code.data, &holders).remaining);
        let replace = if departing > 0 { verdict.replace.max(departing.min(missing())) } else { verdict.replace };
        let second_copy = estimates.wants_second_copy(pack) && Estimate::of(1, &holders).remaining == 1;
        let replace = replace.max(second_copy.into());
        let mut needs =
            Needs { replace, replace_if_cached: replace, urgency: verdict.urgency, forget, ..Needs::default() };
        let Some(local) = local else { return needs };
        needs.replace = replace.max(self.site_remedy(pack, local.as_ref(), estimates));
        needs.replace_if_cached = judge(true).replace.max(needs.replace);
        needs.check = pack.has(ContractState::Unchecked);
        needs.release = self.release(pack, estimates);
        needs
    }

    /// How many more fragments of a pack are worth a repair task. Each repair task is a download, so headroom would
    /// save none.
    pub(super) fn lacking(&self, pack: &Pack, local: &Arc<dyn LocalCopy>, estimates: &mut Estimates) -> usize {
        let upkeep = self.plans_in(estimates).upkeep(pack.code.data).without_headroom();
        self.judge_by((pack.code, upkeep), pack, Some(local), estimates).replace
    }

    /// Picks a fragment that its holder can delete now. Only verified fragments on online peers count towards that.
    fn release(&self, pack: &Pack, estimates: &mut Estimates) -> Option<Holding> {
        let mut checked = estimates.lasting(pack, ContractState::Stored);
        checked.retain(|holding| self.is_surveyed(holding.holder));
        let whole = distinct(checked.iter().map(|holding| holding.index)) >= pack.code.fragments;
        let useless = |holding: &&Holding| {
            let (members, holder) = (&self.group.members, holding.holder);
            let replaced = whole && (holding.state == ContractState::Failed || !members.is_staying(holder));
            (holding.state == ContractState::Revoked || replaced)
                && self.group.presence.is_online(holder)
                && members.contains(holder)
        };
        pack.holdings.iter().find(useless).copied().or_else(|| {
            if estimates.wants_second_copy(pack) && checked.len() <= 2 {
                return None;
            }
            let upkeep = self.plans_in(estimates).upkeep(pack.code.data);
            let verdict = upkeep.judge(pack.code, &estimates.holders(&checked), true, &mut env::rng());
            self.trim(pack, &checked, verdict.trim?, estimates)
        })
    }

    /// Returns how many fragments it made.
    async fn repair(self: &Arc<Self>, authority: &Authority, id: PackId, judged: Needs) -> usize {
        let (Some(_claim), Some(pack), Ok(header)) = (self.claim(id), self.ledger.pack(id), self.ledger.header(id))
        else {
            return 0;
        };
        // Holders may have returned since the assessment. A sampled assessment is a random draw, and drawing twice
        // would bias it.
        let sampled = matches!(self.group.settings().repair_policy, p2pfs_policy::RepairPolicy::Sampled(_));
        let mut needs = if sampled { judged } else { self.judge(&pack, authority.as_owner(), &mut self.estimates()) };
        if self
            .vacant(id, &self.candidates_for_repair(header.fragment_len()), authority.as_owner().is_some())
            .is_empty()
        {
            needs = Needs { check: needs.check, ..Needs::default() };
        }
        if !(needs.wants_fragments() || needs.check) || self.authority().is_none() {
            return 0;
        }
        let (whole, count) = match self.assemble(&header).await {
            Some(whole) => (whole, needs.replace_if_cached),
            None if needs.replace == 0 && !needs.check => return 0,
            None => {
                match self
                    .reader
                    .download(&header, Instant::now() + self.group.settings().transfer_timeout(), true)
                    .await
                {
                    Some(whole) => (whole, needs.replace_if_cached),
                    None => return 0,
                }
            }
        };
        let unsent = self.never_sent(authority, &header, &pack);
        let made = self.place(Placing { authority, header: &header, whole: &whole, repair: true }, count).await;
        let grown = if made > 0 && authority.as_owner().is_some() { self.raise_over_new_fragments(id) } else { 0 };
        self.group.rpc.traffic.repaired.fetch_add(made.saturating_sub(unsent + grown) as u64, Ordering::Relaxed);
        made
    }

    /// How many fragments the pack's upload left for later, because peers were offline. Making those replaces nothing.
    fn never_sent(&self, authority: &Authority, header: &PackHeader, pack: &Pack) -> usize {
        let knows_all = authority.as_owner().is_some_and(|local| local.epoch() == header.epoch);
        let has_lost_none = knows_all && self.ledger.has_any_ended(header.pack) == Ok(false);
        if has_lost_none { header.code.fragments.saturating_sub(pack.holdings.len()) } else { 0 }
    }

    /// Raises a pack's n as far as it is wanted and there are fragments for it. Returns by how much.
    fn raise_over_new_fragments(&self, id: PackId) -> usize {
        let Some(pack) = self.ledger.pack(id) else { return 0 };
        let present = distinct(self.estimates().living(&pack).iter().map(|holding| holding.index));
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
        let (maintainer, local, header) = (self.clone(), self.local_copy()?, header.clone());
        blocking(move || maintainer.reader.verify(&header, local.volume().assemble(header.pack).ok()??)).await
    }
}
