//! One observer's history of its peers.
//!
//! Evidence comes only while this node is *watching*: running, and hearing from at least one peer. But machines die
//! by the calendar, and a group may be on only in office hours. So a peer that was silent before a night or a weekend,
//! and is still silent after it, has that time added to its silence over the next hours of watching. Outages are both
//! learned and judged on that clock, so the model stays true to what the observer sees.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::churn::{Churn, Turnover};
use crate::model::{Curve, GONE_AFTER, Outages, Priors};
use crate::repair::{BELIEVED, SUSPECT_IN_DANGER};

/// A reprieve ends early once the peer's silence alone makes it this likely to be gone.
const BEYOND_REPRIEVE: f64 = 0.95;
/// A month's average rises and falls with the days of the week by less than this factor.
const WAVERING: f64 = 1.15;
/// The most unwatched time that counts against a silent peer at once: a long weekend. The rest of a longer absence
/// is no evidence, and neither is a jump of the clock.
const LONGEST_CREDITED_GAP: f64 = 3.0 * 86_400.0;
/// Each second of watching adds at most this many unwatched ones, so a weekend is made up for in a morning.
const CATCH_UP: f64 = 16.0;
/// Caps the times passed in, so that sums of them stay finite.
const LONGEST_TIME: f64 = 1e12;

/// What an observer believes about one peer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Standing {
    /// Whether it answers now.
    pub online: bool,
    /// Seconds since it was last seen, the observer's own absences included.
    pub downtime: f64,
    /// The odds that it never returns: Protector's F.
    pub gone: f64,
    /// The share of the last month or so that it was on.
    pub availability: f64,
    /// The same without its wavering. Load is shared by this, or fragments would be moved to and fro for ever.
    pub steady_availability: f64,
}

/// Turns heartbeats into each peer's [`Standing`], and learns the group's failure model as it goes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Watch<P: Ord> {
    priors: Priors,
    peers: BTreeMap<P, History>,
    outages: Outages,
    /// The watched clock.
    watched: f64,
    /// How long the watched clock has stood still, if it does now.
    blind: f64,
    /// It is saved apart from the rest, whose stored form has no place for it.
    #[serde(skip)]
    turnover: Turnover,
    #[serde(skip)]
    fitted: OnceLock<Fitted>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct History {
    online: bool,
    /// The wait for a peer's first answer is no outage, and teaches nothing.
    ever_seen: bool,
    downtime: f64,
    /// The part of `downtime` that counts as evidence.
    silence: f64,
    /// Unwatched time that is yet to be added to `silence`. A restart forgives it.
    #[serde(skip)]
    arrears: f64,
    reprieve: Option<Reprieve>,
    /// Watched time, and the part of it that the peer was on. Both fade.
    time: f64,
    time_on: f64,
    /// Their ratio, followed only as far as it gets more than [`WAVERING`] away.
    steady: f64,
}

/// After the observer's absence the whole group may be starting up, so suspicion stays where it was for a while.
/// Both times are lengths of silence. `until` counts from the outage's start, so frequent absences cannot renew it
/// for ever.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Reprieve {
    judged_at: f64,
    until: f64,
}

/// What follows from the whole history. It is worked out on demand, once for any number of questions.
#[derive(Clone, Debug)]
struct Fitted {
    curve: Curve,
    availability: f64,
}

impl<P: Copy + Ord> Watch<P> {
    /// A watch with no peers and no history. Priors that are not positive times take their defaults.
    pub fn new(priors: Priors) -> Self {
        Self {
            priors: priors.sanitized(),
            peers: BTreeMap::new(),
            outages: Outages::new(),
            watched: 0.0,
            blind: 0.0,
            turnover: Turnover::default(),
            fitted: OnceLock::new(),
        }
    }

    /// Changes the priors and keeps the history.
    pub fn set_priors(&mut self, priors: Priors) {
        self.priors = priors.sanitized();
        self.fitted.take();
    }

    /// The count of deaths so far. It is not serialized with the watch: save it too, and give it to [`Self::set_turnover`].
    pub fn turnover(&self) -> Turnover {
        self.turnover
    }

