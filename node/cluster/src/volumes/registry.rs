//! Finding, creating and opening the volumes of a node.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use p2pfs_fs::Keyring;
use p2pfs_fs::{KernelState, Secret, Volume, disk};
use p2pfs_policy::Code;
use p2pfs_proto::coding::is_usable;
use p2pfs_proto::head::{Epoch, Lease};
use p2pfs_proto::identity::{VolumeId, VolumeKey};
use parking_lot::Mutex;

use super::arrival::Arrival;
use super::files::Credential;
use super::files::{DATABASE, IDENTITY_FILE, Identity, PUBLISHED_FILE, load_identity};
use super::handover::HandedVolume;
use super::heads::publish::{Published, Publishing};
use super::heads::role::StoredRole;
use super::healing::scrub::verify_at_open;
use super::reopen::DamagedDatabase;
use super::snapshots::schedule::store_first;
use super::{LocalVolume, Volumes};
use crate::repair::maintainer::Maintainer;
use crate::state::Lifetime;
use crate::{env, state, text};

impl Volumes {
    pub fn get(&self, volume: VolumeId) -> Option<Arc<LocalVolume>> {
        self.open.read().get(&volume).cloned()
    }

    pub fn volume_named(&self, name: &str) -> Result<Arc<LocalVolume>> {
        let unopened = || self.unopened.lock().iter().find(|unopened| unopened.name == name).cloned();
        let open = self.open.read().values().find(|local| local.name == name).map(|local| local.maintainer.id);
        open.or(unopened().map(|unopened| unopened.id)).inspect(|&volume| self.wait_for_healing(volume));
        if let Some(unopened) = unopened() {
            bail!("volume {name:?} cannot be opened: {}", self.describe_unopened(&unopened));
        }
        let volumes = self.open.read();
        volumes.values().find(|local| local.name == name).cloned().with_context(|| {
            match text::names(volumes.values().map(|local| local.name.clone())) {
                known if known.is_empty() => {
                    format!("there is no volume {name:?}; make it with `p2pfs volume create`, or restore it")
                }
                known => format!("there is no volume {name:?}; this node has {known}"),
            }
        })
    }

    /// Returns a volume's secret, even if its database cannot be opened.
    pub fn secret_of(&self, name: &str) -> Result<Secret> {
        let unopened = self.unopened.lock().iter().find(|unopened| unopened.name == name).map(|unopened| unopened.id);
        let secret = |credential| match credential {
            Credential::Secret(secret) => Ok(secret),
            Credential::Guest(_) => bail!(
                "{name} is shared with this node, which never has its recovery phrase; ask its owner, or fetch it afresh with `p2pfs volume accept {name}`"
            ),
        };
        let Some(id) = unopened else { return secret(self.volume_named(name)?.credential.clone()) };
        let identity = load_identity(&self.dir.volumes().join(id.to_string()));
        let identity = identity.and_then(|identity| identity.context("it is missing"));
        secret(
            identity.context("the volume's key cannot be read; use `p2pfs volume restore` with its phrase")?.credential,
        )
    }

    pub fn create_volume(&'static self, name: &str, fixed_code: Option<Code>, owner: (u32, u32)) -> Result<Secret> {
        ensure!(fixed_code.is_none_or(is_usable), "that code is not usable");
        let secret = Secret::generate();
        let key = VolumeKey::of(&secret);
        let arrival = Arrival::begin(self, name, key.id())?;
        let peers = self.peers_of(&self.maintainers.keep(key.id())?);
        let volume = Volume::create(&arrival.dir.join(DATABASE), &secret, peers, self.cache.clone(), owner)?;
        store_first(&volume, &self.group.settings()).and(volume.close())?;
        drop(volume);
        let epoch = Epoch { counter: 1, owner: self.group.id };
        let lease = key.sign(Lease {
            volume: key.id(),
            epoch,
            sequence: 0,
            issued: env::wall_time(),
            stewards: Vec::new(),
            base: None,
            deleted: false,
            sharing: None,
        });
        let identity = Identity { name: name.into(), credential: Credential::Secret(secret.clone()), fixed_code };
        arrival.finish(&identity, &Published::new(StoredRole::Owner, lease, None))?;
        Ok(secret)
    }

