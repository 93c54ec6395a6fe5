//! The harness. Each test gets its own network and mount namespaces, and everything in them ends with it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Pid;
use parking_lot::Mutex;
use serde_json::Value;

pub const MIB: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(120);
const QUICK: [(&str, &str); 3] = [("heartbeat", "300ms"), ("repair.interval", "1s"), ("commit.interval", "1s")];

pub struct Lab {
    pub dir: PathBuf,
    /// What new nodes start with.
    settings: Mutex<BTreeMap<String, String>>,
    running: Mutex<BTreeMap<String, Child>>,
    /// Each node has its own loopback address and group id, so that a firewall can tell them apart.
    numbers: Mutex<BTreeMap<String, u32>>,
    /// Mounts that this process serves, and that would keep its threads and their namespaces for ever.
    own_mounts: Mutex<Vec<PathBuf>>,
}

pub fn lab(test: impl FnOnce(&Lab) + Send) {
    lab_for(Duration::from_secs(900), test);
}

/// Killing the nodes after `limit` also ends any call that hangs on their mounts.
pub fn lab_for(limit: Duration, test: impl FnOnce(&Lab) + Send) {
    assert!(Path::new("/dev/fuse").exists(), "/dev/fuse is missing, so nothing can be mounted; run `modprobe fuse`");
    assert!(nix::unistd::geteuid().is_root(), "the end-to-end tests need root; run scripts/test");
    let dir =
        tempfile::Builder::new().prefix("p2pfs-").permissions(fs::Permissions::from_mode(0o755)).tempdir().unwrap();
    let settings = Mutex::new(QUICK.map(|(key, value)| (key.into(), value.into())).into());
    let (running, numbers, own_mounts) = Default::default();
    let lab = &Lab { dir: dir.path().into(), settings, running, numbers, own_mounts };
    // Tokio opens some descriptors once for the process, so every test must inherit them.
    crate::client::run(async {});
    let (done, finished) = mpsc::channel();
    let passed = std::thread::scope(|scope| {
        let thread = scope.spawn(move || {
            // With shared descriptors, every process that another test starts would close, and so flush, our files.
            let own = CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_FILES;
            unshare(own).expect("cannot make namespaces");
            fs::create_dir(lab.path("bin")).unwrap();
            // Bound here, other users can run it wherever the checkout is.
            lab.sh(&format!(
                "mount --make-rprivate / && ip link set lo up
                 touch bin/p2pfs && mount --bind '{}' bin/p2pfs
                 mkdir sbin && ln -s $PWD/bin/p2pfs sbin/mount.p2pfs && ln -s $PWD/bin/p2pfs sbin/mount.fuse.p2pfs
                 mount -t overlay helper -o lowerdir=$PWD/sbin:$(realpath /sbin) /sbin",
                env!("CARGO_BIN_EXE_p2pfs")
            ));
            test(lab);
            // Some nodes' sockets are only found from within these namespaces.
            lab.end_all();
            lab.own_mounts.lock().iter().for_each(|dir| p2pfs_mount_helper::detach(dir).unwrap());
            done.send(()).unwrap();
        });
        let passed = finished.recv_timeout(limit).is_ok();
        lab.end_all();
        thread.join().is_ok() && passed
    });
    for log in
        fs::read_dir(&lab.dir).unwrap().flatten().filter(|entry| entry.path().extension() == Some("log".as_ref()))
    {
        let text = String::from_utf8_lossy(&fs::read(log.path()).unwrap()).into_owned();
        if !passed {
            let lines: Vec<&str> = text.lines().collect();
            eprintln!("--- {:?}\n{}", log.file_name(), lines[lines.len().saturating_sub(12)..].join("\n"));
        }
        assert!(!text.contains("panicked"), "{text}");
    }
    assert!(passed, "the test failed or ran out of time");
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end().into()
}

/// Incompressible bytes, the same for the same seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Like `fs::write`, but it reports what `close` says.
pub fn write_closed(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    Ok(nix::unistd::close(file)?)
}

