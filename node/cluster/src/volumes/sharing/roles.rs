//! How a node's role in a shared volume changes: an owner becomes a writer, and a writer stops.

use p2pfs_proto::head::{Epoch, Head, Lease};
use p2pfs_proto::identity::{NodeId, Signed};
use p2pfs_proto::sharing::{Access, SharedHead};

use crate::volumes::LocalVolume;
use crate::volumes::files::Credential;
use crate::volumes::heads::role::{FenceCause, StoredRole};

/// The most letters of a node's name that go into the name of a snapshot.
const MAX_NAME_IN_SNAPSHOT: usize = 32;

impl LocalVolume {
    /// Whether the volume has ever been shared or moved.
    pub fn is_shared(&self) -> bool {
        self.published().lease.sharing.is_some()
    }

    /// Whether this node has the volume without its secret.
    pub(crate) fn is_guest(&self) -> bool {
        matches!(self.credential, Credential::Guest(_))
    }

    pub(crate) fn is_former_writer(&self) -> bool {
        matches!(self.published().role, StoredRole::FormerWriter(_))
    }

    pub(crate) fn is_former_reader(&self) -> bool {
        let own = self.published();
        own.role == StoredRole::Follower
            && self.is_guest()
            && matches!(own.lease.access_of(self.group.id), None | Some(Access::Leaving))
    }

    /// A writer's snapshots end in its name, so that they cannot clash with another's.
    pub(crate) fn own_snapshot_name(&self, name: &str) -> String {
        if self.is_owner() { name.into() } else { format!("{name}@{}", self.plain_name_of(self.group.id)) }
    }

    pub(super) fn plain_name_of(&self, node: NodeId) -> String {
        let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || "-_".contains(*letter);
        let name: String =
            self.group.members.given_name(node).chars().filter(is_plain).take(MAX_NAME_IN_SNAPSHOT).collect();
        if name.is_empty() { node.to_string()[..8].into() } else { name }
    }

    /// Goes on under the lease of the machine that the volume was moved to. Programs notice nothing.
    pub(crate) fn become_writer(&self, lease: &Signed<Lease>) {
        self.publish_or_warn(|published| {
            if published.role != StoredRole::Owner {
                return;
            }
            (published.role, published.epoch) = (StoredRole::Writer, Epoch::of_writer(self.group.id));
            published.lease = lease.clone();
            published.open_invitation(&self.group.key);
            published.forks.clear();
            let (epoch, grant) = (published.epoch, published.grant());
            if let Some(head) = &mut published.head {
                let shared = Some(SharedHead { grant, progress: head.progress() });
                *head = self.key.sign(Head { epoch, shared, ..(**head).clone() });
            }
            tracing::info!(
                "{} owns {} now, and this node goes on as a writer",
                self.group.members.name(lease.epoch.owner),
                self.name
            );
        });
        self.edit_confirmed(|generations| generations.clear());
        self.maintainer.resurvey();
    }

    pub(crate) fn stop_writing_if_unlisted(&self) {
        let own = self.published();
        if own.role == StoredRole::Writer && (own.lease.deleted || !own.lease.lists_writer(self.group.id)) {
            self.stop_writing(if own.lease.deleted { FenceCause::Deleted } else { FenceCause::Unshared });
        }
    }

    /// Turns a writer read-only. Its tree stays as it is, with any changes that it has not sent.
    pub(crate) fn stop_writing(&self, cause: FenceCause) {
        if self.published().role != StoredRole::Writer {
            return;
        }
        self.volume.make_read_only();
        self.volume.flush_all().unwrap_or_else(|error| tracing::warn!("{}: {error}", self.name));
        let is_sent = self.is_safe() && !self.newest_head_holders().is_empty();
        if self.publishing.change_role(StoredRole::Writer, StoredRole::FormerWriter(cause)) {
            tracing::error!("{} is now read-only: {}", self.name, self.fenced().unwrap_or_default());
            self.publish_or_warn(|published| published.fork_sent = is_sent);
        }
    }
}
