//! `simulate place`: ways of choosing a pack's holders, judged on the week of a trace that follows what they saw.

use std::path::PathBuf;
use std::sync::Arc;

use p2pfs_policy::{Attendance, Load, Profile, SLOT_SECONDS, Shape, Utility, WEEK_SLOTS, Week};
use rand::seq::IndexedRandom;

use crate::chart::Chart;
use crate::duration::DAY;
use crate::error::{Error, require};
use crate::flags::{self, Common};
use crate::report::Report;
use crate::trace::{Host, Trace};

const TARGET: f64 = 0.99;
const SCORED: f64 = 7.0 * DAY;
/// Every host has the same room, and plenty of it.
const OFFER: u64 = 1 << 40;

/// The flags of `simulate place`.
#[derive(Clone, Debug, clap::Args)]
pub struct Place {
    /// The AVT file to replay
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// Days to learn from. The seven after them are scored
    #[arg(long, value_name = "D", default_value = "21", value_parser = flags::days)]
    train_days: f64,
    /// How many hosts to choose among, drawn from those seen on the last day of learning
    #[arg(long, value_name = "C", default_value_t = 15, value_parser = flags::count::<256>)]
    candidates: usize,
    /// Fragments needed to read a pack
    #[arg(long, value_name = "K", default_value_t = 1, value_parser = flags::fragment_count)]
    data: usize,
    /// Fragments to place
    #[arg(long, value_name = "N", value_parser = flags::fragment_count)]
    fragments: usize,
    /// How to choose
    #[arg(long, value_enum, default_value = "default")]
    strategy: Strategy,
    /// Packs placed, each among new candidates
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = flags::count::<1_000_000>)]
    draws: usize,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Strategy {
    /// Any of the candidates
    Random,
    /// Those that were on most
    Mean,
    /// The node's search, on tables that are plain averages of each slot
    Maxlist,
    /// The node's search, on the node's tables
    Default,
}

/// A host as it was learned, and whether it was on in each slot that is scored.
struct Known {
    mean: f64,
    profile: Profile,
    future: Vec<u16>,
}

impl Place {
    pub(crate) fn run(&self) -> Result<Report, Error> {
        let code = flags::code(self.data, self.fragments)?;
        require(self.fragments <= self.candidates, "--fragments cannot be more than --candidates")?;
        let trace = Trace::read(&self.trace)?;
        require(self.train_days <= 1000.0 * DAY, "--train-days can be at most 1000")?;
        // A trace ends with its last session, which may be hours before the recording did.
        require(trace.length > self.train_days + SCORED - DAY, "the trace must last for 7 days after --train-days")?;
        let hosts = self.learn(&trace);
        require(hosts.len() >= self.candidates, "fewer hosts than --candidates are seen on the last day of learning")?;

        let utility = Utility::new(Week::flat(1.0).into(), None, TARGET, &[]);
        let (rng, mut readable) = (&mut self.common.churn_rng(), vec![0u32; hosts[0].future.len()]);
        for _ in 0..self.draws {
            let candidates: Vec<&Known> = hosts.sample(rng, self.candidates).collect();
            let mut on = vec![0; readable.len()];
            for holder in self.choose(&utility, candidates) {
                on.iter_mut().zip(&holder.future).for_each(|(on, is_on)| *on += is_on);
            }
            readable.iter_mut().zip(on).for_each(|(readable, on)| *readable += u32::from(usize::from(on) >= self.data));
        }

        let shares = || readable.iter().map(|&draws| f64::from(draws) / self.draws as f64);
        let strategy = format!("{:?}", self.strategy).to_lowercase();
        let heading =
            format!("{code} placed by the {strategy} strategy among {} of {} hosts", self.candidates, hosts.len());
        let days = (0..readable.len()).map(|slot| slot_time(slot) / DAY);
        self.common
            .plot(&Chart::new(&heading, "days after learning", days).with("share of packs readable", shares()))?;
        let availability = shares().sum::<f64>() / readable.len() as f64;
        Ok(Report::new(heading).with("availability", "share of the time readable", availability))
    }

    fn choose<'a>(&self, utility: &Utility, mut candidates: Vec<&'a Known>) -> Vec<&'a Known> {
        match self.strategy {
            Strategy::Random => {}
            Strategy::Mean => candidates.sort_by(|a, b| b.mean.total_cmp(&a.mean)),
            Strategy::Maxlist | Strategy::Default => {
                let profiles: Vec<_> = candidates.iter().map(|known| known.profile.clone()).collect();
                let chosen = utility.choose(Shape { data: self.data, fragment_len: 1 }, &[], &profiles, self.fragments);
                return chosen.into_iter().map(|position| candidates[position]).collect();
            }
        }
        candidates.truncate(self.fragments);
        candidates
    }

    /// The hosts that were seen on the last day of learning.
    fn learn(&self, trace: &Trace) -> Vec<Known> {
        let now = self.train_days;
        let slots = (now / SLOT_SECONDS as f64).ceil() as usize;
        let scored = (((trace.length - now) / SLOT_SECONDS as f64).ceil() as usize).min(WEEK_SLOTS);
        let known = |host: &Host| {
            let share = |slots: &mut dyn Iterator<Item = usize>| {
                let (on, all) =
                    slots.fold((0, 0), |(on, all), slot| (on + u32::from(host.is_on(slot_time(slot))), all + 1));
                (all > 0).then(|| f64::from(on) / f64::from(all))
            };
            let mean = share(&mut (0..slots)).unwrap_or(0.0);
            let week = if self.strategy == Strategy::Default {
                let mut attendance = Attendance::default();
                host.attend(&mut attendance, 0.0..now, |_| true);
                attendance.week(now as u64, mean, None)
            } else {
                Week::from_fn(|slot| share(&mut (slot..slots).step_by(WEEK_SLOTS)).unwrap_or(mean))
            };
            let load = Load { held: 0, free: OFFER, availability: mean, bandwidth: None };
            let future = (0..scored).map(|slot| host.is_on(now + slot_time(slot)).into()).collect();
            Known { mean, profile: Profile { week: Arc::new(week), site: None, load }, future }
        };
        let was_seen = |host: &&Host| host.sessions.iter().any(|&(start, end)| start < now && end > now - DAY);
        trace.hosts.iter().filter(was_seen).map(known).collect()
    }
}

fn slot_time(slot: usize) -> f64 {
    slot as f64 * SLOT_SECONDS as f64
}
