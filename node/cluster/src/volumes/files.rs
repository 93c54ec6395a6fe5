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

/// Nothing could replace a key, so one that says it is newer is never written over, even if its checksum shows decay.
pub fn load_identity(dir: &Path) -> Result<Option<Identity>> {
    let path = dir.join(IDENTITY_FILE);
    match state::seems_newer_by_decay::<Identity>(&path) {
        Some(error) => state::load(&state::mirror_of(&path)).ok().flatten().map(Some).ok_or(error),
        None => state::load_mirrored(&path),
    }
}

/// What `status` says of a key that [`load_identity`] passes over.
pub fn describe_decayed_key(dir: &Path) -> Option<String> {
    let path = dir.join(IDENTITY_FILE);
    let error = state::seems_newer_by_decay::<Identity>(&path)?;
    Some(format!(
        "its key's mirror is in use, because {}; or, if no newer p2pfs wrote {path:?}, it is damaged and can be deleted",
        error.root_cause()
    ))
}

records!(Identity => "a volume's key");
