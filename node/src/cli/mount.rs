//! `mount.p2pfs` and `p2pfs mount`: mount, hand the descriptor to the node, and exit.

use std::ffi::{OsStr, OsString};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use p2pfs_cluster::state::StateDir;
use p2pfs_fs::fuse::{AccessTimes, IdMap, Owners};
use p2pfs_mount_helper::{self as helper, Invocation, Mounted, Options};

use super::{briefly, complain, usage};
use crate::control::client::Client;
use crate::control::protocol::Command;
use crate::service::mounts;
use crate::settings::ConfigFile;

/// The exit codes of mount(8).
const WRONG_CALL: u8 = 1;
const MOUNT_FAILED: u8 = 32;

/// A mount that was unmounted lazily lasts until its last file is closed.
const LINGERING: Duration = Duration::from_secs(10);

/// The state directory is another user's.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct Denied(anyhow::Error);

pub fn run_as_helper(arguments: impl Iterator<Item = OsString>) -> ExitCode {
    let outcome =
        Invocation::parse(arguments).map_err(|error| (WRONG_CALL, anyhow::anyhow!("{error}"))).and_then(|call| {
            mount(call, None).map_err(|error| {
                let denied = error.is::<Denied>() || error.downcast_ref().is_some_and(helper::Error::is_denial);
                (if denied { WRONG_CALL } else { MOUNT_FAILED }, error)
            })
        });
    outcome.map_or_else(
        |(code, error)| {
            complain("mount.p2pfs", &error);
            code.into()
        },
        |()| ExitCode::SUCCESS,
    )
}

pub fn run_as_command(state: StateDir, name: &OsStr, dir: PathBuf, lists: &[OsString]) -> Result<()> {
    let mut options = Options::default();
    lists.iter().try_for_each(|list| options.add(list, false)).map_err(usage)?;
    mount(Invocation::new(name, dir, options), Some(state))
}

pub(super) fn mount(
    Invocation { volume, dir, mut options, fake, verbose }: Invocation,
    state: Option<StateDir>,
) -> Result<()> {
    let state = match state.filter(|_| options.state.is_none()) {
        Some(state) => state,
        None => StateDir::new(options.state.clone())?,
    };
    if !options.remount {
        let denied =
            || state.key().try_exists().is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied);
        state.ensure_initialised().map_err(|error| if denied() { Denied(error).into() } else { error })?;
    }
    let dir = helper::absolute(&dir)?;
    if verbose {
        eprintln!("mounting {volume:?} from {:?} at {dir:?}", state.path());
    }
    if fake {
        return Ok(());
    }
    let times = match options.times {
        _ if options.is_read_only() => AccessTimes::Never,
        helper::AccessTimes::Never => AccessTimes::Never,
        helper::AccessTimes::Relative => AccessTimes::Relative,
        helper::AccessTimes::Strict => AccessTimes::Strict,
    };
    if options.remount {
        let mounted = helper::mounted_at(&dir).with_context(|| format!("nothing is mounted at {dir:?}"))?;
        let is_mapped = !(options.uid_map.is_empty() && options.gid_map.is_empty());
        if is_mapped {
            eprintln!("A remount does not change uidmap or gidmap. To change them, unmount first.");
        }
        helper::remount(&dir, &options)?;
        warn_unless_noted(mounts::amend(&dir, &options));
        // mount(8) does not repeat `state=` for a remount, so the node may not be found. Only access times need it.
        if let Ok(Some(node)) = Client::if_running(&state) {
            let _ = node.call::<()>(Command::Remount { device: mounted.device, times });
        }
        return Ok(());
    }

    ensure_hides_nothing(&dir, &state)?;
    let node = Client::running_or_started(&state)?;
    let owners = Owners { users: IdMap::new(&options.uid_map), groups: IdMap::new(&options.gid_map) };
    match node.call::<(Option<Owners>, RootOwner)>(Command::Owners {
        name: volume.clone(),
        snapshot: options.snapshot.clone(),
    }) {
        Ok((Some(present), _)) if present != owners && is_still_mounted(&node, &volume, &options)? => {
            bail!("{volume} is already mounted with another uidmap or gidmap; unmount it first")
        }
        // An older node does not know the command, and can serve only a mount without a map.
        Err(error) if !owners.is_identity() => return Err(error),
        _ => {}
    }
    if is_served(&node, &volume, options.snapshot.clone(), &dir)? {
        return Ok(());
    }
    let started = Instant::now();
    let (existing, node_is_root) = loop {
        let (existing, node_is_root) = node.call::<(Option<_>, bool)>(Command::PrepareMount {
            name: volume.clone(),
            snapshot: options.snapshot.clone(),
        })?;
        if existing.is_none_or(|device| !helper::mounts_of(&volume, device).is_empty()) || started.elapsed() > LINGERING
        {
            break (existing, node_is_root);
        }
        std::thread::sleep(LINGERING / 500);
    };
    // A node that is not root could otherwise become root, through a setuid file or a device of its own making.
    if !node_is_root {
        options.distrust();
    }
    if let Some(device) = existing {
        let reachable = |first: &Mounted| first.whole && helper::mounted_at(&first.dir).as_ref() == Some(first);
        let first = helper::mounts_of(&volume, device).into_iter().find(reachable);
        let first = first.with_context(|| {
            format!("{volume} is already mounted out of sight; close its files, or unmount it there")
        })?;
        ensure!(
            nix::unistd::geteuid().is_root(),
            "{volume} is already mounted at {:?}; unmount it there first",
            first.dir
        );
        helper::bind(&first.dir, &dir, &options)?;
        warn_unless_noted(mounts::remember(&state, &volume, &dir, &options));
        return Ok(());
    }
    let fuse = helper::mount(&volume, &dir, &options)?;
    let served = helper::mounted_at(&dir).context("the new mount is not in the mount table").and_then(|mounted| {
        let command = Command::Mount {
            name: volume.clone(),
            snapshot: options.snapshot.clone(),
            device: mounted.device,
            dir: dir.clone().into(),
            times,
            owners,
        };
        // A sandboxed node could not open the device to make this.
        let clone = helper::clone_device(fuse.as_fd());
        let descriptors: Vec<_> = std::iter::once(&fuse).chain(&clone).map(AsFd::as_fd).collect();
        node.call_with::<()>(command, &descriptors).map(|()| mounted.device)
    });
    // Once this is closed, a mount that nobody serves fails its callers and does not hang them.
    drop(fuse);
    let device = served.inspect_err(|_| drop(helper::detach(&dir)))?;
    // The kernel sets the read-ahead while it takes the node's first answer, and `statfs` waits until it has.
    ensure!(!helper::is_dead(&dir), "the node stopped while mounting; see its log");
    helper::widen_read_ahead(device);
    warn_unless_noted(mounts::remember(&state, &volume, &dir, &options));
    Ok(())
}