#[track_caller]
pub fn assert_holds(path: &Path, seed: u64, len: usize) {
    assert!(fs::read(path).unwrap_or_else(|error| panic!("{path:?}: {error}")) == noise(seed, len), "{path:?} differs");
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "waited in vain until {what}");
        // Most conditions start a process, so a long wait looks less often.
        std::thread::sleep((started.elapsed() / 20).clamp(Duration::from_millis(50), Duration::from_millis(250)));
    }
}

pub fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let started = Instant::now();
    let outcome = work();
    (started.elapsed(), outcome)
}

/// A number from the environment, for runs that are longer than CI's.
pub fn scale(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |value| value.parse().unwrap())
}

pub fn strings(list: &Value) -> Vec<String> {
    list.as_array().unwrap().iter().map(|name| name.as_str().unwrap().into()).collect()
}

impl Lab {
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub fn configure(&self, settings: &[(&str, &str)]) {
        self.settings.lock().extend(settings.iter().map(|&(key, value)| (key.into(), value.into())));
    }

    pub fn detach_at_end(&self, dir: &str) {
        self.own_mounts.lock().push(self.path(dir));
    }

    pub fn use_default_settings(&self) {
        self.settings.lock().clear();
    }

    /// Runs a script in the lab's directory, with `p2pfs` on the path.
    pub fn try_sh(&self, script: &str) -> Output {
        self.bash(script).output().unwrap()
    }

    fn bash(&self, script: &str) -> Command {
        let tools = std::env::var("P2PFS_TEST_TOOLS").unwrap_or_default();
        let path = format!("{}:{tools}:{}:/usr/sbin:/sbin", self.path("bin").display(), std::env::var("PATH").unwrap());
        // With a bare name and a changed PATH, std would fork this large process, which costs more than most scripts.
        let mut bash = Command::new("/bin/bash");
        bash.args(["-euo", "pipefail", "-c", script]).env("PATH", path).env("LC_ALL", "C").env_remove("P2PFS_STATE");
        bash.current_dir(&self.dir).stdin(Stdio::null());
        bash
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.try_sh(script);
        assert!(output.status.success(), "{script}\n{}\n{}", text(&output.stdout), text(&output.stderr));
        text(&output.stdout)
    }

    /// Expects exit code 1 and a single line that contains `cause`.
    #[track_caller]
    pub fn refused(&self, script: &str, cause: &str) {
        let output = self.try_sh(script);
        let said = text(&output.stderr);
        assert!(
            output.status.code() == Some(1) && said.lines().count() == 1 && said.contains(cause),
            "{script}: {output:?}"
        );
    }

    #[track_caller]
    pub fn on(&self, node: &str, command: &str) -> String {
        self.sh(&format!("p2pfs --state {node} {command}"))
    }

    #[track_caller]
    pub fn json(&self, node: &str, command: &str) -> Value {
        serde_json::from_str(&self.on(node, &format!("{command} --json"))).unwrap()
    }

    #[track_caller]
    pub fn counter(&self, node: &str, key: &str) -> u64 {
        self.json(node, "status")[key].as_u64().unwrap()
    }

    pub fn total(&self, nodes: &[String], key: &str) -> u64 {
        nodes.iter().map(|node| self.counter(node, key)).sum()
    }

    pub fn volume(&self, node: &str) -> Value {
        self.json(node, "status")["volumes"][0].clone()
    }

    pub fn peer(&self, node: &str, peer: &str) -> Value {
        self.json(node, "peers")
            .as_array()
            .unwrap()
            .iter()
            .find(|listed| listed["name"] == peer)
            .cloned()
            .unwrap_or_default()
    }

    pub fn until_seen(&self, node: &str, peers: &[String], online: bool) {
        until("peers are seen to be on or off", || peers.iter().all(|peer| self.peer(node, peer)["online"] == online));
    }

    pub fn holders(&self, node: &str, path: &str) -> Vec<String> {
        strings(&self.json(node, &format!("health {path}"))["holders"])
    }

