//! Write, lose the machine, get everything back; and what that costs.

use crate::lab::{MIB, assert_holds, lab, noise, until, write_closed};

#[test]
fn a_real_tree_and_a_large_file_come_back_without_the_owner_and_two_holders() {
    lab(|lab| {
        let peers = lab.mounted(7, Some((4, 6)));
        lab.sh("mkdir source && cp -a /usr/share/doc source/ && head -c 1G /dev/urandom >source/large
                echo linked >source/one && ln source/one source/doc/two && chown 12:34 source/one
                cp -a /usr/include mnt/include && rsync -aH source/ mnt/source/");
        lab.on("owner", "sync v");
        assert_eq!(lab.volume("owner")["protection"], "protected");
        let holders = lab.holders("owner", "mnt/source/large");
        assert_eq!(holders.len(), 6);
        holders[..2].iter().for_each(|holder| lab.destroy(holder));
        lab.restore("owner", peers.iter().find(|peer| !holders[..2].contains(peer)).unwrap());
        let compare =
            "rsync -aHnci --delete /usr/include/ restored/include/; rsync -aHnci --delete source/ restored/source/";
        assert_eq!(lab.sh(compare), "");
        lab.on("heir", "check v");
    });
}

#[test]
fn peers_store_little_more_than_the_code_needs_and_learn_nothing() {
    lab(|lab| {
        let peers = lab.mounted(6, Some((4, 6)));
        let sync = || (lab.on("owner", "sync v"), lab.total(&peers, "hosted_bytes")).1;
        let data = noise(1, 256 * MIB);
        write_closed(&lab.path("mnt/first"), &data).unwrap();
        lab.sh("mkdir mnt/telltale-directory; for i in $(seq 999); do echo telltale-content; done >mnt/telltale-name");
        let once = sync();
        let on_disk: u64 = lab.sh("du -scB1 peer?? | tail -n 1 | cut -f1").parse().unwrap();
        assert!(
            once as f64 > 1.5 * data.len() as f64 && (on_disk as f64) < 1.6 * data.len() as f64,
            "{once} {on_disk}"
        );

        write_closed(&lab.path("mnt/second"), &data).unwrap();
        let twice = sync();
        assert!(twice - once < data.len() as u64 / 100, "{once} {twice}");

        let sent = lab.counter("owner", "sent_bytes");
        write_closed(&lab.path("mnt/first"), &[b"x", &data[..]].concat()).unwrap();
        sync();
        let shifted = lab.counter("owner", "sent_bytes") - sent;
        assert!(shifted < 8 * MIB as u64, "{shifted}");

        let cold_read = |block: usize| {
            lab.on("owner", "evict mnt");
            let before = lab.counter("owner", "received_bytes");
            lab.sh(&format!("dd if=mnt/second of=block bs=4k skip={block} count=1"));
            assert!(std::fs::read(lab.path("block")).unwrap() == data[block * 4096..][..4096]);
            let received = lab.counter("owner", "received_bytes") - before;
            assert!((1..2 * MIB as u64).contains(&received), "{received}");
            received
        };
        let direct = [0, 999, 40_000].map(cold_read);
        peers[..2].iter().for_each(|peer| lab.kill(peer));
        let around = [0, 1500, 2500, 3500, 50_000].map(cold_read);
        println!("on disk {on_disk}, copy {}, insert {shifted}, cold reads {direct:?} {around:?}", twice - once);

        assert_eq!(lab.sh("grep -rla telltale peer?? || true; find peer?? -name '*telltale*'"), "");
        for fragment in peers.iter().flat_map(|peer| lab.fragments(peer)) {
            assert!(!std::fs::read(fragment).unwrap().windows(16).any(|window| window == &data[5000..5016]));
        }
    });
}

#[test]
fn an_upload_resumes_after_the_owner_and_a_holder_are_killed() {
    lab(|lab| {
        let peers = lab.mounted(6, Some((4, 6)));
        lab.on("owner", "config set upload.limit 1M");
        lab.write("mnt/file", 1, 128 * MIB);
        lab.on("owner", "config set upload.limit 8M");
        let hosted = || lab.total(&peers, "hosted_bytes") as usize;
        until("the upload is under way", || hosted() > 30 * MIB);
        lab.kill("owner");
        let before = hosted();
        assert!(before < 150 * MIB);
        lab.start("owner");
        until("it has resumed", || hosted() > before + 10 * MIB);
        lab.kill(&peers[0]);
        assert_ne!(lab.volume("owner")["protection"], "protected");
        lab.start(&peers[0]);
        lab.on("owner", "config set upload.limit none");
        lab.on("owner", "sync v");
        assert!(hosted() < 128 * MIB * 16 / 10, "what was already stored was stored again");
        peers[1..3].iter().for_each(|peer| lab.destroy(peer));
        lab.restore("owner", &peers[0]);
        assert_holds(&lab.path("restored/file"), 1, 128 * MIB);
    });
}

#[test]
fn what_is_written_with_no_peer_on_is_called_unsafe_and_placed_when_they_return() {
    lab(|lab| {
        let peers = lab.mounted(6, Some((4, 6)));
        lab.on("owner", "sync v");
        peers.iter().for_each(|peer| lab.stop(peer));
        lab.until_seen("owner", &peers, false);
        lab.write("mnt/file", 1, 20 * MIB);
        let volume = lab.volume("owner");
        assert!(
            volume["protection"] == "at-risk" && volume["unplaced_bytes"].as_u64() >= Some(20 * MIB as u64),
            "{volume}"
        );
        assert!(lab.on("owner", "status").lines().next().unwrap().contains("not yet safe"));
        lab.refused("p2pfs --state owner sync v --timeout 1s", "peer01");
        assert_eq!(lab.json("owner", "evict mnt")["freed_bytes"], 0);

        peers.iter().for_each(|peer| lab.start(peer));
        until("it is placed without a command", || lab.volume("owner")["protection"] == "protected");
        lab.restore("owner", &peers[0]);
        assert_holds(&lab.path("restored/file"), 1, 20 * MIB);
    });
}

#[test]
fn the_code_follows_the_group_s_size() {
    lab(|lab| {
        lab.mounted(0, None);
        lab.write("mnt/early", 1, MIB);
        assert_eq!(lab.volume("owner")["protection"], "unprotected");
        lab.refused("p2pfs --state owner sync v", "p2pfs invite");
        for peers in 1..=6 {
            lab.add(&format!("peer{peers}"), "owner");
            lab.write(&format!("mnt/{peers}"), peers, MIB + 1);
            lab.on("owner", "sync v");
            let health = lab.json("owner", &format!("health mnt/{peers}"));
            let (k, n) = (health["data"].as_u64().unwrap(), health["fragments"].as_u64().unwrap());
            assert!(if peers < 3 { (k, n) == (1, peers) } else { n - k >= 2 && n <= peers }, "{health}");
            assert_eq!(k > 1, peers > 3, "{health}");
        }
        until("the first file is topped up", || lab.holders("owner", "mnt/early").len() >= 3);
    });
}

#[test]
fn a_restore_waits_for_the_newest_head_unless_told_to_accept_an_older() {
    lab(|lab| {
        let peers = lab.mounted(4, Some((1, 2)));
        let mut holding = Vec::new();
        for (file, off) in [("old", &peers[2..]), ("new", &peers[..2])] {
            off.iter().for_each(|peer| lab.on(peer, "config set offer 1").clear());
            until("the offers are known", || off.iter().all(|peer| lab.peer("owner", peer)["offer_bytes"] == 1));
            // The empty volume's first commit may be anywhere, but nothing of it is left in the tree.
            lab.sh(&format!("echo {file} >mnt/{file}; p2pfs --state owner sync v"));
            holding = lab.holders("owner", &format!("mnt/{file}"));
            off.iter().for_each(|peer| lab.on(peer, "config set offer 1G").clear());
            until("the offers are known", || off.iter().all(|peer| lab.peer("owner", peer)["offer_bytes"] != 1));
        }
        until("everyone has the head", || lab.volume("owner")["protection"] == "protected");
        lab.destroy("owner");
        holding.iter().for_each(|peer| lab.kill(peer));
        lab.add("heir", &peers[0]);
        let waited = lab.try_sh("timeout 4 p2pfs --state heir volume restore v <phrase");
        assert!(
            waited.status.code() == Some(124) && crate::lab::text(&waited.stderr).contains("--accept-older"),
            "{waited:?}"
        );
        until("the older head is accepted", || {
            lab.try_sh("p2pfs --state heir volume restore v --accept-older <phrase").status.success()
        });
        lab.mount("heir", "restored");
        assert_eq!(lab.sh("ls restored; cat restored/old"), "old\nold");
    });
}
