//! A volume's directory in the state directory, and the key in it.

use std::path::Path;

use anyhow::Result;
use p2pfs_fs::{Secret, records};
use p2pfs_policy::Code;
use serde::{Deserialize, Serialize};

use crate::state;

pub const IDENTITY_FILE: &str = "key";

pub const PUBLISHED_FILE: &str = "published";

pub const DATABASE: &str = "db";

/// The part of a volume that never changes. It is stored apart from the database, which can be rebuilt from it and the
/// peers.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub name: String,
    pub secret: Secret,
    pub fixed_code: Option<Code>,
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

records!(Identity => "a volume's key");
