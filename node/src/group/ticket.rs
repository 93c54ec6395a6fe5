//! Tickets: what one looks like, and the inviter's book of those it gave out.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use data_encoding::BASE32_NOPAD;
use p2pfs_fs::record::Record;
use p2pfs_fs::{Time, records};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::list::GroupId;
use crate::identity::{Hash, NodeId};
use crate::state;
use crate::wire::Refusal;

const PREFIX: &str = "p2pfs";
const CHECKSUM: usize = 4;
const MAX_TICKETS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub group: GroupId,
    pub inviter: NodeId,
    pub addresses: Vec<String>,
    pub secret: [u8; 16],
}

impl Ticket {
    pub fn text(&self) -> String {
        let mut bytes = self.encode();
        bytes.extend_from_slice(&Hash::of(&bytes).0[..CHECKSUM]);
        format!("{PREFIX}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
    }

    /// Mail and chat programs wrap long lines and add quotes, so only letters and digits count.
    pub fn parse(text: &str) -> Result<Self> {
        let mistyped =
            || anyhow!("the ticket is mistyped or incomplete; copy the whole line that `p2pfs invite` printed");
        let letters = text.replace(|c: char| !c.is_alphanumeric(), "").to_lowercase();
        let encoded = letters.strip_prefix(PREFIX).ok_or_else(mistyped)?.to_uppercase();
        let bytes = BASE32_NOPAD.decode(encoded.as_bytes()).map_err(|_| mistyped())?;
        let (record, checksum) = bytes.split_last_chunk::<CHECKSUM>().ok_or_else(mistyped)?;
        ensure!(Hash::of(record).0.starts_with(checksum), mistyped());
        Ok(Self::decode(record)?)
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Issued {
    secret: Hash,
    expires: Time,
    used_by: Option<NodeId>,
}

#[derive(Default, Serialize, Deserialize)]
struct Book(Vec<Issued>);

records!(Ticket => "the ticket", Book => "the list of tickets");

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
        let secret: [u8; 16] = rand::random();
        let expires = std::time::SystemTime::now().checked_add(valid_for).ok_or_else(|| anyhow!("that is too long"))?;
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
            Some(issued) if issued.expires < Time::now() => return Ok(Err(Refusal::ExpiredTicket)),
            Some(issued) => issued.used_by = Some(node),
        }
        state::save(&path, &book).map(Ok)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_survives_wrapping_and_quotes_but_no_changed_or_missing_letter() {
        let ticket = Ticket {
            group: GroupId([1; 16]),
            inviter: NodeId([2; 32]),
            addresses: vec!["h:1".into()],
            secret: [3; 16],
        };
        let text = ticket.text();
        assert_eq!(
            Ticket::parse(&format!(" \"{}\r\n {}\"\n", &text[..40], text[40..].to_uppercase())).unwrap(),
            ticket
        );
        for place in 0..text.len() {
            let other = if &text[place..=place] == "a" { "b" } else { "a" };
            for slip in [other, ""] {
                let error = Ticket::parse(&[&text[..place], slip, &text[place + 1..]].concat()).unwrap_err();
                assert!(error.to_string().contains("mistyped"));
            }
        }
    }
}
