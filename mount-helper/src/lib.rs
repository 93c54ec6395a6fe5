//! The mechanics of `mount.p2pfs`: reading its arguments, calling mount(2) or fusermount3, and the mount table.
//!
//! The `p2pfs` executable joins these to the node's control socket.

mod descriptor;
mod mount;
mod options;
mod table;

pub use descriptor::{
    clone_device, is_connected, receive_with_descriptor, receive_with_descriptors, send_with_descriptor,
    send_with_descriptors,
};
pub use mount::{absolute, bind, detach, is_dead, mount, remount, widen_read_ahead, write_back};
pub use options::{AccessTimes, Invocation, Options};
pub use table::{Device, Mounted, is_automounted, is_inside_a_volume, mounted_at, mounts_of, volume_mounts};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}; usage: mount -t p2pfs VOLUME DIR [-o state=DIR,OPTIONS]")]
    Usage(String),
    #[error("unknown mount option {0:?}; remove it, or pass -s to ignore unknown options")]
    UnknownOption(String),
    #[error("cannot open /dev/fuse: {0}; load the fuse module, or give this container the device")]
    NoDevice(std::io::Error),
    #[error("cannot run fusermount3: {0}; install the fuse3 package")]
    NoFusermount(std::io::Error),
    #[error("{0}")]
    Fusermount(String),
    #[error("cannot {action} {path:?}: {cause}")]
    System { action: &'static str, path: std::path::PathBuf, cause: std::io::Error },
}

impl Error {
    /// Whether the caller lacks the right, which mount(8) tells apart from a mount that failed.
    pub fn is_denial(&self) -> bool {
        match self {
            Self::NoDevice(cause) | Self::System { cause, .. } => cause.kind() == std::io::ErrorKind::PermissionDenied,
            _ => false,
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;
