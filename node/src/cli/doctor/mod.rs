//! `doctor`: checks of all that a node needs around it, each with its fix.

mod group;
mod machine;

use anyhow::{Result, bail};
use p2pfs_cluster::report::overview::Overview;
use p2pfs_cluster::settings::Settings;
use p2pfs_cluster::state::StateDir;
use p2pfs_cluster::text;
use serde::Serialize;

use super::Output;
use crate::control::client::Client;
use crate::control::protocol::Command;
use crate::settings::ConfigFile;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Outcome {
    Ok,
    Skipped,
    /// It works, but less well than it should.
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    outcome: Outcome,
    finding: String,
    fix: Option<String>,
}

fn ok(finding: impl Into<String>) -> Finding {
    Finding { outcome: Outcome::Ok, finding: finding.into(), fix: None }
}

fn skipped(finding: impl Into<String>) -> Finding {
    Finding { outcome: Outcome::Skipped, ..ok(finding) }
}

fn warning(finding: impl Into<String>, fix: impl Into<String>) -> Finding {
    Finding { outcome: Outcome::Warning, finding: finding.into(), fix: Some(fix.into()) }
}

fn problem(finding: impl Into<String>, fix: impl Into<String>) -> Finding {
    Finding { outcome: Outcome::Problem, ..warning(finding, fix) }
}

#[derive(Serialize)]
struct Check {
    check: &'static str,
    #[serde(flatten)]
    found: Finding,
}

pub fn run(dir: &StateDir, out: Output) -> Result<()> {
    let checks = examine(dir);
    out.print(&checks, |checks| checks.iter().map(show).collect())?;
    match checks.iter().filter(|check| check.found.outcome == Outcome::Problem).count() {
        0 => Ok(()),
        problems => bail!("found {}; each has its fix above", text::count(problems, "problem")),
    }
}

fn examine(dir: &StateDir) -> Vec<Check> {
    let mut found = vec![("fuse", machine::fuse()), ("helper", machine::helper()), ("state", machine::state(dir))];
    if dir.ensure_initialised().is_ok() {
        let settings = ConfigFile::read(&dir.config()).and_then(|file| file.settings());
        let running = dir.has_node();
        // For a node that is stopped, one runs for as long as this takes, and listens on no port.
        let overview: Result<Overview> =
            Client::running_or_own(dir).and_then(|node| node.call(Command::Overview { ping_first: true }));
        found.push(("settings", check_settings(dir, &settings)));
        found.push(("node", check_node(dir, running, &overview)));
        let (settings, overview) = (settings.as_ref().ok(), overview.as_ref().ok());
        let unread = || skipped("the settings cannot be read");
        let listening = overview.filter(|_| running);
        found.push((
            "ports",
            settings.map_or_else(unread, |settings| machine::ports(dir, settings, running, listening)),
        ));
        found.push(("disk", machine::disk(dir, overview)));
        let asked = |check: &dyn Fn(&Overview) -> Finding| overview.map_or(skipped("the node cannot be asked"), check);
        found.push(("store", asked(&|overview| machine::store(dir, overview))));
        found.push(("peers", asked(&group::reach)));
        found.push(("clock", asked(&|overview| group::clock(&overview.peers))));
        found.push(("volumes", asked(&group::volumes)));
        found.push(("snapshots", asked(&check_snapshots)));
        found.push(("alerts", settings.map_or_else(unread, |settings| check_alerts(settings, listening))));
    }
    found.into_iter().map(|(check, found)| Check { check, found }).collect()
}

fn check_settings(dir: &StateDir, settings: &Result<Settings>) -> Finding {
    match settings {
        Ok(_) => ok(format!("{:?} has no mistake", dir.config())),
        Err(error) => problem(
            format!("{error:#}"),
            "correct the file; until then the node keeps the last settings that were valid",
        ),
    }
}

fn check_node(dir: &StateDir, running: bool, overview: &Result<Overview>) -> Finding {
    match overview {
        Ok(overview) if running => ok(format!("{} is running", overview.status.name)),
        Ok(_) => warning(
            "it is not running, so nothing is uploaded, repaired or served",
            format!("run `{}`", crate::service::how_to_start(dir)),
        ),
        Err(error) if running => problem(format!("it does not answer: {error:#}"), "read its log, and restart it"),
        Err(error) => problem(format!("it cannot start: {error:#}"), "mend that, and run `p2pfs doctor` again"),
    }
}

fn check_snapshots(Overview { status, contents, .. }: &Overview) -> Finding {
    let lacking = status.volumes.iter().filter(|volume| contents.get(&volume.id).is_some_and(|it| it.unscheduled));
    match text::names(lacking.map(|volume| volume.name.clone())) {
        names if names.is_empty() => ok("no volume lacks a schedule"),
        names => warning(
            format!("no automatic snapshots are taken of {names}, so deleting or overwriting a file cannot be undone"),
            "run `p2pfs snapshot schedule NAME default` for each; with none in place of default it stays as it is",
        ),
    }
}

fn check_alerts(settings: &Settings, overview: Option<&Overview>) -> Finding {
    let keys = [("alert.command", &settings.alert_command), ("alert.url", &settings.alert_url)];
    let set: Vec<&str> = keys.iter().filter(|(_, value)| value.is_some()).map(|(key, _)| *key).collect();
    match overview.map(|overview| &overview.status.alert_failures[..]).unwrap_or_default() {
        [] if set.is_empty() => ok("they go only to the log; alert.command or alert.url would send them on"),
        [] => ok(format!("they go to {}", set.join(" and "))),
        failures => warning(failures.join(" "), "correct the setting or its receiver; a changed setting is tried anew"),
    }
}

fn show(Check { check, found }: &Check) -> String {
    let word = match found.outcome {
        Outcome::Ok => "ok",
        Outcome::Skipped => "skipped",
        Outcome::Warning => "warning",
        Outcome::Problem => "PROBLEM",
    };
    let fix = found.fix.as_ref().map(|fix| format!("{:19}fix: {}\n", "", text::plain(fix)));
    format!("{word:9}{check:10}{}\n{}", text::plain(&found.finding), fix.unwrap_or_default())
}
