//! A member that misbehaves: it is refused, the node's memory stays bounded, and the others are served meanwhile.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use ed25519_dalek::SigningKey;
use futures::AsyncWriteExt;
use futures::future::join_all;

use crate::client::{Client, REQUESTS, ask_everything, encode, request, run, sign};
use crate::lab::{Lab, MIB, assert_holds, lab, noise, until};

const OFFER: u8 = 4;
const STORE: u8 = 5;
const READ: u8 = 6;
const REVOKE: u8 = 8;
const PUBLISH: u8 = 13;
const LEAVE: u8 = 23;
const DONE: [u8; 2] = [1, 1];
const STORED: [u8; 2] = [1, 4];
const REMOVED: [u8; 2] = [1, 17];
const UNREADABLE: [u8; 3] = [1, 0, 1];
const STRANGER: [u8; 3] = [1, 0, 2];
const INVALID: [u8; 3] = [1, 0, 6];
const FULL: [u8; 3] = [1, 0, 7];
const SUPERSEDED: [u8; 3] = [1, 0, 12];

fn key_of(lab: &Lab, node: &str) -> SigningKey {
    postcard::from_bytes(&std::fs::read(lab.path(node).join("node.key")).unwrap()[1..]).unwrap()
}

/// An owner with a file on `peer01`. Returns that peer's address, and the key of a member whose node is stopped.
fn with_a_rogue(lab: &Lab) -> (String, SigningKey) {
    lab.mounted(1, None);
    lab.write("mnt/file", 1, 3 * MIB);
    lab.on("owner", "sync v");
    lab.init("rogue");
    lab.on("rogue", "config set offer 0");
    lab.on("rogue", &format!("join {}", lab.on("owner", "invite")));
    until("the peer has heard of it", || !lab.peer("peer01", "rogue").is_null());
    (lab.on("peer01", "config get listen"), key_of(lab, "rogue"))
}

fn assert_others_are_served(lab: &Lab, seed: u64) {
    lab.write("mnt/more", seed, 4 * MIB);
    lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt; umount mnt");
    lab.mount("owner", "mnt");
    assert_holds(&lab.path("mnt/more"), seed, 4 * MIB);
    assert_holds(&lab.path("mnt/file"), 1, 3 * MIB);
}

/// The signed record at the front of `bytes`: all of it, its fields, and what follows.
fn split_signed(bytes: &[u8]) -> (&[u8], &[u8], &[u8]) {
    let ((record, _), rest): ((&[u8], ed25519_dalek::Signature), _) = postcard::take_from_bytes(bytes).unwrap();
    (&bytes[..bytes.len() - rest.len()], &record[1..], rest)
}

/// The peer's largest fragment: its certificate, its name, and its bytes.
fn held_fragment(lab: &Lab) -> (Vec<u8>, Vec<u8>, Vec<u8>) {
    let path = lab.fragments("peer01").into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    let file = std::fs::read(&path).unwrap();
    let front = u32::from_le_bytes(file[..4].try_into().unwrap()) as usize;
    let (fragment, fields, _) = split_signed(split_signed(&file[5..]).1);
    let (_, header, index) = split_signed(fields);
    (fragment.into(), [&header[..48], &index[..1]].concat(), file[4 + front..].into())
}