    pub fn log(&self, node: &str) -> String {
        text(&fs::read(self.path(&format!("{}.log", node.replace('/', "-")))).unwrap())
    }

    fn number(&self, node: &str) -> u32 {
        let mut numbers = self.numbers.lock();
        let next = numbers.len() as u32 + 1;
        *numbers.entry(node.into()).or_insert(next)
    }

    pub fn group_id(&self, node: &str) -> u32 {
        40_000 + self.number(node)
    }

    fn address(&self, node: &str) -> std::net::Ipv4Addr {
        (0x7f00_0100 + self.number(node)).into()
    }

    pub fn init(&self, node: &str) {
        let listen = if self.has_host(node) { String::new() } else { format!("--listen {}:0", self.address(node)) };
        self.on(node, &format!("init --name {node} {listen}"));
        let lines: String = self.settings.lock().iter().map(|(key, value)| format!("{key} = {value:?}\n")).collect();
        File::options()
            .append(true)
            .open(self.path(node).join("config.toml"))
            .unwrap()
            .write_all(lines.as_bytes())
            .unwrap();
    }

    /// Runs a program until the test ends, with its errors in the log of that name.
    pub fn spawn(&self, name: &str, command: &mut Command) {
        let log = File::options().append(true).create(true).open(self.path(&format!("{}.log", name.replace('/', "-"))));
        let child = command.stderr(log.unwrap()).stdout(Stdio::null()).spawn().unwrap();
        assert!(self.running.lock().insert(name.into(), child).is_none());
    }

    /// Runs a script in the lab's directory until it is killed or the test ends. It may use `p2pfs` and the test tools.
    pub fn spawn_sh(&self, name: &str, script: &str) {
        self.spawn(name, &mut self.bash(script));
    }

    /// Waits for a program to end by itself.
    pub fn wait(&self, name: &str) -> ExitStatus {
        let mut status = None;
        until(&format!("{name} ends"), || {
            status = self.running.lock().get_mut(name).unwrap().try_wait().unwrap();
            status.is_some()
        });
        self.running.lock().remove(name);
        status.unwrap()
    }

    /// Whether `plug` has made a host of this name. A node with the same name runs there.
    fn has_host(&self, node: &str) -> bool {
        self.path("hosts").join(node).exists()
    }

    pub fn start(&self, node: &str) {
        let mut command = Command::new(self.path("bin/p2pfs"));
        if self.has_host(node) {
            command = Command::new("nsenter");
            command.arg(format!("--net=/run/netns/{node}")).arg(self.path("bin/p2pfs"));
        }
        self.spawn(node, command.arg("node").arg("--state").arg(self.path(node)).gid(self.group_id(node)));
        until("the node answers", || {
            assert!(self.running.lock().get_mut(node).unwrap().try_wait().unwrap().is_none(), "{}", self.log(node));
            self.try_sh(&format!("p2pfs --state {node} status")).status.success()
        });
    }

    pub fn add(&self, node: &str, inviter: &str) {
        self.init(node);
        self.start(node);
        self.on(node, &format!("join {}", self.on(inviter, "invite")));
    }

    /// Starts `owner`, and returns the names of its peers.
    pub fn group(&self, owner: &str, peers: usize) -> Vec<String> {
        self.init(owner);
        self.start(owner);
        let peers: Vec<String> = (1..=peers).map(|number| format!("peer{number:02}")).collect();
        peers.iter().for_each(|peer| self.add(peer, owner));
        peers
    }

    /// Creates the volume `v`, mounts it at `mnt`, and keeps its phrase in the file `phrase`.
    pub fn create(&self, owner: &str, code: Option<(usize, usize)>) {
        let flags = code.map_or(String::new(), |(k, n)| format!("--data {k} --fragments {n}"));
        self.on(owner, &format!("volume create v {flags} >phrase"));
        self.mount(owner, "mnt");
    }

