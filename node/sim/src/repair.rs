//! `simulate repair`: Datta and Aberer's experiment, in rounds of churn and maintenance.

use p2pfs_policy::{Code, Holder, RepairPolicy};
use rand::{Rng, RngExt};

use crate::chart::Chart;
use crate::error::Error;
use crate::flags::{self, Common};
use crate::report::Report;

/// Objects start whole, so the first rounds are healthier than the steady state. This share more is run uncounted.
const SETTLING_ONE_IN: usize = 4;

/// The flags of `simulate repair`.
#[derive(Clone, Debug, clap::Args)]
pub struct Repair {
    /// eager, threshold:T or sampled:T
    #[arg(long)]
    policy: RepairPolicy,
    /// Fragments needed to read an object
    #[arg(long, value_name = "K", value_parser = flags::fragment_count)]
    data: usize,
    /// Fragments to keep
    #[arg(long, value_name = "N", value_parser = flags::fragment_count)]
    fragments: usize,
    /// The odds that a live fragment goes down in a round
    #[arg(long, value_name = "δ", value_parser = flags::probability)]
    down: f64,
    /// The odds that a down fragment returns in a round
    #[arg(long, value_name = "μ", value_parser = flags::probability)]
    up: f64,
    /// Objects stored
    #[arg(long, value_name = "O", default_value_t = 500, value_parser = flags::count::<1_000_000>)]
    objects: usize,
    /// Rounds to count
    #[arg(long, value_name = "R", default_value_t = 2000, value_parser = flags::count::<1_000_000>)]
    rounds: usize,
    #[command(flatten)]
    common: Common,
}

/// Means over the objects in one round.
#[derive(Default)]
struct Round {
    live: f64,
    repairs: f64,
    probes: f64,
}

impl Repair {
    pub(crate) fn run(&self) -> Result<Report, Error> {
        let code = flags::code(self.data, self.fragments)?;
        flags::require_round_policy(self.policy, code)?;
        let rng = &mut self.common.policy_rng();
        let whole = (0..=u8::MAX).take(code.fragments).map(|index| Holder { index, online: true, gone: 0.0 });
        let mut objects = vec![whole.collect(); self.objects];
        let settling = self.rounds / SETTLING_ONE_IN;
        let mut rounds: Vec<_> = (0..settling + self.rounds).map(|_| self.round(code, &mut objects, rng)).collect();
        rounds.drain(..settling);

        let heading =
            format!("{} repair of {code}, with odds of {} down and {} up a round", self.policy, self.down, self.up);
        let series = |figure: fn(&Round) -> f64| rounds.iter().map(figure);
        let mean = |figure| series(figure).sum::<f64>() / rounds.len() as f64;
        self.common.plot(
            &Chart::new(&heading, "rounds", (1..=self.rounds).map(|round| round as f64))
                .with("live fragments", series(|round| round.live))
                .with("fragments rebuilt", series(|round| round.repairs))
                .with("probes", series(|round| round.probes)),
        )?;
        Ok(Report::new(heading)
            .with("repairs_per_round", "fragments rebuilt a round", mean(|round| round.repairs))
            .with("mean_live", "live fragments", mean(|round| round.live))
            .with("probes_per_round", "probes a round", mean(|round| round.probes)))
    }

    fn round(&self, code: Code, objects: &mut Vec<Vec<Holder>>, rng: &mut impl Rng) -> Round {
        let share = 1.0 / self.objects as f64;
        let mut round = Round::default();
        objects.retain_mut(|holders| {
            for holder in holders.iter_mut() {
                holder.online ^= rng.random_bool(if holder.online { self.down } else { self.up });
            }
            let before = live(holders);
            let readable = before >= code.data;
            let repairs = if readable { self.policy.judge(code, holders, true, rng).replace } else { 0 };
            // In this model a new fragment takes the place of the one that it replaces.
            for holder in holders.iter_mut().filter(|holder| !holder.online).take(repairs) {
                holder.online = true;
            }
            let probes = match self.policy {
                RepairPolicy::Sampled(answers) if before >= answers => answers + repairs,
                _ => code.fragments,
            };
            round.live += share * before as f64 / 2.0;
            round.repairs += share * repairs as f64;
            round.probes += share * probes as f64;
            readable
        });
        // As in the Markov chain, only readable objects go on. Copies of them make up the numbers.
        let survivors = objects.len();
        while survivors > 0 && objects.len() < self.objects {
            objects.push(objects[rng.random_range(0..survivors)].clone());
        }
        round.live += share * objects.iter().map(|holders| live(holders)).sum::<usize>() as f64 / 2.0;
        round
    }
}

fn live(holders: &[Holder]) -> usize {
    holders.iter().filter(|holder| holder.online).count()
}
