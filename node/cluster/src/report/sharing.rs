//! What the commands about shared volumes print.

use serde::{Deserialize, Serialize};

use super::outcomes::{Difference, Restored};
use super::status::Role;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MemberRole {
    Owner,
    Writer,
    Reader,
    /// The volume has been moved to it, and it has not yet accepted.
    NextOwner,
    /// It may no longer write, and its last head is not yet merged.
    Leaving,
}

#[derive(Serialize, Deserialize)]
pub struct VolumeMember {
    pub name: String,
    pub id: String,
    pub role: MemberRole,
    pub online: bool,
    /// When it made its newest head that is known here, by its own clock. A reader makes none.
    pub head_time: Option<String>,
    /// That head has all the changes of this machine's last one.
    pub up_to_date: Option<bool>,
    /// That head is merged here.
    pub merged: Option<bool>,
    /// The bytes that the owner cannot collect until this writer has caught up. Only the owner knows.
    pub held_up_bytes: u64,
}

/// The outcome of `volume share`, `unshare` or `move`.
#[derive(Serialize, Deserialize)]
pub struct Shared {
    pub name: String,
    pub peer: String,
    /// The mount has to be made again before this machine can merge.
    pub needs_remount: bool,
    /// What is still to happen by itself, and what it waits for.
    pub pending: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ConflictReport {
    pub path: String,
    pub copy: String,
    pub writer: String,
    pub time: String,
}

/// The paths that merges have changed since a position in their log.
#[derive(Serialize, Deserialize)]
pub struct MergedPaths {
    pub paths: Vec<Difference>,
    pub next: u64,
}

/// The outcome of `volume accept`.
#[derive(Serialize, Deserialize)]
pub struct Accepted {
    pub name: String,
    pub role: Role,
    /// There is nothing to fetch if this node had the volume already.
    pub fetched: Option<Restored>,
}
