//! How safe a volume or a file is, in figures and in words that say what to do.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};
use p2pfs_fs::{Ino, PackId, PackKind};

use super::Owned;
use super::publish::Part;
use crate::control::protocol::{ChunkHealth, Health, PackHealth, Protection, Role, VolumeStatus};
use crate::group::presence::JUDGED_GONE;
use crate::keeper::Estimates;
use crate::keeper::ledger::ContractState;
use crate::text;

const MAX_LISTED_CHUNKS: usize = 250_000;

impl PackHealth {
    /// Less is worse.
    fn rank(&self) -> (isize, f64, isize) {
        let spare = |count: usize| count as isize - self.data as isize;
        (spare(self.estimate), -self.loss_probability, spare(self.online))
    }

    fn worse(self, other: Self) -> Self {
        if other.rank() < self.rank() { other } else { self }
    }
}

impl Owned {
    fn pack_health(&self, pack: Option<PackId>, estimates: &mut Estimates) -> PackHealth {
        let Some(pack) = pack.and_then(|pack| self.keeper.ledger.pack(pack)) else {
            let (data, fragments) = self.code().map_or((1, 1), |code| (code.data, code.fragments));
            return PackHealth { data, fragments, online: 0, estimate: 0, loss_probability: 1.0, holders: Vec::new() };
        };
        let (estimate, mut holdings) = (estimates.of(&pack), estimates.counted(&pack, ContractState::Unchecked));
        holdings.retain(|holding| estimates.standing(holding.holder).gone < JUDGED_GONE);
        holdings.sort_by_key(|holding| holding.index);
        PackHealth {
            data: pack.code.data,
            fragments: pack.code.fragments,
            online: estimate.online,
            estimate: estimate.remaining,
            loss_probability: estimate.loss_probability,
            holders: holdings.iter().map(|holding| self.keeper.node.members.given_name(holding.holder)).collect(),
        }
    }

    /// The health of the worst chunk under `ino`, and with `list` that of each.
    pub fn health(&self, ino: Ino, list: bool) -> Result<Health> {
        let mut estimates = self.keeper.estimates();
        let (mut packs, mut chunks) = (HashMap::new(), Vec::new());
        self.volume.chunks_under(ino, |chunk, pack| {
            let health = packs.entry(pack).or_insert_with(|| self.pack_health(pack, &mut estimates));
            if list && chunks.len() <= MAX_LISTED_CHUNKS {
                chunks.push(ChunkHealth {
                    inode: chunk.ino.0,
                    offset: chunk.offset,
                    length: chunk.len,
                    health: health.clone(),
                });
            }
        })?;
        ensure!(
            chunks.len() <= MAX_LISTED_CHUNKS,
            "there are over {MAX_LISTED_CHUNKS} chunks there; ask about less, or without --chunks"
        );
        if packs.is_empty() {
            // What has no data is as safe as the metadata that names it.
            let is_metadata =
                |pack: &PackId| self.keeper.ledger.pack(*pack).is_none_or(|pack| pack.kind == PackKind::Metadata);
            let metadata = self.volume.live_packs()?.into_iter().filter(is_metadata);
            packs.extend(metadata.map(|pack| (Some(pack), self.pack_health(Some(pack), &mut estimates))));
        }
        let worst =
            packs.into_values().reduce(PackHealth::worse).unwrap_or_else(|| self.pack_health(None, &mut estimates));
        Ok(Health { worst, unsent_changes: !self.is_safe(), chunks: list.then_some(chunks) })
    }

