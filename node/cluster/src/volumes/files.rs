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

/// A key that says it is newer is refused even if its checksum suggests decay, since nothing could replace it.
pub fn load_identity(dir: &Path) -> Result<Option<Identity>> {
    match state::load::<Identity>(&dir.join(IDENTITY_FILE)) {
        Err(error) if matches!(error.downcast_ref(), Some(p2pfs_fs::Error::Newer { .. })) => Err(error),
        _ => state::load_mirrored(&dir.join(IDENTITY_FILE)),
    }
}

records!(Identity => "a volume's key");
