//! `volume accept`: taking up a volume that has been shared with this node, or moved to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::{Signed, Signer, VolumeId};
use p2pfs_proto::invitation::Invitation;
use p2pfs_proto::sharing::{Access, SharedHead};
use p2pfs_proto::wire::{Reply, Request};
use p2pfs_proto::writers::{MAX_INVITATIONS_SENT, SharingReply, SharingRequest};

use crate::progress::Reporter;
use crate::report::sharing::Accepted;
use crate::volumes::files::Credential;
use crate::volumes::heads::publish::Published;
use crate::volumes::heads::role::StoredRole;
use crate::volumes::restore::{Found, Purpose};
use crate::volumes::{LocalVolume, Volumes};
use crate::{ask, text};

impl Volumes {
    /// `offered` is the owner's name for the volume, its id, or the name that this node has it under already.
    pub fn accept_volume(
        &'static self,
        offered: &str,
        local_name: Option<&str>,
        reporter: &dyn Reporter,
    ) -> Result<Accepted> {
        let (found, lease, invitation) = self.group.runtime.block_on(self.find_invitation(offered))?;
        let known = self.get(lease.volume).map(|local| local.name.clone());
        let name = local_name.or(known.as_deref()).unwrap_or(offered);
        ensure!(
            self.all().iter().all(|local| local.name != name || local.maintainer.id == lease.volume),
            "this node has another volume {name:?}; choose a name with `p2pfs volume accept {offered} --as NAME`"
        );
        let passing =
            self.unopened.lock().iter().find(|it| it.id == lease.volume && it.may_pass).map(|it| it.cause.clone());
        if let Some(cause) = passing.filter(|_| self.dir.volumes().join(lease.volume.to_string()).exists()) {
            bail!(
                "this node has {name}, perhaps with unsent changes, but cannot open it now: {cause}; `p2pfs volume delete {name}` gives that copy up"
            );
        }
        let access = lease.access_of(self.group.id);
        // A former writer that is to own the volume first sends its last changes as a writer.
        let has_unsent = |old: &Arc<LocalVolume>| old.is_former_writer() && !old.has_sent_all();
        if let Some(old) = self.get(lease.volume).filter(|old| access == Some(Access::Own) && has_unsent(old)) {
            self.resume_writing(&old, lease.clone())?;
        }
        let old = self.get(lease.volume);
        let role = old.as_ref().map(|old| old.published().role.clone());
        // A follower keeps the secret that it has.
        let credential = old.as_ref().map_or(Credential::Guest(lease.volume), |old| old.credential.clone());
        let fetch = |credential, purpose| self.fetch_as(name, credential, found, purpose, reporter).map(Some);
        let fetched = match (access, role, old) {
            (Some(Access::Own), ..) => fetch(
                Credential::Secret(invitation.secret.context("its invitation lacks the secret")?),
                Purpose::Inherit,
            )?,
            (_, Some(StoredRole::Owner), _) => bail!("this node owns {name}"),
            (Some(Access::Write), Some(StoredRole::Writer), Some(old))
            | (Some(Access::Read), Some(StoredRole::Follower), Some(old)) => {
                old.heed(Some(&lease), &[]);
                None
            }
            (Some(Access::Write), Some(StoredRole::FormerWriter(_)), Some(old)) => {
                self.resume_writing(&old, lease.clone()).map(|()| None)?
            }
            (Some(Access::Write), ..) => fetch(credential, Purpose::Write)?,
            _ => fetch(credential, Purpose::Follow)?,
        };
        let local = self.get(lease.volume).context("it was removed from this node meanwhile")?;
        if local.published().role == StoredRole::Writer {
            // Until the other writers have heard of its first head, they cannot tell how far behind it is.
            self.group.runtime.block_on(local.maintainer.survey_all(false));
        }
        Ok(Accepted { name: local.name.clone(), role: local.role(), fetched })
    }

