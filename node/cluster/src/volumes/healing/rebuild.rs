//! One attempt at healing: fetch the newest head, salvage the rest, and swap the databases.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_fs::{Cache, Replacement, Restore, disk};
use p2pfs_proto::head::Head;
use p2pfs_proto::identity::{Signed, VolumeId};

use super::aside;
use crate::repair::maintainer::Maintainer;
use crate::volumes::files::{DATABASE, PUBLISHED_FILE, load_identity};
use crate::volumes::heads::publish::Published;
use crate::volumes::heads::role::StoredRole;
use crate::volumes::restore::{Found, fetch_metadata};
use crate::volumes::snapshots::timed_name;
use crate::volumes::{LocalVolume, Volumes};
use crate::{env, state};

/// The new database while it is built, in the volume's directory. Dropping it removes what is left.
struct BuildDir(PathBuf);

impl BuildDir {
    fn new(volume_dir: &Path) -> Self {
        let dir = volume_dir.join("healing").with_extension(disk::PARTIAL);
        let _ = std::fs::remove_dir_all(&dir);
        Self(dir)
    }
}

impl Drop for BuildDir {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

impl Volumes {
    pub(crate) fn rebuild_database(&'static self, volume: VolumeId) -> Result<()> {
        let (dir, local) = (self.dir.volumes().join(volume.to_string()), self.get(volume));
        let unopened = self.unopened.lock().iter().find(|unopened| unopened.id == volume).cloned();
        let damage = match (&local, &unopened) {
            (Some(local), _) if local.needs_healing() => local.volume.damage().map(|damage| damage.to_string()),
            (None, Some(unopened)) => Some(unopened.cause.clone()),
            _ => None,
        };
        let Some(damage) = damage else { return Ok(()) };
        // Collection must not bury what the new database is about to need.
        let _collector = local.as_ref().map(|local| local.collector.lock());
        let identity = load_identity(&dir)?.context("its key is missing")?;
        let mut published = match &local {
            Some(local) => local.while_not_publishing(|| (*local.published()).clone()),
            None => state::load_mirrored(&dir.join(PUBLISHED_FILE))?.context("its published state is missing")?,
        };
        tracing::warn!("{}: {damage}; fetching it again from the peers", identity.name);

        let (maintainer, build_dir) = (self.maintainers.keep(volume)?, BuildDir::new(&dir));
        let head = self.group.runtime.block_on(self.head_to_heal_from(volume, &published))?;
        // What it caches counts against the limit only once it has replaced the other.
        let restore = Restore::begin(
            &build_dir.0.join(DATABASE),
            published.keyring(&identity.credential)?,
            self.peers_of(&maintainer),
            Cache::new(u64::MAX),
        )?;
        if let Some(head) = &head {
            self.fetch_whole_tree(&maintainer, &restore, head)?;
        }
        let replacement = match &head {
            Some(head) if published.role == StoredRole::Follower => Replacement::of_follower(restore, head.root)?,
            _ => Replacement::of_owner(
                restore,
                head.as_ref().map(|head| head.state()),
                &timed_name("healed-", env::wall_time()),
            )?,
        };

        // The head is recorded first, so that after a crash the old database is behind it and is healed again.
        let adopt = |published: &mut Published| {
            published.generation = head.as_ref().map_or(0, |head| head.origin.generation);
            published.head.clone_from(&head);
        };
        let swap = || {
            let is_fenced = local.as_ref().is_some_and(|local| !local.needs_healing());
            ensure!(!is_fenced && dir.exists(), "the volume became read-only or was removed meanwhile");
            let salvaged = replacement.salvage(&dir.join(DATABASE), &build_dir.0.join("remains"))?;
            aside::swap(&dir, &build_dir.0.join(DATABASE), &identity.name, damage, salvaged)
        };
        let local = match &local {
            Some(local) => {
                local.publish(adopt)?;
                local.volume.replace_database(swap)?;
                local.clone()
            }
            None => {
                let _arriving = self.claim_unopened(volume, &identity.name)?;
                adopt(&mut published);
                state::save_mirrored(&dir.join(PUBLISHED_FILE), &published)?;
                swap()?;
                let local = self.open_volume(&dir)?;
                self.unopened.lock().retain(|unopened| unopened.id != volume);
                local
            }
        };
        local.resume_after_healing();
        Ok(())
    }

    /// Returns the newest head, or `None` if none was ever signed. It fails if the peers show that this node is no
    /// longer the owner.
    async fn head_to_heal_from(&'static self, volume: VolumeId, own: &Published) -> Result<Option<Signed<Head>>> {
        let mut found = Found::default();
        found.add(volume, Some(own.lease.clone()), own.head.clone());
        self.find_heads(volume, &mut found).await;
        ensure!(!found.lease.as_ref().is_some_and(|lease| lease.deleted), "it has been deleted from them");
        if own.role == StoredRole::Follower {
            return found.heads.first().cloned().context("no peer has any state of it").map(Some);
        }
        if own.role == StoredRole::Writer {
            ensure!(
                found.lease.as_ref().is_some_and(|lease| lease.lists_writer(self.group.id)),
                "it is no longer shared with this node"
            );
            return found.newest_of(self.group.id).cloned().context("no peer has any state of it").map(Some);
        }
        let is_owner =
            own.role == StoredRole::Owner && own.epoch.owner == self.group.id && !self.group.clones.is_aside();
        match found.newest_epoch().filter(|&epoch| epoch != own.epoch) {
            None if is_owner => Ok(found.heads.first().cloned()),
            Some(epoch) => bail!("{} has restored it, and owns it now", self.group.members.name(epoch.owner)),
            None => bail!("this node is not its owner"),
        }
    }

    fn fetch_whole_tree(&self, maintainer: &Arc<Maintainer>, restore: &Restore, head: &Head) -> Result<()> {
        let unreached = self.group.runtime.block_on(async {
            maintainer.survey_all(false).await;
            fetch_metadata(maintainer, restore.volume(), &mut HashSet::new(), |_, _| Ok(())).await
        })?;
        if restore.has_tree(head.root)? {
            return Ok(());
        }
        match unreached {
            Some(pack) => bail!("too few of them are on: {}", maintainer.reader.need(pack)),
            None => bail!("those that are on lack part of its metadata; switch the others on"),
        }
    }
}

impl LocalVolume {
    fn resume_after_healing(&self) {
        self.index_stray_packs().unwrap_or_else(|error| tracing::warn!("{}: {error}", self.name));
        self.snapshots_changed();
        self.maintainer.stir();
        self.merging.wake();
        if self.is_shared() {
            self.maintainer.resurvey();
        }
    }
}
