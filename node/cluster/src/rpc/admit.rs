//! Taking a request in and sending its answer, within limits. All that a peer asks of this node comes through here.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use p2pfs_fs::record::Record;
use p2pfs_proto::wire::{MAX_BODY, MAX_MESSAGE, MAX_STRANGER_MESSAGE, Refusal, Reply, Request};
use p2pfs_proto::writers::SharingRequest;

use super::frame::Channel;
use super::link::Link;
use super::quotas::{Quota, room};
use super::transport::Stream;
use super::{Answer, Rpc};

impl Rpc {
    pub fn serve(&'static self, link: Arc<Link>, stream: Stream) {
        let quota = self.members.contains(link.peer).then(|| self.quotas.of(link.peer));
        tokio::spawn(async move {
            if let Err(error) = self.serve_request(&link, quota.as_deref(), stream).await {
                tracing::debug!("a request from {} broke off: {error}", self.members.name(link.peer));
            }
        });
    }

    /// A stranger has no quota of its own.
    async fn serve_request(&'static self, link: &Arc<Link>, quota: Option<&Quota>, stream: Stream) -> io::Result<()> {
        let (settings, peer) = (self.settings.get(), link.peer);
        let (budgets, timeout, max_message, max_body) = match quota {
            Some(quota) => {
                (vec![&quota.budgets, &self.quotas.members], settings.transfer_timeout(), MAX_MESSAGE, MAX_BODY)
            }
            None => (vec![&self.quotas.strangers], settings.answer_timeout(), MAX_STRANGER_MESSAGE, 0),
        };
        let places: Result<Vec<_>, _> = budgets.iter().map(|budgets| budgets.requests.try_acquire()).collect();
        let _places = places.map_err(|_| io::Error::other("it has too many under way"))?;
        let heard = || {
            if !link.is_aside() {
                self.presence.heard(peer);
            }
        };
        let mut channel = Channel::new(stream, timeout);
        let (message_len, body_len) = channel.lengths(max_message, max_body).await?;
        let incoming = budgets.iter().map(|budgets| &budgets.incoming_kib).collect();
        let _incoming = room(incoming, message_len + body_len).await;
        let request = Request::decode(&channel.receive(message_len, |_| heard()).await?);
        let body = channel.receive(body_len, |_| heard()).await?;
        self.traffic.received.fetch_add(body.len() as u64, Ordering::Relaxed);

        let outgoing = budgets.iter().map(|budgets| &budgets.outgoing_kib).collect();
        let _outgoing = room(outgoing, request.as_ref().ok().filter(|_| quota.is_some()).map_or(0, reply_size)).await;
        let reading = matches!(request, Ok(Request::Read { .. }));
        let answer = match request {
            Ok(request) => self.answer_on(link, request, body.into()).await,
            Err(error @ p2pfs_fs::Error::Newer { .. }) => {
                if let Some(quota) = quota {
                    quota.complained.call_once(|| tracing::warn!("from {}: {error}", self.members.name(peer)));
                }
                Err(Refusal::Newer { known: Request::VERSION })
            }
            Err(_) => Err(Refusal::Unreadable),
        };
        let (reply, body) = answer.unwrap_or_else(|refusal| (Reply::Refused(refusal), Bytes::new()));
        let sent = |len| {
            self.traffic.sent.fetch_add(if reading { len as u64 } else { 0 }, Ordering::Relaxed);
        };
        channel.send(&reply.encode(), &body, sent).await?;
        channel.close().await;
        Ok(())
    }

    /// Answers what depends on the link that it came by, and lets the rest through to the handler.
    pub async fn answer_on(&'static self, link: &Arc<Link>, request: Request, body: Bytes) -> Answer {
        let peer = link.peer;
        if request.is_open_to_strangers() {
            let _turn = self.quotas.admitting.acquire().await;
            return self.handler().answer(peer, request, body).await;
        }
        if !self.members.contains(peer) {
            return self.handler().answer(peer, request, body).await;
        }
        if let Request::Hello { own, other_run } = request {
            return Ok((self.greeted(link, *own, other_run.map(|other_run| *other_run)).await?, Bytes::new()));
        }
        self.identify(link).await.map_err(|_| Refusal::Busy)?;
        let reply = match request {
            _ if self.clones.is_aside() => return Err(Refusal::Cloned),
            Request::Ping(_) if link.is_aside() => {
                let link = link.clone();
                tokio::spawn(async move { self.remind_of_clone(&link).await });
                Reply::Pong(self.handler().pulse())
            }
            _ if link.is_aside() && !request.is_open_to_a_clone() => return Err(Refusal::Cloned),
            Request::Probe => self.transport.probe(link).await.ok_or(Refusal::Invalid)?,
            // It must not queue behind requests that wait for the disk.
            Request::Ping(_) => return self.handler().answer(peer, request, body).await,
            request => {
                let quota = self.quotas.of(peer);
                let _turn =
                    if request.is_quick() { &quota.answering_quickly } else { &quota.answering }.acquire().await;
                return self.handler().answer(peer, request, body).await;
            }
        };
        Ok((reply, Bytes::new()))
    }
}

/// The bytes to reserve for the reply.
fn reply_size(request: &Request) -> usize {
    match request {
        Request::List { .. }
        | Request::Contracts { .. }
        | Request::Members { .. }
        | Request::Sharing(SharingRequest::Chunks { .. } | SharingRequest::Invitations) => MAX_MESSAGE,
        request => request.longest_body_of_reply(),
    }
}
