//! Inviting and joining, from both sides.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_proto::descriptor::{Descriptor, MAX_ADDRESSES, Ways};
use p2pfs_proto::identity::{NodeId, Signed};
use p2pfs_proto::membership::{GroupId, Member};
use p2pfs_proto::ticket::Ticket;
use p2pfs_proto::wire::{Refusal, Reply, Request};

use super::Group;
use crate::env::blocking;
use crate::members::list::MAX_CHAIN;
use crate::rpc::ask::AskError;
use crate::text;

/// Joining is retried, because the inviter may still be starting.
const ATTEMPTS: u32 = 8;
const RETRY_AFTER: Duration = Duration::from_millis(400);
/// A new member needs the whole chain of sponsors back to the founder. This many fit in one message.
const MAX_SPONSORS: usize = 1000;

pub(super) fn disk_failed(error: anyhow::Error) -> Refusal {
    tracing::error!("{error:#}");
    Refusal::Disk
}

impl Group {
    pub fn invite(&self, valid_for: Duration) -> Result<String> {
        self.invite_several(valid_for, 1)
    }

    pub fn invite_several(&self, valid_for: Duration, uses: usize) -> Result<String> {
        self.ensure_in_good_standing()?;
        self.members.redescribe(&self.key, &self.settings(), |_| {})?;
        let secret = self.tickets.issue_for(valid_for, uses)?;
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
        if group != self.members.group() || self.ensure_in_good_standing().is_err() {
            return Err(Refusal::UnknownTicket);
        }
        let outside = !self.members.contains(peer);
        // A removed node must not be able to return with the ticket that first admitted it.
        self.tickets.redeem(secret, peer, !(outside && self.members.knows(peer))).map_err(disk_failed)??;
        if outside && self.members.admit(&self.key, descriptor).map_err(disk_failed)? {
            tracing::info!("{} has joined", self.members.name(peer));
            self.members_changed();
            self.announce(peer);
        }
        if self.members.contains(peer) { Ok(self.members.chain(peer, MAX_SPONSORS)) } else { Err(Refusal::Full) }
    }

    /// Handles a stranger's proof of membership. A removed node is shown its removal and nothing else.
    pub fn introduced(&'static self, peer: NodeId, mut chain: Vec<Member>) -> Result<Reply, Refusal> {
        chain.truncate(MAX_CHAIN);
        let own = chain.first().map(|own| own.admission.clone()).filter(|own| own.node == peer);
        self.take_members(chain).map_err(disk_failed)?;
        if self.members.contains(peer) {
            return Ok(Reply::Done);
        }
        let of_sponsor = || self.members.removal(own.filter(Signed::is_valid)?.sponsor);
        self.members.removal(peer).or_else(of_sponsor).map(|it| Reply::Removed(it.into())).ok_or(Refusal::Stranger)
    }

    /// Returns once this node is a member, and those of its circle that are online know it. One that is a
    /// member already spends no ticket.
    pub async fn join(&'static self, ticket: &str) -> Result<()> {
        let Ticket { group, inviter, mut addresses, secret } = Ticket::parse(ticket)?;
        addresses.truncate(MAX_ADDRESSES);
        ensure!(inviter != self.id, "this node made the ticket itself; run `p2pfs join` on the other machine");
        self.ensure_not_aside()?;
        match self.members.peers().len() {
            0 => {}
            // A node that was removed may not have heard of it, and an inviter that it has not met may know better.
            _ if group == self.members.group() => {
                self.ping_circle().await;
                if !self.belonging().is_out() && self.members.contains(inviter) {
                    return Ok(());
                }
            }
            peers => bail!(
                "this node is already in another group, with {}; use a new state directory for a second group",
                text::count(peers, "peer")
            ),
        }
        blocking(move || self.members.redescribe(&self.key, &self.settings(), |own| own.leaving = false)).await?;
        let descriptor = self.members.descriptor(self.id).context("the member list lacks this node")?;
        let (request, ways) = (Request::Join { group, secret, descriptor }, Ways { addresses, relays: Vec::new() });
        let ask = async || self.rpc.ask_on(&self.rpc.link_in_time(inviter, &ways).await?, &request, &[]).await;
        let give_up = tokio::time::Instant::now() + RETRY_AFTER * ATTEMPTS;
        let members = loop {
            match ask().await {
                Ok((Reply::Members(members), _)) => break members,
                Ok(_) => bail!("cannot join: {}", AskError::Unexpected),
                Err(AskError::Unreachable | AskError::Broken(_)) if tokio::time::Instant::now() < give_up => {
                    tokio::time::sleep(RETRY_AFTER).await;
                }
                Err(AskError::Unreachable | AskError::Broken(_)) => bail!(
                    "cannot reach the inviting node at {}; check that it runs and that its port is open, or get a \
                     ticket from a member that is not behind NAT",
                    text::plain(ways.addresses.join(" or "))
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
