//! The durability table: what survives a killed node, and what survives a power loss.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::lab::{Lab, MIB, assert_holds, lab_for, noise, scale, until, write_closed};

const FILES: u32 = 12;

/// One thread's mixed load, and what it has been promised.
struct Load {
    rng: ChaCha8Rng,
    dir: PathBuf,
    fsync: bool,
    /// Each file's possible contents: one, or two while an operation on it has not returned.
    expected: BTreeMap<u32, Vec<Option<Vec<u8>>>>,
}

impl Load {
    fn step(&mut self, root: &Path) -> io::Result<()> {
        let (number, dir) = (self.rng.random_range(0..FILES), root.join(&self.dir));
        let path = dir.join(number.to_string());
        let states = self.expected.entry(number).or_insert(vec![None]);
        let fresh = noise(self.rng.random(), self.rng.random_range(1..1 << 21) >> self.rng.random_range(0..12));
        match (states[0].clone(), self.rng.random_range(0..6)) {
            (Some(_), 0) => {
                states.push(None);
                fs::remove_file(&path)?;
            }
            (Some(mut data), 1) => {
                data.resize(fresh.len(), 0);
                states.push(Some(data));
                File::options().write(true).open(&path)?.set_len(fresh.len() as u64)?;
            }
            (Some(mut data), 2 | 3) => {
                // Within one page, so that it is one request and lands whole or not at all.
                let (at, patch) =
                    (self.rng.random_range(0..=data.len()) / 4096 * 4096, &fresh[..fresh.len().min(4096)]);
                data.resize(data.len().max(at + patch.len()), 0);
                data[at..at + patch.len()].copy_from_slice(patch);
                states.push(Some(data));
                let file = File::options().write(true).open(&path)?;
                file.write_all_at(patch, at as u64)?;
                if self.fsync {
                    file.sync_data()?;
                    states.remove(0);
                    return Ok(());
                }
                nix::unistd::close(file)?;
            }
            _ => {
                write_closed(&dir.join("new"), &fresh)?;
                states.push(Some(fresh));
                fs::rename(dir.join("new"), &path)?;
            }
        }
        if self.fsync {
            File::open(&dir)?.sync_all()?;
        }
        states.remove(0);
        Ok(())
    }

    fn verify(&mut self, root: &Path) {
        for (number, states) in &mut self.expected {
            let path = root.join(&self.dir).join(number.to_string());
            let found = path.exists().then(|| fs::read(&path).unwrap());
            assert!(
                states.contains(&found),
                "{path:?} has {:?} bytes, which it never had",
                found.map(|data| data.len())
            );
            *states = vec![found];
        }
    }
}

/// Runs the loads until `crash`, calls `recover`, and verifies; so many times.
fn crash_under_load(
    lab: &Lab,
    owner: &str,
    rounds: u64,
    fsync: bool,
    crash: impl Fn(),
    recover: impl Fn(),
) -> Vec<Load> {
    lab.sh("mkdir mnt/{0,1,2}; sync mnt");
    let load = |seed: u64| Load {
        rng: ChaCha8Rng::seed_from_u64(seed),
        dir: seed.to_string().into(),
        fsync,
        expected: BTreeMap::new(),
    };
    let (mut loads, mut rng, root) = (Vec::from([0, 1, 2].map(load)), ChaCha8Rng::seed_from_u64(9), &lab.path("mnt"));
    for _ in 0..rounds {
        let steps = &AtomicU32::new(0);
        std::thread::scope(|scope| {
            for load in &mut loads {
                scope.spawn(move || {
                    while load.step(root).is_ok() {
                        steps.fetch_add(1, Ordering::Relaxed);
                    }
                });
            }
            until("the load is under way", || steps.load(Ordering::Relaxed) > FILES);
            // The moment of the crash is the random input here.
            std::thread::sleep(Duration::from_millis(rng.random_range(20..700)));
            crash();
        });
        recover();
        lab.start(owner);
        lab.mount(owner, "mnt");
        loads.iter_mut().for_each(|load| load.verify(root));
        lab.on(owner, "check v");
    }
    loads
}

#[test]
fn killing_the_node_loses_no_closed_file() {
    let rounds = scale("P2PFS_TEST_KILLS", 25);
    lab_for(Duration::from_secs(600 + 10 * rounds), |lab| {
        lab.configure(&[("commit.interval", "100ms"), ("cache.size", "24MiB")]);
        let peers = lab.mounted(3, Some((2, 3)));
        // In turn, the node is killed as it is, with a peer hung, soon after a restart, and in the midst of one.
        let round = AtomicU32::new(0);
        let crash = || {
            match round.fetch_add(1, Ordering::Relaxed) % 4 {
                1 => lab.signal(&peers[2], Signal::SIGSTOP),
                2 => drop(lab.on("owner", "restart")),
                3 => {
                    let restarts = || lab.log("owner").matches("restarting from").count();
                    let before = restarts();
                    lab.spawn_sh("restart", "exec p2pfs --state owner restart");
                    until("it restarts", || restarts() > before);
                    lab.kill("owner");
                    lab.wait("restart");
                }
                _ => lab.signal(&peers[2], Signal::SIGCONT),
            }
            lab.kill("owner");
        };
        let mut loads = crash_under_load(lab, "owner", rounds, false, crash, || {});
        lab.signal(&peers[2], Signal::SIGCONT);
        lab.on("owner", "sync v");
        lab.destroy(&peers[0]);
        lab.restore("owner", &peers[1]);
        loads.iter_mut().for_each(|load| load.verify(&lab.path("restored")));
        lab.on("heir", "check v --read-data");
    });
}

