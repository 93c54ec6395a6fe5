//! The letters on this node's disk, a file for each address. Memory has only their envelopes.

use std::path::PathBuf;

use anyhow::{Context, Result};
use p2pfs_fs::record::Record;
use p2pfs_fs::{Time, disk, records};
use p2pfs_policy::{Envelope, Handover, Mailbox, Posted, SYNCHRO_PEERS};
use p2pfs_proto::identity::{Hash, NodeId, Signed};
use p2pfs_proto::letter::{Address, Letter, MAX_LETTER, Topic};
use p2pfs_proto::wire::Refusal;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::{env, state};

/// The synchro-peers, and one more that the sender may add.
const MAX_CARRIERS: usize = SYNCHRO_PEERS + 1;

#[derive(Serialize, Deserialize)]
struct Filed {
    address: Address,
    envelope: Envelope<NodeId>,
    /// Dropped once it is finished.
    letter: Option<Signed<Letter>>,
}

#[derive(Serialize, Deserialize)]
struct FileName(Address);

records!(Filed => "a filed letter", FileName => "a letter's address");

pub struct Postbox {
    dir: PathBuf,
    mailbox: Mutex<Mailbox<NodeId, Topic>>,
    /// Keeps the files and the envelopes in step, without making readers wait for the disk.
    editing: Mutex<()>,
}

pub fn seconds(time: Time) -> f64 {
    time.seconds as f64 + f64::from(time.nanos) / 1e9
}

pub fn now() -> f64 {
    seconds(env::wall_time())
}

impl Postbox {
    pub fn open(dir: PathBuf, own: NodeId) -> Result<Self> {
        let mut mailbox = Mailbox::new(own);
        for (name, path) in state::entries::<String>(&dir).with_context(|| format!("cannot read {dir:?}"))? {
            let filed = if name.ends_with(disk::PARTIAL) { None } else { state::load_or_forget::<Filed>(&path)? };
            if filed.is_none_or(|filed| mailbox.take(filed.address, filed.envelope, now()) != Posted::New) {
                let _ = std::fs::remove_file(&path);
            }
        }
        Ok(Self { dir, mailbox: mailbox.into(), editing: Mutex::default() })
    }

    /// Use this only to read. Changes go through the other methods, so that they reach the disk.
    pub fn envelopes(&self) -> MutexGuard<'_, Mailbox<NodeId, Topic>> {
        self.mailbox.lock()
    }

    /// Stores a letter durably if it is new.
    pub fn take(&self, letter: Signed<Letter>, unreached: Vec<NodeId>) -> Result<Posted, Refusal> {
        let bytes = letter.encode().len();
        if bytes > MAX_LETTER || unreached.len() > MAX_CARRIERS || !letter.is_valid() {
            return Err(Refusal::Invalid);
        }
        let (address, now) = (letter.address(), now());
        let envelope =
            Envelope { version: letter.version, written: seconds(letter.written), bytes, unreached, finished: false };
        let _editing = self.editing.lock();
        let verdict = self.envelopes().judge(&address, &envelope, now);
        if verdict == Posted::New {
            self.save(&Filed { address, envelope: envelope.clone(), letter: Some(letter) })?;
        }
        Ok(self.envelopes().take(address, envelope, now))
    }

    /// The letter, unless it is finished. One that the disk has lost is given up, since its sender will write again.
    pub fn read(&self, address: &Address) -> Option<Signed<Letter>> {
        let _editing = self.editing.lock();
        let filed =
            state::load_or_forget::<Filed>(&self.path(address)).inspect_err(|error| tracing::warn!("{error:#}"));
        let letter = filed.ok()?.and_then(|filed| filed.letter);
        if letter.is_none() {
            let mut envelopes = self.envelopes();
            let version = envelopes.get(address)?.version;
            envelopes.finish(address, version);
        }
        letter
    }

    pub fn handed_over(&self, handover: &Handover<NodeId, Topic>, answer: Posted) {
        self.finish_if(&handover.address, |envelopes| envelopes.handed_over(handover, answer));
    }

    pub fn finish(&self, letter: &Letter) {
        self.finish_if(&letter.address(), |envelopes| envelopes.finish(&letter.address(), letter.version));
    }

    fn finish_if(&self, address: &Address, finishes: impl FnOnce(&mut Mailbox<NodeId, Topic>) -> bool) {
        let _editing = self.editing.lock();
        let mut envelopes = self.envelopes();
        let envelope = finishes(&mut envelopes).then(|| envelopes.get(address).cloned()).flatten();
        drop(envelopes);
        if let Some(envelope) = envelope {
            // A failure is logged. Its only effect is that the letter is sent or read again after a restart.
            let _ = self.save(&Filed { address: *address, envelope, letter: None });
        }
    }

    pub fn expire(&self, is_member: impl Fn(NodeId) -> bool) {
        let _editing = self.editing.lock();
        let expired = self.envelopes().expire(now(), is_member);
        for address in expired {
            let _ = std::fs::remove_file(self.path(&address));
        }
    }

    fn path(&self, address: &Address) -> PathBuf {
        self.dir.join(Hash::of(&FileName(*address).encode()).to_string())
    }

    fn save(&self, filed: &Filed) -> Result<(), Refusal> {
        let made = disk::create_durably(&self.dir).with_context(|| format!("cannot create {:?}", self.dir));
        made.and_then(|()| state::save(&self.path(&filed.address), filed)).map_err(|error| {
            tracing::warn!("{error:#}");
            Refusal::Disk
        })
    }
}

