//! `volume delete` removes the local copy at once, and the peers' fragments once every witness has confirmed that this
//! node is the owner.
//!
//! The order to the peers is a final lease that is marked as deleted. Holders gossip it like any other lease, so it
//! reaches those that were offline.

use std::path::PathBuf;

use anyhow::{Context, Result};
use p2pfs_fs::{disk, records};
use p2pfs_proto::head::{Lease, Position};
use p2pfs_proto::identity::{NodeId, Signed, VolumeId};
use p2pfs_proto::wire::{Reply, Request};
use serde::{Deserialize, Serialize};

use super::Volumes;
use super::gc::horizon::still_awaited;
use crate::env::blocking;
use crate::jobs::Job;
use crate::report::outcomes::Deleted;
use crate::{ask, state};

#[derive(Clone, Serialize, Deserialize)]
struct Deletion {
    name: String,
    /// No peer sees it until the witnesses have answered.
    lease: Signed<Lease>,
    last_head: Option<Position>,
    witnesses: Vec<NodeId>,
    silent: Vec<NodeId>,
}

records!(Deletion => "a volume's deletion");

impl Volumes {
    fn deletion_file(&self, volume: VolumeId) -> PathBuf {
        self.dir.volumes().join(format!("{volume}.deleted"))
    }

    pub fn delete_volume(&'static self, name: &str) -> Result<Deleted> {
        let unopened = self.unopened.lock().iter().find(|unopened| unopened.name == name).map(|unopened| unopened.id);
        let local = if unopened.is_none() { Some(self.volume_named(name)?) } else { None };
        let id = unopened.or(local.as_ref().map(|local| local.maintainer.id)).context("there is no such volume")?;
        local.iter().try_for_each(|local| local.ensure_unmounted())?;
        let working = local.filter(|local| local.is_owner());
        if let Some(local) = &working {
            let witnesses = local.witnesses();
            local.retire_after(|published| {
                let (sequence, stewards) = (published.lease.sequence + 1, Vec::new());
                let lease = local.key.sign(Lease { sequence, stewards, deleted: true, ..(*published.lease).clone() });
                let (last_head, silent) = (published.head.as_ref().map(|head| head.position()), witnesses.clone());
                state::save(
                    &self.deletion_file(id),
                    &Deletion { name: name.into(), lease, last_head, witnesses, silent },
                )
            })?;
        }
        self.remove_volume_files(id)?;
        let waiting = if working.is_some() { self.group.runtime.block_on(self.pursue_deletion(id))? } else { None };
        if waiting.as_ref().is_some_and(|waiting| !waiting.is_empty()) {
            self.group.jobs.spawn_for(id, "delete", |job| self.keep_pursuing_deletion(id, job));
        }
        Ok(Deleted {
            name: name.into(),
            on_peers: waiting.is_some(),
            waiting_for: waiting.into_iter().flatten().map(|peer| self.group.members.given_name(peer)).collect(),
        })
    }

    /// Takes a volume out of this node.
    pub(crate) fn retire_volume(&self, volume: VolumeId) {
        if let Some(local) = self.get(volume) {
            let _ = local.retire_after(|_| Ok(()));
            local.volume.shut();
            self.open.write().remove(&volume);
            local.maintainer.stir();
        }
        self.unopened.lock().retain(|unopened| unopened.id != volume);
        self.healer.discharge(volume);
    }

    fn remove_volume_files(&self, volume: VolumeId) -> Result<()> {
        self.retire_volume(volume);
        self.unlist(volume)?;
        let dir = self.dir.volumes().join(volume.to_string());
        let going = dir.with_extension(disk::PARTIAL);
        if dir.exists() {
            let _ = std::fs::remove_dir_all(&going);
            std::fs::rename(&dir, &going)
                .and_then(|()| disk::sync_parent(&dir))
                .and_then(|()| std::fs::remove_dir_all(&going))
                .with_context(|| format!("cannot remove {dir:?}"))?;
        }
        Ok(())
    }

