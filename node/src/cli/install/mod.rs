//! `install` and `uninstall`. The package is laid out by the same code, and its scripts call these too.

mod account;
mod files;
mod manual;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use nix::sys::stat::{Mode, umask};
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::text;
use serde_json::json;

use self::files::Layout;
use super::Output;
use crate::control::client::Client;
use crate::control::protocol::Command;
use crate::service::{MOUNTS, Manager, NODE, SLEEP, mounts, units};

pub use self::account::provide_store;
pub use self::files::{File, HELPER, remove};

#[derive(Args)]
pub struct Install {
    /// For packagers: only lay the files of a package out under DIR
    #[arg(long, value_name = "DIR")]
    stage: Option<PathBuf>,
    /// Set the service up, but neither start nor restart the node
    #[arg(long)]
    no_start: bool,
}

/// An installation, as seen by the user who runs the command.
struct Site {
    manager: Manager,
    layout: Layout,
    /// The files are there already and are someone else's to change: the package manager's, or root's.
    provided: bool,
    /// Where the units keep their state unless told otherwise.
    usual_state: PathBuf,
    /// Where systemd looks for local changes to units.
    overrides: PathBuf,
}

impl Site {
    fn find() -> Result<Self> {
        let (manager, program) = (Manager::own(), std::env::current_exe()?);
        let running =
            [Layout::Package, Layout::Local].into_iter().find(|it| it.is_installed() && it.program() == program);
        if manager == Manager::System {
            let provided = running == Some(Layout::Package);
            ensure!(
                provided || !Layout::Package.is_installed(),
                "p2pfs is installed as a package; use /usr/bin/p2pfs, or remove the package first"
            );
            let layout = if provided { Layout::Package } else { Layout::Local };
            let (usual_state, overrides) = (account::HOME.into(), "/etc/systemd/system".into());
            return Ok(Self { manager, layout, provided, usual_state, overrides });
        }
        let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let home = variable("HOME").context("HOME is not set; set it to your home directory")?;
        let own =
            Layout::Home { data: variable("XDG_DATA_HOME").unwrap_or(home.join(".local/share")), home: home.clone() };
        // A user's own units win over the machine's, so they are the ones to upgrade or remove.
        let running = running.filter(|_| !own.is_installed());
        Ok(Self {
            manager,
            provided: running.is_some(),
            layout: running.unwrap_or(own),
            usual_state: home.join(".local/share/p2pfs"),
            overrides: variable("XDG_CONFIG_HOME").unwrap_or(home.join(".config")).join("systemd/user"),
        })
    }

    fn files(&self) -> Result<Vec<File>> {
        if self.provided { Ok(Vec::new()) } else { self.layout.files() }
    }

    fn override_paths(&self) -> [PathBuf; 2] {
        [NODE, MOUNTS].map(|unit| self.overrides.join(format!("{unit}.d/state.conf")))
    }

    /// What points the units at another state directory.
    fn overrides_for(&self, dir: &StateDir) -> Result<Vec<File>> {
        if dir.path() == self.usual_state {
            return Ok(Vec::new());
        }
        let path = units::value(dir.path())?;
        let variable = units::word(format!("P2PFS_STATE={}", dir.path().display()))?;
        let text = format!(
            "# Written by `p2pfs install --state`.\n[Unit]\nConditionPathExists=\nConditionPathExists={path}/node.key\n\n\
             [Service]\nEnvironment={variable}\nWorkingDirectory={path}\nStateDirectory=\n"
        );
        Ok(self.override_paths().map(|file| File::text(file, text.as_str())).into())
    }

    /// Only the system's units can be enabled and disabled while their manager is not running.
    fn can_enable(&self) -> bool {
        self.manager.is_running() || (self.manager == Manager::System && self.manager.systemctl(&["--version"]).is_ok())
    }

    fn units(&self) -> &'static [&'static str] {
        if self.manager == Manager::System { &[NODE, SLEEP] } else { &[NODE] }
    }
}