#[test]
fn garbage_and_overlong_messages_from_a_member_are_refused() {
    lab(|lab| {
        let (address, key) = with_a_rogue(lab);
        run(async {
            let client = Client::greet(&address, &key).await.unwrap();
            let mut unreadable = 0;
            for seed in 0..1500 {
                let bytes = noise(seed, seed as usize % 150).into_iter().map(|byte| byte >> (seed % 8));
                let kind = Some((seed % u64::from(REQUESTS + 2)) as u8).filter(|&kind| kind != LEAVE).unwrap_or(0);
                let (message, body) =
                    (request(kind, &[&bytes.collect::<Vec<_>>()]), noise(seed, seed as usize % 3 * 999));
                unreadable += usize::from(client.ask(&message, &body).await.unwrap() == UNREADABLE);
            }
            assert!(unreadable > 1400, "{unreadable}");
            assert_eq!(client.ask(&[2, 0], &[]).await.unwrap(), [1, 0, 0, 1], "a newer version is refused as that");
            assert_eq!(client.ask(&vec![0; 2 * MIB], &vec![0; 16 * MIB]).await.unwrap(), UNREADABLE);
            assert!(client.ask(&vec![0; 2 * MIB + 1], &[]).await.is_err());
            assert!(client.ask(&[1, STORE], &vec![0; 16 * MIB + 1]).await.is_err());
            let stranger = Client::connect(&address, &SigningKey::from_bytes(&[9; 32])).await.unwrap();
            assert!(stranger.ask(&[0; (64 << 10) + 1], &[]).await.is_err() && stranger.ask(&[0], &[0]).await.is_err());
        });
        lab.on("owner", "check v --read-data");
        assert_others_are_served(lab, 2);

        lab.on("owner", "peers remove rogue");
        let replies = ask_everything(&address, &key);
        assert!(replies.iter().all(|reply| reply.starts_with(&[1, 0]) || reply.starts_with(&REMOVED)), "{replies:?}");
        let read = request(READ, &[&held_fragment(lab).1, &[0, 1]]);
        assert_eq!(run(async { Client::connect(&address, &key).await?.ask(&read, &[]).await }).unwrap(), STRANGER);
    });
}

#[test]
fn what_an_owner_once_signed_does_nothing_when_a_member_plays_it_again() {
    lab(|lab| {
        let (address, key) = with_a_rogue(lab);
        let kept =
            || std::fs::read(lab.path("peer01/leases").read_dir().unwrap().next().unwrap().unwrap().path()).unwrap();
        let old = kept();
        let (lease, _, heads) = split_signed(&old[1..]);
        let publish = request(PUBLISH, &[lease, &[1], split_signed(&heads[1..]).0]);
        let (fragment, name, bytes) = held_fragment(lab);
        lab.sh("echo newer >mnt/newer; p2pfs --state owner sync v");

        // The revocation is just as the owner would have sent it.
        let secret = p2pfs_fs::Secret::from_phrase(&lab.sh("cat phrase")).unwrap();
        let volume = SigningKey::from_bytes(&secret.derive("p2pfs 1 volume signing key"));
        let [holder, owner] = ["peer01", "owner"].map(|node| key_of(lab, node).verifying_key().to_bytes());
        let revoke = request(REVOKE, &[&sign(&volume, "p2pfs revocation", &[&name, &holder, &[1], &owner])]);
        run(async {
            let client = Client::greet(&address, &key).await.unwrap();
            assert_eq!(client.ask(&revoke, &[]).await.unwrap(), INVALID);
            assert_eq!(client.ask(&request(OFFER, &[lease, &fragment]), &[]).await.unwrap(), SUPERSEDED);
            assert_eq!(client.ask(&request(STORE, &[&fragment]), &bytes).await.unwrap(), SUPERSEDED);
            assert_eq!(client.ask(&publish, &[]).await.unwrap(), DONE);
        });
        assert_eq!(held_fragment(lab).1, name);
        let owner = key_of(lab, "owner");
        lab.restore("owner", "peer01");
        assert_eq!(lab.sh("cat restored/newer"), "newer");
        assert_holds(&lab.path("restored/file"), 1, 3 * MIB);
        let by_the_old_owner = run(async { Client::greet(&address, &owner).await?.ask(&revoke, &[]).await });
        assert_eq!(by_the_old_owner.unwrap(), SUPERSEDED);
    });
}