    pub fn open_volumes(&'static self) -> Result<()> {
        let volumes = self.dir.volumes();
        let entries = || state::entries::<String>(&volumes).with_context(|| format!("cannot read {volumes:?}"));
        let deleted = entries()?.into_iter().filter_map(|(file, _)| file.strip_suffix(".deleted")?.parse().ok());
        deleted.into_iter().try_for_each(|volume| self.resume_deletion(volume))?;
        for (file, dir) in entries()? {
            let Ok(id) = file.parse::<VolumeId>() else {
                // A create or restore that was cut short. Nothing has been written to it.
                if file.ends_with(disk::PARTIAL) {
                    let _ = std::fs::remove_dir_all(&dir);
                }
                continue;
            };
            self.arriving.lock().insert(id, file.clone());
            if let Err(error) = self.open_volume(&dir) {
                tracing::error!("the volume in {dir:?} cannot be opened: {error:#}");
                self.note_unopened(id, &error);
            }
            self.arriving.lock().remove(&id);
        }
        self.note_missing_volumes();
        Ok(())
    }

    pub(crate) fn open_volume(&'static self, dir: &Path) -> Result<Arc<LocalVolume>> {
        let missing = |file| move || format!("{:?} is missing", dir.join(file));
        let Identity { name, credential, fixed_code } = load_identity(dir)?.with_context(missing(IDENTITY_FILE))?;
        let published: Published =
            state::load_mirrored(&dir.join(PUBLISHED_FILE))?.with_context(missing(PUBLISHED_FILE))?;
        let (key, keyring) = (credential.signer(&self.group.key), published.keyring(&credential)?);
        let maintainer = self.maintainers.keep(credential.volume())?;
        let confirmed = maintainer.ledger.confirmed()?;
        let HandedVolume { kernel, lost_writes } = self.handed.lock().remove(&maintainer.id).unwrap_or_default();
        let volume = self.open_database(&dir.join(DATABASE), keyring, &maintainer, &published, kernel)?;
        let scrub = verify_at_open(&volume);
        let local = Arc::new(LocalVolume {
            name,
            key,
            credential,
            fixed_code,
            volume,
            maintainer,
            group: self.group,
            volumes: self,
            dir: dir.into(),
            opened: env::wall_time(),
            publishing: Publishing::new(published, confirmed),
            syncing: Arc::default(),
            mounts: Mutex::default(),
            collector: Mutex::default(),
            collection_due: Default::default(),
            following: Default::default(),
            merging: Default::default(),
            unsent_snapshots: Default::default(),
            relieving: Default::default(),
            room: Default::default(),
            give_up: Arc::default(),
            pin_trouble: Mutex::default(),
            lost_writes: Mutex::new(lost_writes),
        });
        self.list(local.maintainer.id, &local.name);
        local.fence_if_unfit();
        self.open.write().insert(local.maintainer.id, local.clone());
        if local.needs_healing() {
            self.healer.admit(local.maintainer.id);
        }
        if self.lifetime == Lifetime::Lasting {
            match local.volume.is_follower() {
                true => {
                    self.group.jobs.spawn_for(local.maintainer.id, "follow", |job| local.clone().keep_following(job))
                }
                false => {
                    self.group.jobs.spawn_for(local.maintainer.id, "upload", |job| local.clone().keep_uploading(job))
                }
            };
            self.group.jobs.spawn_for(local.maintainer.id, "gc", |job| local.clone().keep_collecting(job));
            self.group.jobs.spawn_for(local.maintainer.id, "free-space", |job| local.clone().keep_relieving(job));
            self.group.jobs.spawn_for(local.maintainer.id, "snapshots", |job| local.clone().keep_snapshots(job));
            self.group.jobs.spawn_for(local.maintainer.id, "fetch-pinned", |job| local.clone().keep_pinned(job));
            self.group.jobs.spawn_for(local.maintainer.id, "scrub", |job| local.clone().keep_scrubbing(scrub, job));
        }
        local.start_merging();
        local.maintainer.resurvey();
        Ok(local)
    }

    fn open_database(
        &'static self,
        dir: &Path,
        keyring: Keyring,
        maintainer: &Arc<Maintainer>,
        own: &Published,
        kernel: KernelState,
    ) -> Result<Arc<Volume>> {
        let open = || Volume::open_mounted(dir, keyring, self.peers_of(maintainer), self.cache.clone(), kernel);
        let generation = own.head.as_ref().filter(|_| own.role.writes()).map(|_| own.generation);
        match own.role {
            // It is never healed, and whatever is left of it is better than nothing.
            StoredRole::Fenced(_) | StoredRole::FormerWriter(_) => Ok(open()?),
            _ => Volume::verify_database(dir, generation).and_then(|()| open()).map_err(|error| match error {
                damage @ p2pfs_fs::Error::Damaged(_) => DamagedDatabase(damage).into(),
                error => error.into(),
            }),
        }
    }
}
