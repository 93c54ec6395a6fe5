//! `simulate mail`: how often a letter gets away before its sender goes off, and how long its target waits for it.

use std::path::PathBuf;

use p2pfs_policy::{Address, Envelope, Mailbox, SYNCHRO_PEERS, synchro_peers};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt};

use crate::chart::Chart;
use crate::duration::HOUR;
use crate::error::{Error, require};
use crate::flags::{self, Common};
use crate::report::Report;
use crate::trace::{Host, Trace};

const MOST_SYNCHRO_PEERS: i64 = 60;
const PLOTTED_HOURS: u32 = 72;

/// The flags of `simulate mail`.
#[derive(Clone, Debug, clap::Args)]
pub struct Mail {
    /// The AVT file to replay
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// How many peers keep each node's mail
    #[arg(long, value_name = "S", default_value_t = SYNCHRO_PEERS as u8,
          value_parser = clap::value_parser!(u8).range(0..=MOST_SYNCHRO_PEERS))]
    synchro_peers: u8,
    /// Letters sent
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = flags::count::<10_000_000>)]
    letters: usize,
    #[command(flatten)]
    common: Common,
}

/// When a letter first left its sender, and when its target had it.
#[derive(Default)]
struct Journey {
    left: Option<f64>,
    arrived: Option<f64>,
}

impl Mail {
    pub(crate) fn run(&self) -> Result<Report, Error> {
        let (mut hosts, rng) = (Trace::read(&self.trace)?.hosts, &mut self.common.policy_rng());
        require(hosts.len() >= 2, "the trace must have at least two hosts")?;
        // Ids are random, and a trace's order may not be.
        hosts.shuffle(rng);
        let members: Vec<usize> = (0..hosts.len()).collect();
        let sessions: Vec<_> =
            members.iter().flat_map(|&host| hosts[host].sessions.iter().map(move |&span| (host, span))).collect();
        let (mut delivered, mut delays) = (0, Vec::new());
        for _ in 0..self.letters {
            let Some(&(from, (start, end))) = sessions.choose(rng) else { break };
            let to = (from + rng.random_range(1..hosts.len())) % hosts.len();
            let written = start + (end - start) * rng.random::<f64>();
            let carriers = synchro_peers(&members, to, self.synchro_peers.into(), |peer| peer != from);
            let journey = travel(&hosts, Address { from, to, topic: () }, carriers, written, rng);
            delivered += usize::from(journey.left.is_some_and(|left| left == written || left < end));
            delays.extend(journey.arrived.zip(next_on(&hosts[to], written)).map(|(arrived, on)| arrived - on));
        }

        let heading =
            format!("{} letters among {} hosts, with {} synchro-peers", self.letters, hosts.len(), self.synchro_peers);
        let share = |count: usize| count as f64 / self.letters as f64;
        let hours = || (0..=PLOTTED_HOURS).map(f64::from);
        let within = |hours: f64| share(delays.iter().filter(|&&delay| delay <= hours * HOUR).count());
        self.common.plot(
            &Chart::new(&heading, "hours since the target was first on", hours())
                .with("share of letters with their target", hours().map(within)),
        )?;
        let delay = delays.iter().sum::<f64>() / delays.len().max(1) as f64;
        Ok(Report::new(heading)
            .with("delivered_fraction", "share handed on before the sender went off", share(delivered))
            .with("arrived_fraction", "share with their target by the trace's end", share(delays.len()))
            .with("mean_delay_seconds", "seconds that those took, once the target had been on", delay))
    }
}

/// The first moment from `time` on at which the host is on.
fn next_on(host: &Host, time: f64) -> Option<f64> {
    host.sessions.get(host.sessions.partition_point(|&(_, end)| end < time)).map(|&(start, _)| start.max(time))
}

/// Follows one letter. It can move only when it is written, and when one of the hosts concerned comes on.
fn travel(
    hosts: &[Host],
    address: Address<usize, ()>,
    unreached: Vec<usize>,
    written: f64,
    rng: &mut impl Rng,
) -> Journey {
    let concerned: Vec<usize> = [address.from, address.to].into_iter().chain(unreached.iter().copied()).collect();
    let mut mailboxes: Vec<Mailbox<usize, ()>> = concerned.iter().map(|&host| Mailbox::new(host)).collect();
    let envelope = Envelope { version: 0, written, bytes: 0, unreached, finished: false };
    mailboxes[0].take(address, envelope.clone(), written);
    let (mut journey, mut now) = (Journey::default(), written);
    loop {
        let is_on = |host: usize| next_on(&hosts[host], now) == Some(now);
        for holder in (0..concerned.len()).filter(|&holder| is_on(concerned[holder])) {
            for handover in mailboxes[holder].due(is_on, rng) {
                let Some(taker) = concerned.iter().position(|&host| host == handover.peer) else { continue };
                let passed = Envelope { unreached: handover.unreached.clone(), ..envelope.clone() };
                let answer = mailboxes[taker].take(address, passed, now);
                mailboxes[holder].handed_over(&handover, answer);
                journey.left.get_or_insert(now);
            }
        }
        if !mailboxes[1].unread().is_empty() {
            return Journey { arrived: Some(now), ..journey };
        }
        let starts = concerned.iter().filter_map(|&host| {
            let sessions = &hosts[host].sessions;
            sessions.get(sessions.partition_point(|&(start, _)| start <= now)).map(|&(start, _)| start)
        });
        match starts.reduce(f64::min) {
            Some(next) => now = next,
            None => return journey,
        }
    }
}
