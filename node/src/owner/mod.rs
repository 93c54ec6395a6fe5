//! The volumes that this node owns: their files in the state directory, and creating and opening them.

mod code;
mod collect;
mod delete;
mod evict;
mod fence;
mod finding;
mod follow;
mod healing;
mod health;
mod mount;
mod obstacle;
mod odds;
mod outlook;
mod parting;
mod pins;
mod publish;
mod redundancy;
mod relief;
mod report;
mod restore;
mod room;
mod schedule;
mod shortage;
mod snapshots;
mod sync;
mod thinning;
mod undo;
mod unopened;
mod unsent_snapshots;
mod upload;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use p2pfs_fs::{Secret, Time, Volume, disk, records};
use p2pfs_policy::Code;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::healing::Healer;
use self::publish::{Part, Published};
pub use self::restore::Purpose;
use crate::head::{Epoch, Lease};
use crate::identity::{VolumeId, VolumeKey};
use crate::keeper::Keeper;
use crate::node::Node;
use crate::state::{self, Lifetime};
use crate::text;

const MAX_NAME: usize = 64;
const MAX_VOLUMES: usize = 256;

/// What never changes. It is kept apart from the database, which can be rebuilt with it.
#[derive(Serialize, Deserialize)]
struct Identity {
    name: String,
    secret: Secret,
    fixed_code: Option<Code>,
}

records!(Identity => "a volume's key");

const IDENTITY_FILE: &str = "key";
const PUBLISHED_FILE: &str = "published";
const DATABASE: &str = "db";

/// A key that says it is newer is refused even if its checksum suggests decay, since nothing could replace it.
fn load_identity(dir: &Path) -> Result<Option<Identity>> {
    match state::load::<Identity>(&dir.join(IDENTITY_FILE)) {
        Err(error) if matches!(error.downcast_ref(), Some(p2pfs_fs::Error::Newer { .. })) => Err(error),
        _ => state::load_mirrored(&dir.join(IDENTITY_FILE)),
    }
}

pub struct Owned {
    pub name: String,
    pub key: VolumeKey,
    pub epoch: Epoch,
    pub fixed_code: Option<Code>,
    pub volume: Arc<Volume>,
    pub keeper: Arc<Keeper>,
    dir: PathBuf,
    opened: Time,
    publishing: publish::Publishing,
    /// Each running `sync` holds a clone.
    syncing: Arc<()>,
    /// By snapshot. `None` is the volume itself.
    mounts: Mutex<BTreeMap<Option<String>, mount::Mounted>>,
    collector: Mutex<collect::Collector>,
    collection_due: tokio::sync::Notify,
    following: follow::Following,
    unsent_snapshots: unsent_snapshots::UnsentSnapshots,
    relieving: relief::Relieving,
    room: room::Memo,
    thinning: Arc<thinning::Thinning>,
    /// Why pinned files are not all on this machine.
    pin_trouble: Mutex<Option<String>>,
    /// What the local disk has lost while the volume was open. The next `sync` fails with it.
    lost_writes: Mutex<Option<String>>,
}

/// A volume that is there but cannot be used. It is left untouched, and the node serves the others.
#[derive(Clone)]
pub struct Unopened {
    pub id: VolumeId,
    pub name: String,
    pub cause: String,
}

/// A reason not to open a volume that healing can remove.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct DamagedDatabase(p2pfs_fs::Error);

pub fn check_name(name: &str) -> Result<String, String> {
    let fits = (1..=MAX_NAME).contains(&name.len()) && !name.starts_with(['.', '-']) && name.trim() == name;
    if fits && !name.contains(['/', ',', '\\', '"']) && text::plain(name) == name {
        return Ok(name.into());
    }
    Err(format!("a volume's name has 1 to {MAX_NAME} bytes, no / , \\ \" or control character, and no . or - in front"))
}

/// A volume that is being built beside its final place. Dropping it frees the name and removes what is left.
struct Arrival {
    node: &'static Node,
    id: VolumeId,
    dir: PathBuf,
}

impl Arrival {
    fn begin(node: &'static Node, name: &str, id: VolumeId) -> Result<Self> {
        check_name(name).map_err(anyhow::Error::msg)?;
        let mut arriving = node.arriving.lock();
        let mut known: Vec<_> = node.volumes.read().iter().map(|(id, owned)| (*id, owned.name.clone())).collect();
        known.extend(node.unopened.lock().iter().map(|unopened| (unopened.id, unopened.name.clone())));
        // The same volume under the same name is replaced.
        known.retain(|(known, known_name)| *known != id || (known_name != name && *known_name != id.to_string()));
        known.extend(arriving.clone());
        ensure!(known.len() < MAX_VOLUMES, "this node has {MAX_VOLUMES} volumes, which is the most it can");
        if let Some((_, other)) = known.iter().find(|(known, _)| *known == id) {
            bail!("this node already has that volume, as {other:?}");
        }
        ensure!(
            known.iter().all(|(_, known)| known != name),
            "there is already a volume {name:?}; choose another name"
        );
        let dir = node.dir.volumes().join(format!("{id}.{}", disk::PARTIAL));
        let _ = std::fs::remove_dir_all(&dir);
        disk::create_durably(&dir).with_context(|| format!("cannot create {dir:?}"))?;
        arriving.insert(id, name.into());
        Ok(Self { node, id, dir })
    }