    /// Takes up a saved count of deaths, unless it makes no sense.
    pub fn set_turnover(&mut self, turnover: Turnover) {
        if turnover.is_sound() {
            self.turnover = turnover;
        }
    }

    /// Starts watching a peer, as off with no downtime. Does nothing if it is watched already.
    pub fn add(&mut self, peer: P) {
        self.peers.entry(peer).or_insert_with(|| {
            self.fitted.take();
            History::default()
        });
    }

    /// Stops watching a peer. What its outages taught is kept.
    pub fn forget(&mut self, peer: P) {
        if let Some(history) = self.peers.remove(&peer).filter(History::is_in_doubt) {
            self.turnover.deaths += history.gone(&self.fitted().curve);
        }
        self.fitted.take();
    }

    /// The peers being watched, in order.
    pub fn peers(&self) -> impl Iterator<Item = P> {
        self.peers.keys().copied()
    }

    /// Records whether a peer answers, and adds it if it is new.
    pub fn saw(&mut self, peer: P, online: bool) {
        self.add(peer);
        let Some(history) = self.peers.get_mut(&peer).filter(|known| known.online != online) else {
            return;
        };
        if online {
            if history.ever_seen {
                self.outages.ended(history.silence);
            }
            history.ever_seen = true;
            history.downtime = 0.0;
            history.silence = 0.0;
            history.arrears = 0.0;
            history.reprieve = None;
        } else {
            self.turnover.departures += 1.0;
        }
        history.online = online;
        self.fitted.take();
    }

    /// Records that a peer which does not answer here was on `age` seconds ago. Its silence counts from then.
    pub fn heard_of(&mut self, peer: P, age: f64) {
        let age = seconds(age);
        let Some(history) = self.peers.get_mut(&peer).filter(|known| known.silence > age) else {
            return;
        };
        if history.ever_seen {
            self.outages.ended(history.silence);
        }
        (history.silence, history.arrears) = (age, 0.0);
        if let Some(reprieve) = &mut history.reprieve {
            reprieve.judged_at = reprieve.judged_at.min(age);
        }
        self.fitted.take();
    }

    /// Lets seconds pass for which this node was running. They are no evidence if no peer is online.
    pub fn advance(&mut self, elapsed: f64) {
        let elapsed = seconds(elapsed);
        if !self.peers.values().any(|history| history.online) {
            return self.pass_unwatched(elapsed);
        }
        self.blind = 0.0;
        self.watched += elapsed;
        self.outages.fade(elapsed);
        self.count_lives(elapsed);
        let kept = (-elapsed / GONE_AFTER).exp();
        for history in self.peers.values_mut() {
            history.time = history.time * kept + elapsed;
            history.time_on *= kept;
            if history.online {
                history.time_on += elapsed;
            }
            let share = history.time_on / history.time.max(f64::MIN_POSITIVE);
            history.steady = history.steady.max(share / WAVERING).min(share * WAVERING);
            if history.online {
                continue;
            }
            let caught_up = history.arrears.min(CATCH_UP * elapsed);
            let silence = history.silence + elapsed + caught_up;
            if history.ever_seen {
                self.outages.lasted(history.silence, silence);
            }
            if history.is_in_doubt() && silence >= GONE_AFTER {
                self.turnover.deaths += 1.0;
            }
            history.downtime += elapsed;
            (history.silence, history.arrears) = (silence, history.arrears - caught_up);
        }
        self.fitted.take();
    }

    /// Notes that this node was stopped, suspended or stalled. Every peer is off until it is seen again.
    pub fn resume(&mut self, absent_seconds: f64) {
        for history in self.peers.values_mut() {
            history.online = false;
        }
        self.pass_unwatched(seconds(absent_seconds));
    }

    /// What is believed about a peer. One that is not watched is like one just added.
    pub fn standing(&self, peer: P) -> Standing {
        let unknown = History::default();
        let history = self.peers.get(&peer).unwrap_or(&unknown);
        let fitted = self.fitted();
        // A newcomer is taken to be like the rest until it has been watched for about one outage's length.
        let weight = self.priors.mttr;
        let availability = |time_on: f64| (time_on + weight * fitted.availability) / (history.time + weight);
        Standing {
            online: history.online,
            downtime: history.downtime,
            gone: history.gone(&fitted.curve),
            availability: availability(history.time_on),
            steady_availability: availability(history.steady * history.time),
        }
    }

