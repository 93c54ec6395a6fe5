//! The node as a systemd service: finding and starting it, and all that its units rely on.

pub mod mounts;
pub mod sleep;
pub mod units;

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use nix::unistd::geteuid;
use p2pfs_cluster::state::StateDir;

pub const NODE: &str = "p2pfs.service";
pub const MOUNTS: &str = "p2pfs-mounts.service";
pub const SLEEP: &str = "p2pfs-sleep.service";

/// The systemd instance that runs a service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manager {
    System,
    User { uid: u32, gid: u32 },
}

impl Manager {
    /// The one that this process's own user commands.
    pub fn own() -> Self {
        match geteuid().as_raw() {
            0 => Self::System,
            uid => Self::User { uid, gid: nix::unistd::getegid().as_raw() },
        }
    }

    /// The one that has a node's service installed for this directory, and that this process may command.
    pub fn of(dir: &StateDir) -> Option<Self> {
        let state = dir.path().metadata().ok()?;
        let owner =
            (geteuid().is_root() && state.uid() != 0).then(|| Self::User { uid: state.uid(), gid: state.gid() });
        let is_the_same = |other: std::fs::Metadata| (other.dev(), other.ino()) == (state.dev(), state.ino());
        let serves =
            |manager: &Self| manager.state().and_then(|served| served.metadata().ok()).is_some_and(is_the_same);
        std::iter::once(Self::own()).chain(owner).find(serves)
    }

    /// The state directory of its node's service.
    pub fn state(self) -> Option<PathBuf> {
        let shown = self.is_running().then(|| self.systemctl(&["show", "--value", "-p", "WorkingDirectory", NODE]))?;
        Some(PathBuf::from(shown.ok()?)).filter(|dir| dir.is_absolute())
    }

    pub fn runtime_dir(self) -> PathBuf {
        match self {
            Self::System => "/run".into(),
            Self::User { uid, .. } => format!("/run/user/{uid}").into(),
        }
    }

    pub fn is_running(self) -> bool {
        Path::new("/run/systemd/system").is_dir() && self.runtime_dir().join("systemd/private").exists()
    }

    /// What to add to a suggested `systemctl` or `journalctl`.
    pub fn flag(self) -> &'static str {
        if self == Self::System { "" } else { " --user" }
    }

    fn command(self, arguments: &[&str]) -> Command {
        let mut command = Command::new("systemctl");
        // mount(8) may call its helper with no PATH.
        if std::env::var_os("PATH").is_none() {
            command.env("PATH", "/usr/bin:/bin");
        }
        if let Self::User { uid, gid } = self {
            command.arg("--user").env("XDG_RUNTIME_DIR", self.runtime_dir()).env_remove("DBUS_SESSION_BUS_ADDRESS");
            if geteuid().is_root() {
                command.env_clear().env("PATH", "/usr/bin:/bin").env("XDG_RUNTIME_DIR", self.runtime_dir());
                command.uid(uid).gid(gid);
            }
        }
        command.arg("--no-ask-password").args(arguments).current_dir("/").stdin(Stdio::null());
        command
    }

    pub fn systemctl(self, arguments: &[&str]) -> Result<String> {
        let failed = || format!("`systemctl{} {}` failed", self.flag(), arguments.join(" "));
        let output = self.command(arguments).output().with_context(failed)?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{}: {}", failed(), complaint.lines().next().unwrap_or("it gave no reason"));
        Ok(String::from_utf8_lossy(&output.stdout).trim_end_matches('\n').into())
    }

    /// Starts the node, and returns once it answers.
    pub fn start(self) -> Result<()> {
        // An fstab line with neither `_netdev` nor `nofail` is mounted before services may start, and holds them up.
        let phase = self.command(&["is-system-running"]).output();
        let early = phase.is_ok_and(|phase| phase.stdout.starts_with(b"initializing"));
        let mode = if early { "--job-mode=ignore-dependencies" } else { "--job-mode=replace" };
        self.systemctl(&["start", mode, NODE]).map(drop).map_err(|error| {
            let cause = self.last_words().unwrap_or_else(|| format!("{error:#}"));
            anyhow!("the node did not start: {cause} (see `journalctl{} -u p2pfs`)", self.flag())
        })
    }

    fn last_words(self) -> Option<String> {
        let unit = if self == Self::System { "--unit" } else { "--user-unit" };
        let mut journal = Command::new("journalctl");
        let log = journal.args([unit, NODE, "--since=-1min", "--lines=20", "--output=cat"]).output().ok()?.stdout;
        String::from_utf8_lossy(&log).lines().rev().find_map(|line| Some(line.strip_prefix("p2pfs: ")?.into()))
    }

    /// Starts the node now and at every boot, or for a user at every login.
    pub fn enable(self) -> Result<()> {
        self.systemctl(&["enable", NODE])?;
        self.start()
    }

    /// Whether the node is to stop, and not to start again at once.
    fn is_stopping_for_good(self) -> bool {
        let jobs = self.systemctl(&["list-jobs", "--no-legend", "--full", NODE]);
        jobs.is_ok_and(|jobs| jobs.split_whitespace().nth(2) == Some("stop"))
    }
}

/// The command that a person should use to start this directory's node.
pub fn how_to_start(dir: &StateDir) -> String {
    match Manager::of(dir).filter(|manager| *manager == Manager::own()) {
        Some(manager) => format!("systemctl{} start p2pfs", manager.flag()),
        None => format!("p2pfs node{}", dir.flag()),
    }
}