pub fn install(Install { stage, no_start }: Install, dir: StateDir, out: Output) -> Result<()> {
    umask(Mode::from_bits_truncate(0o022));
    if let Some(root) = stage {
        let mut files = Layout::Package.files()?;
        for file in &mut files {
            file.path = root.join(file.path.strip_prefix("/")?);
            file.put()?;
        }
        return out.print(&json!({ "files": paths(&files) }), |_| String::new());
    }
    let site = Site::find()?;
    let manager = site.manager;
    let mut files = site.files()?;
    files.extend(site.overrides_for(&dir)?);
    // An upgrade needs no --state to keep to the directory that was chosen.
    let chosen = manager.state().filter(|_| dir.path() == site.usual_state);
    let dir = if chosen.is_some() { StateDir::new(chosen)? } else { dir };
    if manager == Manager::System {
        account::check(&dir)?;
    }
    files.iter().try_for_each(File::put)?;
    if manager == Manager::System {
        account::hand_over(&dir, &account::ensure(&site.layout)?)?;
    }
    if site.can_enable() {
        manager.systemctl(&[&["enable"], site.units()].concat())?;
    }
    let next = if no_start { "The node was not started.".into() } else { start(manager, &dir)? };
    let (program, prefix) = (site.layout.program(), site.layout.prefix());
    let summary = json!({ "program": program.to_string_lossy(), "files": paths(&files) });
    out.print(&summary, |_| format!("p2pfs is installed under {}. {next}", shown(&prefix)))
}

/// Starts the node afresh if there is one to start, and says what comes next.
fn start(manager: Manager, dir: &StateDir) -> Result<String> {
    if !dir.key().exists() {
        return Ok(format!("Next, run `p2pfs init{}`.", dir.flag()));
    }
    if !manager.is_running() {
        return Ok(format!("No systemd is running, so start the node with `p2pfs node{}`.", dir.flag()));
    }
    if upgrade_running_node(manager)? {
        return Ok("The node is running.".into());
    } else if dir.has_node() {
        return Ok(format!(
            "Stop the node that was started by hand, and run `systemctl{} start p2pfs`.",
            manager.flag()
        ));
    } else {
        manager.start()?;
    }
    Ok("The node is running.".into())
}

/// Has the service take up the executable on disk, and returns whether it was running.
///
/// Its mounts stay, unless the node is of a release that cannot hand them over.
pub fn upgrade_running_node(manager: Manager) -> Result<bool> {
    if manager.systemctl(&["is-active", NODE]).is_err() {
        return Ok(false);
    }
    let asked = Client::running(&StateDir::new(manager.state())?).and_then(|node| node.call::<()>(Command::CanRestart));
    // No node answers if the unit has just been pointed at another state directory.
    let verb = if asked.is_ok() { "reload" } else { "restart" };
    let advice =
        || format!("`journalctl{} -u p2pfs` says why the node did not take up the new executable", manager.flag());
    manager.systemctl(&[verb, NODE]).with_context(advice).map(|_| true)
}

pub fn uninstall(dir: StateDir, out: Output) -> Result<()> {
    let site = Site::find()?;
    let manager = site.manager;
    if !site.layout.is_installed() && site.files()?.iter().all(|file| file.path.symlink_metadata().is_err()) {
        bail!("p2pfs is not installed under {:?}; run this as the user who installed it", site.layout.prefix());
    }
    let state = manager.state();
    if state.is_some() {
        manager.systemctl(&["stop", NODE])?;
        mounts::clear_dead();
    }
    if site.can_enable() && site.layout.is_installed() {
        manager.systemctl(&[&["disable"], site.units()].concat())?;
    }
    let files = site.files()?;
    files.iter().try_for_each(|file| remove(&file.path).map(drop))?;
    if manager.is_running() {
        manager.systemctl(&["daemon-reload"])?;
    }
    out.print(&json!({ "files": paths(&files) }), |_| {
        let what = if site.provided { "The service is stopped and disabled" } else { "p2pfs is removed" };
        format!("{what}. The node's keys and data stay in {}.", shown(state.as_deref().unwrap_or(dir.path())))
    })
}

fn paths(files: &[File]) -> Vec<String> {
    files.iter().map(|file| file.path.to_string_lossy().into()).collect()
}

fn shown(path: &Path) -> String {
    text::plain(path.as_os_str().as_encoded_bytes())
}
