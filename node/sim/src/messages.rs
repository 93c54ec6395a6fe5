//! `simulate messages`: what each node of a group sends to stay in touch, to see how that grows with the group.
//!
//! Every node owns a volume, follows its holders, and writes to one of them each hour.

use p2pfs_policy::{Address, Envelope, Heartbeats, Mailbox, SYNCHRO_PEERS, Spread, circle, synchro_peers};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, RngExt};

use crate::chart::Chart;
use crate::duration::HOUR;
use crate::error::Error;
use crate::flags::Common;
use crate::overlay::{HEARTBEAT, Kind, Overlay, Population};
use crate::report::Report;

/// The widest code that a node chooses.
const HOLDERS: usize = 32;

/// The flags of `simulate messages`.
#[derive(Clone, Debug, clap::Args)]
pub struct Messages {
    #[command(flatten)]
    group: Population,
    #[command(flatten)]
    common: Common,
}

/// What a node has besides its offers.
struct Node {
    holders: Vec<usize>,
    heartbeats: Heartbeats<usize>,
    mailbox: Mailbox<usize, ()>,
}

impl Messages {
    pub(crate) fn run(&self) -> Result<Report, Error> {
        let (peers, rng) = (self.group.peers, &mut self.common.policy_rng());
        let mut overlay = Overlay::new(&self.group, Spread::default(), vec![1.0; peers], &mut self.common.churn_rng())?;
        let node = |id| Node { holders: Vec::new(), heartbeats: Heartbeats::after(id), mailbox: Mailbox::new(id) };
        let mut nodes: Vec<Node> = (0..peers).map(node).collect();
        let (mut hours_on, mut rates) = (vec![0.0; peers], Vec::new());
        for beat in 0..self.group.beats() {
            if beat == self.group.warm_up() {
                (overlay.sent, overlay.received, hours_on) = ([0; 4], vec![0; peers], vec![0.0; peers]);
            }
            let before: u64 = overlay.sent.iter().sum();
            let started = overlay.step(rng);
            let online: Vec<usize> = overlay.online().map(|(id, _)| id).collect();
            for &id in &online {
                hours_on[id] += HEARTBEAT / HOUR;
                ping(id, &mut nodes[id], started.contains(&id), &mut overlay, rng);
                post(id, &mut nodes, &mut overlay, rng);
            }
            let sent = overlay.sent.iter().sum::<u64>() - before;
            rates.push(sent as f64 / online.len().max(1) as f64 * HOUR / HEARTBEAT);
        }

        let heading = format!("Requests that a node makes for each hour that it is on, among {peers} peers");
        let hours = (0..rates.len()).map(|beat| beat as f64 * HEARTBEAT / HOUR);
        self.common.plot(&Chart::new(&heading, "hours", hours).with("requests an hour", rates.into_iter()))?;
        let hourly = |count: u64| count as f64 / hours_on.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let of = |kind: Kind| hourly(overlay.sent[kind as usize]);
        let answered = overlay.received.iter().zip(&hours_on).map(|(&count, &hours)| count as f64 / hours.max(1.0));
        Ok(Report::new(heading)
            .with("messages_per_node_hour", "in all", hourly(overlay.sent.iter().sum()))
            .with("heartbeats", "heartbeats", of(Kind::Heartbeat))
            .with("offers", "offers", of(Kind::Offer))
            .with("sums", "sums", of(Kind::Sum))
            .with("mail", "mail", of(Kind::Mail))
            .with("busiest_node", "answered by the busiest node", answered.fold(0.0, f64::max)))
    }
}

/// One round of heartbeats. A node that has just started also pings its whole circle.
fn ping(id: usize, node: &mut Node, started: bool, overlay: &mut Overlay, rng: &mut impl Rng) {
    let sample: Vec<usize> = overlay.sessions[id].iter().flat_map(|on| on.offers.held().keys().copied()).collect();
    if node.holders.len() < HOLDERS.min(sample.len()) {
        node.holders = sample.iter().copied().sample(rng, HOLDERS);
    }
    let close = circle(&overlay.members, id, node.holders.iter().copied().chain(sample));
    let mut pinged = node.heartbeats.round(&overlay.members, &close);
    pinged.extend(close.into_iter().filter(|_| started));
    for peer in pinged.into_iter().filter(|&peer| peer != id) {
        overlay.count(Kind::Heartbeat, peer);
    }
}

fn post(id: usize, nodes: &mut [Node], overlay: &mut Overlay, rng: &mut impl Rng) {
    let (now, node) = (overlay.now(), &mut nodes[id]);
    if rng.random_bool(HEARTBEAT / HOUR)
        && let Some(&to) = node.holders.choose(rng)
    {
        let address = Address { from: id, to, topic: () };
        let unreached = synchro_peers(&overlay.members, to, SYNCHRO_PEERS, |peer| peer != id);
        for &peer in &unreached {
            overlay.count(Kind::Mail, peer);
        }
        let version = node.mailbox.next_version(&address, now);
        node.mailbox.take(address, Envelope { version, written: now, bytes: 0, unreached, finished: false }, now);
    }
    for peer in node.mailbox.sought(rng) {
        overlay.count(Kind::Mail, peer);
    }
    for handover in node.mailbox.due(|peer| overlay.is_on(peer), rng) {
        overlay.count(Kind::Mail, handover.peer);
        let Some(envelope) = nodes[id].mailbox.get(&handover.address).cloned() else { continue };
        let envelope = Envelope { unreached: handover.unreached.clone(), finished: false, ..envelope };
        let answer = nodes[handover.peer].mailbox.take(handover.address, envelope, now);
        nodes[id].mailbox.handed_over(&handover, answer);
    }
}
