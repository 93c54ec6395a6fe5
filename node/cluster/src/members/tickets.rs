//! The inviter's record of the tickets that it has given out.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use p2pfs_fs::{Time, records};
use p2pfs_proto::identity::{Hash, NodeId};
use p2pfs_proto::wire::Refusal;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{env, state};

/// A ticket counts once for each machine that may use it.
const MAX_TICKETS: usize = 4096;
pub const MAX_USES: usize = 1000;

/// One use of a ticket.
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
        self.issue_for(valid_for, 1)
    }

    /// The same for a ticket that this many machines can use.
    pub fn issue_for(&self, valid_for: Duration, uses: usize) -> Result<[u8; 16]> {
        ensure!((1..=MAX_USES).contains(&uses), "a ticket is for 1 to {MAX_USES} machines");
        let path = self.0.lock();
        let Book(mut issued) = state::load_or_forget(&path)?.unwrap_or_default();
        // A ticket goes whole, or a removed node could return with one whose use by that node was forgotten.
        while issued.len() + uses > MAX_TICKETS {
            let oldest = issued[0].secret;
            issued.retain(|issued| issued.secret != oldest);
        }
        let secret: [u8; 16] = env::random();
        let expires = std::time::SystemTime::from(env::wall_time())
            .checked_add(valid_for)
            .ok_or_else(|| anyhow!("that is too long"))?;
        issued.extend(vec![Issued { secret: Hash::of(&secret), expires: expires.into(), used_by: None }; uses]);
        state::save(&path, &Book(issued))?;
        Ok(secret)
    }

    /// Spends one use of a ticket. With `again` the same node may present it twice, in case our answer was lost.
    pub fn redeem(&self, secret: [u8; 16], node: NodeId, again: bool) -> Result<Result<(), Refusal>> {
        let path = self.0.lock();
        let mut book: Book = state::load_or_forget(&path)?.unwrap_or_default();
        let hash = Hash::of(&secret);
        let uses = book.0.iter_mut().filter(|issued| issued.secret == hash);
        // The node's own use comes first, and then one that is not spent.
        match uses.min_by_key(|issued| (issued.used_by != Some(node), issued.used_by.is_some())) {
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

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);

    #[test]
    fn each_node_takes_one_use_and_an_old_ticket_is_forgotten_whole() {
        let dir = tempfile::tempdir().unwrap();
        let tickets = Tickets::new(dir.path().join("tickets"));
        let secret = tickets.issue_for(DAY, MAX_USES).unwrap();
        let redeem = |again| tickets.redeem(secret, NodeId([1; 32]), again).unwrap();
        assert_eq!([true, true, false].map(redeem), [Ok(()), Ok(()), Err(Refusal::UsedTicket)]);
        for _ in 0..MAX_TICKETS / MAX_USES {
            tickets.issue_for(DAY, MAX_USES).unwrap();
        }
        assert_eq!(redeem(false), Err(Refusal::UnknownTicket));
    }
}
