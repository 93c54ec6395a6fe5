//! What can go wrong in a volume. The FUSE adapter turns these into errno values.

use std::io;
use std::path::Path;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("it already exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("invalid argument")]
    Invalid,
    #[error("not permitted")]
    NotPermitted,
    #[error("not supported")]
    Unsupported,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the attribute's name is too long")]
    AttributeNameTooLong,
    #[error("the attribute's value is too large")]
    AttributeTooLarge,
    #[error("nothing lies beyond that offset")]
    PastEnd,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("there is no room; free some disk space, raise cache.size or bring peers back")]
    NoSpace,
    /// The peers that hold the data cannot be reached now.
    #[error("{0}")]
    Unreachable(String),
    #[error("{0} is damaged")]
    Damaged(String),
    #[error("{what} has format version {found}, and this p2pfs reads up to {known}; upgrade p2pfs")]
    Newer { what: String, found: u8, known: u8 },
    #[error("{0}")]
    Disk(String),
}

impl Error {
    pub(crate) fn damaged(what: impl Into<String>) -> Self {
        Self::Damaged(what.into())
    }

    pub(crate) fn unreadable(path: &Path, error: io::Error) -> Self {
        Self::Disk(format!("cannot read {}: {error}", path.display()))
    }

    pub(crate) fn stopping() -> Self {
        Self::Unreachable("the node is stopping".into())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Disk(error.to_string()),
        }
    }
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        // The C interface passes on no subcode, only the text.
        let text = error.to_string();
        if text.contains("No space left") || text.contains("quota exceeded") {
            Self::NoSpace
        } else if error.kind() == rocksdb::ErrorKind::Corruption {
            Self::Damaged(format!("the local database ({text})"))
        } else {
            Self::Disk(format!("the local database failed: {text}"))
        }
    }
}

impl From<p2pfs_merge::Invalid> for Error {
    fn from(cause: p2pfs_merge::Invalid) -> Self {
        Self::damaged(format!("one of the two trees ({cause})"))
    }
}