/// A state directory on an ext4 image, which is shut down without flushing, as if its power were cut.
struct Power<'a>(&'a Lab);

impl<'a> Power<'a> {
    fn with_group(lab: &'a Lab) -> (Self, Vec<String>) {
        lab.configure(&[("commit.interval", "300ms")]);
        lab.sh("truncate -s 4G image; mkfs.ext4 -q image; mkdir disk");
        Self(lab).on();
        let peers = lab.group("disk/owner", 1);
        lab.create("disk/owner", None);
        lab.sh("sync -f disk");
        (Self(lab), peers)
    }

    /// With so long a journal interval, only our own syncs put anything on the disk.
    fn on(&self) {
        self.0.sh("mount -o loop,commit=600 image disk");
    }

    /// The node goes first: a machine without power acknowledges nothing, whatever a last fsync returns.
    fn cut(&self) {
        self.0.kill("disk/owner");
        self.0.sh("echo unsynced >disk/witness; xfs_io -x -c shutdown disk");
    }

    fn restore(&self) {
        self.0.sh("umount disk");
        self.on();
        assert_eq!(self.0.sh("cat disk/witness || true; rm -f disk/witness"), "", "the cut dropped nothing");
    }
}

#[test]
fn power_loss_loses_nothing_fsynced_or_closed_five_seconds_before() {
    let rounds = scale("P2PFS_TEST_POWER_CUTS", 8);
    lab_for(Duration::from_secs(600 + 10 * rounds), |lab| {
        let (power, peers) = Power::with_group(lab);
        crash_under_load(lab, "disk/owner", rounds, true, || power.cut(), || power.restore());
        lab.on("disk/owner", "sync v");

        // No peer is on, so that no commit syncs on the timer's behalf.
        lab.stop(&peers[0]);
        lab.write("mnt/closed", 1, MIB);
        lab.sh("sync -f mnt");
        std::thread::sleep(Duration::from_secs(5));
        power.cut();
        power.restore();
        lab.start("disk/owner");
        lab.mount("disk/owner", "mnt");
        assert_holds(&lab.path("mnt/closed"), 1, MIB);
    });
}

/// Segments and the journal both keep bytes outside RocksDB's log.
#[test]
fn power_loss_spares_long_streams_and_frequent_fsyncs() {
    const RECORD: usize = 4096;
    let rounds = scale("P2PFS_TEST_POWER_CUTS", 8);
    lab_for(Duration::from_secs(600 + 20 * rounds), |lab| {
        lab.configure(&[("snapshots.keep", "none")]);
        let ((power, _), mut rng) = (Power::with_group(lab), ChaCha8Rng::seed_from_u64(1));
        let (stream, records) = (lab.path("mnt/stream"), lab.path("mnt/records"));
        let mut journals = 0;
        for round in 0..rounds {
            let (long, data) = (noise(round, 48 * MIB), noise(round + 1000, 20_000 * RECORD));
            // The earlier round's segments are cleared meanwhile.
            lab.sh("rm -f mnt/stream mnt/records; sync mnt");
            let (streamed, recorded) = (AtomicUsize::new(0), AtomicUsize::new(0));
            let append = |path: &Path, bytes: &[u8], step: usize, synced: &AtomicUsize| -> io::Result<()> {
                let mut file = File::create(path)?;
                bytes.chunks(step).try_for_each(|part| {
                    file.write_all(part).and_then(|()| file.sync_data())?;
                    synced.fetch_add(part.len(), Ordering::Relaxed);
                    Ok(())
                })
            };
            std::thread::scope(|scope| {
                scope.spawn(|| append(&stream, &long, 16 * MIB, &streamed));
                scope.spawn(|| append(&records, &data, RECORD, &recorded));
                // Odd rounds cut into the stream, and even ones into a run of nothing but small syncs.
                let enough = if round % 2 == 1 { 16 * MIB } else { 48 * MIB };
                until("the stream is under way", || streamed.load(Ordering::Relaxed) >= enough);
                until("syncs are frequent", || round % 2 == 1 || recorded.load(Ordering::Relaxed) > 200 * RECORD);
                std::thread::sleep(Duration::from_millis(rng.random_range(0..200)));
                power.cut();
            });
            power.restore();
            journals += lab.sh("find disk/owner -name journal").lines().count();
            lab.start("disk/owner");
            lab.mount("disk/owner", "mnt");
            for (path, written, synced) in [(&stream, &long, streamed), (&records, &data, recorded)] {
                let found = fs::read(path).unwrap_or_default();
                assert!(found.len() >= synced.into_inner() && written.starts_with(&found), "{path:?}, round {round}");
            }
            lab.on("disk/owner", "check v --read-data");
        }
        assert!(journals > 0, "no cut came while the journal was in use");
    });
}
