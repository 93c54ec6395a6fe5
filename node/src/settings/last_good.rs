//! The settings that the node last ran with, so that a damaged or mistyped `config.toml` does not keep it off.
//!
//! A running node keeps its old settings after a wrong edit. With this it does the same across a restart.

use anyhow::{Result, ensure};
use p2pfs_cluster::settings::Settings;
use p2pfs_cluster::state;
use p2pfs_cluster::state::{Lifetime, StateDir};
use p2pfs_fs::records;
use serde::{Deserialize, Serialize};

use super::{ConfigFile, parse_listen};

/// The text of `config.toml`.
#[derive(PartialEq, Serialize, Deserialize)]
struct LastGood(String);

records!(LastGood => "the last good settings");

/// Reads `config.toml`. An editor that is saving it, or failed to, must not reset every setting, so a blank one fails.
pub fn read_current(dir: &StateDir) -> Result<(ConfigFile, Settings)> {
    let file = ConfigFile::read(&dir.config())?;
    ensure!(!file.is_blank(), "{:?} is empty", dir.config());
    file.settings().map(|settings| (file, settings))
}

/// Notes `config.toml` if it has exactly these settings. A failure only leaves older ones to fall back on.
pub fn remember_if_in_use(dir: &StateDir, in_use: &Settings) {
    let Some((file, _)) = read_current(dir).ok().filter(|(_, settings)| settings == in_use) else { return };
    let current = LastGood(file.text().into());
    if !state::load(&dir.last_config()).is_ok_and(|last| last.as_ref() == Some(&current)) {
        state::save(&dir.last_config(), &current).unwrap_or_else(|error| tracing::warn!("{error:#}"));
    }
}

/// The settings to start with, and why they are not those of `config.toml` if they are not.
pub fn settings_at_start(dir: &StateDir, lifetime: Lifetime) -> Result<(Settings, Option<String>)> {
    let recall = || {
        let LastGood(text) = state::load(&dir.last_config()).ok()??;
        ConfigFile::with_text(&dir.config(), text).settings().ok()
    };
    let Some(last) = recall() else { return Ok((ConfigFile::read(&dir.config())?.settings()?, None)) };
    let usable = read_current(dir).and_then(|(_, settings)| {
        if lifetime == Lifetime::Lasting && settings.listen != last.listen {
            ensure_own_address(&settings.listen)?;
        }
        Ok(settings)
    });
    Ok(usable.map_or_else(|error| (last, Some(format!("{error:#}"))), |settings| (settings, None)))
}

fn ensure_own_address(listen: &str) -> Result<()> {
    let bound = parse_listen(listen).map(|address| std::net::UdpSocket::bind((address.ip(), 0)));
    ensure!(matches!(bound, Ok(Ok(_))), "listen = {listen:?} is not an address of this machine");
    Ok(())
}
