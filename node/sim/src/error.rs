//! Why a simulation or a plan gave no report.

use std::io;
use std::path::PathBuf;

/// A failure, worded for the command line.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The flags make no sense together.
    #[error("{0}")]
    Usage(String),
    /// No number of fragments reaches the target.
    #[error(
        "even {data}-of-256 does not reach {target} with peers that are on {availability} of the time: \
         lower --data or --target"
    )]
    OutOfReach {
        /// The k asked for.
        data: usize,
        /// The peers' availability.
        availability: f64,
        /// The availability asked for.
        target: f64,
    },
    /// A trace could not be read, or a plot written.
    #[error("cannot {action} {}: {cause}", path.display())]
    File {
        /// `read` or `write`.
        action: &'static str,
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A file is not in the AVT format.
    #[error("{} is not an AVT trace: {problem}", path.display())]
    Trace {
        /// The file.
        path: PathBuf,
        /// What is wrong, and on which line.
        problem: String,
    },
    /// There was nowhere to put the data.
    #[error("too few peers are on when the data is written: add peers, or change --warm-up")]
    NoPeers,
}

impl Error {
    /// Whether the flags were at fault, which is exit status 2.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_))
    }
}

/// Fails with a usage error unless `condition` holds.
pub(crate) fn require(condition: bool, complaint: &str) -> Result<(), Error> {
    condition.then_some(()).ok_or_else(|| Error::Usage(complaint.to_owned()))
}
