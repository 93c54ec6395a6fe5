//! The node's settings: every key, its default, and how its value is read.

mod file;
pub mod last_good;
pub mod upload_schedule;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use p2pfs_cluster::settings::Settings;
use p2pfs_policy::RepairPolicy;
use ureq::http::Uri;

pub use file::ConfigFile;

const MAX_LABEL: usize = 64;
const MAX_COMMAND: usize = 4096;
const MIN_CACHE: u64 = 1_000_000;
const SHORTEST: Duration = Duration::from_millis(10);
/// Keeps sums of times far from overflow.
const LONGEST: Duration = Duration::from_secs(1000 * 365 * 86_400);

type Apply = fn(&mut Settings, &str) -> Result<(), String>;

/// Each key, its default, and what it sets. Keys that set nothing are only checked.
const KEYS: [(&str, &str, Apply); 28] = [
    ("name", "node", |to, text| label(text, 1).map(|name| to.name = name)),
    ("site", "", |to, text| label(text, 0).map(|site| to.site = site)),
    ("listen", "0.0.0.0:7420", |to, text| parse_listen(text).map(|address| to.listen = address.to_string())),
    ("advertise", "", |to, text| host_and_port(text).map(|address| to.advertise = address)),
    ("mdns", "true", |to, text| switch(text).map(|on| to.mdns = on)),
    ("offer", "50GiB", |to, text| parse_size(text).map(|size| to.offer = size)),
    ("target", "0.99", |to, text| share(text).map(|share| to.target = share)),
    ("loss.target", "0.0001", |to, text| share(text).map(|odds| to.loss_target = odds)),
    ("cache.size", "10GiB", |to, text| cache_size(text).map(|size| to.cache_size = size)),
    ("upload.limit", "none", |to, text| rate(text).map(|rate| to.upload_limit = rate)),
    ("upload.schedule", "none", |to, text| upload_schedule::parse(text).map(|periods| to.upload_schedule = periods)),
    ("repair.limit", "none", |to, text| rate(text).map(|rate| to.repair_limit = rate)),
    ("store.path", "", |to, text| directory(text).map(|path| to.store_path = path)),
    ("heartbeat", "30s", |to, text| parse_time(text).map(|time| to.heartbeat = time)),
    ("repair.interval", "5m", |to, text| parse_time(text).map(|time| to.repair_interval = time)),
    ("commit.interval", "5s", |to, text| parse_time(text).map(|time| to.commit_interval = time)),
    ("model.mttf", "27d", |to, text| parse_time(text).map(|time| to.priors.mttf = time.as_secs_f64())),
    ("model.mttr", "3d", |to, text| parse_time(text).map(|time| to.priors.mttr = time.as_secs_f64())),
    ("model.lifetime", "1825d", |to, text| parse_time(text).map(|time| to.priors.lifetime = time.as_secs_f64())),
    ("model.learn", "true", |to, text| switch(text).map(|on| to.priors.learn = on)),
    ("repair.policy", "default", |to, text| policy(text).map(|policy| to.repair_policy = policy)),
    ("placement.rebalance", "true", |to, text| switch(text).map(|on| to.rebalance = on)),
    ("placement.move_interval", "24h", |to, text| p2pfs_sim::parse_duration(text).map(|time| to.move_interval = time)),
    ("read.timeout", "30s", |to, text| parse_time(text).map(|time| to.read_timeout = time)),
    ("alert.command", "", |to, text| shell_command(text).map(|command| to.alert_command = command)),
    ("alert.url", "", |to, text| parse_url(text).map(|url| to.alert_url = url)),
    ("metrics.listen", "", |to, text| fixed_address(text).map(|address| to.metrics_listen = address)),
    ("snapshots.keep", "", |to, text| schedule(text).map(|keep| to.snapshots_keep = keep)),
];

fn key(name: &str) -> Result<&'static (&'static str, &'static str, Apply)> {
    KEYS.iter().find(|key| key.0 == name).ok_or_else(|| {
        let names = || KEYS.iter().map(|key| key.0);
        // A line that is added at the end of the file falls under its last heading.
        if let Some(meant) = name.split_once('.').and_then(|(_, rest)| names().find(|key| *key == rest)) {
            return anyhow!("there is no setting {name:?}; the nearest is {meant}, which goes above any [heading]");
        }
        let distance = |key: &&str| (!key.ends_with(&format!(".{name}")), strsim::damerau_levenshtein(key, name));
        anyhow!("there is no setting {name:?}; the nearest is {}", names().min_by_key(distance).unwrap_or_default())
    })
}

pub fn ensure_known(name: &str) -> Result<()> {
    key(name).map(drop)
}

/// Checks a value, and sets it in `settings`.
fn apply(settings: &mut Settings, name: &str, value: &str) -> Result<()> {
    key(name)?.2(settings, value.trim()).map_err(|cause| anyhow!("{value:?} is no value for {name}: {cause}"))
}

