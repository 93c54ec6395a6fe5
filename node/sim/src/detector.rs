//! The rival ways of saying that a silent peer is gone.

use std::fmt;
use std::str::FromStr;

use p2pfs_policy::Standing;

use crate::duration::HOUR;
use crate::flags;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Detector {
    /// Knows the truth at once.
    Oracle,
    /// The node's own.
    Protector,
    /// Gives up on a peer after this many seconds.
    Timeout(f64),
}

impl Detector {
    /// The odds that the peer is gone, as this detector has them.
    pub fn gone(self, standing: Standing, dead: bool) -> f64 {
        match self {
            Self::Oracle => f64::from(dead),
            Self::Protector => standing.gone,
            Self::Timeout(limit) => f64::from(standing.downtime > limit),
        }
    }
}

impl FromStr for Detector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':') {
            None if text == "oracle" => Ok(Self::Oracle),
            None if text == "protector" => Ok(Self::Protector),
            Some(("timeout", limit)) => flags::seconds(limit).map(Self::Timeout),
            _ => Err("expected oracle, protector or timeout:T, such as timeout:60h".to_owned()),
        }
    }
}

impl fmt::Display for Detector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Oracle => f.write_str("an oracle"),
            Self::Protector => f.write_str("Protector"),
            Self::Timeout(limit) => write!(f, "a time-out of {:.1} hours", limit / HOUR),
        }
    }
}
