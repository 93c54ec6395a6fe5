//! Merging straight from another writer, so that two machines can work together while every holder is off.
//!
//! The receiver copies the chunks that it cannot get from the holders. So its tree refers only to what is placed or in
//! its own cache, and it uploads those chunks itself when it can.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Result;
use p2pfs_fs::{ChunkId, Error, Foreign, Supply};
use p2pfs_proto::identity::{NodeId, VolumeId};
use p2pfs_proto::wire::{Refusal, Reply, Request};
use p2pfs_proto::writers::{MAX_CHUNK_BYTES, MAX_CHUNKS_ASKED, SharingReply, SharingRequest};
use serde_bytes::ByteBuf;
use tokio::time::Instant;

use super::merge::Source;
use crate::ask;
use crate::group::Group;
use crate::volumes::{LocalVolume, Volumes};

/// For each writer, the generation that it was last offered, its session then, and the time.
#[derive(Default)]
pub(super) struct Offers(BTreeMap<NodeId, ((u64, u64), Instant)>);

struct OtherWriter {
    group: &'static Group,
    peer: NodeId,
    volume: VolumeId,
}

impl Supply for OtherWriter {
    fn sealed_chunks(&self, ids: &[ChunkId]) -> p2pfs_fs::Result<Vec<Vec<u8>>> {
        let ids = ids.iter().copied().take(MAX_CHUNKS_ASKED).collect();
        let request = Request::Sharing(SharingRequest::Chunks { volume: self.volume, ids });
        let chunks = self.group.runtime.block_on(async {
            ask!(self.group, self.peer, request, Reply::Sharing(SharingReply::Chunks(chunks)) => chunks)
        });
        let chunks = chunks.map_err(|error| Error::Unreachable(error.to_string()))?;
        self.group.rpc.traffic.received.fetch_add(bytes_in(&chunks), Ordering::Relaxed);
        Ok(chunks.into_iter().map(ByteBuf::into_vec).collect())
    }
}

fn bytes_in(chunks: &[ByteBuf]) -> u64 {
    chunks.iter().map(|chunk| chunk.len() as u64).sum()
}

impl Volumes {
    /// Answers another writer of one of this node's volumes. Nobody else may ask.
    pub fn answer_writer(&self, peer: NodeId, request: SharingRequest) -> Result<Reply, Refusal> {
        let find = |volume| {
            let local = self
                .get(volume)
                .filter(|local| local.fenced().is_none() && local.volume.is_shared())
                .ok_or(Refusal::Missing)?;
            Some(local).filter(|local| local.lease().writers().contains(&peer)).ok_or(Refusal::Superseded)
        };
        let reply = match request {
            SharingRequest::Invitations => return Err(Refusal::Unreadable),
            SharingRequest::Unplaced(volume) => {
                let local = find(volume)?;
                local.ask_directly(peer);
                local.merging.wake();
                return Ok(Reply::Done);
            }
            SharingRequest::Commit { volume, flush } => {
                let local = find(volume)?;
                let flushed = if flush { local.volume.flush_all() } else { Ok(()) };
                let Foreign { root, time, origin } =
                    flushed.and_then(|()| local.volume.commit_for_merge()).map_err(|_| Refusal::Disk)?;
                SharingReply::Commit { lease: local.lease().into(), root, time, origin }
            }
            SharingRequest::Chunks { volume, ids } => {
                let chunks =
                    find(volume)?.volume.sealed_chunks(&ids[..ids.len().min(MAX_CHUNKS_ASKED)], MAX_CHUNK_BYTES);
                let chunks: Vec<_> = chunks.map_err(|_| Refusal::Disk)?.into_iter().map(ByteBuf::from).collect();
                self.group.rpc.traffic.sent.fetch_add(bytes_in(&chunks), Ordering::Relaxed);
                SharingReply::Chunks(chunks)
            }
            SharingRequest::Lock { volume, ino, lock } => {
                let (obstacle, writes) = find(volume)?.volume.answer_about_lock(ino, lock);
                SharingReply::Lock { obstacle, writes }
            }
        };
        Ok(Reply::Sharing(reply))
    }
}

impl LocalVolume {
    /// The other machines that may write the volume, and are on.
    pub(super) fn writers_online(&self) -> Vec<NodeId> {
        let mut writers = self.lease().writers();
        writers.retain(|&writer| writer != self.group.id && self.group.presence.is_online(writer));
        writers
    }

    /// Tells the writers that are on of changes that the holders cannot take now.
    pub(super) fn offer_unplaced_changes(self: &Arc<Self>, offers: &mut Offers) {
        if self.is_safe() || self.obstacle().is_none() {
            return;
        }
        let (group, volume, generation) = (self.group, self.maintainer.id, self.volume.backlog().generation);
        let writers = self.writers_online();
        offers.0.retain(|writer, _| writers.contains(writer));
        for writer in writers {
            let news = (generation, group.presence.contact(writer).session);
            let is_due = |(told, at): &(_, Instant)| *told != news && at.elapsed() >= group.settings().commit_interval;
            if offers.0.get(&writer).is_none_or(is_due) {
                offers.0.insert(writer, (news, Instant::now()));
                // One that misses it has most likely gone off, and is told again in its next session.
                tokio::spawn(async move { ask!(group, writer, Request::Sharing(SharingRequest::Unplaced(volume))) });
            }
        }
    }

    pub(super) fn ask_directly(&self, writer: NodeId) {
        if self.lease().writers().contains(&writer) && writer != self.group.id {
            self.merging.offered.lock().insert(writer);
        }
    }

    pub(super) fn merge_offered_changes(&self) {
        let (offered, online) = (std::mem::take(&mut *self.merging.offered.lock()), self.writers_online());
        for writer in offered.into_iter().filter(|writer| online.contains(writer)) {
            let merged = self.merge_directly(writer, false);
            if merged.is_err() {
                self.merging.offered.lock().insert(writer);
                self.note_outcome(writer, merged);
            }
        }
    }

    pub(super) fn merge_directly(&self, peer: NodeId, is_for_lock: bool) -> Result<()> {
        let (group, volume) = (self.group, self.maintainer.id);
        let (_running, _kept) = (self.merging.running.lock(), self.volume.prepare_to_merge());
        let request = Request::Sharing(SharingRequest::Commit { volume, flush: is_for_lock });
        let answer = group.runtime.block_on(async { ask!(group, peer, request, Reply::Sharing(reply) => reply) });
        let SharingReply::Commit { lease, root, time, origin } = answer.map_err(|error| anyhow::anyhow!("{error}"))?
        else {
            anyhow::bail!("its answer makes no sense");
        };
        let state = Foreign { root, time, origin };
        self.heed(Some(&lease), &[]);
        anyhow::ensure!(self.lease().writers().contains(&peer), "it no longer writes the volume");
        let supply = OtherWriter { group, peer, volume };
        self.merge_from(Source {
            machine: peer,
            state,
            is_from_owner: lease.epoch == self.lease().epoch && lease.epoch.owner == peer,
            supply: Some(&supply),
            is_for_lock,
            is_index_complete: false,
        })
    }
}