#[cfg(test)]
mod tests {
    use p2pfs_proto::identity::NodeKey;
    use p2pfs_proto::letter::Contents;

    use super::*;

    const TARGET: NodeId = NodeId([2; 32]);

    fn call(from: &NodeKey, version: u64) -> Letter {
        Letter { from: from.id(), to: TARGET, version, written: env::wall_time(), free: 0, contents: Contents::Call }
    }

    #[test]
    fn a_letter_outlasts_a_restart_and_so_does_having_read_it() {
        let (dir, key) = (tempfile::tempdir().unwrap(), NodeKey::generate());
        let open = || Postbox::open(dir.path().into(), TARGET).unwrap();
        let letter = key.sign(call(&key, 7));
        assert_eq!(open().take(letter.clone(), Vec::new()), Ok(Posted::New));
        assert_eq!(open().envelopes().unread(), [letter.address()]);
        assert_eq!(open().read(&letter.address()).map(|read| read.hash()), Some(letter.hash()));
        open().finish(&letter);
        assert!(open().envelopes().unread().is_empty());
        assert_eq!(open().take(letter, Vec::new()), Ok(Posted::Spent));
        assert_eq!(open().take(key.sign(call(&key, 6)), Vec::new()), Ok(Posted::Spent));
        open().expire(|member| member == TARGET);
        assert_eq!(std::fs::read_dir(&dir).unwrap().count(), 0);
    }

    #[test]
    fn forged_letters_are_refused_and_damaged_files_dropped() {
        let (dir, key) = (tempfile::tempdir().unwrap(), NodeKey::generate());
        let postbox = Postbox::open(dir.path().into(), TARGET).unwrap();
        assert_eq!(postbox.take(NodeKey::generate().sign(call(&key, 1)), Vec::new()), Err(Refusal::Invalid));
        let letter = key.sign(call(&key, 1));
        assert_eq!(postbox.take(letter.clone(), vec![TARGET; 99]), Err(Refusal::Invalid));
        postbox.take(letter.clone(), Vec::new()).unwrap();
        std::fs::write(postbox.path(&letter.address()), [1, 2, 3]).unwrap();
        assert!(postbox.read(&letter.address()).is_none() && postbox.envelopes().unread().is_empty());
        assert_eq!(Postbox::open(dir.path().into(), TARGET).unwrap().take(letter, Vec::new()), Ok(Posted::New));
    }
}
