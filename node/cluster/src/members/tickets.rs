//! The inviter's record of the tickets that it has given out.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use p2pfs_fs::{Time, records};
use p2pfs_proto::identity::{Hash, NodeId};
use p2pfs_proto::wire::Refusal;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{env, state};

const MAX_TICKETS: usize = 4096;

#[derive(Clone, Serialize, Deserialize)]
struct Issued {
    secret: Hash,
    expires: Time,
    used_by: Option<NodeId>,
}

#[derive(Default, Serialize, Deserialize)]
struct Book(Vec<Issued>);

records!(Book => "the list of tickets");

pub struct Tickets(Mutex<PathBuf>);

impl Tickets {
    pub fn new(path: PathBuf) -> Self {
        Self(Mutex::new(path))
    }

    /// Returns the secret of a new ticket. The oldest are forgotten, and so refused, once there are too many.
    pub fn issue(&self, valid_for: Duration) -> Result<[u8; 16]> {
        let path = self.0.lock();
        let Book(mut issued) = state::load_or_forget(&path)?.unwrap_or_default();
        issued.drain(..issued.len().saturating_sub(MAX_TICKETS - 1));
        let secret: [u8; 16] = env::random();
        let expires = std::time::SystemTime::from(env::wall_time())
            .checked_add(valid_for)
            .ok_or_else(|| anyhow!("that is too long"))?;
        issued.push(Issued { secret: Hash::of(&secret), expires: expires.into(), used_by: None });
        state::save(&path, &Book(issued))?;
        Ok(secret)
    }

    /// Spends a ticket. With `again` the same node may present it twice, in case our answer was lost.
    pub fn redeem(&self, secret: [u8; 16], node: NodeId, again: bool) -> Result<Result<(), Refusal>> {
        let path = self.0.lock();
        let mut book: Book = state::load_or_forget(&path)?.unwrap_or_default();
        match book.0.iter_mut().find(|issued| issued.secret == Hash::of(&secret)) {
            None => return Ok(Err(Refusal::UnknownTicket)),
            Some(issued) if issued.used_by.is_some_and(|user| user != node || !again) => {
                return Ok(Err(Refusal::UsedTicket));
            }
            Some(issued) if issued.expires < env::wall_time() => return Ok(Err(Refusal::ExpiredTicket)),
            Some(issued) => issued.used_by = Some(node),
        }
        state::save(&path, &book).map(Ok)
    }
}
