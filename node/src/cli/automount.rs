//! `automount`: a pair of units that mount a volume on first use, from now on.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::text;
use p2pfs_cluster::volumes::arrival::check_name;
use p2pfs_mount_helper::{self as helper, Options};
use serde::de::IgnoredAny;
use serde_json::json;

use super::install::{File, HELPER};
use super::{Output, usage};
use crate::control::client::Client;
use crate::control::protocol::Command;
use crate::service::{Manager, units};

const MOUNT: &str = include_str!("../../../systemd/mnt-photos.mount");
const AUTOMOUNT: &str = include_str!("../../../systemd/mnt-photos.automount");
const UNITS: &str = "/etc/systemd/system";

#[derive(Args)]
pub struct Automount {
    /// The volume
    #[arg(value_parser = check_name)]
    name: String,
    /// The mount point. It is made if it is missing
    dir: PathBuf,
    /// Unmount when it has not been used for this long. Uploads go on
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = p2pfs_sim::parse_duration)]
    idle: Duration,
    /// Mount options, such as ro or noatime
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<OsString>,
    /// Unmount, and remove the units. The volume stays
    #[arg(long, conflicts_with_all = ["idle", "options"])]
    remove: bool,
}

/// The two units of a mount point, by name.
struct Pair {
    mount: String,
    automount: String,
}

impl Pair {
    fn at(dir: &Path) -> Result<Self> {
        units::value(dir).map_err(usage)?;
        let name = |suffix| units::name(dir, suffix).map_err(usage);
        let pair = Self { automount: name("automount")?, mount: name("mount")? };
        for path in pair.paths().iter().filter(|path| path.symlink_metadata().is_ok()) {
            let ours = fs::read_to_string(path).is_ok_and(|unit| unit.lines().next() == MOUNT.lines().next());
            ensure!(ours, "{path:?} was not written by `p2pfs automount`; remove it, or choose another directory");
        }
        Ok(pair)
    }

    fn paths(&self) -> [PathBuf; 2] {
        [&self.mount, &self.automount].map(|name| Path::new(UNITS).join(name))
    }

    fn exists(&self) -> bool {
        self.paths().iter().any(|path| path.exists())
    }

    /// The mount goes first: stopping the automount would take it away from under those who use it.
    fn stop(&self, dir: &Path) -> Result<()> {
        for unit in [&self.mount, &self.automount].into_iter().filter(|unit| Path::new(UNITS).join(unit).exists()) {
            Manager::System
                .systemctl(&["stop", unit])
                .with_context(|| format!("{dir:?} is in use; close its files"))?;
        }
        Ok(())
    }
}

pub fn run(wanted: Automount, state: &StateDir, out: Output) -> Result<()> {
    ensure!(
        Manager::own() == Manager::System,
        "only root can set up an automount; run this with sudo and --state {:?}, or use `p2pfs mount`",
        state.path()
    );
    ensure!(Manager::System.is_running(), "systemd is not running here; use `p2pfs mount`, or a line in /etc/fstab");
    let dir = resolve(&wanted.dir)?;
    let pair = Pair::at(&dir)?;
    if wanted.remove {
        remove(&pair, &dir)?;
        return out.print(&json!({ "removed": pair.paths() }), |_| format!("{dir:?} is no longer mounted on use."));
    }
    add(&wanted, &pair, &dir, state)?;
    out.print(&json!({ "units": pair.paths() }), |_| {
        format!("{dir:?} mounts {} on first use, and unmounts after {} idle.", wanted.name, text::span(wanted.idle))
    })
}

/// The path that `dir` has, or will have once it is made.
fn resolve(dir: &Path) -> Result<PathBuf> {
    let dir = std::path::absolute(dir)?;
    helper::absolute(&dir).or_else(|error| match (dir.parent(), dir.file_name()) {
        (Some(parent), Some(name)) if !dir.is_symlink() => Ok(resolve(parent)?.join(name)),
        _ => Err(error.into()),
    })
}

fn add(wanted: &Automount, pair: &Pair, dir: &Path, state: &StateDir) -> Result<()> {
    let mut options = Options::default();
    wanted.options.iter().try_for_each(|list| options.add(list, false)).map_err(usage)?;
    if options.state.is_some() || options.volume.is_some() || options.remount {
        return Err(usage(
            "state=, volume= and remount do not belong in -o here; use --state DIR and the volume's name",
        ));
    }
    ensure!(Path::new(HELPER).exists(), "{HELPER} is missing; run `p2pfs install` first");
    super::mount::ensure_hides_nothing(dir, state)?;
    Client::running_or_own(state)?
        .call::<IgnoredAny>(Command::PrepareMount { name: wanted.name.clone(), snapshot: None })?;

    let (name, path, place) = (units::value(&wanted.name)?, units::value(state.path())?, units::value(dir)?);
    ensure!(!path.contains('"'), "mount options cannot hold {:?}; move the state directory", state.path());
    let mut list = format!("nofail,volume=\"{name}\",state=\"{path}\"");
    for given in &wanted.options {
        list += &format!(",{}", units::value(given).map_err(usage)?);
    }
    let (description, idle) = (format!("p2pfs volume {name}"), format!("{}ms", wanted.idle.as_millis()));
    let settings = [
        ("Description", &*description),
        ("What", &name),
        ("Where", &place),
        ("Options", &list),
        ("TimeoutIdleSec", &idle),
    ];

    pair.stop(dir)?;
    ensure!(helper::mounted_at(dir).is_none(), "something is mounted at {dir:?}; unmount it first");
    let mut contents =
        fs::create_dir_all(dir).and_then(|()| dir.read_dir()).with_context(|| format!("cannot use {dir:?}"))?;
    if contents.next().is_some() {
        eprintln!("The files that are in {dir:?} now will be hidden, and are not in the volume.");
    }
    for (path, template) in pair.paths().into_iter().zip([MOUNT, AUTOMOUNT]) {
        File::text(path, units::fill(template, &settings)).put()?;
    }
    Manager::System.systemctl(&["enable", "--now", &pair.automount]).map(drop).inspect_err(|_| drop(remove(pair, dir)))
}

fn remove(pair: &Pair, dir: &Path) -> Result<()> {
    ensure!(pair.exists(), "`p2pfs automount` has not set up {dir:?}; look in /etc/fstab");
    pair.stop(dir)?;
    Manager::System.systemctl(&["disable", "--no-reload", &pair.automount, &pair.mount])?;
    pair.paths().iter().try_for_each(|path| super::install::remove(path).map(drop))?;
    Manager::System.systemctl(&["daemon-reload"]).map(drop)
}
