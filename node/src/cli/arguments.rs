//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Args, Parser, Subcommand};
use p2pfs_cluster::members::tickets::MAX_USES;
use p2pfs_cluster::volumes::arrival::check_name;
use p2pfs_proto::coding::{MAX_DATA, MAX_FRAGMENTS};

use crate::settings::{parse_listen, parse_size};

/// A directory whose contents are encrypted, erasure-coded and kept on the spare disks of an invited group.
#[derive(Parser)]
#[command(name = "p2pfs", version)]
pub struct Arguments {
    /// The node's state directory [default: $P2PFS_STATE, or /var/lib/p2pfs for root, or ~/.local/share/p2pfs]
    #[arg(long, global = true, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Action,
}

#[derive(Subcommand)]
pub enum Action {
    /// Make the state directory and a group of one, and start the service if one is installed
    Init(Init),
    /// Run the node in the foreground, until SIGTERM or Ctrl-C
    Node {
        #[arg(long, hide = true)]
        for_one_command: bool,
        #[arg(long, hide = true)]
        detach: bool,
        #[arg(long, hide = true)]
        handover: Option<i32>,
    },
    /// Start the node again from the executable on disk, keeping its mounts and their open files
    Restart,
    /// Read or change the settings
    #[command(subcommand)]
    Config(Config),
    /// Print a ticket with which other machines can join this group
    Invite {
        /// How long the ticket is valid
        #[arg(long, value_name = "TIME", default_value = "24h", value_parser = p2pfs_sim::parse_duration)]
        expires: Duration,
        /// How many machines can use it
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = up_to(MAX_USES))]
        uses: usize,
    },
    /// Join a group with a ticket from one of its members
    Join {
        #[arg(required = true)]
        ticket: Vec<String>,
    },
    /// List the other members, with the odds that each is gone for good
    Peers {
        #[command(subcommand)]
        action: Option<super::group::Peers>,
    },
    /// Move what this node holds for others to other peers, and leave the group
    Leave(super::group::Leave),
    /// Tell a cloned machine apart from its original
    #[command(subcommand)]
    Identity(super::group::Identity),
    /// Create, restore, follow, share, list or delete volumes
    #[command(subcommand)]
    Volume(Volume),
    /// Mount a volume, starting a node if none runs
    Mount {
        name: OsString,
        dir: PathBuf,
        /// Mount options, such as ro or noatime
        #[arg(short, value_name = "OPTIONS")]
        options: Vec<OsString>,
    },
    /// Have systemd mount a volume on first use, from now on
    Automount(super::automount::Automount),
    /// Wait until all that was written to a volume is safe on peers
    Sync {
        name: String,
        /// Give up after this long [default: when nothing has moved for 30s]
        #[arg(long, value_name = "TIME", value_parser = p2pfs_sim::parse_duration)]
        timeout: Option<Duration>,
        /// First merge the newest changes that other writers have sent
        #[arg(long)]
        pull: bool,
    },
    /// List the conflict copies of a shared volume
    Conflicts { name: String },
    /// Print each path that other writers' changes reach, until Ctrl-C
    Changes { name: String },
    /// Say whether the volumes are safe, and if not what to do
    Status {
        /// Also exit 1 unless every volume is protected or syncing
        #[arg(long)]
        check: bool,
    },
    /// List the node's background jobs, each with its state and its last error
    Jobs,
    /// Check FUSE, the helper, ports, the clock, disk space and the reach of peers, and name each fix
    Doctor,
    /// Serve a read-only status page on loopback, and print its address
    Dashboard {
        /// The port on 127.0.0.1 [default: a free one]
        #[arg(long, default_value_t = 0, hide_default_value = true)]
        port: u16,
    },
    /// Show what this node holds for peers, or give up the disk that it is on
    #[command(subcommand)]
    Store(super::store::Action),
    /// Show how well peers keep a file or tree
    Health {
        path: PathBuf,
        /// List every chunk too
        #[arg(long)]
        chunks: bool,
    },
    /// Show how much of a file or tree is on this machine, and what is pinned
    Local { path: PathBuf },
    /// Drop the local copy of what is safe on peers
    Evict { path: PathBuf },
    /// Fetch a file or tree, and keep it on this machine
    Pin { path: PathBuf },
    /// Let a pinned file or tree be evicted again
    Unpin { path: PathBuf },
    /// Verify a volume against its peers, and list the files that cannot be read
    Check {
        name: String,
        /// Also have every fragment verified, and read every chunk
        #[arg(long)]
        read_data: bool,
    },
    /// Install the service, the mount helper, man pages and completions: for the machine as root, else for this user
    Install(super::install::Install),
    /// Stop the service, and remove what `install` added. The data stays
    Uninstall,
    #[command(subcommand, hide = true)]
    Hook(super::hook::Hook),
    /// Take, list or delete snapshots
    #[command(subcommand)]
    Snapshot(super::history::Snapshot),
    /// Free the peers' space that a volume no longer needs, now
    Gc { name: String },
    /// Work out a code, or what a repair policy costs; without flags, for this group
    Plan(p2pfs_sim::Plan),
    /// Run the node's policies on modelled churn or a trace
    #[command(subcommand)]
    Simulate(p2pfs_sim::Simulation),
}