#[test]
fn a_member_that_sends_fragments_unasked_gets_no_more_space_than_was_offered() {
    lab(|lab| {
        let (address, key) = with_a_rogue(lab);
        lab.on("peer01", "config set offer 12MiB");
        let (volume, bytes) = (SigningKey::from_bytes(&[5; 32]), noise(2, MIB));
        let (id, epoch) = (volume.verifying_key().to_bytes(), encode((1u64, key.verifying_key().to_bytes())));
        let issued = encode(p2pfs_fs::Time::now());
        let lease = sign(&volume, "p2pfs lease", &[&id, &epoch, &[0], &issued, &[0, 0, 0]]);
        let hashes: Vec<u8> = bytes.chunks(64 << 10).flat_map(|block| *blake3::hash(block).as_bytes()).collect();
        let root = blake3::derive_key("p2pfs 1 list of hashes", &hashes);
        // Those from the twentieth on claim the holder's reserve.
        let store = |pack: u8, len: usize| {
            let pack = [&[pack; 12][..], if pack < 20 { b"else" } else { b"room" }].concat();
            let header = sign(&volume, "p2pfs pack", &[&id, &pack, &epoch, &[0, 1, 1], &encode(len), &root]);
            request(STORE, &[&sign(&volume, "p2pfs fragment", &[&header, &[0], &root, &[0]])])
        };
        let replies = run(async {
            let client = &Client::greet(&address, &key).await.unwrap();
            assert_eq!(client.ask(&request(PUBLISH, &[&lease, &[0]]), &[]).await.unwrap(), DONE);
            assert_eq!(client.ask(&store(0, 1), &bytes).await.unwrap(), INVALID, "it is longer than it says");
            let send = async |pack| client.ask(&store(pack, MIB), &bytes).await.unwrap();
            [join_all((0..20).map(send)).await, join_all((20..40).map(send)).await].concat()
        });
        assert_eq!(replies[..20].iter().filter(|reply| reply.starts_with(&STORED)).count(), 5);
        let stored = replies.iter().filter(|reply| reply.starts_with(&STORED)).count();
        assert_eq!((stored, replies.iter().filter(|reply| **reply == FULL).count()), (8, 32));
        let on_disk: u64 = lab.fragments("peer01").iter().map(|path| path.metadata().unwrap().len()).sum();
        assert!(on_disk <= 12 * MIB as u64);
        lab.on("peer01", "config set offer 1G");
        assert_others_are_served(lab, 3);
    });
}

#[test]
fn a_flood_from_a_member_and_from_strangers_takes_bounded_memory_while_others_are_served() {
    lab(|lab| {
        let (address, key) = with_a_rogue(lab);
        let read = request(READ, &[&held_fragment(lab).1, &[0, 32]]);
        let (zeros, streams, over) = (vec![0; 16 * MIB], AtomicUsize::new(0), AtomicBool::new(false));
        // Uploads that never end, reads whose answer is never taken, and small requests as fast as they go.
        let pester = async |client: &Client, number: usize| {
            while !over.load(Ordering::Acquire) {
                let (message, body) = [(&read[..], 0), (&[1, STORE], zeros.len()), (&[1, 99], 0)][number % 3];
                let Ok(mut stream) = client.announce(message.len(), body).await else { return };
                streams.fetch_add(1, Ordering::AcqRel);
                let sent = stream.write_all(message).await.is_ok()
                    && stream.write_all(&zeros[..body.saturating_sub(1)]).await.is_ok();
                tokio::time::sleep(std::time::Duration::from_millis(if sent && number % 3 < 2 { 5000 } else { 500 }))
                    .await;
            }
        };
        let flood = async |key: SigningKey, member: bool, at_once: usize| {
            while !over.load(Ordering::Acquire) {
                match if member { Client::greet(&address, &key).await } else { Client::connect(&address, &key).await } {
                    Ok(client) => drop(join_all((0..at_once).map(|number| pester(&client, number))).await),
                    Err(_) => tokio::time::sleep(std::time::Duration::from_millis(500)).await,
                }
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let members = join_all((0..10).map(|_| flood(key.clone(), true, 150)));
                let strangers = join_all((0..20).map(|number| flood(SigningKey::from_bytes(&[number; 32]), false, 12)));
                let ended = async {
                    while !over.load(Ordering::Acquire) {
                        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
                    }
                };
                run(async {
                    tokio::select! { _ = futures::future::join(members, strangers) => {}, () = ended => {} }
                });
            });
            let served = scope.spawn(|| {
                until("the flood is on", || streams.load(Ordering::Acquire) > 3000);
                assert_others_are_served(lab, 2);
            });
            let served = served.join();
            over.store(true, Ordering::Release);
            served.unwrap();
        });
        let peak: usize =
            lab.sh(&format!("awk '/VmHWM/ {{ print $2 }}' /proc/{}/status", lab.pid("peer01"))).parse().unwrap();
        println!("{} streams; the node's memory peaked at {} MiB", streams.into_inner(), peak >> 10);
        assert!(peak >> 10 < 300);
    });
}
