//! When each host of a group is on, and the AVT files that record it.

use std::ops::Range;
use std::path::Path;

use p2pfs_policy::{Attendance, SLOT_SECONDS};

use crate::error::Error;

/// A recording cannot show that a host never returns. One that misses this last share of it is taken for dead.
const DEAD_IF_ABSENT_FOR: f64 = 0.25;
/// More than a table remembers.
const LONGEST_ATTENDED: f64 = 100.0 * 86_400.0;

pub(crate) struct Trace {
    pub hosts: Vec<Host>,
    /// In seconds.
    pub length: f64,
}

#[derive(Default)]
pub(crate) struct Host {
    /// Start and end times, in order and without overlap.
    pub sessions: Vec<(f64, f64)>,
    /// Whether it is gone for good after its last session.
    pub dies: bool,
}

impl Host {
    pub fn is_on(&self, time: f64) -> bool {
        self.sessions.get(self.sessions.partition_point(|session| session.1 <= time)).is_some_and(|next| next.0 <= time)
    }

    /// The share of a span of time that it is on.
    pub fn share_on(&self, span: Range<f64>) -> f64 {
        let overlap = |&(start, end): &(f64, f64)| (end.min(span.end) - start.max(span.start)).max(0.0);
        self.sessions.iter().map(overlap).sum::<f64>() / (span.end - span.start).max(1.0)
    }

    /// Notes whether it is on at the start of each slot of a span, at the times when it is `watched`.
    pub fn attend(&self, attendance: &mut Attendance, span: Range<f64>, watched: impl Fn(f64) -> bool) {
        let first = (span.start.max(span.end - LONGEST_ATTENDED) as u64).next_multiple_of(SLOT_SECONDS);
        for time in (first..span.end as u64).step_by(SLOT_SECONDS as usize).filter(|&time| watched(time as f64)) {
            attendance.note(time, self.is_on(time as f64));
        }
    }
}

impl Trace {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let bytes =
            std::fs::read(path).map_err(|cause| Error::File { action: "read", path: path.to_owned(), cause })?;
        Self::parse(&String::from_utf8_lossy(&bytes)).map_err(|problem| Error::Trace { path: path.to_owned(), problem })
    }

    /// Each line is a host: its id, a count, and that many pairs of start and end seconds.
    fn parse(text: &str) -> Result<Self, String> {
        let mut hosts = Vec::new();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if !line.is_empty() && !line.starts_with('#') {
                hosts.push(sessions(line).map_err(|problem| format!("line {number} {problem}"))?);
            }
        }
        let all = || hosts.iter().flatten();
        // Times may count from any origin, such as 1970.
        let origin = all().map(|session| session.0).reduce(f64::min).ok_or("it has no sessions")?;
        let length = all().map(|session| session.1).fold(origin, f64::max) - origin;
        let host = |sessions: &Vec<(f64, f64)>| {
            let sessions: Vec<_> = sessions.iter().map(|(start, end)| (start - origin, end - origin)).collect();
            let dies = sessions.last().is_some_and(|last| last.1 < length * (1.0 - DEAD_IF_ABSENT_FOR));
            Host { sessions, dies }
        };
        Ok(Self { hosts: hosts.iter().map(host).collect(), length })
    }
}

fn sessions(line: &str) -> Result<Vec<(f64, f64)>, &'static str> {
    let mut fields = line.split_whitespace().skip(1);
    let count: usize = fields.next().and_then(|count| count.parse().ok()).ok_or("has no count after the id")?;
    let times: Vec<f64> = fields
        .map(|time| time.parse().ok().filter(|time: &f64| time.is_finite()))
        .collect::<Option<_>>()
        .ok_or("has a time that is not a number")?;
    if Some(times.len()) != count.checked_mul(2) {
        return Err("does not have as many sessions as its count says");
    }
    if !times.is_sorted() {
        return Err("has times that run backwards");
    }
    Ok(times.chunks(2).map(|pair| (pair[0], pair[1])).collect())
}
