//! Carrying out a committed move, and adjusting each pack's n to the group. The new holder has its fragment on disk
//! before the old one is released.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use p2pfs_fs::PackId;
use p2pfs_policy::Move;
use p2pfs_proto::contract::PackHeader;
use p2pfs_proto::fragment::BLOCK;
use p2pfs_proto::identity::{NodeId, Signed};
use p2pfs_proto::wire::{MAX_BLOCKS, Refusal};
use tokio::time::Instant;

use super::maintainer::{Authority, Maintainer};
use crate::env::blocking;
use crate::ledger::contracts::{ContractState, Holding, Pack};
use crate::rpc::ask::AskError;

/// Until a node has observed its peers for this long, its estimates are mostly the priors, and only a smaller group
/// lowers n.
const SEASONED: Duration = Duration::from_secs(7 * 86_400);

/// What became of a contract that was due.
#[derive(PartialEq, Eq)]
pub enum Outcome {
    Moved,
    GivenUp,
    /// Somebody is offline or busy.
    Postponed,
}

impl Maintainer {
    /// Moves one fragment. `commit` evaluates the move again, and returns whether it is committed and on disk. A
    /// `patient` move downloads no more than one fragment.
    pub async fn fulfil(
        self: &Arc<Self>,
        id: PackId,
        contract: Move<NodeId>,
        patient: bool,
        commit: impl FnOnce() -> bool + Send + 'static,
    ) -> Outcome {
        // Uploads and repairs have priority. An uncommitted change does not, because there may always be one.
        if !self.busy.lock().is_empty() {
            return Outcome::Postponed;
        }
        let (Some(local), Some(_claim)) = (self.working_owner(), self.claim(id)) else { return Outcome::Postponed };
        let (authority, presence) = (Authority::Owner(local), &self.group.presence);
        let holding = |holder| self.ledger.pack(id).and_then(|pack| pack.holding(holder));
        let old = holding(contract.from).filter(|old| old.state == ContractState::Stored);
        let (Some(old), Ok(header), false) = (old, self.ledger.header(id), presence.contact(contract.to).careless)
        else {
            return Outcome::GivenUp;
        };
        if holding(contract.to).is_none() {
            if !presence.is_online(contract.to) || presence.contact(contract.to).is_refusing() {
                return Outcome::Postponed;
            }
            if !blocking(commit).await {
                return Outcome::GivenUp;
            }
            match self.copy(&authority, &header, old, contract.to, patient).await {
                Ok(true) => presence.note_stored(contract.to, contract.len),
                Ok(false) | Err(AskError::Unreachable) => return Outcome::Postponed,
                Err(error) => {
                    tracing::debug!("{}: cannot move a fragment of pack {id}: {error}", self.name());
                    presence.note_refusing(contract.to, matches!(error, AskError::Refused(Refusal::Disk)));
                    return if let AskError::Refused(_) = error { Outcome::GivenUp } else { Outcome::Postponed };
                }
            }
        } else if !self.is_surveyed(contract.to) {
            // A restart cut the move short, and the new holder must confirm that it still has the fragment.
            return Outcome::Postponed;
        }
        let is_safe = |pack: Pack| {
            pack.holding(contract.to) == Some(Holding { holder: contract.to, ..old })
                && self.group.members.is_staying(contract.to)
                && self.sites_allow_move(&pack, contract.from, contract.to)
        };
        if !self.ledger.pack(id).is_some_and(is_safe) {
            return Outcome::GivenUp;
        }
        // If the old holder is offline, repair tells it when it is back.
        if let Err(error) = self.revoke(&authority, id, old).await {
            tracing::debug!("{}: cannot release a fragment: {error}", self.name());
        }
        presence.note_released(contract.from, contract.len);
        Outcome::Moved
    }

    /// Gives `to` the same fragment that `old` has, since a low index is read without decoding. Returns false if it
    /// cannot be fetched.
    async fn copy(
        self: &Arc<Self>,
        authority: &Authority,
        header: &Signed<PackHeader>,
        old: Holding,
        to: NodeId,
        patient: bool,
    ) -> Result<bool, AskError> {
        let mut whole = self.assemble(header).await;
        let mut fragment = None;
        if whole.is_none() && self.group.presence.is_online(old.holder) {
            fragment = self.read_fragment(header, old).await.zip(self.ledger.sound_contract(header.pack, old.holder));
            // The owner signs this root, so a survey must not have swapped the contract for an unchecked one meanwhile.
            fragment = fragment.filter(|_| self.ledger.pack(header.pack).is_some_and(|it| it.holdings.contains(&old)));
        }
        if whole.is_none() && fragment.is_none() && (header.code.data == 1 || !patient) {
            whole = self.reader.download(header, Instant::now() + self.group.settings().transfer_timeout(), true).await;
        }
        let made = match (whole, fragment) {
            (Some(whole), _) => blocking(move || whole.fragment(old.index)).await,
            (None, Some((bytes, contract))) => (bytes, contract.fragment.root),
            (None, None) => return Ok(false),
        };
        self.group.rpc.traffic.repair_limit.spend(header.fragment_len()).await;
        self.deliver(authority, header, to, old.index, made).await.map(|_| true)
    }

    async fn read_fragment(&self, header: &PackHeader, source: Holding) -> Option<Bytes> {
        let (blocks, mut bytes) = (header.fragment_len().div_ceil(BLOCK) as u32, Vec::new());
        for first in (0..blocks).step_by(MAX_BLOCKS as usize) {
            let part = self.reader.read_blocks(header, source, first..blocks.min(first + MAX_BLOCKS), false).await?;
            self.group.rpc.traffic.repair_limit.spend(part.len()).await;
            bytes.extend(part);
        }
        Some(bytes.into())
    }

    /// Lowers each pack's n if the group has become smaller or more reliable, and raises it to keep surplus fragments
    /// that are wanted.
    pub fn resize(self: &Arc<Self>, packs: &[PackId]) -> p2pfs_fs::Result<()> {
        let (mut plans, mut estimates) = (self.plans(), self.estimates());
        let seasoned = self.group.presence.history_age() > SEASONED;
        for &id in packs {
            let (Some(_claim), Some(pack)) = (self.claim(id), self.ledger.pack(id)) else { continue };
            let peers = plans.planner.hazard.peers.max(pack.code.data + 2);
            let written = self.ledger.header(id)?.code.fragments;
            let least = if seasoned { written } else { written.max(pack.code.fragments.min(peers)) };
            let fragments = plans.upkeep(pack.code.data).settle(pack.code, least, estimates.of(&pack).online);
            if fragments != pack.code.fragments {
                self.ledger.set_fragments(id, fragments)?;
            }
        }
        Ok(())
    }
}
