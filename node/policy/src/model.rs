//! The failure model: how likely a peer is to be gone for good, given how long it has been away.
//!
//! Protector writes this as F(d) = p / (p + (1 − p)·P(TTR > d)). The denominator is the share of outages that last
//! longer than d, and p is the share that last past 30 days. So F(d) is also exp(−H), where H is the rate of return
//! summed from d to 30 days, and that is the form learned here. It has two merits. An outage that is still going on
//! teaches as much as it has lasted, with no wait for its end. And outages shorter than d have no say in F(d), so
//! a flapping link or a nightly shutdown does not make a holiday look like a death.

use serde::{Deserialize, Serialize};

/// A peer that has been watched for this many seconds without an answer is gone: 30 days.
pub const GONE_AFTER: f64 = 30.0 * DAY;

const DAY: f64 = 86_400.0;
/// Downtimes are sorted into spans that grow geometrically, so any time scale gets the same resolution.
const SPANS_PER_DOUBLING: f64 = 4.0;
/// Enough spans to reach from a few milliseconds to [`GONE_AFTER`].
const SPANS: usize = 120;
/// The priors weigh as much as a history that holds this many deaths...
const PRIOR_DEATHS: f64 = 3.0;
/// ...but in no span more than this many outages, or long-lived priors could never be overruled.
const PRIOR_OUTAGES: f64 = 30.0;
/// History fades over about a year, as the group's machines and habits change.
const MEMORY: f64 = 12.0 * GONE_AFTER;

/// What is assumed of peers until the group has a history of its own. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Priors {
    /// Mean time on.
    pub mttf: f64,
    /// Mean time off.
    pub mttr: f64,
    /// Mean life of a machine.
    pub lifetime: f64,
    /// Whether history may overrule these.
    pub learn: bool,
}

impl Default for Priors {
    /// Offices and homelabs: on nine tenths of the time, and off for as long as a holiday now and then.
    fn default() -> Self {
        Self { mttf: 27.0 * DAY, mttr: 3.0 * DAY, lifetime: 5.0 * 365.0 * DAY, learn: true }
    }
}

impl Priors {
    /// The share of its life that a peer is on.
    pub fn availability(&self) -> f64 {
        self.mttf / (self.mttf + self.mttr)
    }

    /// Protector's p: the odds that a peer which goes off never returns.
    pub fn permanent_share(&self) -> f64 {
        ((self.mttf + self.mttr) / self.lifetime).min(1.0)
    }

    /// Makes every time positive and finite, so that no formula needs a guard of its own.
    pub(crate) fn sanitized(self) -> Self {
        let time = |seconds: f64, default| {
            if seconds > 0.0 { seconds.clamp(1e-6, 1e15) } else { default }
        };
        let default = Self::default();
        Self {
            mttf: time(self.mttf, default.mttf),
            mttr: time(self.mttr, default.mttr),
            lifetime: time(self.lifetime, default.lifetime),
            learn: self.learn,
        }
    }

    /// F(d) for exponential times off.
    fn gone(&self, downtime: f64) -> f64 {
        let p = self.permanent_share();
        let lasts = |time: f64| p + (1.0 - p) * (-time / self.mttr).exp();
        lasts(GONE_AFTER) / lasts(downtime)
    }
}

/// What was seen of outages while their length was within one span.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Span {
    /// Outages that passed through, with a part of the span counting as a part of an outage.
    exposure: f64,
    /// Outages that ended here.
    returns: f64,
}

/// The group's outages, by length.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outages {
    spans: Vec<Span>,
}

impl Outages {
    pub fn new() -> Self {
        Self { spans: vec![Span::default(); SPANS] }
    }

    /// Notes that an outage went on from one length to another.
    pub fn lasted(&mut self, from: f64, to: f64) {
        let (from, to) = (position(from), position(to));
        let spans = self.spans.iter_mut().enumerate();
        for (index, span) in spans.take(to.ceil() as usize).skip(from as usize) {
            span.exposure += to.min(index as f64 + 1.0) - from.max(index as f64);
        }
    }

    /// Notes that an outage ended at this length.
    pub fn ended(&mut self, length: f64) {
        let position = position(length);
        if position > 0.0
            && let Some(span) = self.spans.get_mut(position as usize)
        {
            span.returns += 1.0;
        }
    }

    pub fn fade(&mut self, elapsed: f64) {
        let kept = (-elapsed / MEMORY).exp();
        for span in &mut self.spans {
            span.exposure *= kept;
            span.returns *= kept;
        }
    }
}

/// F(d), worked out from the priors and the outages so far.
#[derive(Clone, Debug)]
pub(crate) struct Curve {
    priors: Priors,
    /// At the start of each span, how far history raises the sum of return rates above that of the priors.
    corrections: Vec<f64>,
}

impl Curve {
    pub fn fit(priors: Priors, outages: &Outages) -> Self {
        let mut corrections = vec![0.0; SPANS + 1];
        if priors.learn {
            for (index, span) in outages.spans.iter().enumerate().take(SPANS).rev() {
                let before = priors.gone(span_start(index));
                let assumed = (priors.gone(span_start(index + 1)) / before).ln();
                let weight = (PRIOR_DEATHS / before).min(PRIOR_OUTAGES);
                let learned = (span.returns + weight * assumed) / (span.exposure + weight);
                corrections[index] = corrections[index + 1] + learned - assumed;
            }
        }
        Self { priors, corrections }
    }

    pub fn gone(&self, downtime: f64) -> f64 {
        if downtime <= 0.0 {
            return 0.0;
        }
        let position = position(downtime);
        let index = position as usize;
        let Some(&[start, end]) = self.corrections.get(index..index + 2) else {
            return 1.0;
        };
        let correction = start + (end - start) * position.fract();
        (self.priors.gone(downtime) * (-correction).exp()).min(1.0)
    }

    /// The downtime at which F reaches these odds, to within a tenth of a percent.
    pub fn downtime_at(&self, gone: f64) -> f64 {
        let (mut short, mut long) = (span_start(0), GONE_AFTER);
        while long > short * 1.001 {
            let middle = (short * long).sqrt();
            *if self.gone(middle) < gone { &mut short } else { &mut long } = middle;
        }
        long
    }
}

/// Where a downtime lies among the spans: the whole part is the span, and the fraction is the way through it.
fn position(downtime: f64) -> f64 {
    (SPANS as f64 + SPANS_PER_DOUBLING * (downtime / GONE_AFTER).log2()).clamp(0.0, SPANS as f64)
}

fn span_start(index: usize) -> f64 {
    GONE_AFTER * ((index as f64 - SPANS as f64) / SPANS_PER_DOUBLING).exp2()
}