/// The stored uid and gid of a volume's root directory.
type RootOwner = (u32, u32);

/// It waits for a mount that has just been unmounted to end.
fn is_still_mounted(node: &Client, volume: &str, options: &Options) -> Result<bool> {
    let command = Command::PrepareMount { name: volume.into(), snapshot: options.snapshot.clone() };
    Ok(node.call::<(Option<helper::Device>, bool)>(command)?.0.is_some())
}

/// Tells an ordinary user how to get at the files of a volume that was written under another uid.
pub(super) fn advise_on_owners(node: &Client, volume: &str) {
    let (own_uid, own_gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    let owners = node.call::<(Option<Owners>, RootOwner)>(Command::Owners { name: volume.into(), snapshot: None });
    if let Ok((_, (uid, gid))) = owners
        && ![0, uid].contains(&own_uid)
    {
        eprintln!(
            "Its top directory belongs to uid {uid}, and you are uid {own_uid}. To own those files here, mount it with \
             `-o uidmap={uid}:{own_uid},gidmap={gid}:{own_gid}`."
        );
    }
}

fn warn_unless_noted(noted: Result<()>) {
    if let Err(error) = noted {
        complain("p2pfs", &error.context("it is mounted, but the service cannot look after it"));
    }
}

/// The node would wait on its own mount for ever.
pub(super) fn ensure_hides_nothing(dir: &Path, state: &StateDir) -> Result<()> {
    let store = ConfigFile::read(&state.config())
        .and_then(|file| file.settings())
        .ok()
        .and_then(|settings| settings.store_path);
    for own in store.into_iter().chain([state.path().into()]) {
        let given = own.clone();
        let own = briefly(move || given.canonicalize().ok()).flatten().unwrap_or(own);
        ensure!(!own.starts_with(dir), "a mount at {dir:?} would hide the node's own {own:?}; mount elsewhere");
    }
    Ok(())
}

/// Whether the volume is mounted at `dir` already. Mounts that a dead node left there are cleared.
fn is_served(node: &Client, volume: &str, snapshot: Option<String>, dir: &Path) -> Result<bool> {
    while let Some(mounted) = helper::mounted_at(dir).filter(|mounted| mounted.may_be_ours(volume)) {
        if !helper::is_dead(dir) {
            return Ok(node.call::<Option<_>>(Command::Serves(mounted.device))? == Some((volume.to_owned(), snapshot)));
        }
        helper::detach(dir)?;
    }
    Ok(false)
}
