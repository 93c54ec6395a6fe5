//! A ticket is the line of text with which a new machine joins a group.

use anyhow::{Result, anyhow, ensure};
use data_encoding::BASE32_NOPAD;
use p2pfs_fs::record::Record;
use p2pfs_fs::records;
use serde::{Deserialize, Serialize};

use crate::identity::{Hash, NodeId};
use crate::membership::GroupId;

const PREFIX: &str = "p2pfs";
const CHECKSUM: usize = 4;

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

records!(Ticket => "the ticket");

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
