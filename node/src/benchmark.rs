//! What an idle round costs a large volume. The group is real, and the contracts are made up in its nodes' memory.

use std::path::Path;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use p2pfs_cluster::ledger::contracts::{ContractState, Holding, Pack};
use p2pfs_cluster::node::Node;
use p2pfs_cluster::state;
use p2pfs_cluster::state::{Lifetime, StateDir};
use p2pfs_fs::db::{Batch, Db};
use p2pfs_fs::{PackId, PackKind};
use p2pfs_policy::Code;
use p2pfs_proto::coding::FragmentIndex;
use p2pfs_proto::contract::FragmentName;
use p2pfs_proto::identity::VolumeId;
use rand::seq::SliceRandom;

use crate::daemon::Daemon;

/// Long enough for nodes that have just met to fall quiet.
const QUIET: Duration = Duration::from_secs(5);

fn loopback_bytes() -> u64 {
    let devices = std::fs::read_to_string("/proc/self/net/dev").unwrap();
    let (_, counters) = devices.split_once("lo:").unwrap();
    counters.split_whitespace().next().unwrap().parse().unwrap()
}

/// Takes the directory of a stopped group with one 4-of-6 volume, and the number of packs to make up.
#[test]
#[ignore = "a benchmark, which scripts/bench runs"]
fn rounds_at_size() {
    let (group, count) = (std::env::var("BENCH_GROUP").unwrap(), std::env::var("BENCH_PACKS").unwrap());
    let dir = |name: &str| StateDir::new(Some(Path::new(&group).join(name))).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _entered = runtime.enter();
    let (volume, path) = state::entries::<VolumeId>(&dir("owner").volumes()).unwrap().remove(0);
    let peers =
        (1..=6).map(|number| Daemon::start(dir(&format!("peer{number}")), Lifetime::Lasting, None).unwrap().node);
    let mut peers: Vec<&Node> = peers.collect();
    std::thread::sleep(QUIET);

    let ids: Vec<PackId> = (0..count.parse().unwrap()).map(|_| PackId(rand::random())).collect();
    let mut live = Batch::default();
    ids.iter().for_each(|id| live.put([b"l", &id.0[..]].concat(), [1, 1]));
    Db::open(&path.join("db"), false).unwrap().write(live).unwrap();
    // It runs no rounds of its own.
    let owner = Daemon::start(dir("owner"), Lifetime::OneCommand, None).unwrap().node;
    let maintainers: Vec<_> = peers.iter().chain([&owner]).filter_map(|node| node.maintainers.get(volume)).collect();
    for &pack in &ids {
        peers.shuffle(&mut rand::rng());
        let mut holdings = Vec::new();
        for (peer, index) in peers.iter().zip((0..).map(FragmentIndex)) {
            peer.store.make_up(FragmentName { volume, pack, index });
            holdings.push(Holding { holder: peer.group.id, index, state: ContractState::Stored });
        }
        let made_up = Pack { kind: PackKind::Data, code: Code { data: 4, fragments: 6 }, holdings };
        maintainers.iter().for_each(|maintainer| maintainer.ledger.make_up(pack, &made_up));
    }

    let maintainer = owner.maintainers.get(volume).unwrap();
    let round = || {
        let cpu = || Duration::from(clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).unwrap());
        let (started, sent) = (cpu(), loopback_bytes());
        runtime.block_on(async {
            for peer in &peers {
                assert!(maintainer.bring_up_to_date(peer.group.id, true, false).await);
            }
            maintainer.repair_round(&maintainer.authority().unwrap()).await;
        });
        (cpu() - started, loopback_bytes() - sent)
    };
    runtime.block_on(owner.group.ping_all());
    round();
    std::thread::sleep(QUIET);
    let (mut times, mut bytes): (Vec<_>, Vec<_>) = (0..5).map(|_| round()).unzip();
    times.sort();
    bytes.sort();
    assert!(ids.iter().all(|&id| maintainer.ledger.pack(id).is_some_and(|pack| pack.holdings.len() == 6)));
    println!("{count} packs: a round takes {:.3?} of CPU and {} bytes", times[2], bytes[2]);
    crate::process::exit_now(0);
}