    /// Goes on with a deletion that an earlier run began.
    pub(crate) fn resume_deletion(&'static self, volume: VolumeId) -> Result<()> {
        self.remove_volume_files(volume)?;
        self.group.jobs.spawn_for(volume, "delete", |job| self.keep_pursuing_deletion(volume, job));
        Ok(())
    }

    pub(crate) fn cancel_deletion(&self, volume: VolumeId) -> Result<()> {
        let (_pursuing, file) = (self.deleting.blocking_lock(), self.deletion_file(volume));
        if file.exists() {
            std::fs::remove_file(&file).and_then(|()| disk::sync_parent(&file))?;
        }
        Ok(())
    }

    async fn keep_pursuing_deletion(&'static self, volume: VolumeId, mut job: Job) {
        let mut presence = self.group.presence.changes.subscribe();
        while self.deletion_file(volume).exists() {
            job.wait(async {
                tokio::select! {
                    _ = self.group.pause(|settings| settings.repair_interval) => {}
                    _ = presence.changed() => {}
                }
            })
            .await;
            let error = self.pursue_deletion(volume).await.err();
            job.record(error.map(|error| format!("cannot go on with deleting volume {volume}: {error:#}")));
        }
    }

    /// Returns the witnesses that it still waits for, or `None` if another machine turns out to own the volume.
    async fn pursue_deletion(&'static self, volume: VolumeId) -> Result<Option<Vec<NodeId>>> {
        let (_pursuing, file) = (self.deleting.lock().await, self.deletion_file(volume));
        let Some(mut deletion) = state::load::<Deletion>(&file)? else { return Ok(None) };
        let ask = async |&peer: &NodeId| {
            let request = Request::Survey { volume, ledger: None, recount: false };
            let survey = tokio::time::timeout(self.group.settings().answer_timeout(), async {
                ask!(self.group, peer, request, Reply::Survey(survey) => survey)
            });
            Some((peer, survey.await.ok()?.ok()?))
        };
        // Those that have answered before are asked again, since a restore may have come between.
        let mut silent_now = deletion.witnesses.clone();
        for (peer, survey) in futures::future::join_all(deletion.witnesses.iter().map(ask)).await.into_iter().flatten()
        {
            let (lease, last_head) = (&deletion.lease, deletion.last_head);
            let newer_lease = survey.lease.is_some_and(|theirs| {
                theirs.volume == volume
                    && theirs.position() >= lease.position()
                    && theirs != *lease
                    && theirs.is_valid()
            });
            let newer_head = survey
                .head
                .is_some_and(|head| head.volume == volume && Some(head.position()) > last_head && head.is_valid());
            if newer_lease || newer_head {
                tracing::warn!("{} is not deleted from the peers: another machine has written it since", deletion.name);
                return std::fs::remove_file(&file).map(|()| None).map_err(Into::into);
            }
            deletion.silent.retain(|silent| *silent != peer);
            silent_now.retain(|silent| *silent != peer);
        }
        deletion.silent.retain(|&peer| self.group.members.contains(peer));
        let members = deletion.witnesses.iter().filter(|&&peer| self.group.members.contains(peer)).count();
        silent_now.retain(|&peer| self.group.members.contains(peer));
        let awaited = if silent_now.len() * 2 > members {
            silent_now
        } else {
            still_awaited(deletion.silent.clone(), members, |peer| self.group.presence.is_presumed_gone(peer))
        };
        if !awaited.is_empty() {
            return blocking(move || state::save(&file, &deletion)).await.map(|()| Some(awaited));
        }
        let lease = deletion.lease.clone();
        // Kept here too, so that this node's gossip takes it to any that miss it now.
        blocking(move || self.holder.take_last_lease(lease)).await?;
        let tell = async |&peer: &NodeId| {
            let publish = Request::Publish { lease: deletion.lease.clone(), head: None };
            self.group.presence.is_online(peer) && ask!(self.group, peer, publish).is_ok()
        };
        futures::future::join_all(deletion.witnesses.iter().map(tell)).await;
        std::fs::remove_file(&file)?;
        Ok(Some(Vec::new()))
    }
}