    /// The share of the time that a living peer is on. With learning off, that of the priors.
    pub fn group_availability(&self) -> f64 {
        self.fitted().availability
    }

    /// What to expect of the group's machines. With learning off, what the priors say.
    pub fn churn(&self) -> Churn {
        let (Fitted { curve, availability }, priors) = (self.fitted(), &self.priors);
        let suspected = self.peers.values().filter(|history| history.is_in_doubt()).map(|history| history.gone(curve));
        Churn {
            lifetime: if priors.learn { self.turnover.lifetime(priors, suspected.sum()) } else { priors.lifetime },
            availability: *availability,
            uptime: if priors.learn { self.turnover.uptime(priors) } else { priors.mttf },
            detection: curve.downtime_at(BELIEVED),
            hurried_detection: curve.downtime_at(SUSPECT_IN_DANGER),
        }
    }

    fn count_lives(&mut self, elapsed: f64) {
        let online = self.peers.values().filter(|history| history.online).count();
        let silent = self.peers.values().filter(|history| history.is_in_doubt());
        // Time spent dead is no life, and a silence that goes on is ever more likely to be that.
        let recent = silent.filter(|history| history.silence < GONE_AFTER / 2.0).count();
        self.turnover.pass(elapsed, online + recent, online);
    }

    fn pass_unwatched(&mut self, elapsed: f64) {
        self.count_lives(elapsed.min(GONE_AFTER - self.blind).max(0.0));
        self.blind += elapsed;
        for history in self.peers.values_mut() {
            history.downtime += elapsed;
            if history.silence > 0.0 {
                history.arrears = (history.arrears + elapsed).min(LONGEST_CREDITED_GAP);
            }
            let earlier = history.running_reprieve();
            history.reprieve = Some(Reprieve {
                judged_at: earlier.map_or(history.silence, |earlier| earlier.judged_at),
                until: earlier.map_or(self.blind, |earlier| earlier.until.max(self.blind)),
            });
        }
        self.fitted.take();
    }

    fn fitted(&self) -> &Fitted {
        self.fitted.get_or_init(|| {
            let curve = Curve::fit(self.priors, &self.outages);
            let availability = self.fit_availability(&curve);
            Fitted { curve, availability }
        })
    }

    fn fit_availability(&self, curve: &Curve) -> f64 {
        let assumed = self.priors.availability();
        // Peers keep similar hours, so a first afternoon says little however many were seen in it. The priors
        // therefore weigh on each peer, and give way with time rather than with numbers.
        let weight = self.priors.mttr * self.priors.mttr / (self.priors.mttr + self.watched);
        let (mut time, mut time_on) = (0.0, 0.0);
        for history in self.peers.values() {
            let alive = 1.0 - history.gone(curve);
            time += alive * (history.time + weight);
            time_on += alive * (history.time_on + weight * assumed);
        }
        if self.priors.learn && time > 0.0 { time_on / time } else { assumed }
    }
}

impl History {
    /// Whether it is silent, and not yet counted as a death.
    fn is_in_doubt(&self) -> bool {
        self.ever_seen && !self.online && self.silence < GONE_AFTER
    }

    fn running_reprieve(&self) -> Option<Reprieve> {
        self.reprieve.filter(|reprieve| self.silence < reprieve.until)
    }

    fn gone(&self, curve: &Curve) -> f64 {
        let gone = curve.gone(self.silence);
        match self.running_reprieve() {
            Some(reprieve) if gone < BEYOND_REPRIEVE => curve.gone(reprieve.judged_at),
            _ => gone,
        }
    }
}

/// A clock that ran backwards, or gave nonsense, measured no time.
fn seconds(time: f64) -> f64 {
    if time > 0.0 { time.min(LONGEST_TIME) } else { 0.0 }
}