    /// The rename makes it a volume: a crash before it leaves none, and one after it a whole one.
    /// Also returns where the copy that it replaced is kept, if it is.
    fn finish(self, identity: &Identity, published: &Published) -> Result<(Arc<Owned>, Option<PathBuf>)> {
        state::save_mirrored(&self.dir.join(IDENTITY_FILE), identity)?;
        state::save_mirrored(&self.dir.join(PUBLISHED_FILE), published)?;
        let dir = self.dir.with_extension("");
        self.node.cancel_deletion(self.id)?;
        let mut aside = None;
        if dir.exists() {
            aside = self.replace(&dir)?;
        } else {
            std::fs::rename(&self.dir, &dir)
                .and_then(|()| disk::sync_parent(&dir))
                .with_context(|| format!("cannot create {dir:?}"))?;
        }
        Ok((self.node.open_volume(&dir)?, aside))
    }

    /// Takes the place of the copy that this node has, in one step. That is kept aside, unless peers have all of it.
    fn replace(&self, dir: &Path) -> Result<Option<PathBuf>> {
        let old = self.node.owned(self.id);
        old.iter().try_for_each(|old| old.ensure_unmounted())?;
        let needless = old.is_some_and(|old| old.has_nothing_of_its_own());
        self.node.retire_volume(self.id);
        let aside = dir.with_extension(format!("old-{}-{:04x}", Time::now().seconds, rand::random::<u16>()));
        std::fs::rename(&self.dir, &aside)
            .and_then(|()| Ok(renameat2(AT_FDCWD, &aside, AT_FDCWD, dir, RenameFlags::RENAME_EXCHANGE)?))
            .and_then(|()| disk::sync_parent(dir))
            .with_context(|| format!("cannot replace {dir:?}; restart the node, and try again"))?;
        Ok((!needless || std::fs::remove_dir_all(&aside).is_err()).then_some(aside))
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.dir);
        self.node.arriving.lock().remove(&self.id);
    }
}

impl Node {
    pub fn owned(&self, volume: VolumeId) -> Option<Arc<Owned>> {
        self.volumes.read().get(&volume).cloned()
    }

    pub fn volume_named(&self, name: &str) -> Result<Arc<Owned>> {
        let unopened = || self.unopened.lock().iter().find(|unopened| unopened.name == name).cloned();
        let open = self.volumes.read().values().find(|owned| owned.name == name).map(|owned| owned.keeper.id);
        open.or(unopened().map(|unopened| unopened.id)).inspect(|&volume| self.wait_for_healing(volume));
        if let Some(unopened) = unopened() {
            bail!("volume {name:?} cannot be opened: {}", self.describe_unopened(&unopened));
        }
        let volumes = self.volumes.read();
        volumes.values().find(|owned| owned.name == name).cloned().with_context(|| {
            match text::names(volumes.values().map(|owned| owned.name.clone())) {
                known if known.is_empty() => {
                    format!("there is no volume {name:?}; make it with `p2pfs volume create`, or restore it")
                }
                known => format!("there is no volume {name:?}; this node has {known}"),
            }
        })
    }

    /// Also of a volume whose database cannot be opened.
    pub fn secret_of(&self, name: &str) -> Result<Secret> {
        let unopened = self.unopened.lock().iter().find(|unopened| unopened.name == name).map(|unopened| unopened.id);
        let id = unopened.map_or_else(|| self.volume_named(name).map(|owned| owned.keeper.id), Ok)?;
        let identity = load_identity(&self.dir.volumes().join(id.to_string()));
        let identity = identity.and_then(|identity| identity.context("it is missing"));
        Ok(identity.context("the volume's key cannot be read; use `p2pfs volume restore` with its phrase")?.secret)
    }