    /// A group with `owner`, and a mounted volume.
    pub fn mounted(&self, peers: usize, code: Option<(usize, usize)>) -> Vec<String> {
        let peers = self.group("owner", peers);
        self.create("owner", code);
        peers
    }

    pub fn mount(&self, node: &str, dir: &str) {
        let _ = fs::create_dir(self.path(dir));
        self.sh(&format!("mount -t p2pfs v $PWD/{dir} -o state=$PWD/{node}"));
    }

    /// Destroys `owner`, and has a new node `heir` restore `v` at `restored`.
    pub fn restore(&self, owner: &str, inviter: &str) {
        self.destroy(owner);
        self.add("heir", inviter);
        self.on("heir", "volume restore v <phrase");
        self.mount("heir", "restored");
    }

    #[track_caller]
    pub fn write(&self, path: &str, seed: u64, len: usize) {
        write_closed(&self.path(path), &noise(seed, len)).unwrap();
    }

    pub fn pid(&self, node: &str) -> Pid {
        Pid::from_raw(self.running.lock()[node].id() as i32)
    }

    pub fn signal(&self, node: &str, signal: Signal) {
        kill(self.pid(node), signal).unwrap();
    }

    pub fn kill(&self, node: &str) {
        let child = self.running.lock().remove(node);
        if let Some(mut child) = child {
            assert!(child.try_wait().unwrap().is_none(), "{node} had died: {}", self.log(node));
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub fn stop(&self, node: &str) {
        self.signal(node, Signal::SIGTERM);
        let mut child = self.running.lock().remove(node).unwrap();
        assert!(child.wait().unwrap().success(), "{}", self.log(node));
    }

    pub fn destroy(&self, node: &str) {
        self.kill(node);
        let _ = fs::remove_dir_all(self.path(node));
    }

    pub fn fragments(&self, node: &str) -> Vec<PathBuf> {
        self.sh(&format!("find $PWD/{node}/fragments -ignore_readdir_race -type f"))
            .lines()
            .map(PathBuf::from)
            .collect()
    }

    /// Silently drops all traffic between these nodes and the rest, until the next call.
    pub fn cut_off(&self, nodes: &[String]) {
        self.sh("nft flush ruleset");
        if !nodes.is_empty() {
            let groups = nodes.iter().map(|node| self.group_id(node).to_string()).collect::<Vec<_>>().join(",");
            let addresses = nodes.iter().map(|node| self.address(node).to_string()).collect::<Vec<_>>().join(",");
            self.sh(&format!(
                "nft -f - <<END
                 table ip cut {{ chain out {{ type filter hook output priority 0;
                   ip daddr 127.0.1.0/24 meta skgid {{ {groups} }} ip daddr != {{ {addresses} }} drop
                   ip daddr {{ {addresses} }} meta skgid != {{ {groups} }} drop
                 }}
                 }}\nEND"
            ));
        }
    }

    /// Drops the traffic between two nodes, both of which still reach the rest.
    pub fn separate(&self, a: &str, b: &str) {
        self.sh("nft add table ip apart; nft add chain ip apart out '{ type filter hook output priority 0; }'");
        for (from, to) in [(a, b), (b, a)] {
            self.sh(&format!(
                "nft add rule ip apart out meta skgid {} ip daddr {} drop",
                self.group_id(from),
                self.address(to)
            ));
        }
    }

    /// The process behind a state directory's socket: for nodes that the mount helper started.
    pub fn node_behind(&self, state: &Path) -> Option<Pid> {
        let socket = std::os::unix::net::UnixStream::connect(state.join("control.sock")).ok()?;
        Some(Pid::from_raw(getsockopt(&socket, PeerCredentials).ok()?.pid()))
    }

    fn end_all(&self) {
        for (_, mut child) in std::mem::take(&mut *self.running.lock()) {
            let _ = child.kill();
            let _ = child.wait();
        }
        for node in fs::read_dir(&self.dir).unwrap().flatten().filter_map(|entry| self.node_behind(&entry.path())) {
            let _ = kill(node, Signal::SIGKILL);
        }
    }
}
