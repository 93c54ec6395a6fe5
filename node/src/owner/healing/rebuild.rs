//! One attempt at healing: fetch the newest head, salvage the rest, and swap the databases.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_fs::{Cache, Replacement, Restore, Time, disk};

use super::aside;
use crate::head::Head;
use crate::identity::{Signed, VolumeId};
use crate::keeper::Keeper;
use crate::node::Node;
use crate::owner::publish::{Part, Published};
use crate::owner::restore::{Found, fetch_metadata};
use crate::owner::snapshots::timed_name;
use crate::owner::{DATABASE, Owned, PUBLISHED_FILE, load_identity};
use crate::state;

/// The new database while it is built, in the volume's directory. Dropping it removes what is left.
struct Workshop(PathBuf);

impl Workshop {
    fn new(volume_dir: &Path) -> Self {
        let dir = volume_dir.join("healing").with_extension(disk::PARTIAL);
        let _ = std::fs::remove_dir_all(&dir);
        Self(dir)
    }
}

impl Drop for Workshop {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

impl Node {
    pub(super) fn rebuild_database(&'static self, volume: VolumeId) -> Result<()> {
        let (dir, owned) = (self.dir.volumes().join(volume.to_string()), self.owned(volume));
        let unopened = self.unopened.lock().iter().find(|unopened| unopened.id == volume).cloned();
        let damage = match (&owned, &unopened) {
            (Some(owned), _) if owned.needs_healing() => owned.volume.damage().map(|damage| damage.to_string()),
            (None, Some(unopened)) => Some(unopened.cause.clone()),
            _ => None,
        };
        let Some(damage) = damage else { return Ok(()) };
        // Collection must not bury what the new database is about to need.
        let _collector = owned.as_ref().map(|owned| owned.collector.lock());
        let identity = load_identity(&dir)?.context("its key is missing")?;
        let mut published = match &owned {
            Some(owned) => owned.while_not_publishing(|| (*owned.published()).clone()),
            None => state::load_mirrored(&dir.join(PUBLISHED_FILE))?.context("its published state is missing")?,
        };
        tracing::warn!("{}: {damage}; fetching it again from the peers", identity.name);

        let (keeper, workshop) = (self.keep(volume)?, Workshop::new(&dir));
        let head = self.runtime.block_on(self.head_to_heal_from(volume, &published))?;
        // What it caches counts against the limit only once it has replaced the other.
        let restore =
            Restore::begin(&workshop.0.join(DATABASE), &identity.secret, keeper.as_peers(), Cache::new(u64::MAX))?;
        if let Some(head) = &head {
            self.fetch_whole_tree(&keeper, &restore, head)?;
        }
        let replacement = match &head {
            Some(head) if published.part == Part::Follower => Replacement::of_follower(restore, head.root)?,
            _ => Replacement::of_owner(
                restore,
                head.as_ref().map(|head| head.state()),
                &timed_name("healed-", Time::now()),
            )?,
        };

        // The head is recorded first, so that after a crash the old database is behind it and is healed again.
        let adopt = |published: &mut Published| {
            published.generation = head.as_ref().map_or(0, |head| head.origin.generation);
            published.head.clone_from(&head);
        };
        let swap = || {
            let is_fenced = owned.as_ref().is_some_and(|owned| !owned.needs_healing());
            ensure!(!is_fenced && dir.exists(), "the volume was fenced or removed meanwhile");
            let salvaged = replacement.salvage(&dir.join(DATABASE), &workshop.0.join("remains"))?;
            aside::swap(&dir, &workshop.0.join(DATABASE), &identity.name, damage, salvaged)
        };
        let owned = match &owned {
            Some(owned) => {
                owned.publish(adopt)?;
                owned.volume.replace_database(swap)?;
                owned.clone()
            }
            None => {
                let _arriving = self.claim_unopened(volume, &identity.name)?;
                adopt(&mut published);
                state::save_mirrored(&dir.join(PUBLISHED_FILE), &published)?;
                swap()?;
                let owned = self.open_volume(&dir)?;
                self.unopened.lock().retain(|unopened| unopened.id != volume);
                owned
            }
        };
        owned.resume_after_healing();
        Ok(())
    }

    /// Keeps a restore, a rebuild or a deletion of the same volume from running beside the swap.
    fn claim_unopened(&'static self, volume: VolumeId, name: &str) -> Result<impl Drop> {
        struct Claim(&'static Node, VolumeId);
        impl Drop for Claim {
            fn drop(&mut self) {
                self.0.arriving.lock().remove(&self.1);
            }
        }
        let mut arriving = self.arriving.lock();
        let is_unopened = self.unopened.lock().iter().any(|unopened| unopened.id == volume);
        ensure!(is_unopened && !arriving.contains_key(&volume), "a command is fetching it");
        arriving.insert(volume, name.into());
        Ok(Claim(self, volume))
    }

    /// The newest head, unless the peers show that this node is no longer the owner. None has ever been signed if there
    /// is none.
    async fn head_to_heal_from(&'static self, volume: VolumeId, own: &Published) -> Result<Option<Signed<Head>>> {
        let mut found = Found::default();
        found.add(volume, Some(own.lease.clone()), own.head.clone());
        self.find_heads(volume, &mut found).await;
        ensure!(!found.lease.as_ref().is_some_and(|lease| lease.deleted), "it has been deleted from them");
        if own.part == Part::Follower {
            return found.heads.first().cloned().context("no peer has a head of it").map(Some);
        }
        let is_owner = own.part == Part::Owner && own.epoch.owner == self.id && !self.twins.is_aside();
        match found.newest_epoch().filter(|&epoch| epoch != own.epoch) {
            None if is_owner => Ok(found.heads.first().cloned()),
            Some(epoch) => bail!("{} has restored it, and owns it now", self.members.name(epoch.owner)),
            None => bail!("this node is not its owner"),
        }
    }

    fn fetch_whole_tree(&self, keeper: &Arc<Keeper>, restore: &Restore, head: &Head) -> Result<()> {
        let unreached = self.runtime.block_on(async {
            keeper.survey_all(false).await;
            fetch_metadata(keeper, restore.volume(), &mut HashSet::new(), |_, _| Ok(())).await
        })?;
        if restore.has_tree(head.root)? {
            return Ok(());
        }
        match unreached {
            Some(pack) => bail!("too few of them are on: {}", keeper.need(pack)),
            None => bail!("those that are on lack part of its metadata; switch the others on"),
        }
    }
}

impl Owned {
    fn resume_after_healing(&self) {
        self.index_stray_packs().unwrap_or_else(|error| tracing::warn!("{}: {error}", self.name));
        self.snapshots_changed();
        self.keeper.stir();
    }
}
