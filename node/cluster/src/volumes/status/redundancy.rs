//! One pass over a volume's packs, which counts how much of it has how many fragments to spare.

use std::collections::HashSet;

use anyhow::Result;
use p2pfs_fs::PackId;
use p2pfs_policy::{Code, Estimate};
use p2pfs_proto::identity::NodeId;

use crate::ledger::contracts::{ContractState, Pack};
use crate::members::presence::PRESUMED_GONE;
use crate::volumes::LocalVolume;

/// Some of a volume's packs.
#[derive(Default)]
pub(crate) struct Share {
    pub packs: usize,
    pub bytes: u64,
    /// Some of them lack fragments for another reason than that peers are, or were, asleep.
    pub lasting: bool,
}

#[derive(Default)]
pub(crate) struct Redundancy {
    pub live: Vec<PackId>,
    /// The packs with fewer than k fragments, with exactly k, and with more but fewer than n.
    pub lost: Share,
    pub bare: Share,
    pub short: Share,
    /// The packs of a shared volume whose only fragment is on this machine, and on another.
    pub only_here: Share,
    pub only_elsewhere: Share,
    /// The lowest estimate of any pack, and the fewest fragments that any has online.
    pub least: Option<(usize, usize)>,
    /// The greatest n of any pack.
    pub fragments: usize,
    /// The packs that cannot be fetched from the peers that are online.
    pub out_of_reach: Vec<PackId>,
    /// Some of those would stay out of reach even if the sleeping peers were online.
    pub stranded: bool,
    pub sleepers: Vec<NodeId>,
}

/// How all the packs of one shape stand.
#[derive(Clone, Copy)]
struct Judgement {
    code: Code,
    estimate: Estimate,
    /// The holders that are online or asleep.
    kept: usize,
    only_holder: Option<NodeId>,
    only_delayed: bool,
}

impl LocalVolume {
    pub(crate) fn redundancy(&self) -> Result<Redundancy> {
        let (idle, sleepers, mut estimates) = (self.counts_as_sent(), self.sleepers(), self.maintainer.estimates());
        // In this order, a pack that is made meanwhile cannot pass for a placed one without fragments.
        let live = self.volume.live_pack_sizes()?;
        let pending: HashSet<PackId> = self.volume.pending_packs(usize::MAX)?.iter().map(|it| it.pack).collect();
        let (longest, awake) = (self.group.settings().longest_sleep().as_secs_f64(), self.takers_that_are_on());
        let mut judge = self.maintainer.ledger.by_shape(|pack| {
            let counted = estimates.counted(pack, ContractState::Unchecked);
            let mut kept: Vec<NodeId> = counted.iter().map(|holding| holding.holder).collect();
            kept.retain(|&holder| {
                let standing = estimates.standing(holder);
                standing.gone < PRESUMED_GONE && standing.downtime < longest
            });
            let only_delayed = self.is_only_delayed(pack, &kept, &sleepers, &awake);
            Judgement {
                code: pack.code,
                estimate: estimates.of(pack),
                kept: kept.len(),
                only_holder: estimates.only_holder(pack),
                only_delayed,
            }
        });

        let mut found = Redundancy { sleepers: sleepers.clone(), ..Redundancy::default() };
        for (id, bytes) in live {
            found.live.push(id);
            if idle && pending.contains(&id) {
                continue;
            }
            let known = judge(id);
            // It may also have been taken apart or collected meanwhile.
            if known.is_none_or(|it| it.estimate.remaining < it.code.fragments) && !self.volume.is_live(id)? {
                continue;
            }
            let (remaining, online) = known.map_or((0, 0), |it| (it.estimate.remaining, it.estimate.online));
            let least = found.least.unwrap_or((remaining, online));
            found.least = Some((least.0.min(remaining), least.1.min(online)));
            let code = known.map(|it| it.code);
            found.fragments = code.map_or(0, |code| code.fragments).max(found.fragments);
            if !pending.contains(&id) && code.is_none_or(|code| online < code.data) {
                found.out_of_reach.push(id);
                found.stranded |= known.is_some_and(|it| it.kept < it.code.data);
            }
            let only_holder = known.and_then(|it| it.only_holder);
            let share = match code {
                Some(_) if only_holder == Some(self.group.id) => &mut found.only_here,
                Some(_) if only_holder.is_some() && !pending.contains(&id) && remaining > 0 => {
                    &mut found.only_elsewhere
                }
                Some(code) if remaining >= code.fragments => continue,
                _ if pending.contains(&id) => continue,
                Some(code) if remaining > code.data => &mut found.short,
                Some(code) if remaining == code.data => &mut found.bare,
                _ => &mut found.lost,
            };
            share.packs += 1;
            share.bytes += bytes;
            share.lasting |= !known.is_some_and(|it| it.only_delayed);
        }
        Ok(found)
    }

    /// The peers that offer space and are offline, but are expected back soon.
    fn sleepers(&self) -> Vec<NodeId> {
        let group = self.group;
        let longest = group.settings().longest_sleep().as_secs_f64();
        let mut peers = group.living_peers();
        peers.retain(|&peer| {
            let standing = group.presence.standing(peer);
            !standing.online && standing.downtime < longest
        });
        peers
    }

    fn takers_that_are_on(&self) -> Vec<NodeId> {
        let mut peers = self.group.living_peers();
        peers.retain(|&peer| self.group.presence.is_online(peer) && self.may_have_room(peer));
        peers
    }

    /// Whether the pack lacks only fragments that sleeping peers will take, or that peers are catching up on after
    /// their sleep. `kept` are its holders that are online or asleep.
    fn is_only_delayed(&self, pack: &Pack, kept: &[NodeId], sleepers: &[NodeId], awake: &[NodeId]) -> bool {
        let is_intact = pack.holdings.iter().all(|it| it.state == ContractState::Revoked || kept.contains(&it.holder));
        let catching_up = awake.iter().filter(|peer| is_intact && !kept.contains(peer)).count();
        let waiting = sleepers.iter().filter(|&&peer| !kept.contains(&peer) && self.may_have_room(peer)).count();
        // An upload leaves a fragment to spare, so a pack without one has suffered a loss.
        kept.len() >= pack.code.placed_at() && kept.len() + waiting + catching_up >= pack.code.fragments
    }

    /// Whether uploads could go on if the sleeping peers were online.
    pub(crate) fn can_upload_once_awake(&self, sleepers: &[NodeId]) -> bool {
        let group = self.group;
        let takes =
            |peer: &NodeId| (sleepers.contains(peer) || group.presence.is_online(*peer)) && self.may_have_room(*peer);
        let takers = group.living_peers().into_iter().filter(takes).count();
        !sleepers.is_empty() && self.code().is_some_and(|code| takers >= code.placed_at())
    }

    /// A peer that has not been heard since this node started is taken to have room.
    fn may_have_room(&self, peer: NodeId) -> bool {
        let contact = self.group.presence.contact(peer);
        contact.held.is_none() || contact.free > (p2pfs_fs::pack::PACK_SIZE / 4) as u64
    }
}