fn defaults() -> BTreeMap<String, String> {
    KEYS.iter().map(|(name, default, _)| (name.to_string(), default.to_string())).collect()
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    text.trim()
        .parse::<bytesize::ByteSize>()
        .map(|size| size.0)
        .map_err(|_| "write a size such as 500M or 20GiB".into())
}

pub fn parse_time(text: &str) -> Result<Duration, String> {
    let time = p2pfs_sim::parse_duration(text)?;
    if (SHORTEST..=LONGEST).contains(&time) { Ok(time) } else { Err("it must be from 10ms to 1000 years".into()) }
}

pub fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    text.replacen("localhost:", "127.0.0.1:", 1)
        .parse()
        .map_err(|_| "write an IP address and a port, such as 0.0.0.0:7420 or [::]:7420".into())
}

fn fixed_address(text: &str) -> Result<Option<SocketAddr>, String> {
    match parse_listen(text) {
        _ if matches!(text, "" | "none") => Ok(None),
        Ok(address) if address.port() != 0 => Ok(Some(address)),
        _ => Err("write an IP address and a port, such as 127.0.0.1:9742, or none".into()),
    }
}

fn shell_command(text: &str) -> Result<Option<String>, String> {
    match text {
        "" | "none" => Ok(None),
        _ if text.len() > MAX_COMMAND || text.contains('\0') => {
            Err(format!("write a shell command of at most {MAX_COMMAND} bytes, or put it in a script and name that"))
        }
        _ => Ok(Some(text.into())),
    }
}

fn label(text: &str, least: usize) -> Result<String, String> {
    if (least..=MAX_LABEL).contains(&text.len()) {
        Ok(text.into())
    } else {
        Err(format!("use {least} to {MAX_LABEL} bytes"))
    }
}

fn host_and_port(text: &str) -> Result<Option<String>, String> {
    match text.rsplit_once(':') {
        _ if text.is_empty() => Ok(None),
        Some((host, port)) if (1..=100).contains(&host.len()) && port.parse::<u16>().is_ok() => Ok(Some(text.into())),
        _ => Err("write a host and a port, such as home.example.org:7420".into()),
    }
}

fn share(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|share| 0.0 < *share && *share < 1.0).ok_or("write a number between 0 and 1".into())
}

fn cache_size(text: &str) -> Result<u64, String> {
    Some(parse_size(text)?).filter(|&size| size >= MIN_CACHE).ok_or("the cache needs at least 1M".into())
}

fn rate(text: &str) -> Result<Option<f64>, String> {
    if matches!(text, "none" | "unlimited") {
        return Ok(None);
    }
    if ["kb/s", "Kb/s", "Mb/s", "Gb/s"].iter().any(|bits| text.ends_with(bits)) {
        return Err("that unit means bits; write bytes a second, an eighth of it, such as 2M".into());
    }
    let bytes = parse_size(text.trim_end_matches("/s")).map_err(|_| "write bytes a second, such as 2M, or none")?;
    Ok((bytes > 0).then_some(bytes as f64))
}

fn directory(text: &str) -> Result<Option<PathBuf>, String> {
    match text {
        "" => Ok(None),
        _ if text.starts_with('/') => Ok(Some(text.into())),
        _ => Err("write a path that starts with /".into()),
    }
}

fn schedule(text: &str) -> Result<Option<p2pfs_policy::Retention>, String> {
    if text.is_empty() { Ok(None) } else { text.parse().map(Some) }
}

fn switch(text: &str) -> Result<bool, String> {
    text.to_lowercase().parse().map_err(|_| "write true or false".into())
}

fn policy(text: &str) -> Result<RepairPolicy, String> {
    text.parse().map_err(|_| "use default, protector, eager, threshold:T or sampled:T, with T from 1 to 256".into())
}

/// An empty value or `none` turns it off.
fn parse_url(text: &str) -> Result<Option<String>, String> {
    let is_usable = |url: Uri| {
        let port = url.authority().and_then(|authority| authority.as_str().rsplit(['@', ']']).next()?.split_once(':'));
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.host().is_some_and(|host| !host.is_empty())
            && port.is_none_or(|(_, port)| port.parse::<u16>().is_ok())
    };
    match text {
        "" | "none" => Ok(None),
        _ if text.parse().is_ok_and(is_usable) => Ok(Some(text.into())),
        _ => Err("write an http:// or https:// address without spaces, or none".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_web_addresses_are_taken() {
        for good in ["http://127.0.0.1:8080/a?b=c", "https://user:word@localhost/hook", "http://[::1]:80"] {
            assert_eq!(parse_url(good), Ok(Some(good.into())));
        }
        for bad in ["localhost/hook", "ftp://localhost/", "http://", "http://localhost/a b", "http://localhost:99999"] {
            assert!(parse_url(bad).is_err(), "{bad}");
        }
        assert_eq!(parse_url("none"), Ok(None));
    }
}
