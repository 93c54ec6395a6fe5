//! A machine: a disk, and a node that can be started on it, stopped, and given commands.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use p2pfs_cluster::progress::Reporter;
use p2pfs_cluster::state::{Lifetime, StateDir};
use p2pfs_cluster::{Node, Settings};
use p2pfs_proto::identity::NodeId;
use tokio::runtime::{Builder, Runtime};

use crate::network::{Address, Endpoint, Network};
use crate::os::{self, HostId, Space};
use crate::{disks, history};

/// No command should take this long, whatever the faults.
const HUNG_AFTER: Duration = Duration::from_secs(3600);
/// How long a user waits for a command that reports its progress.
const PATIENCE: Duration = Duration::from_secs(120);
/// A command that takes this long is waiting for a timeout, and the nodes need not poll so often meanwhile.
const SLOW_AFTER: Duration = Duration::from_secs(3);
const SLOW_GRID: Duration = Duration::from_secs(1);
/// As in the executable.
const MAX_BLOCKING_THREADS: usize = 64;

pub struct Machine {
    pub address: Address,
    pub id: NodeId,
    pub settings: Settings,
    /// The state directory. It moves at each start, since RocksDB remembers the paths that a crashed node had open.
    pub dir: PathBuf,
    /// It no longer belongs to the group, and its disk does not count.
    pub gone: bool,
    network: &'static Network,
    starts: u32,
    clock_offset: i64,
    space: Space,
    run: Option<Run>,
}

struct Run {
    host: HostId,
    node: &'static Node,
    runtime: &'static Runtime,
    endpoint: Arc<Endpoint>,
    paused: bool,
}

impl Machine {
    /// A machine with a new node, or with a copy of the `original`'s disk. It is off.
    pub fn new(
        network: &'static Network,
        address: Address,
        root: &Path,
        settings: Settings,
        original: Option<&Self>,
    ) -> Self {
        let (name, listen) = (format!("m{address}"), Endpoint::socket_address(address).to_string());
        let (dir, settings) = (root.join(&name), Settings { name, listen, ..settings });
        let init = || {
            std::fs::create_dir(&dir)?;
            Node::init(&StateDir::new(Some(dir.clone()))?, &settings)
        };
        original.inspect(|original| disks::copy(&original.dir, &dir));
        let id = original.map_or_else(|| init().expect("a node can be made"), |original| original.id);
        let (starts, clock_offset, space, run) = Default::default();
        Self { address, id, settings, dir, gone: false, network, starts, clock_offset, space, run }
    }

    pub fn is_on(&self) -> bool {
        self.run.is_some()
    }

    /// Whether it can take a command.
    pub fn is_responsive(&self) -> bool {
        self.run.as_ref().is_some_and(|run| !run.paused && !run.host.has_crashed())
    }

