//! Inviting and joining, from both sides.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::members::{Descriptor, GroupId, MAX_ADDRESSES, Member};
use super::ticket::Ticket;
use crate::identity::{NodeId, Signed};
use crate::net::ask::AskError;
use crate::node::{Node, blocking};
use crate::text;
use crate::wire::{Refusal, Reply, Request};

/// The inviter may be starting at this very moment.
const ATTEMPTS: u32 = 8;
const RETRY_AFTER: Duration = Duration::from_millis(400);

fn disk_failed(error: anyhow::Error) -> Refusal {
    tracing::error!("{error:#}");
    Refusal::Disk
}

impl Node {
    pub fn invite(&self, valid_for: Duration) -> Result<String> {
        self.members.describe_self(&self.key, &self.settings())?;
        let secret = self.tickets.issue(valid_for)?;
        Ok(Ticket { group: self.members.group(), inviter: self.id, addresses: self.members.addresses(self.id), secret }
            .text())
    }

    pub fn admit(
        &'static self,
        peer: NodeId,
        group: GroupId,
        secret: [u8; 16],
        descriptor: Signed<Descriptor>,
    ) -> Result<Vec<Member>, Refusal> {
        if descriptor.node != peer || !descriptor.is_valid() {
            return Err(Refusal::Invalid);
        }
        if group != self.members.group() {
            return Err(Refusal::UnknownTicket);
        }
        self.tickets.redeem(secret, peer).map_err(disk_failed)??;
        if !self.members.contains(peer) {
            let admission = self.key.sign(self.members.next_admission(peer));
            self.members.merge(vec![Member { admission, descriptor }]).map_err(disk_failed)?;
            tracing::info!("{} has joined", self.members.name(peer));
            self.members_changed();
        }
        if self.members.contains(peer) { Ok(self.members.chain(peer)) } else { Err(Refusal::Full) }
    }

    pub fn introduced(&'static self, peer: NodeId, chain: Vec<Member>) -> Result<(), Refusal> {
        if self.members.merge_sponsored(chain).map_err(disk_failed)? {
            self.members_changed();
        }
        if self.members.contains(peer) { Ok(()) } else { Err(Refusal::Stranger) }
    }

    /// Returns once this node is a member, and those of its circle that are on know it.
    pub async fn join(&'static self, ticket: &str) -> Result<()> {
        let mut ticket = Ticket::parse(ticket)?;
        ticket.addresses.truncate(MAX_ADDRESSES);
        let Ticket { group, inviter, addresses, secret } = ticket;
        ensure!(inviter != self.id, "this node made the ticket itself; run `p2pfs join` on the other machine");
        match self.members.peers().len() {
            0 => {}
            _ if group == self.members.group() => bail!("this node is already a member of that group"),
            peers => bail!(
                "this node is already in another group, with {}; use a new state directory for a second group",
                text::count(peers, "peer")
            ),
        }
        let descriptor = self.members.descriptor(self.id).context("the member list lacks this node")?;
        let request = Request::Join { group, secret, descriptor };
        let give_up = tokio::time::Instant::now() + RETRY_AFTER * ATTEMPTS;
        let members = loop {
            match self.ask_at(inviter, &addresses, &request, &[]).await {
                Ok((Reply::Members(members), _)) => break members,
                Ok(_) => bail!("cannot join: {}", AskError::Unexpected),
                Err(AskError::Unreachable | AskError::Broken(_)) if tokio::time::Instant::now() < give_up => {
                    tokio::time::sleep(RETRY_AFTER).await;
                }
                Err(AskError::Unreachable | AskError::Broken(_)) => bail!(
                    "cannot reach the inviting node at {}; check that it runs and that its port is open",
                    text::plain(addresses.join(" or "))
                ),
                Err(error) => bail!("the inviting node refused: {error}"),
            }
        };
        ensure!(blocking(move || self.members.enter(group, members)).await?, "the inviting node's answer is not valid");
        self.members_changed();
        self.ping(inviter).await;
        self.ping_circle().await;
        self.offers.start_afresh();
        Ok(())
    }
}
