//! The system service's user, and giving it what it needs.

use std::fs;
use std::fs::DirBuilder;
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use anyhow::ensure;
use anyhow::{Context, Result};
use nix::sys::stat::{Mode, umask};
use nix::unistd::User;
use p2pfs_cluster::state;
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::store::root::{MARK_FILE, ensure_mounted};
use p2pfs_proto::identity::VolumeId;

use super::files::{Layout, SYSUSERS};
use crate::service::{Manager, NODE};
use crate::settings::ConfigFile;

const NAME: &str = "p2pfs";
pub const HOME: &str = "/var/lib/p2pfs";

fn find() -> Result<Option<User>> {
    User::from_name(NAME).context("cannot read the list of users")
}

/// The user, made if it is missing.
pub fn ensure(layout: &Layout) -> Result<User> {
    if find()?.is_none() {
        let useradd = ["--system", "--user-group", "--home-dir", HOME, "--shell", "/usr/sbin/nologin", NAME];
        let made = match Command::new("systemd-sysusers").arg(layout.prefix().join(SYSUSERS)).output() {
            Err(error) if error.kind() == ErrorKind::NotFound => Command::new("useradd").args(useradd).output(),
            made => made,
        };
        let made = made.context("cannot run systemd-sysusers or useradd; make a system user p2pfs, and try again")?;
        ensure!(made.status.success(), "cannot make the user p2pfs: {}", String::from_utf8_lossy(&made.stderr).trim());
    }
    find()?.context("the user p2pfs was made but cannot be found")
}

/// Whether the service's sandbox hides this path.
fn is_hidden(path: &Path) -> bool {
    let resolve = |dir: &Path| Some(dir.canonicalize().ok()?.join(path.strip_prefix(dir).ok()?));
    let real = path.ancestors().find_map(resolve).unwrap_or_else(|| path.into());
    let homes = || Manager::System.systemctl(&["show", "--value", "-p", "ProtectHome", NODE]);
    if real.starts_with("/home") && Manager::System.is_running() && homes().is_ok_and(|hidden| hidden == "no") {
        // A unit that is not installed yet shows no protection.
        return Manager::System.state().is_none();
    }
    let closed = ["/home", "/root", "/run/user", "/tmp", "/var/tmp", "/usr", "/etc", "/boot"];
    closed.iter().any(|dir| real.starts_with(dir))
}

/// Refuses a state directory that the service could not use, or that is not ours to give it.
pub fn check(dir: &StateDir) -> Result<()> {
    let path = dir.path();
    ensure!(
        !is_hidden(path),
        "the service cannot write to {path:?}; name a directory under /var or /srv as --state DIR"
    );
    let Ok(found) = path.metadata() else { return Ok(()) };
    if find()?.is_some_and(|user| user.uid.as_raw() == found.uid()) {
        return Ok(());
    }
    let is_empty = path.read_dir().with_context(|| format!("cannot use {path:?}"))?.next().is_none();
    ensure!(
        is_empty || dir.config().exists(),
        "{path:?} has files that are not a node's; name a directory of the node's own as --state DIR"
    );
    ensure!(!dir.has_node(), "a node that was started by hand is running on {path:?}; stop it, and try again");
    Ok(())
}

/// Makes the state directory the user's. Commands that root runs there then leave it so.
pub fn hand_over(dir: &StateDir, user: &User) -> Result<()> {
    let path = dir.path();
    if !path.exists() {
        make_private(path)?;
    }
    let owner = path.metadata()?.uid();
    if owner == user.uid.as_raw() {
        return Ok(());
    }
    // Only a directory that is root's can be trusted to name another that is to be given away.
    let settings = ConfigFile::read(&dir.config()).and_then(|file| file.settings()).ok().filter(|_| owner == 0);
    let mut trees = Vec::new();
    if let Some(store) = settings.and_then(|settings| settings.store_path) {
        // The directory may hold other things too, which stay root's.
        let mark = store.join(MARK_FILE);
        if mark.exists() {
            trees.extend(state::entries::<VolumeId>(&store)?.into_iter().map(|(_, volume)| (volume, "-RP")));
            trees.extend([(mark, "-h"), (store, "-h")]);
        } else {
            eprintln!("The store at {store:?} is not there. Once it is, give its fragments to the user p2pfs.");
        }
    }
    for (tree, depth) in trees.into_iter().chain([(path.into(), "-RP")]) {
        let mut chown = Command::new("chown");
        chown.arg(depth).arg(format!("--from={owner}")).arg(format!("{}:{}", user.uid, user.gid));
        let given = chown.arg("--").arg(tree.canonicalize()?).output().context("cannot run chown")?;
        ensure!(
            given.status.success(),
            "cannot give {tree:?} to p2pfs: {}",
            String::from_utf8_lossy(&given.stderr).trim()
        );
    }
    Ok(())
}

/// Before root sets `store.path` for another user's node, which could not make that directory on a fresh disk.
pub fn provide_store(dir: &StateDir, path: &Path) -> Result<()> {
    let owner = dir.path().metadata()?;
    if Manager::own() != Manager::System || owner.uid() == 0 || !path.is_absolute() {
        return Ok(());
    }
    ensure!(
        Manager::of(dir) != Some(Manager::System) || !is_hidden(path),
        "the service cannot write to {path:?}; choose a place such as /mnt or /srv, or for /home set ProtectHome=no \
         with `systemctl edit p2pfs`"
    );
    // Only what is made here is given away. The caller reports what else is wrong with the path.
    if path.symlink_metadata().is_ok() || ensure_mounted(path).is_err() || p2pfs_mount_helper::is_inside_a_volume(path)
    {
        return Ok(());
    }
    make_private(path)?;
    std::os::unix::fs::lchown(path, Some(owner.uid()), Some(owner.gid()))
        .with_context(|| format!("cannot give {path:?} to the node's user"))
}

/// Its parents stay open, or its owner could not reach it.
fn make_private(path: &Path) -> Result<()> {
    let before = umask(Mode::from_bits_truncate(0o022));
    let made =
        path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| DirBuilder::new().mode(0o700).create(path));
    umask(before);
    made.with_context(|| format!("cannot create {path:?}"))
}
