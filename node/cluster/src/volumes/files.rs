//! A volume's directory in the state directory, and the key in it.

use std::path::Path;

use anyhow::Context;
use anyhow::Result;
use p2pfs_fs::Keyring;
use p2pfs_fs::record::{self, Record};
use p2pfs_fs::{Secret, records};
use p2pfs_policy::Code;
use p2pfs_proto::head::Lease;
use p2pfs_proto::identity::{NodeKey, Signer, VolumeId, VolumeKey};
use p2pfs_proto::invitation::Invitation;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::state;

pub const IDENTITY_FILE: &str = "key";

pub const PUBLISHED_FILE: &str = "published";

pub const DATABASE: &str = "db";

/// The part of a volume that never changes. It is stored apart from the database, which can be rebuilt from it and the
/// peers.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub name: String,
    pub credential: Credential,
    pub fixed_code: Option<Code>,
}

/// By what right a node has a volume.
#[derive(Clone, Serialize, Deserialize)]
pub enum Credential {
    Secret(Secret),
    /// The volume is shared with this node, and the lease brings its keys.
    Guest(VolumeId),
}

impl Credential {
    pub fn volume(&self) -> VolumeId {
        match self {
            Self::Secret(secret) => VolumeKey::of(secret).id(),
            Self::Guest(volume) => *volume,
        }
    }

    pub fn signer(&self, node: &NodeKey) -> Signer {
        match self {
            Self::Secret(secret) => Signer::Volume(VolumeKey::of(secret)),
            Self::Guest(_) => Signer::Guest(node.clone()),
        }
    }

    /// The keys that go with a lease. A guest has only those of its last `invitation`.
    pub fn keyring(&self, lease: Option<&Lease>, invitation: Option<&Invitation>) -> Result<Keyring> {
        match self {
            Self::Secret(secret) => Ok(Keyring::derive(secret, lease.map_or(0, Lease::key_changes))),
            Self::Guest(_) => Ok(invitation
                .context("it is not shared with this node; ask its owner to run `p2pfs volume share`")?
                .keyring
                .clone()),
        }
    }
}

/// Nothing could replace a key, so one that says it is newer is never written over. It is still used if its checksum
/// shows that this is decay. So is its mirror if that can be read, since a newer p2pfs would have written that first.
pub fn load_identity(dir: &Path) -> Result<Option<Identity>> {
    let path = dir.join(IDENTITY_FILE);
    let Some(refusal) = refusal_as_newer(&path) else { return state::load_mirrored(&path) };
    let mirror = state::mirror_of(&path);
    if let Ok(Some(identity)) = state::load(&mirror) {
        return Ok(Some(identity));
    }
    let identity = state::load_despite_decayed_version(&path).ok_or(refusal)?;
    // The user is told to delete the file, so its mirror must be sound.
    state::save(&mirror, &identity).map(|()| Some(identity))
}

fn refusal_as_newer(path: &Path) -> Option<anyhow::Error> {
    state::load::<Identity>(path).err().filter(state::is_newer)
}

/// What `status` says of an open volume whose key seems newer.
pub fn describe_decayed_key(dir: &Path) -> Option<String> {
    let path = dir.join(IDENTITY_FILE);
    let error = refusal_as_newer(&path)?;
    Some(format!(
        "{}; or, if no newer p2pfs wrote {path:?}, it is damaged and can be deleted, since it has a mirror",
        error.root_cause()
    ))
}

/// A key with a secret keeps version 1, which every release reads.
impl Record for Identity {
    const NAME: &'static str = "a volume's key";
    const VERSION: u8 = 2;

    fn encode(&self) -> Vec<u8> {
        match &self.credential {
            Credential::Secret(secret) => WithSecret(self.name.clone(), secret.clone(), self.fixed_code).encode(),
            Credential::Guest(_) => record::encode_extended(self, Some(&())),
        }
    }

    fn migrate(version: u8, body: &[u8]) -> Option<Self> {
        let WithSecret(name, secret, fixed_code) =
            WithSecret::decode(&Zeroizing::new([&[version], body].concat())).ok()?;
        Some(Self { name, credential: Credential::Secret(secret), fixed_code })
    }
}

#[derive(Serialize, Deserialize)]
struct WithSecret(String, Secret, Option<Code>);

records!(WithSecret => "a volume's key");