    pub fn create_volume(&'static self, name: &str, fixed_code: Option<Code>, owner: (u32, u32)) -> Result<Secret> {
        ensure!(fixed_code.is_none_or(crate::contract::is_usable), "that code is not usable");
        let secret = Secret::generate();
        let key = VolumeKey::of(&secret);
        let arrival = Arrival::begin(self, name, key.id())?;
        let peers = self.keep(key.id())?.as_peers();
        let volume = Volume::create(&arrival.dir.join(DATABASE), &secret, peers, self.cache.clone(), owner)?;
        schedule::store_first(&volume, &self.settings()).and(volume.close())?;
        drop(volume);
        let epoch = Epoch { counter: 1, owner: self.id };
        let lease = key.sign(Lease {
            volume: key.id(),
            epoch,
            sequence: 0,
            issued: Time::now(),
            stewards: Vec::new(),
            base: None,
            deleted: false,
        });
        let identity = Identity { name: name.into(), secret: secret.clone(), fixed_code };
        arrival.finish(&identity, &Published::new(Part::Owner, lease, None))?;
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
                let identity = load_identity(&dir).ok().flatten();
                let unopened =
                    Unopened { id, name: identity.map_or(file, |identity| identity.name), cause: format!("{error:#}") };
                tracing::error!("volume {:?} cannot be opened: {}", unopened.name, unopened.cause);
                self.unopened.lock().push(unopened);
                if error.is::<DamagedDatabase>() {
                    self.healer.admit(id);
                }
            }
            self.arriving.lock().remove(&id);
        }
        Ok(())
    }

    fn open_volume(&'static self, dir: &Path) -> Result<Arc<Owned>> {
        let missing = |file| move || format!("{:?} is missing", dir.join(file));
        let Identity { name, secret, fixed_code } = load_identity(dir)?.with_context(missing(IDENTITY_FILE))?;
        let published: Published =
            state::load_mirrored(&dir.join(PUBLISHED_FILE))?.with_context(missing(PUBLISHED_FILE))?;
        let key = VolumeKey::of(&secret);
        let keeper = self.keep(key.id())?;
        let confirmed = keeper.ledger.confirmed()?;
        let volume = self.open_database(&dir.join(DATABASE), &secret, &keeper, &published)?;
        let scrub = healing::verify_at_open(&volume);
        let owned = Arc::new(Owned {
            name,
            key,
            epoch: Epoch { owner: self.id, ..published.epoch },
            fixed_code,
            volume,
            keeper,
            dir: dir.into(),
            opened: Time::now(),
            publishing: publish::Publishing::new(published, confirmed),
            syncing: Arc::default(),
            mounts: Mutex::default(),
            collector: Mutex::default(),
            collection_due: Default::default(),
            following: Default::default(),
            unsent_snapshots: Default::default(),
            relieving: Default::default(),
            room: Default::default(),
            thinning: Arc::default(),
            pin_trouble: Mutex::default(),
            lost_writes: Mutex::default(),
        });
        owned.fence_if_unfit();
        self.volumes.write().insert(owned.keeper.id, owned.clone());
        if owned.needs_healing() {
            self.healer.admit(owned.keeper.id);
        }
        if self.lifetime == Lifetime::Lasting {
            match owned.volume.is_follower() {
                true => self.runtime.spawn(owned.clone().keep_following()),
                false => self.runtime.spawn(owned.clone().keep_uploading()),
            };
            self.runtime.spawn(owned.clone().keep_collecting());
            self.runtime.spawn(owned.clone().keep_relieving());
            self.runtime.spawn(owned.clone().keep_snapshots());
            self.runtime.spawn(owned.clone().keep_pinned());
            self.runtime.spawn(owned.clone().keep_scrubbing(scrub));
        }
        owned.keeper.resurvey();
        Ok(owned)
    }

    fn open_database(&self, dir: &Path, secret: &Secret, keeper: &Arc<Keeper>, own: &Published) -> Result<Arc<Volume>> {
        let open = || Volume::open(dir, secret, keeper.as_peers(), self.cache.clone());
        let generation = own.head.as_ref().filter(|_| own.part == Part::Owner).map(|_| own.generation);
        match own.part {
            // It is never healed, and whatever is left of it is better than nothing.
            Part::Fenced(_) => Ok(open()?),
            _ => Volume::verify_database(dir, generation).and_then(|()| open()).map_err(|error| match error {
                damage @ p2pfs_fs::Error::Damaged(_) => DamagedDatabase(damage).into(),
                error => error.into(),
            }),
        }
    }
}

impl Owned {
    /// Whether all that it has can be had from the peers that are on.
    fn has_nothing_of_its_own(&self) -> bool {
        let can_be_had = |packs: Vec<_>| packs.into_iter().all(|pack| self.keeper.can_rebuild(pack));
        self.volume.is_follower()
            || (self.has_sent_all() && !self.lease().deleted && self.volume.live_packs().is_ok_and(can_be_had))
    }

    /// Refuses further writes, and puts those that were taken on disk.
    pub fn close(&self) -> Result<()> {
        if !self.is_safe() {
            tracing::warn!("{} has changes that are only on this machine; the next start sends them", self.name);
        }
        self.detach();
        self.volume.make_read_only();
        self.volume.close().with_context(|| format!("cannot close volume {:?}", self.name))
    }
}
