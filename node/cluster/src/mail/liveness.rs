//! Asking an offline peer by mail whether it still exists, so that one which is online at other hours is not presumed
//! gone.
//!
//! Only the peer's own signature counts. If a third party's report counted, one member could keep a dead holder from
//! being replaced.

use p2pfs_policy::is_worth_calling;
use p2pfs_proto::identity::NodeId;
use p2pfs_proto::letter::{Address, Contents, Letter, Topic};

use super::Mail;
use super::postbox::{now, seconds};

impl Mail {
    pub(super) fn call_silent_peers(&'static self) {
        if !self.group.duties().maintains_volumes() {
            return;
        }
        let (mean_time_off, offering_space) = (self.group.settings().priors.mttr, self.group.members.offering_space());
        let concerned = if self.group.is_in_small_group() {
            self.group.members.peers()
        } else {
            self.group.duties().watched_holders()
        };
        for peer in concerned.into_iter().filter(|peer| offering_space.binary_search(peer).is_ok()) {
            let last_call = self.last_call(peer).map(|(age, _, answered)| (age, answered));
            if is_worth_calling(self.group.presence.standing(peer), last_call, mean_time_off) {
                self.post(peer, Contents::Call);
            }
        }
    }

    /// The age and the version of the last call to a peer, and whether it has been answered.
    fn last_call(&self, peer: NodeId) -> Option<(f64, u64, bool)> {
        let envelopes = self.postbox.envelopes();
        let call = envelopes.get(&Address { from: self.group.id, to: peer, topic: Topic::Call })?;
        let answer = envelopes.get(&Address { from: peer, to: self.group.id, topic: Topic::Answer });
        Some(((now() - call.written).abs(), call.version, answer.is_some_and(|answer| answer.version >= call.version)))
    }

    /// Any letter proves that its sender was online when it was written. Each letter is read only once.
    pub(super) fn note_sign_of_life(&self, letter: &Letter) {
        let mut age = now() - seconds(letter.written);
        // An answer is no older than its call, whatever the peer's clock says.
        if let (Contents::Answer, Some((called, version, _))) = (&letter.contents, self.last_call(letter.from))
            && version == letter.version
        {
            age = age.min(called);
        }
        if !self.group.presence.is_online(letter.from) {
            self.group.presence.heard_of(letter.from, age);
            self.group.presence.set_free(letter.from, letter.free);
        }
    }
}