#[derive(Args)]
pub struct Init {
    /// What peers call this node [default: the host name]
    #[arg(long)]
    pub name: Option<String>,
    /// Where to listen for peers. Port 0 picks a free one and keeps it [default: 0.0.0.0:7420]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_listen)]
    pub listen: Option<std::net::SocketAddr>,
    /// The disk space that peers may use; 0 for none [default: 50GiB]
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| parse_size(text).map(|_| text.to_owned()))]
    pub offer: Option<String>,
    /// Where this machine is, such as a building
    #[arg(long)]
    pub site: Option<String>,
}

#[derive(Subcommand)]
pub enum Config {
    /// Print one setting, or all
    Get { key: Option<String> },
    /// Change a setting. A running node takes it up
    Set {
        key: String,
        #[arg(allow_hyphen_values = true)]
        value: String,
    },
}

#[derive(Subcommand)]
pub enum Volume {
    /// Create a volume, and print its recovery phrase
    Create {
        #[arg(value_parser = check_name)]
        name: String,
        /// How many fragments rebuild a pack [default: chosen for the group]
        #[arg(long, value_name = "K", requires = "fragments", value_parser = up_to(MAX_DATA))]
        data: Option<usize>,
        /// How many fragments each pack has, each on another peer
        #[arg(long, value_name = "N", requires = "data", value_parser = up_to(MAX_FRAGMENTS))]
        fragments: Option<usize>,
    },
    /// Take a volume over on this machine, reading its recovery phrase from standard input
    Restore {
        #[arg(value_parser = check_name)]
        name: String,
        /// Take an older state if the newest is out of reach
        #[arg(long)]
        accept_older: bool,
    },
    /// Show a volume read-only here while its owner keeps writing, reading its recovery phrase from standard input
    Follow {
        #[arg(value_parser = check_name)]
        name: String,
    },
    /// Fetch a volume afresh from the peers with the key that this node has, and own it: for a damaged database
    Rebuild {
        name: String,
        /// Take an older state if the newest is out of reach
        #[arg(long)]
        accept_older: bool,
    },
    /// Delete a volume and its snapshots, here and on the peers. Any node but its owner drops only its own copy
    Delete {
        name: String,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Print a volume's recovery phrase again
    Phrase {
        name: String,
        /// Read a phrase from standard input instead, and exit 0 only if it is this volume's
        #[arg(long)]
        verify: bool,
    },
    /// List this node's volumes
    List,
    #[command(flatten)]
    Sharing(super::sharing::Sharing),
}

fn up_to(most: usize) -> RangedU64ValueParser<usize> {
    (1..=most as u64).into()
}