    /// Asks every member for the leases that list this node, and picks the volume with this name.
    async fn find_invitation(&'static self, name: &str) -> Result<(Found, Signed<Lease>, Invitation)> {
        let group = self.group;
        group.ping_all().await;
        let ask = async |peer| {
            let request = Request::Sharing(SharingRequest::Invitations);
            ask!(group, peer, request, Reply::Sharing(SharingReply::Invitations(leases)) => leases).unwrap_or_default()
        };
        let online = group.members.peers().into_iter().filter(|&peer| group.presence.is_online(peer)).chain([group.id]);
        let answers = futures::future::join_all(online.map(ask)).await;
        let mut volumes = BTreeMap::<VolumeId, Found>::new();
        for lease in answers.into_iter().flat_map(|leases| leases.into_iter().take(MAX_INVITATIONS_SENT)) {
            volumes.entry(lease.volume).or_default().add(lease.volume, Some(lease), None);
        }
        let invitation = |found: &Found| {
            let lease = found.lease.clone().filter(|lease| !lease.deleted)?;
            lease.invitation_for(&group.key).map(|invitation| (lease, invitation))
        };
        let (mut matching, mut others) = (Vec::new(), Vec::new());
        for (volume, mut found) in volumes {
            let is_known_as = self.get(volume).is_some_and(|local| local.name == name);
            match invitation(&found).map(|(_, invitation)| invitation.name) {
                Some(offered) if offered == name || volume.to_string() == name || is_known_as => {
                    // A peer that has been off may have a lease that is out of date.
                    self.find_heads(volume, &mut found).await;
                    matching.extend(invitation(&found).map(|(lease, invitation)| (found, lease, invitation)));
                }
                offered => others.extend(offered.map(text::plain)),
            }
        }
        let owners = matching
            .iter()
            .map(|(_, lease, _)| format!("{} of {}", lease.volume, group.members.name(lease.epoch.owner)));
        ensure!(
            matching.len() <= 1,
            "several volumes of that name are shared with this node; accept one by its id: {}",
            text::names(owners)
        );
        matching.pop().with_context(|| match text::names(others) {
            others if others.is_empty() => format!(
                "no peer that is on knows of a volume {name:?} that is shared with this node; run `p2pfs volume share {name} {}` on its owner",
                group.members.name(group.id)
            ),
            others => format!("no volume {name:?} is shared with this node, but these are: {others}"),
        })
    }

    /// What a new writer has published: a head of its own for the tree that it starts from.
    pub(crate) fn first_as_writer(
        &self,
        key: &Signer,
        lease: Signed<Lease>,
        base: &Signed<Head>,
        earlier: Option<&Signed<Head>>,
    ) -> Result<Published> {
        let mut published = Published::new(StoredRole::Writer, lease, Some(base.clone()));
        published.epoch = Epoch::of_writer(self.group.id);
        published.open_invitation(&self.group.key);
        published.shared.get_or_insert_default().owner_s_head = Some(base.position());
        let grant = Some(published.grant().context("it is no longer shared with this node for writing")?);
        let (epoch, sequence) = (published.epoch, earlier.map_or(0, |head| head.sequence.saturating_add(1)));
        let shared = Some(SharedHead { grant, progress: base.progress() });
        published.head =
            Some(key.sign(Head { epoch, sequence, parents: vec![base.hash()], shared, ..(**base).clone() }));
        // This node has written the volume before, and the owner may not have merged that.
        published.forks.extend(earlier.cloned());
        Ok(published)
    }

    /// Lets a former writer go on with its own tree, so that the changes which it never sent are merged after all.
    fn resume_writing(&'static self, old: &LocalVolume, lease: Signed<Lease>) -> Result<()> {
        old.ensure_unmounted()?;
        self.group.ensure_not_aside()?;
        old.publish(|published| {
            let epoch = Epoch::of_writer(self.group.id);
            published.head.take_if(|head| head.epoch != epoch);
            (published.role, published.epoch, published.lease) = (StoredRole::Writer, epoch, lease);
            published.open_invitation(&self.group.key);
        })?;
        // The volume's maintainer would stop for good if it found no copy in between.
        let id = old.maintainer.id;
        self.arriving.lock().insert(id, old.name.clone());
        self.retire_volume(id);
        let opened = self.open_volume(&old.dir).map(drop).inspect_err(|error| self.note_unopened(id, error));
        self.arriving.lock().remove(&id);
        opened
    }
}
