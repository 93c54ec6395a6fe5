//! `volume share`, `unshare`, `move` and `members`: the list of writers and readers in the owner's lease.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_fs::{Keyring, MAX_KEY_CHANGES};
use p2pfs_proto::head::Lease;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::invitation::Invitation;
use p2pfs_proto::sharing::{Access, Grant, MAX_PARTICIPANTS, Participant, Sharing};
use p2pfs_proto::wire::{Refusal, Reply, Request};
use p2pfs_proto::writers::{SharingReply, SharingRequest};

use crate::progress::Reporter;
use crate::report::sharing::{MemberRole, Shared, VolumeMember};
use crate::rpc::ask::AskError;
use crate::volumes::LocalVolume;
use crate::volumes::files::Credential;
use crate::volumes::heads::role::StoredRole;
use crate::{ask, env, text};

const IF_SELF: &str = "name another member";

/// The list that a new owner takes over. If it was a writer itself, it has its own last head to merge.
pub(crate) fn inherited_sharing(lease: &Lease, owner: NodeId) -> Option<Sharing> {
    let mut sharing = lease.sharing.clone()?;
    for own in sharing.participants.iter_mut().filter(|it| it.node == owner) {
        (own.access, own.invitation) = (Access::Leaving, Vec::new());
    }
    Some(sharing)
}

impl LocalVolume {
    pub fn share(self: &Arc<Self>, peer: &str, read_only: bool, reporter: &dyn Reporter) -> Result<Shared> {
        let node = self.member_to_share_with(peer)?;
        let (name, peer) = (&self.name, self.group.members.name(node));
        match self.lease().access_of(node) {
            Some(Access::Write | Access::Own) if read_only => {
                bail!("{peer} writes {name}; run `p2pfs volume unshare {name} {peer}` first")
            }
            Some(Access::Leaving) if read_only => bail!("{}; try again then", self.describe_departures().join("; ")),
            Some(Access::Own) => {}
            _ => self.change_access(&[(node, Some(if read_only { Access::Read } else { Access::Write }))], false)?,
        }
        Ok(self.outcome(
            node,
            self.spread_lease(reporter)
                .err()
                .map(|error| format!("{peer} can accept it once it is on the peers: {error:#}")),
        ))
    }

    pub fn move_to(self: &Arc<Self>, peer: &str, reporter: &dyn Reporter) -> Result<Shared> {
        let node = self.member_to_share_with(peer)?;
        let others = self
            .lease()
            .participants()
            .filter(|it| it.access == Access::Own && it.node != node)
            .map(|it| (it.node, Some(Access::Write)))
            .collect();
        self.change_access(
            &[others, vec![(node, Some(Access::Own)), (self.group.id, Some(Access::Write))]].concat(),
            false,
        )?;
        self.spread_lease(reporter)
            .with_context(|| format!("{} cannot accept it yet", self.group.members.name(node)))?;
        Ok(self.outcome(node, None))
    }

    pub fn unshare(self: &Arc<Self>, peer: &str, reporter: &dyn Reporter) -> Result<Shared> {
        self.ensure_owner()?;
        let (lease, members) = (self.lease(), self.group.members);
        // One that has been removed from the group has no name that `peer_named` knows.
        let is_meant =
            |node: &NodeId| !members.contains(*node) && (members.given_name(*node) == peer || node.to_string() == peer);
        let node = lease
            .participants()
            .map(|it| it.node)
            .find(is_meant)
            .map_or_else(|| self.group.peer_named(peer, IF_SELF), Ok)?;
        match lease.access_of(node) {
            None => bail!(
                "{0} is not shared with {1}; `p2pfs volume members {0}` lists those that have it",
                self.name,
                members.name(node)
            ),
            Some(Access::Leaving) => {}
            Some(Access::Read) => self.change_access(&[(node, None)], true)?,
            Some(Access::Write | Access::Own) => self.change_access(&[(node, Some(Access::Leaving))], true)?,
        }
        let mut spread = self.spread_lease(reporter);
        if spread.is_ok() && self.lease().access_of(node).is_some() {
            self.merge_what_waits();
            spread = self
                .spread_lease(reporter)
                .and_then(|()| self.finish_departures())
                .and_then(|()| self.spread_lease(reporter));
        }
        let pending =
            spread.err().map(|error| format!("{error:#}")).or_else(|| self.describe_departures().into_iter().next());
        Ok(self.outcome(node, pending))
    }

    fn outcome(&self, node: NodeId, pending: Option<String>) -> Shared {
        let (name, peer) = (self.name.clone(), self.group.members.given_name(node));
        Shared { name, peer, needs_remount: self.volume.needs_remount(), pending }
    }

