//! The record and the descriptors that a node leaves to the executable that replaces it.
#![expect(unsafe_code, reason = "inherited descriptors are known only by their numbers")]

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{SigSet, Signal};
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::volumes::handover::HandedVolumes;
use p2pfs_fs::record::Record;
use p2pfs_fs::records;
use serde::{Deserialize, Serialize};

use crate::daemon::Inheritance;

#[derive(Clone, Serialize, Deserialize)]
pub struct Handover {
    /// The path at which the next restart finds the executable.
    pub program: OsString,
    pub locks: Vec<RawFd>,
    pub listener: RawFd,
    /// The connection of the `restart` command, which waits for the outcome.
    pub caller: RawFd,
    /// The executable that ran before, to go back to. There is none once the node has gone back.
    pub previous: Option<RawFd>,
    /// Why the new executable could not take over.
    pub failure: Option<String>,
    /// The address that the node listened on before.
    pub listen: String,
    pub volumes: HandedVolumes,
}

records!(Handover => "the record of a restart");

/// The signals that stop a node. They are blocked from the end of one executable until the next can handle them.
pub fn stop_signals() -> SigSet {
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT])
}

impl Handover {
    /// Reads the record that this process was started with.
    pub fn receive(record: RawFd) -> Result<Self> {
        let (mut file, mut bytes) = (File::from(adopt(record)?), Vec::new());
        file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;
        let handover = Self::decode(&bytes)?;
        handover.descriptors().try_for_each(|fd| set_inherited(fd, false))?;
        Ok(handover)
    }

    pub fn inheritance(&self) -> Inheritance<'_> {
        // A new address may be the very cause of the failure.
        Inheritance { volumes: &self.volumes, listen: self.failure.as_ref().map(|_| self.listen.as_str()) }
    }

    fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let mounts = self.volumes.mounts.iter().flat_map(|mount| mount.cloned_fuse.into_iter().chain([mount.fuse]));
        mounts.chain(self.locks.iter().copied()).chain([self.listener, self.caller]).chain(self.previous)
    }

    /// Replaces this process, which so keeps its id for systemd. It returns only if that fails.
    pub fn execute(&self, executable: BorrowedFd<'_>, dir: &StateDir) -> anyhow::Error {
        let execute = || {
            let mut record = File::from(memfd_create("handover", MFdFlags::empty())?);
            record.write_all(&self.encode())?;
            let number = record.as_raw_fd().to_string();
            let arguments = ["p2pfs", "node", "--handover", &number, "--state"].map(OsString::from);
            let arguments = c_strings(arguments.into_iter().chain([dir.path().into()]))?;
            let environment = c_strings(std::env::vars_os().map(|(name, value)| [name, value].join("=".as_ref())))?;
            stop_signals().thread_block()?;
            self.descriptors().try_for_each(|fd| set_inherited(fd, true))?;
            Ok(nix::unistd::fexecve(executable, &arguments, &environment)?)
        };
        let Err(error): Result<std::convert::Infallible> = execute();
        error
    }

    /// Goes back to the executable that ran before. It returns only if there is none, or if that fails too.
    pub fn fall_back(&self, cause: anyhow::Error, dir: &StateDir) -> anyhow::Error {
        let Some(previous) = self.previous else { return cause };
        tracing::error!("going back to the executable that ran before: {cause:#}");
        let back = Self { previous: None, failure: Some(format!("{cause:#}")), ..self.clone() };
        match adopt(previous) {
            Ok(previous) => cause.context(back.execute(previous.as_fd(), dir)),
            Err(error) => cause.context(error),
        }
    }
}

fn c_strings(strings: impl Iterator<Item = OsString>) -> Result<Vec<CString>> {
    strings.map(|string| Ok(CString::new(string.into_vec())?)).collect()
}

fn set_inherited(fd: RawFd, inherited: bool) -> Result<()> {
    // SAFETY: it changes only a flag, and fails if the number is not open.
    let set = unsafe { libc::fcntl(fd, libc::F_SETFD, if inherited { 0 } else { libc::FD_CLOEXEC }) };
    Errno::result(set).map(drop).with_context(|| format!("descriptor {fd} was not handed over"))
}

/// Takes charge of an inherited descriptor. Call it at most once for each.
pub fn adopt(fd: RawFd) -> Result<OwnedFd> {
    set_inherited(fd, false)?;
    // SAFETY: it is open, and the last executable left it to this one, in which nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