    pub fn status(&self) -> Result<VolumeStatus> {
        let (keeper, backlog, idle) = (&self.keeper, self.volume.backlog(), self.is_safe());
        let (live, mut estimates) = (self.volume.live_packs()?, self.keeper.estimates());
        let (mut least, mut lost, mut bare, mut short, mut asleep) = (None::<(usize, usize)>, 0, 0, 0, 0);
        let mut fragments = 0;
        let pending: HashSet<PackId> = self.volume.pending_packs(usize::MAX)?.iter().map(|it| it.pack).collect();
        let mut estimate = keeper.ledger.by_shape(|pack| (pack.code, estimates.of(pack)));
        for &id in live.iter().filter(|id| !idle || !pending.contains(id)) {
            let known = estimate(id);
            let (remaining, online) = known.map_or((0, 0), |(_, estimate)| (estimate.remaining, estimate.online));
            least = Some(least.map_or((remaining, online), |least| (least.0.min(remaining), least.1.min(online))));
            fragments = known.map_or(fragments, |(code, _)| code.fragments.max(fragments));
            match known.map(|(code, _)| code) {
                Some(code) if remaining >= code.fragments => asleep += usize::from(online < code.data),
                _ if pending.contains(&id) => {}
                Some(code) if remaining > code.data => short += 1,
                Some(code) if remaining == code.data => bare += 1,
                _ => lost += 1,
            }
        }
        let packs = |count: usize| text::count(count, "pack");
        let why = || {
            let outlook = match least {
                Some((remaining, _)) if lost + bare + short > 0 && remaining >= keeper.node.living_peers().len() => {
                    "every peer has a fragment already (add another with `p2pfs invite`)"
                }
                _ => "repair is under way",
            };
            self.absences().unwrap_or(outlook.into())
        };
        let unsent = match backlog.unplaced_bytes {
            0 => "the latest changes are".into(),
            bytes => format!("{} is", text::size(bytes)),
        };
        let informing = self
            .keeper
            .node
            .living_peers()
            .into_iter()
            .any(|peer| keeper.node.presence.is_online(peer) && self.is_behind(peer));
        let headless = idle && self.fenced().is_none() && self.head_keepers(backlog.generation).is_empty();
        let obstacle = self.obstacle().filter(|_| !idle);
        let (site_risk, availability) = (self.site_risk(), self.availability(&live));
        let (protection, advice) = match obstacle {
            _ if let Some(parting) = self.parting() => parting,
            Some(obstacle) if self.head().is_none() => {
                (Protection::Unprotected, format!("it is only on this machine; {obstacle}"))
            }
            _ if lost > 0 || backlog.lost_chunks > 0 => (
                Protection::AtRisk,
                format!("some data has too few fragments to be read; `p2pfs check` lists the files; {}", why()),
            ),
            Some(obstacle) => {
                (Protection::AtRisk, format!("{unsent} only on this machine, and not yet safe; {obstacle}"))
            }
            None if bare > 0 => (Protection::AtRisk, format!("no fragment is spare in {}; {}", packs(bare), why())),
            None if headless && !informing => {
                (Protection::AtRisk, format!("no peer is known to have its newest head; {}", why()))
            }
            None if short > 0 => {
                (Protection::Degraded, format!("fragments are missing from {}; {}", packs(short), why()))
            }
            None if !idle => (Protection::Syncing, format!("{unsent} not yet safe, and on the way to peers")),
            None if self.fenced().is_none() && self.head_keepers(backlog.generation).len() < fragments => {
                match informing {
                    true => (Protection::Syncing, "its newest head is on the way to peers".into()),
                    false => (Protection::Degraded, format!("too few peers have its newest head; {}", why())),
                }
            }
            None if site_risk.as_ref().is_some_and(|risk| risk.curable) => (Protection::Degraded, why()),
            None => (Protection::Protected, "all is on peers".into()),
        };
        let cramped = "writes get ENOSPC: unpin something, raise cache.size or free disk space";
        let remarks = [
            self.fenced().map(|cause| format!("read-only, because {cause}")),
            Some(advice),
            site_risk.map(|risk| risk.advice),
            availability
                .filter(|_| protection <= Protection::Degraded)
                .and_then(|reached| self.target_advice(reached, protection == Protection::Degraded)),
            self.forks().first().map(|fork| self.describe_awaited_fork(fork)),
            self.following
                .awaited()
                .map(|head| format!("a newer state, of {}, is being fetched", text::moment(head.time))),
            (asleep > 0).then(|| format!("too few holders are on to fetch {} now", packs(asleep))),
            (idle && !self.volume.has_room()).then(|| cramped.into()),
        ];
        let (min_estimate, min_online) = least.unwrap_or_default();
        Ok(VolumeStatus {
            name: self.name.clone(),
            id: keeper.id.to_string(),
            role: match self.published().part {
                Part::Owner => Role::Owner,
                Part::Fenced(_) => Role::Fenced,
                Part::Follower => Role::Follower,
            },
            protection,
            unplaced_bytes: if idle { 0 } else { backlog.unplaced_bytes },
            unsent_changes: !idle || headless,
            packs: live.len(),
            min_estimate,
            min_online,
            advice: remarks.into_iter().flatten().chain(self.describe_kept()?).collect::<Vec<_>>().join("; "),
            code: self.code(),
            availability,
            pending_moves: keeper.node.open_moves(keeper.id).len(),
            stewards: self.lease().stewards.iter().map(|&steward| keeper.node.members.given_name(steward)).collect(),
            head_time: self.head().map(|head| text::moment(head.time)),
            mounted_at: self.mounted_at(None).map(|dir| dir.to_string_lossy().into()),
        })
    }
}
