//! `alert.command`: a shell command that gets the status on its standard input.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use p2pfs_cluster::node::Node;
use p2pfs_cluster::report::status::Status;

const POLL: Duration = Duration::from_millis(10);
/// So much of what it prints as errors is kept for the message.
const MAX_COMPLAINT: u64 = 400;
/// A program that it left running may hold its standard error open.
const COMPLAINT_WAIT: Duration = Duration::from_secs(1);
/// With these, a program could speak to systemd in the node's name.
const SYSTEMD_VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

pub fn run(node: &Node, script: &str, status: &Status) -> Result<()> {
    let mut command = Command::new("/bin/sh");
    // Names reach the shell only as data: on standard input, and in variables.
    command.arg("-c").arg(script).env("P2PFS_HEADLINE", &status.headline).env("P2PFS_STATE", node.dir.path());
    for name in SYSTEMD_VARIABLES {
        command.env_remove(name);
    }
    run_within(command, status.to_json()?, node.settings().transfer_timeout())
}

fn run_within(mut command: Command, input: String, limit: Duration) -> Result<()> {
    let ((stdin, mut feed), (mut errors, stderr)) = (io::pipe()?, io::pipe()?);
    let (complained, complaint) = mpsc::channel();
    // A command need not read its input.
    thread::Builder::new().name("alert-input".into()).spawn(move || feed.write_all(input.as_bytes()))?;
    thread::Builder::new().name("alert-errors".into()).spawn(move || {
        let mut start = Vec::new();
        let _ = errors.by_ref().take(MAX_COMPLAINT).read_to_end(&mut start);
        let _ = complained.send(start);
        io::copy(&mut errors, &mut io::sink())
    })?;
    let child = command.stdin(stdin).stdout(Stdio::null()).stderr(stderr).process_group(0).spawn();
    // It still has the child's ends of the pipes.
    drop(command);
    let Some(exit) = wait(child.context("cannot start /bin/sh")?, limit)? else {
        bail!("it was killed after {}", p2pfs_cluster::text::span(limit));
    };
    if exit.success() {
        return Ok(());
    }
    let complaint = complaint.recv_timeout(COMPLAINT_WAIT).unwrap_or_default();
    match String::from_utf8_lossy(&complaint).trim() {
        "" => bail!("it ended with {exit}"),
        said => bail!("it ended with {exit}, and said: {said}"),
    }
}

/// Kills the child and all that it started, unless it ends in time.
fn wait(mut child: Child, limit: Duration) -> io::Result<Option<ExitStatus>> {
    let started = Instant::now();
    while started.elapsed() < limit {
        if let Some(exit) = child.try_wait()? {
            return Ok(Some(exit));
        }
        thread::sleep(POLL);
    }
    killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL)?;
    // One that waits for a hung mount cannot die yet, and must not hold up the next alert.
    thread::Builder::new().name("alert-reaper".into()).spawn(move || child.wait())?;
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(script: &str, limit: Duration) -> Result<(), String> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", script]);
        run_within(command, "x".repeat(1 << 20), limit).map_err(|error| error.to_string())
    }

    #[test]
    fn a_command_may_ignore_its_input_flood_its_errors_or_hang() {
        let patient = Duration::from_secs(60);
        assert_eq!(outcome("true", patient), Ok(()));
        assert_eq!(outcome("test $(wc -c) = 1048576", patient), Ok(()));
        let flood = outcome("yes | head -c 9000000 >&2; exit 3", patient).unwrap_err();
        assert!(flood.contains("exit status: 3") && flood.len() < 500, "{flood}");
        assert!(outcome("sleep 600", Duration::from_millis(50)).unwrap_err().contains("killed"));
    }
}
