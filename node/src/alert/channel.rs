//! When an alert is due: once the news has lasted, and after a failure at growing intervals.

use std::time::{Duration, Instant};

use super::concerns::Concerns;

/// News must last for this many heartbeats, which is five minutes by default.
const HOLD: u32 = 10;
/// The pauses double from one heartbeat, so by default the last attempt comes about four hours after the first.
pub const MAX_ATTEMPTS: u32 = 10;

#[derive(Default)]
pub struct Channel {
    target: Option<String>,
    /// Since when there has been news without a break, even if it has changed meanwhile.
    news_since: Option<Instant>,
    failed: Option<Failed>,
}

struct Failed {
    concerns: Concerns,
    attempts: u32,
    not_before: Instant,
}

impl Channel {
    /// Starts afresh if the setting has changed, and says whether it has.
    pub fn retarget(&mut self, target: Option<&str>) -> bool {
        let changed = self.target.as_deref() != target;
        if changed {
            *self = Self { target: target.map(String::from), ..Self::default() };
        }
        changed
    }

    /// There is nothing left to tell.
    pub fn settle(&mut self) {
        (self.news_since, self.failed) = (None, None);
    }

    pub fn is_due(&mut self, news: &Concerns, now: Instant, heartbeat: Duration) -> bool {
        let lasted = now.duration_since(*self.news_since.get_or_insert(now)) >= heartbeat * HOLD;
        self.failed.take_if(|failed| failed.concerns != *news);
        lasted && self.failed.as_ref().is_none_or(|failed| failed.attempts < MAX_ATTEMPTS && now >= failed.not_before)
    }

    /// Returns the pause before the next attempt, if there is to be one.
    pub fn fail(&mut self, concerns: Concerns, now: Instant, heartbeat: Duration) -> Option<Duration> {
        let before = self.failed.as_ref().map_or(0, |failed| failed.attempts);
        let (attempts, pause) = (before + 1, heartbeat * (1 << before));
        self.failed = Some(Failed { concerns, attempts, not_before: now + pause });
        (attempts < MAX_ATTEMPTS).then_some(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEAT: Duration = Duration::from_secs(30);

    #[test]
    fn news_that_does_not_last_is_never_due() {
        let (mut channel, start) = (Channel::default(), Instant::now());
        for beat in 0..100 {
            assert!(!channel.is_due(&Concerns::default(), start + BEAT * beat, BEAT));
            if beat % HOLD == HOLD - 1 {
                channel.settle();
            }
        }
    }

    #[test]
    fn attempts_come_at_doubling_intervals_and_end_until_the_setting_changes() {
        let (mut channel, start, news) = (Channel::default(), Instant::now(), Concerns::default());
        let mut attempts = Vec::new();
        for beat in 0..5000 {
            if channel.is_due(&news, start + BEAT * beat, BEAT) {
                attempts.push(beat);
                channel.fail(news.clone(), start + BEAT * beat, BEAT);
            }
        }
        assert_eq!(attempts, [10, 11, 13, 17, 25, 41, 73, 137, 265, 521]);
        assert!(channel.retarget(Some("other")) && !channel.is_due(&news, start, BEAT));
        assert!(channel.is_due(&news, start + BEAT * HOLD, BEAT));
    }
}
