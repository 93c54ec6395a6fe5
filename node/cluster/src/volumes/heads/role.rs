//! A node's role in a volume, and the rule by which an owner gives it up.

use p2pfs_proto::head::Epoch;
use p2pfs_proto::identity::NodeId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StoredRole {
    Owner,
    /// A former owner, which may no longer change the volume.
    Fenced(FenceCause),
    /// It only reads the volume, with the secret or as a reader.
    Follower,
    /// It writes a volume that another machine owns.
    Writer,
    /// It keeps its copy, and sends nothing more.
    FormerWriter(FenceCause),
}

impl StoredRole {
    pub fn writes(&self) -> bool {
        matches!(self, Self::Owner | Self::Writer)
    }
}

/// It is stored as a short keyword.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub enum FenceCause {
    Deleted,
    RestoredOn(NodeId),
    /// The peers have a head of this node's own epoch that its state directory lacks.
    OutOfDate,
    /// Another machine has the owner's key, and has run for longer.
    Cloned,
    /// This is a clone of the owner that has taken a key of its own.
    NewIdentity,
    Unshared,
    /// The sentence that state directories of format 2 and earlier may have in place of a keyword.
    Sentence(String),
}

impl From<FenceCause> for String {
    fn from(cause: FenceCause) -> Self {
        match cause {
            FenceCause::Deleted => "deleted".into(),
            FenceCause::RestoredOn(owner) => format!("restored:{owner}"),
            FenceCause::OutOfDate => "out-of-date".into(),
            FenceCause::Cloned => "cloned".into(),
            FenceCause::NewIdentity => "new-identity".into(),
            FenceCause::Unshared => "unshared".into(),
            FenceCause::Sentence(sentence) => sentence,
        }
    }
}

impl From<String> for FenceCause {
    fn from(stored: String) -> Self {
        let restored = stored.strip_prefix("restored:").and_then(|owner| owner.parse().ok()).map(Self::RestoredOn);
        let mut known = [Self::Deleted, Self::OutOfDate, Self::Cloned, Self::NewIdentity, Self::Unshared]
            .into_iter()
            .chain(restored);
        known.find(|cause| String::from(cause.clone()) == stored).unwrap_or(Self::Sentence(stored))
    }
}

impl FenceCause {
    /// A clause that follows "because".
    pub fn describe(&self, name_of: impl Fn(NodeId) -> String) -> String {
        match self {
            Self::Deleted => "it was deleted".into(),
            Self::RestoredOn(owner) => format!("it was restored on {}, which owns it now", name_of(*owner)),
            Self::OutOfDate => "peers have a newer state than this copy of the state directory".into(),
            Self::Cloned => "this machine was found to be a clone of another".into(),
            Self::NewIdentity => "this node is a copy of another, and has taken a new identity".into(),
            Self::Unshared => "its owner no longer shares it with this node".into(),
            Self::Sentence(sentence) => sentence.clone(),
        }
    }
}

/// What a peer has shown that is validly signed, and newer than what this node has.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    pub lease_epoch: Option<Epoch>,
    /// That lease deletes the volume.
    pub deleted: bool,
    /// The epoch of a head that is not a fork, and that this node's history lacks.
    pub head_epoch: Option<Epoch>,
}

/// Why the owner of `own` epoch must step down, if it must.
pub fn must_step_down(own: Epoch, evidence: Evidence) -> Option<FenceCause> {
    match evidence.lease_epoch.max(evidence.head_epoch) {
        _ if evidence.deleted => Some(FenceCause::Deleted),
        Some(newest) if newest > own => Some(FenceCause::RestoredOn(newest.owner)),
        // A copy that has missed only leases has missed no data.
        _ => evidence.head_epoch.map(|_| FenceCause::OutOfDate),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn epoch(counter: u64, owner: u8) -> Epoch {
        Epoch { counter, owner: NodeId([owner; 32]) }
    }

    #[test]
    fn an_owner_steps_down_for_a_deletion_a_later_epoch_or_a_missed_head_and_for_nothing_else() {
        let (own, tie, later) = (epoch(2, 5), epoch(2, 6), epoch(3, 1));
        let cause =
            |lease_epoch, deleted, head_epoch| must_step_down(own, Evidence { lease_epoch, deleted, head_epoch });
        assert_eq!(cause(None, false, None), None);
        assert_eq!(cause(Some(own), false, None), None);
        assert_eq!(cause(None, false, Some(own)), Some(FenceCause::OutOfDate));
        assert_eq!(cause(Some(tie), false, None), Some(FenceCause::RestoredOn(tie.owner)));
        assert_eq!(cause(Some(tie), false, Some(later)), Some(FenceCause::RestoredOn(later.owner)));
        assert_eq!(cause(Some(later), true, Some(later)), Some(FenceCause::Deleted));
    }

    #[test]
    fn every_cause_is_read_back_and_so_is_the_sentence_of_an_older_state_directory() {
        use FenceCause::*;
        for cause in [Deleted, RestoredOn(NodeId([7; 32])), OutOfDate, Cloned, NewIdentity] {
            let role = StoredRole::Fenced(cause);
            assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&role).unwrap()), Ok(role));
        }
        let older: StoredRole = postcard::from_bytes(b"\x01\x0eit was deleted").unwrap();
        assert_eq!(older, StoredRole::Fenced(Sentence("it was deleted".into())));
    }
}
