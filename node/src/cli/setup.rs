//! `init` and `config`, which work on the state directory without a node.

use std::fs;
use std::fs::Permissions;
use std::net::{SocketAddr, TcpListener};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result, ensure};
use p2pfs_cluster::node::Node;
use p2pfs_cluster::settings::Settings;
use p2pfs_cluster::state::{self, StateDir};
use p2pfs_cluster::text;
use p2pfs_proto::identity::{NodeId, NodeKey};
use serde_json::json;

use super::arguments::{Config, Init};
use super::{Output, usage};
use crate::control::client::Client;
use crate::control::protocol::Command;
use crate::service::Manager;
use crate::settings::{ConfigFile, parse_listen};

/// Below the ports that the kernel hands to outgoing connections, any of which could take ours while the node is offline.
const PORTS: Range<u16> = 12_000..32_000;

pub fn init(dir: &StateDir, init: Init, out: Output) -> Result<()> {
    let host = nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok()).filter(|name| !name.is_empty());
    let (id, settings) = if dir.key().exists() { recognise(dir, init, host)? } else { create(dir, init, host)? };
    let summary = json!({ "name": settings.name, "id": id.to_string(), "listen": settings.listen, "offer_bytes": settings.offer });
    out.print(&summary, |_| {
        format!(
            "{} will listen on {}, and offers peers {}.",
            text::plain(&settings.name),
            settings.listen,
            text::size(settings.offer)
        )
    })?;
    match Manager::of(dir) {
        Some(manager) => {
            manager.enable().context("the state directory is ready")?;
            out.hint(match manager {
                Manager::System => "It is running, and starts at boot.",
                Manager::User { .. } => "It runs while you are logged in, or always after `loginctl enable-linger`.",
            });
        }
        None => out.hint(&format!("Start it with `p2pfs node{}`.", dir.flag())),
    }
    Ok(())
}

/// Accepts the node that is there if it is the one that was asked for, so that a script can run `init` twice.
fn recognise(dir: &StateDir, init: Init, host: Option<String>) -> Result<(NodeId, Settings)> {
    let refusal = |cause: &str| format!("{:?} already holds a node{cause}, or pass another --state DIR", dir.path());
    let load = || Ok::<_, anyhow::Error>((state::load::<NodeKey>(&dir.key())?, ConfigFile::read(&dir.config())?));
    let (key, mut config) = load().with_context(|| refusal("; use it"))?;
    let (key, present) = (key.with_context(|| refusal("; use it"))?, config.settings()?);
    let address = parse_listen(&present.listen).map_err(anyhow::Error::msg)?;
    let listen =
        init.listen.filter(|listen| listen.port() != 0 || listen.ip() != address.ip()).map(|it| it.to_string());
    for (key, value) in [("name", init.name.or(host)), ("listen", listen), ("offer", init.offer), ("site", init.site)] {
        value.map_or(Ok(()), |value| config.set(key, &value)).map_err(usage)?;
        ensure!(
            config.settings()? == present,
            refusal(&format!(", whose {key} differs; change that with `p2pfs config set {key}`"))
        );
    }
    Ok((key.id(), present))
}

fn create(dir: &StateDir, init: Init, host: Option<String>) -> Result<(NodeId, Settings)> {
    let path = dir.path();
    let mut config =
        if dir.config().exists() { ConfigFile::read(&dir.config())? } else { ConfigFile::empty(&dir.config()) };
    let unnamed = config.settings()?.name == ConfigFile::empty(path).settings()?.name;
    let listen = init.listen.map_or(config.settings()?.listen, |listen| listen.to_string());
    let (name, listen) = (init.name.or(host.filter(|_| unnamed)), with_port(&listen)?);
    for (key, value) in [("name", name), ("listen", Some(listen)), ("offer", init.offer), ("site", init.site)] {
        value.map_or(Ok(()), |value| config.set(key, &value)).map_err(usage)?;
    }
    let settings = config.settings()?;

    let _as_owner = dir.act_as_owner()?;
    let create = || {
        // Parents are not the node's, and stay as open as the umask leaves them.
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        p2pfs_fs::disk::create_durably(path)?;
        fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect::<std::io::Result<Vec<_>>>()
    };
    let found = create().with_context(|| format!("cannot create {path:?}"))?;
    ensure!(
        !dir.volumes().exists() && !dir.fragments().exists(),
        "{path:?} has a node's data but not its key; pass another --state DIR"
    );
    // Making a shared directory such as /tmp private would lock everyone else out.
    let shared = path.metadata()?.permissions().mode() & 0o1000 != 0 && !found.is_empty();
    ensure!(!shared, "{path:?} is a shared directory; pass a directory of the node's own as --state DIR");
    fs::set_permissions(path, Permissions::from_mode(0o700))
        .with_context(|| format!("cannot make {path:?} private"))?;
    config.save()?;
    Ok((Node::init(dir, &settings)?, settings))
}

fn with_port(listen: &str) -> Result<String> {
    let address = parse_listen(listen.trim()).map_err(usage)?;
    Ok(if address.port() == 0 { free_port(address)? } else { address }.to_string())
}

/// Starts from the process id, so that nodes which are set up together and started later get different ports.
fn free_port(address: SocketAddr) -> Result<SocketAddr> {
    let ports = PORTS.cycle().skip(std::process::id() as usize % PORTS.len()).take(PORTS.len());
    for address in ports.map(|port| SocketAddr::new(address.ip(), port)) {
        match TcpListener::bind(address) {
            Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {}
            bound => return bound.map(|_| address).with_context(|| format!("cannot listen on {}", address.ip())),
        }
    }
    anyhow::bail!("no port is free; name one with --listen HOST:PORT")
}

pub fn config(dir: &StateDir, action: Config, out: Output) -> Result<()> {
    dir.ensure_initialised()?;
    if let Config::Set { key, value } = &action
        && key == "store.path"
    {
        super::install::provide_store(dir, value.trim().as_ref())?;
    }
    dir.become_owner()?;
    match action {
        Config::Get { key } => {
            key.as_deref().map_or(Ok(()), crate::settings::ensure_known).map_err(usage)?;
            let values = ConfigFile::read(&dir.config())?.values(key.as_deref())?;
            out.print(&values, |values| match key {
                Some(_) => values.values().map(|value| text::plain(value) + "\n").collect(),
                None => values
                    .iter()
                    .map(|(key, value)| format!("{key} = {}\n", text::plain_json(&json!(value).to_string())))
                    .collect(),
            })
        }
        Config::Set { key, value } => {
            ConfigFile::empty(&dir.config()).set(&key, &value).map_err(usage)?;
            let value = if key == "listen" { with_port(&value)? } else { value };
            if key == "store.path" {
                super::store::prepare(std::path::Path::new(value.trim()))?;
            }
            // Two commands at once would each write the file without the other's change.
            let lock = fs::File::open(dir.path()).and_then(|lock| lock.lock().map(|()| lock))?;
            let mut config = ConfigFile::read(&dir.config())?;
            config.set(&key, &value)?;
            config.save()?;
            drop(lock);
            config.settings().context("the value is saved, but a node will not take it up")?;
            if let Some(node) = Client::if_running(dir)? {
                node.call::<()>(Command::Reload)?;
                if key == "listen" || key == "mdns" {
                    eprintln!("The node takes that up at its next start.");
                }
                if key == "name" {
                    super::joining::warn_if_name_is_in_use(&value, &node.call::<Vec<_>>(Command::Peers)?);
                }
            }
            if key == "store.path" {
                super::store::take_up(dir);
            }
            Ok(())
        }
    }
}