    pub fn has_crashed(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.host.has_crashed())
    }

    /// With `crash_after`, it crashes after so many steps on its disk, which may be before it is up.
    pub fn start(&mut self, crash_after: Option<u32>) -> Result<()> {
        self.kill(true);
        self.starts += 1;
        let dir = self.dir.with_extension(self.starts.to_string());
        os::wait_for_rocksdb();
        os::unscheduled(|| std::fs::rename(&self.dir, &dir)).expect("a disk can be moved");
        self.dir.clone_from(&dir);
        let host = HostId::create(&self.settings.name);
        host.set_clock_offset(self.clock_offset);
        host.set_space(self.space);
        host.crash_after(crash_after);
        let (network, address, settings) = (self.network, self.address, self.settings.clone());
        let started = run_on(host, move || {
            let runtime = Builder::new_multi_thread()
                .worker_threads(1)
                .max_blocking_threads(MAX_BLOCKING_THREADS)
                .thread_keep_alive(Duration::from_secs(u32::MAX.into()))
                .enable_time()
                .build()?;
            let runtime: &Runtime = Box::leak(runtime.into());
            let (_entered, endpoint) = (runtime.enter(), Endpoint::new(network, address, runtime.handle().clone()));
            let transport: &Arc<Endpoint> = Box::leak(endpoint.clone().into());
            let node = Node::open(StateDir::new(Some(dir))?, Lifetime::Lasting, settings, |_| Ok(&**transport))?;
            node.start()?;
            endpoint.attach(node);
            node.group.doubt_circle();
            Ok(Run { host, node, runtime, endpoint, paused: false })
        });
        // Opening a database can set off a compaction, whose progress the node must not be able to see.
        os::wait_for_rocksdb();
        let run = self.run.insert(started.inspect_err(|_| host.crash())?);
        self.id = run.node.group.id;
        Ok(())
    }

    /// Ends the node at once. Unless the machine stays on, its peers get no sign of that.
    pub fn kill(&mut self, machine_stays_on: bool) {
        if let Some(run) = self.run.take() {
            run.host.crash();
            run.endpoint.detach(machine_stays_on);
        }
    }

    /// Ends the node as SIGTERM would.
    pub fn stop(&mut self) -> Result<()> {
        let stopped = self.call(|node| {
            block_on(node.say_goodbye());
            node.stop()
        });
        self.kill(true);
        stopped
    }

    pub fn set_paused(&mut self, paused: bool) {
        if let Some(run) = &mut self.run {
            run.paused = paused;
            if paused { run.host.pause() } else { run.host.resume() }
        }
    }

    pub fn crash_after(&self, steps: Option<u32>) {
        self.run.iter().for_each(|run| run.host.crash_after(steps));
    }

    pub fn set_clock_offset(&mut self, seconds: i64) {
        self.clock_offset = seconds;
        self.run.iter().for_each(|run| run.host.set_clock_offset(seconds));
    }

    pub fn has_ample_space(&self) -> bool {
        self.space == Space::Ample
    }

    pub fn set_space(&mut self, space: Space) {
        self.space = space;
        self.run.iter().for_each(|run| run.host.set_space(space));
    }

    /// Runs a command on a thread of the node, as the control socket does, and waits for it.
    pub fn call<T: Send + 'static>(&self, command: impl Command<T>) -> Result<T> {
        let (host, work) = self.prepare(command)?;
        run_on(host, work)
    }

    /// Starts a command and does not wait for it.
    pub fn call_in_background<T: Send + 'static>(&self, command: impl Command<T>) -> Result<()> {
        let (host, work) = self.prepare(command)?;
        host.spawn(|| drop(work()));
        Ok(())
    }

    fn prepare<T, C: Command<T>>(&self, command: C) -> Result<(HostId, impl FnOnce() -> Result<T> + Send + use<T, C>)> {
        let run = self.run.as_ref().filter(|_| self.is_responsive());
        let &Run { host, node, runtime, .. } = run.with_context(|| format!("m{} does not answer", self.address))?;
        Ok((host, move || {
            let _entered = runtime.enter();
            command(node)
        }))
    }
}

pub trait Command<T>: FnOnce(&'static Node) -> Result<T> + Send + 'static {}

impl<T, F: FnOnce(&'static Node) -> Result<T> + Send + 'static> Command<T> for F {}

/// For use in a command.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Handle::current().block_on(future)
}

fn run_on<T: Send + 'static>(host: HostId, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let ((sender, receiver), started) = (mpsc::channel(), os::now());
    host.spawn(move || drop(sender.send(work())));
    let result = loop {
        match receiver.recv_timeout(SLOW_AFTER) {
            Ok(result) => break result,
            Err(_) if host.has_crashed() => break Err(anyhow!("{} has crashed", host.name())),
            Err(_) if os::now() - started > HUNG_AFTER => history::violation(format!("{} hangs", host.name())),
            Err(_) => os::set_timer_grid(SLOW_GRID),
        }
    };
    os::set_timer_grid(Duration::ZERO);
    result
}

/// Stands for a user who watches a command, and interrupts it after a while.
pub struct User {
    since: Duration,
}

impl User {
    pub fn new() -> Self {
        Self { since: os::now() }
    }

    fn keeps_waiting(&self) -> Result<()> {
        ensure!(os::now() - self.since < PATIENCE, "the command was interrupted");
        Ok(())
    }
}

impl Reporter for User {
    fn progress(&self, _: &str, _: u64, _: u64) -> Result<()> {
        self.keeps_waiting()
    }

    fn count(&self, _: &str, _: u64, _: u64) -> Result<()> {
        self.keeps_waiting()
    }

    fn note(&self, text: &str) -> Result<()> {
        tracing::info!("{text}");
        self.keeps_waiting()
    }
}