    /// Fails unless the member, and the peers that keep the volume, can read the records of a shared one.
    fn member_to_share_with(&self, peer: &str) -> Result<NodeId> {
        self.ensure_owner()?;
        let (group, node) = (self.group, self.group.peer_named(peer, IF_SELF)?);
        let is_too_old = async |peer| {
            let request = Request::Sharing(SharingRequest::Invitations);
            let answer = ask!(group, peer, request, Reply::Sharing(SharingReply::Invitations(_)) => ());
            matches!(answer, Err(AskError::Refused(Refusal::Unreadable | Refusal::Newer { .. }))).then_some(peer)
        };
        let mut peers = group.members.peers();
        let old = group.runtime.block_on(async {
            group.find_who_answers().await;
            peers.retain(|&peer| (peer == node || self.takes_part(peer)) && group.presence.is_online(peer));
            futures::future::join_all(peers.into_iter().map(is_too_old)).await
        });
        let old: Vec<_> = old.into_iter().flatten().collect();
        ensure!(
            old.is_empty(),
            "these peers cannot keep or use a shared volume: {}; upgrade p2pfs there first. Nothing was changed",
            group.members.names(old)
        );
        Ok(node)
    }

    /// Signs a lease in which these nodes have this access, or none. With `new_key` it also changes the cipher key.
    pub(super) fn change_access(self: &Arc<Self>, changes: &[(NodeId, Option<Access>)], new_key: bool) -> Result<()> {
        // A round of collection must not go on with the list of writers that it began with.
        let _collector = changes
            .iter()
            .any(|(_, access)| matches!(access, Some(Access::Write | Access::Own)))
            .then(|| self.collector.lock());
        let mut outcome = Ok(());
        self.publish(|published| {
            outcome = self.changed_sharing(&published.lease, changes, new_key).map(|sharing| {
                if published.role == StoredRole::Owner {
                    let (sequence, issued, sharing) = (published.lease.sequence + 1, env::wall_time(), Some(sharing));
                    published.lease = self.key.sign(Lease { sequence, issued, sharing, ..(*published.lease).clone() });
                }
            });
        })?;
        outcome.and(self.ensure_owner())?;
        self.start_merging();
        self.volume.share()?;
        Ok(())
    }

    fn changed_sharing(&self, lease: &Lease, changes: &[(NodeId, Option<Access>)], new_key: bool) -> Result<Sharing> {
        let Credential::Secret(secret) = &self.credential else { bail!("this node does not have the volume's secret") };
        let key_changes = lease.key_changes() + u16::from(new_key);
        ensure!(
            key_changes <= MAX_KEY_CHANGES,
            "its key has changed as often as it can; copy the files into a new volume"
        );
        let unchanged = lease.participants().filter(|it| changes.iter().all(|(node, _)| *node != it.node));
        let listed: Vec<_> = unchanged
            .map(|it| (it.node, it.access))
            .chain(changes.iter().filter_map(|&(node, access)| Some((node, access?))))
            .collect();
        ensure!(
            listed.len() <= MAX_PARTICIPANTS,
            "a volume has at most {MAX_PARTICIPANTS} writers and readers; unshare one first"
        );
        let (volume, keyring) = (lease.volume, Keyring::derive(secret, key_changes));
        let participant = |(node, access)| {
            let invitation = Invitation {
                name: self.name.clone(),
                keyring: keyring.clone(),
                grant: (access != Access::Read).then(|| self.key.sign(Grant { volume, writer: node })),
                secret: (access == Access::Own).then(|| secret.clone()),
            };
            let sealed = if access == Access::Leaving { Some(Vec::new()) } else { invitation.seal(volume, node) };
            Ok(Participant { node, access, invitation: sealed.context("that member's key is not usable")? })
        };
        Ok(Sharing { key_changes, participants: listed.into_iter().map(participant).collect::<Result<_>>()? })
    }

    /// Waits until the peers that are on have the lease, and a head with all that has been closed.
    fn spread_lease(self: &Arc<Self>, reporter: &dyn Reporter) -> Result<()> {
        self.group.runtime.block_on(async {
            self.maintainer.survey_all(false).await;
            let settled = self.settle(|| reporter.count("waiting for peers", 0, 0)).await;
            self.maintainer.survey_all(false).await;
            settled
        })
    }

    pub fn members(&self) -> Result<Vec<VolumeMember>> {
        let (lease, own, heads) = (self.lease(), self.head().filter(|_| self.fenced().is_none()), self.newest_heads());
        let role = |access| match access {
            Access::Read => MemberRole::Reader,
            Access::Write => MemberRole::Writer,
            Access::Own => MemberRole::NextOwner,
            Access::Leaving => MemberRole::Leaving,
        };
        let others =
            lease.participants().filter(|it| it.node != lease.epoch.owner).map(|it| (it.node, role(it.access)));
        let report = |(node, role)| {
            let is_self = node == self.group.id;
            let head = if is_self { own.as_ref() } else { heads.iter().find(|head| head.epoch.owner == node) };
            let merged = head.map(|head| is_self || self.has_merged(head));

            Ok(VolumeMember {
                name: self.group.members.given_name(node),
                id: node.to_string(),
                role,
                online: is_self || self.group.presence.is_online(node),
                head_time: head.map(|head| text::moment(head.time)),
                up_to_date: head.zip(own.as_ref()).map(|(head, own)| head.progress() >= own.progress()),
                merged,
                held_up_bytes: self.bytes_held_up_by(node)?,
            })
        };
        [(lease.epoch.owner, MemberRole::Owner)].into_iter().chain(others).map(report).collect()
    }
}
