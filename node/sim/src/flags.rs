//! Flags that several commands share, and their checks.

use std::path::PathBuf;

use p2pfs_policy::{Code, MAX_FRAGMENTS, RepairPolicy};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::chart::Chart;
use crate::duration::{DAY, parse_duration};
use crate::error::{Error, require};

/// The flags of every simulation.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Common {
    /// The same seed gives the same output
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Plot the run to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Common {
    /// Churn has a stream of its own, so that every policy meets the same failures under one seed.
    pub fn churn_rng(&self) -> ChaCha8Rng {
        ChaCha8Rng::seed_from_u64(self.seed)
    }

    pub fn policy_rng(&self) -> ChaCha8Rng {
        let mut rng = self.churn_rng();
        rng.set_stream(1);
        rng
    }

    pub fn plot(&self, chart: &Chart) -> Result<(), Error> {
        let Some(path) = &self.svg else {
            return Ok(());
        };
        std::fs::write(path, chart.to_string()).map_err(|cause| Error::File {
            action: "write",
            path: path.clone(),
            cause,
        })
    }
}

pub(crate) fn code(data: usize, fragments: usize) -> Result<Code, Error> {
    require(data <= fragments, "--data cannot be more than --fragments")?;
    Ok(Code { data, fragments })
}

/// Rounds have no downtimes, so only the policies that count live fragments can run in them.
pub(crate) fn require_round_policy(policy: RepairPolicy, code: Code) -> Result<(), Error> {
    match policy {
        RepairPolicy::Eager => Ok(()),
        RepairPolicy::Threshold(count) | RepairPolicy::Sampled(count) => {
            require((code.data..=code.fragments).contains(&count), "the policy's T must be from --data to --fragments")
        }
        RepairPolicy::Default | RepairPolicy::Protector => Err(Error::Usage(format!(
            "the {policy} policy judges by downtime, which rounds do not have: \
             use eager, threshold:T or sampled:T here, or run `p2pfs simulate group`"
        ))),
    }
}

pub(crate) fn count<const MOST: usize>(text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (1..=MOST).contains(count));
    count.ok_or_else(|| format!("expected a whole number from 1 to {MOST}"))
}

pub(crate) fn fragment_count(text: &str) -> Result<usize, String> {
    count::<MAX_FRAGMENTS>(text)
}

pub(crate) fn probability(text: &str) -> Result<f64, String> {
    let odds = text.parse().ok().filter(|odds| (0.0..=1.0).contains(odds));
    odds.ok_or_else(|| "expected a number from 0 to 1".to_owned())
}

pub(crate) fn seconds(text: &str) -> Result<f64, String> {
    parse_duration(text).map(|time| time.as_secs_f64())
}

pub(crate) fn positive_seconds(text: &str) -> Result<f64, String> {
    Some(seconds(text)?).filter(|&time| time > 0.0).ok_or_else(|| "expected a time above zero".to_owned())
}

/// Reads a number of days, or any other time, as seconds.
pub(crate) fn days(text: &str) -> Result<f64, String> {
    positive_seconds(text).or_else(|_| match text.parse::<f64>() {
        Ok(days) if days > 0.0 && days.is_finite() => Ok(days * DAY),
        _ => Err("expected a number of days above zero".to_owned()),
    })
}
